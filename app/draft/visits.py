"""The visits of a draft: which are after baseline, and in what order."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.draft.columns import BASELINE, bare, date_column, levels, named, numbers_in
from rtbmi.schemas.spelling import natural_key
from rtbmi.sources.adam.records.change import CHANGE_NAME
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table

NOT_A_VISIT = re.compile(
    r"base.?line|screen|run.?in|unsched|end of|endpoint|follow|last|retrieval|early|locf|m(ax|in)imum|overall|worst"
    r"|^(eot|eos|et|uns)$",
    re.IGNORECASE,
)
# For a whole label, less its punctuation. The surest comes first.
BASELINE_VISIT = (
    r"BASELINE|BASE|BL|BSL",
    r"(?!.*(POST|FROM|PRE)).*BASELINE.*",
    r"(WEEK|WK|W|MONTH|MO|M|DAY|D|VISIT|V|TIME|T)?0+",
    r"RANDOMI[SZ]ATION|PRE(TEST|TREATMENT)?",
)
DAYS_IN = {"DAY": 1, "D": 1, "WEEK": 7, "WK": 7, "W": 7, "MONTH": 30.4, "MO": 30.4, "M": 30.4, "YEAR": 365}
UNIT = "|".join(DAYS_IN)
FEWEST_SEEN = 0.2  # the share of subjects that makes a visit a scheduled one


def baseline_visit(table: Table, column: str) -> str:
    labels = [label for label in levels(table, column) if not re.search(r"\d[.,]\d", label)]
    return next((label for form in BASELINE_VISIT for label in labels if re.fullmatch(form, bare(label))), "")


def visit_before_treatment(table: Table, column: str) -> str:
    """For data with no other baseline: Day 1 before visits that are weeks apart, or else screening."""
    labels = levels(table, column)
    in_days = [label for label in labels if re.fullmatch(r"(DAY|D)\d+", bare(label))]
    if len(in_days) == 1 and _days(in_days[0]) == 1:
        return in_days[0]
    return next((label for label in labels if bare(label) == "SCREENING"), "")


def _days(label: str) -> float:
    """Week 2 as 14; NaN if the label gives no time."""
    before = re.search(rf"(?<![A-Z])({UNIT})S?[\s_.]*(-?\d+(?:\.\d+)?)", label.upper())
    after = re.search(rf"(-?\d+(?:\.\d+)?)[\s_]*({UNIT})S?(?![A-Z])", label.upper())
    if before:
        return DAYS_IN[before[1]] * float(before[2])
    return DAYS_IN[after[2]] * float(after[1]) if after else np.nan


def _label_order(labels: list[str]) -> list[str] | None:
    """None if the labels themselves do not tell."""
    if np.isfinite([_days(label) for label in labels]).all():
        return sorted(labels, key=_days)
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in labels):
        return sorted(labels, key=float)
    return sorted(labels, key=natural_key) if len({re.sub(r"\d+", "", label) for label in labels}) == 1 else None


def _in_time_order(table: Table, subject: str, column: str, labels: list[str]) -> list[str]:
    """By the visit's number, its label, its dates or its place among a subject's rows: the first that tells."""
    visit, ids = names(table.cells(column)), names(table.cells(subject))

    def by(time: pd.Series) -> list[str] | None:
        typical = time.where(np.isfinite(time)).groupby(visit).median().reindex(labels)
        return list(typical.sort_values(kind="stable").index) if typical.notna().all() else None

    numbered = [c for c in table.frame.columns if re.fullmatch(rf"{re.escape(bare(column))}(N|NUM|NO|NUMBER)", bare(c))]
    order = by(table.numbers(table.cells(numbered[0]))) if numbered else None
    order = order or _label_order(labels)
    if not order and (date := date_column(table, subject)):
        day = table.days(table.cells(date))
        order = by(day - day.groupby(ids).transform("min"))
    return order or by(ids.groupby(ids).cumcount()) or labels


def scheduled_visits(table: Table, subject: str, column: str, observed: pd.Series, at_baseline: pd.Series) -> list[str]:
    """Those after baseline at which many subjects have an `observed` value, in time order."""
    visit, ids = names(table.cells(column)), names(table.cells(subject))
    seen = ids[observed].groupby(visit[observed]).nunique().drop("", errors="ignore")
    start = next(iter(visit[at_baseline].mode()), "")
    common = [str(label) for label in seen.index[seen >= FEWEST_SEEN * seen.max()] if label != start]
    # "Week 12 (end of treatment)" is a visit; "End of Treatment" is a copy of each subject's last one.
    planned = [label for label in common if not NOT_A_VISIT.search(label) or _is_timed_end(label)]
    planned = planned or [label for label in common if re.search("follow|end", label, re.IGNORECASE)]
    planned = [label for label in planned if not _days(label) <= 0]
    if not planned:
        return []
    if start and (order := _label_order([start, *planned])):  # such as visit 1, before the baseline at visit 2
        planned = order[order.index(start) + 1 :] or planned
    return _in_time_order(table, subject, column, planned)


def _is_timed_end(label: str) -> bool:
    return bool(_days(label) > 0 and re.search(r"end of", label, re.IGNORECASE) and "locf" not in label.lower())


@dataclass(frozen=True)
class Wide:
    visits: list[str]  # columns
    baseline: str


def wide_columns(table: Table, adsl: Table | None, taken: list[str]) -> Wide | None:
    """The columns that are one outcome at several times, as are SCORE_W4 and SCORE_W8."""
    numeric = [str(c) for c in table.frame.columns if c not in taken and numbers_in(table, c) is not None]
    families = defaultdict(list)
    for column in numeric:
        timed = re.fullmatch(rf"(.*?)(?:(?<![A-Z])(?:{UNIT})[\s_.]*)?\d+(\D*)", column)
        if timed and not re.search(r"DT|DATE|FL$|^TRT|^AGE|^SITE|^REGION", column):
            families[bare(timed[1] + timed[2])].append(column)

    def is_plausible(stem: str) -> bool:
        """One number in a name, as in HAMD17, is no time."""
        return len(families[stem]) > 1 or bool(np.isfinite(_days(families[stem][0])))

    stems = sorted(filter(is_plausible, families), key=lambda s: (bool(CHANGE_NAME.search(s)), -len(families[s])))
    if not stems:
        return None
    stem, columns = stems[0], families[stems[0]]
    columns = _label_order(columns) or columns
    at_zero = [column for column in columns if re.search(r"(?<!\d)0+\D*$", column)]
    visits = [column for column in columns if column not in at_zero]
    if not visits:
        return None
    first = table.numbers(table.cells(visits[0])).median()
    candidates = {
        column: values
        for source in filter(None, (adsl, table))
        for column in named(source, BASELINE[:2])
        if column not in visits and not CHANGE_NAME.search(column)
        if (values := numbers_in(source, column)) is not None
    }
    # Of several baselines, the one named for this outcome, or else the one nearest to its values.
    baselines = sorted(candidates, key=lambda c: (not (stem and stem in bare(c)), abs(candidates[c].median() - first)))
    return Wide(visits, next(iter([*at_zero, *baselines]), ""))
