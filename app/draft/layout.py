"""Where the data hold what: the column for each role, and the visits."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rtbmi.draft.column_facts import home_of, share_varying, sorted_levels
from rtbmi.draft.columns import guess_arm, guess_subject, guess_visit
from rtbmi.draft.outcome import outcome_columns
from rtbmi.draft.visits import baseline_visit, scheduled_visits, visit_before_treatment
from rtbmi.draft.wide import wide_columns
from rtbmi.schemas.records import IMPUTED_DTYPES
from rtbmi.schemas.study import Columns
from rtbmi.sources.adam.columns import arm_column
from rtbmi.sources.adam.records.visit_values import read_dtypes
from rtbmi.sources.adam.subjects.population import enrolling_units
from rtbmi.sources.adam.subjects.subject_level import flag_values
from rtbmi.sources.adam.wide import has_no_identifier
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table, Tables


@dataclass
class DataLayout:
    columns: dict[str, str]  # by role; empty for one whose column was not found
    visits: list[str] = field(default_factory=list)
    other_visits: list[str] = field(default_factory=list)
    other_values: tuple[str, ...] = ()
    wide: bool = False
    order_by: str = ""  # the evidence for the order of the visits
    period: int = 1
    later_visits: list[str] = field(default_factory=list)  # those of later periods


def guess_layout(tables: Tables, parameter_column: str) -> DataLayout:
    bds, adsl = tables.bds, tables.adsl
    subject = guess_subject(bds, adsl)
    if subject:
        bds = _with_joined_identifiers(bds, subject)
    arm = arm_column(Columns(), adsl, bds)
    if not home_of(tables, arm):
        arm = guess_arm(bds, adsl, subject)
    columns = {"subject": subject, "arm": arm, "parameter": parameter_column, "visit": "", "value": "", "baseline": ""}
    has_bds_names = bds.has("AVISIT") or bds.has("AVAL")
    may_lack_identifier = not (adsl or has_bds_names) and has_no_identifier(bds, Columns())
    if may_lack_identifier and (by_rows := _layout_without_identifier(bds, columns)):
        return by_rows
    if not subject:
        return DataLayout(columns)

    could_be_wide = not has_bds_names and bds.cells(subject).duplicated().mean() < 0.3
    family = wide_columns(bds, adsl, [subject, arm]) if could_be_wide else None
    if family:
        return _wide_layout(columns, family.visits, family.baseline)
    layout = _long_layout(Tables(bds, adsl), columns)
    if could_be_wide and layout.columns["value"] and not layout.columns["visit"]:  # one column for after baseline
        return _wide_layout(columns, [layout.columns["value"]], layout.columns["baseline"])
    return layout


def _with_joined_identifiers(bds: Table, subject: str) -> Table:
    """Joins the identifier to any site that it repeats across, in a copy of the table that only the guesses see.

    The arm and the baseline can then be found, and the check of the draft says what is wrong with the identifier.
    """
    ids = names(bds.cells(subject))
    units = [] if subject == "USUBJID" else enrolling_units(bds)
    for column in units:
        cells = names(bds.cells(column))
        if share_varying(cells, ids) > 0.1:
            return replace(bds, frame=bds.frame.assign(**{subject: cells + "/" + ids}))
    return bds


def _layout_without_identifier(bds: Table, columns: dict[str, str]) -> DataLayout | None:
    """Returns the layout of data with a row for each subject and no column named as an identifier, or else None.

    A first column of whole numbers may be a score, so it is taken as the identifier only if it is no visit or baseline.
    """
    subject = columns["subject"]
    if subject and guess_visit(bds, subject):
        return None
    arm = columns["arm"] or guess_arm(bds, None, "")
    family = wide_columns(bds, None, [arm])
    if not (family and family.baseline):
        return None
    identifies = subject and subject not in (family.baseline, *family.visits) and bds.cells(subject).is_unique
    columns = {**columns, "subject": subject if identifies else Columns().subject, "arm": arm}
    return _wide_layout(columns, family.visits, family.baseline)


def _wide_layout(columns: dict[str, str], visits: list[str], baseline: str) -> DataLayout:
    return DataLayout({**columns, "visit": "AVISIT", "value": "AVAL", "baseline": baseline}, visits, wide=True)


def _long_layout(tables: Tables, columns: dict[str, str]) -> DataLayout:
    """For data with a row for each subject and visit, given the `columns` of the subject, arm and parameter."""
    bds, subject = tables.bds, columns["subject"]
    visit = guess_visit(bds, subject)
    labels = names(bds.cells(visit)) if visit else pd.Series("", bds.frame.index)
    if bds.has("ABLFL"):
        start = "BASE"
        at_baseline = flag_values(bds.cells("ABLFL")) == "Y"
    else:
        start = baseline_visit(bds, visit) if visit else ""
        at_baseline = (labels == start) & (labels != "")
    taken = [*columns.values(), f"{columns['arm']}N", visit]
    outcome = outcome_columns(bds, tables.adsl, subject, taken, start, at_baseline)
    columns = {**columns, "visit": visit, "value": outcome.value, "baseline": outcome.baseline}
    if not (visit and outcome.value):
        return DataLayout(columns)

    value = bds.numbers(bds.cells(outcome.value))
    before_treatment = "" if outcome.baseline else visit_before_treatment(bds, visit)
    if before_treatment:
        columns["baseline"] = before_treatment
        at_baseline = labels == before_treatment
    elif bds.has(outcome.baseline) and not at_baseline.any():  # a visit of any name whose values are the baselines
        is_the_baseline = value == bds.numbers(bds.cells(outcome.baseline))
        share_at_visit = is_the_baseline[value.notna()].groupby(labels).mean()
        at_baseline = labels.isin(share_at_visit.index[share_at_visit > 0.95])
    is_imputed = read_dtypes(bds, bds.frame.index).isin(IMPUTED_DTYPES)
    visits, order_by = scheduled_visits(bds, subject, visit, np.isfinite(value) & ~is_imputed, at_baseline)
    other_visits = [label for label in sorted_levels(Tables(bds), visit) if label not in visits]
    return DataLayout(columns, visits, other_visits[:40], outcome.others[:20], order_by=order_by)
