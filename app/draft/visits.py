"""The visits of a draft: which are after baseline, and in what order."""

import re

import numpy as np
import pandas as pd

from rtbmi.draft.column_facts import levels
from rtbmi.draft.columns import guess_date
from rtbmi.schemas.spelling import natural_key
from rtbmi.sources.adam.columns import bare_name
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
    for pattern in BASELINE_VISIT:
        for label in labels:
            if re.fullmatch(pattern, bare_name(label)):
                return label
    return ""


def visit_before_treatment(table: Table, column: str) -> str:
    """For data with no other baseline: Day 1 before visits that are weeks apart, or else screening."""
    labels = levels(table, column)
    in_days = [label for label in labels if re.fullmatch(r"(DAY|D)\d+", bare_name(label))]
    if len(in_days) == 1 and days_in_label(in_days[0]) == 1:
        return in_days[0]
    return next((label for label in labels if bare_name(label) == "SCREENING"), "")


def days_in_label(label: str) -> float:
    """Week 2, or 2 weeks, as 14; NaN if the label gives no time."""
    unit, number = rf"(?P<unit>{UNIT})S?", r"(?P<number>-?\d+(?:\.\d+)?)"
    unit_first = re.search(rf"(?<![A-Z]){unit}[\s_.]*{number}", label.upper())
    number_first = re.search(rf"{number}[\s_]*{unit}(?![A-Z])", label.upper())
    time = unit_first or number_first
    return DAYS_IN[time["unit"]] * float(time["number"]) if time else np.nan


def order_by_label(labels: list[str]) -> list[str] | None:
    """None if the labels themselves do not tell."""
    if all(np.isfinite(days_in_label(label)) for label in labels):
        return sorted(labels, key=days_in_label)
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in labels):
        return sorted(labels, key=float)
    without_numbers = {re.sub(r"\d+", "", label) for label in labels}
    return sorted(labels, key=natural_key) if len(without_numbers) == 1 else None


def scheduled_visits(table: Table, subject: str, column: str, observed: pd.Series, at_baseline: pd.Series) -> list[str]:
    """Those after baseline at which many subjects have an `observed` value, in time order."""
    visit, ids = names(table.cells(column)), names(table.cells(subject))
    subjects_seen = ids[observed].groupby(visit[observed]).nunique().drop("", errors="ignore")
    well_attended = subjects_seen.index[subjects_seen >= FEWEST_SEEN * subjects_seen.max()]
    baseline = next(iter(visit[at_baseline].mode()), "")
    common = [str(label) for label in well_attended if label != baseline]

    # "Week 12 (end of treatment)" is a visit; "End of Treatment" is a copy of each subject's last one.
    planned = [label for label in common if not NOT_A_VISIT.search(label) or _is_timed_end(label)]
    if not planned:
        planned = [label for label in common if re.search("follow|end", label, re.IGNORECASE)]
    planned = [label for label in planned if not _is_before_treatment(label)]
    if not planned:
        return []
    with_baseline = order_by_label([baseline, *planned]) if baseline else None
    if with_baseline:  # such as visit 1, before the baseline at visit 2
        after_baseline = with_baseline[with_baseline.index(baseline) + 1 :]
        planned = after_baseline or planned
    return _in_time_order(table, subject, column, planned)


def _is_before_treatment(label: str) -> bool:
    return days_in_label(label) <= 0


def _is_timed_end(label: str) -> bool:
    is_an_end = bool(re.search(r"end of", label, re.IGNORECASE)) and "locf" not in label.lower()
    return is_an_end and days_in_label(label) > 0


def _in_time_order(table: Table, subject: str, column: str, labels: list[str]) -> list[str]:
    """By the visit's number, its label, its dates or its place among a subject's rows: the first that tells."""
    visit, ids = names(table.cells(column)), names(table.cells(subject))

    def order_by(time: pd.Series) -> list[str] | None:
        known = time.where(np.isfinite(time))
        typical = known.groupby(visit).median().reindex(labels)
        return list(typical.sort_values(kind="stable").index) if typical.notna().all() else None

    number_name = re.compile(rf"{re.escape(bare_name(column))}(N|NUM|NO|NUMBER)")
    number_columns = [name for name in table.frame.columns if number_name.fullmatch(bare_name(name))]
    order = None
    if number_columns:
        order = order_by(table.numbers(table.cells(number_columns[0])))
    if not order:
        order = order_by_label(labels)
    if not order:
        date = guess_date(table, subject)
        if date:
            day = table.days(table.cells(date))
            order = order_by(day - day.groupby(ids).transform("min"))
    if not order:
        order = order_by(ids.groupby(ids).cumcount())
    return order or labels
