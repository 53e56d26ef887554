"""What a draft offers as comments, in the data's own arms, visits and columns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.draft.column_facts import columns_named, home_of, name_fits, share_varying
from rtbmi.draft.layout import DataLayout
from rtbmi.methods.trial import Trial
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table, Tables

SUBGROUP = (r"SEX|GENDER", r"AGEGR\d*|AGEGROUP", r"REGION\d*|RACE|ETHNIC", r".*GR\d+|STRAT.*|COUNTRY", r".*")
# Flags, codes and dates, and whatever may be known only after randomisation.
NOT_A_SUBGROUP = (
    r".*(FL|FLAG|GR\d+N|DT|DTC|DTM|DATE)",
    r"(DC|DS|EO|TRT|TR\d|CRIT|AVAL|CHG).*",
    r".*(REAS|STAT|COMPL|DISC|RESP|RESC).*",
)
MOST_LEVELS, MOST_SUBGROUPS, MOST_HYPOTHESES = 5, 2, 3
SMALL_ARM = 30  # subjects


@dataclass(frozen=True)
class Options:
    baselines_are_positive: bool  # as a percent change needs
    values_are_positive: bool  # and the baselines too, as logarithms need
    is_small: bool  # some arm has so few subjects that a bootstrap has wild resamples
    compared: list[str]  # the arms other than the reference
    contrast: dict[str, float]  # those arms together, against the reference
    averaged: list[str]  # the last visits
    subgroups: list[str]
    thresholds: list[float]  # of the change, for responders


def propose_options(tables: Tables, layout: DataLayout, trial: Trial, knows_reference: bool) -> Options:
    compared = [trial.arms[arm] for arm in trial.active_arms if knows_reference]
    baselines_are_positive = bool((trial.baseline > 0).all())
    # On the outcome's scale, but from the baselines alone: a threshold must not be chosen by the results.
    step = float(f"{trial.baseline.std() / 4:.1g}")
    return Options(
        baselines_are_positive=baselines_are_positive,
        values_are_positive=baselines_are_positive and not (trial.outcome <= 0).any(),
        is_small=bool(np.bincount(trial.arm).min() < SMALL_ARM),
        compared=compared[:MOST_HYPOTHESES],
        contrast={**dict.fromkeys(compared, 1 / len(compared)), trial.arms[trial.reference]: -1} if compared else {},
        averaged=list(trial.visits[-2:]),
        subgroups=_subgroups(tables, layout, trial)[:MOST_SUBGROUPS],
        thresholds=[step, 2 * step],
    )


def _subgroups(tables: Tables, layout: DataLayout, trial: Trial) -> list[str]:
    """The likeliest first. A column with no usual name is offered only if there is none with one."""
    taken = {name.upper() for name in (*layout.columns.values(), *layout.visits)}
    for patterns in (SUBGROUP[:-1], SUBGROUP[-1:]):
        found = [
            column
            for table in filter(None, (tables.adsl, tables.bds))
            for column in columns_named(table, patterns)
            if home_of(tables, column) is table
            and column not in (*taken, *table.repeated)
            and not name_fits(column, NOT_A_SUBGROUP)
            and _divides_every_arm(table, column, layout.columns["subject"], trial)
        ]
        if found:
            return found
    return []


def _divides_every_arm(table: Table, column: str, subject: str, trial: Trial) -> bool:
    """Whether each subject has one of a few levels, and each arm has them all."""
    if not 1 < table.cells(column).nunique() <= MOST_LEVELS:
        return False
    written, ids = names(table.cells(column)), names(table.cells(subject))
    if share_varying(written, ids) or written.str.casefold().nunique() < written.nunique():
        return False
    level = written.groupby(ids).first().reindex(trial.subjects).fillna("").to_numpy()
    counts = pd.crosstab(level, trial.arm)  # (levels, arms)
    return bool(len(counts) > 1 and np.all(level != "") and (counts > 0).all(axis=None))
