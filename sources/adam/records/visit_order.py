"""`warn_of_visits_out_of_order` checks that visits are listed in time order, since the last is the endpoint."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas.adam_names import STUDY_DAYS, VISIT_NUMBERS
from rtbmi.sources.adam.columns import bare_name
from rtbmi.sources.adam.records.visit_values import by_subject_and_visit
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.table import Table

_DAYS_IN = {"DAY": 1, "D": 1, "WEEK": 7, "WK": 7, "W": 7, "MONTH": 30.4, "MO": 30.4, "M": 30.4, "YEAR": 365}
UNIT = "|".join(_DAYS_IN)
_NUMBER = re.compile(r"(?:(?<!\S)-)?[0-9]+(?:\.[0-9]+)?")  # the hyphen in "Visit-2" is no minus
_OWN_CLOCK = re.compile(r"follow|\bfu\b|post|after|\bext|open|\bole?\b|period|cycle|phase", re.IGNORECASE)


@dataclass(frozen=True)
class Clock:
    """This holds a column that places each row in time."""

    column: str
    kind: Literal["number", "day", "date"]
    on_each_row: pd.Series  # NaN where it does not tell


def clocks(table: Table, rows: pd.Index, visit_column: str, date_column: str) -> list[Clock]:
    """Return the table's clocks: the visit's own number, then any other number, the study days and the date."""
    own_number = re.compile(rf"{re.escape(bare_name(visit_column))}(N|NUM|NO|NUMBER)")
    numbers = [name for name in table.frame.columns if own_number.fullmatch(bare_name(name))]
    kinds: dict[str, Literal["number", "day", "date"]] = dict.fromkeys([*numbers, *VISIT_NUMBERS], "number")
    kinds |= dict.fromkeys((*STUDY_DAYS, "STUDYDAY", "STUDY_DAY"), "day")
    kinds[date_column.upper()] = "date"

    found = []
    for column, kind in kinds.items():
        if table.has(column) and column != visit_column.upper():
            cells = table.cells(column, rows)
            times = table.days(cells) if kind == "date" else table.numbers(cells)
            found.append(Clock(column, kind, times.where(np.isfinite(times))))
    return found


def days_in_label(label: str) -> float:
    """Return 14 for "Week 2" or "2 weeks", and NaN if the label gives no time."""
    unit, number = rf"(?P<unit>{UNIT})S?", r"(?P<number>-?\d+(?:\.\d+)?)"
    unit_first = re.search(rf"(?<![A-Z]){unit}[\s_.]*{number}", label.upper())
    number_first = re.search(rf"{number}[\s_]*{unit}(?![A-Z])", label.upper())
    time = unit_first or number_first
    return _DAYS_IN[time["unit"]] * float(time["number"]) if time else np.nan


def times_in_labels(labels: Sequence[str]) -> list[tuple[float, ...]] | None:
    """Return for each label some numbers that sort as the visits do, or None if the labels do not tell.

    They tell if they differ only in their numbers, as "Cycle 1 Day 8" and "Cycle 2 Day 1" do, or if each gives a time
    from the same start. "Follow-up week 4" counts from another start than "Week 12".
    """
    numbers = [tuple(map(float, _NUMBER.findall(label))) for label in labels]
    if all(numbers) and len({bare_name(_NUMBER.sub("", label)) for label in labels}) == 1:
        return numbers
    days = [days_in_label(label) for label in labels]
    if np.isfinite(days).all() and not any(map(_OWN_CLOCK.search, labels)):
        return [(day,) for day in days]
    return None


@dataclass(frozen=True)
class _Verdict:
    """This holds what one column, or the labels, say of two visits that are listed one after the other."""

    column: str
    kind: Literal["number", "day", "date", "label"]
    step: float  # from the first to the second, which should be above 0
    first: float = np.nan  # the visits' typical numbers or days
    second: float = np.nan


def warn_of_visits_out_of_order(validation: Validation, subjects: pd.Index, records: pd.DataFrame) -> None:
    """Check each listed visit against the next. `records` are those of the observed values."""
    columns, visits = validation.columns, validation.selection.visits
    if len(visits) < 2:
        return
    found = [] if validation.wide else clocks(validation.bds, records.index, columns.visit, columns.date)
    times = [by_subject_and_visit(validation, subjects, records, each.on_each_row) for each in found]

    for k, (visit, next_visit) in enumerate(pairwise(visits)):
        verdicts = []
        for clock, at in zip(found, times, strict=True):
            step = _median(at[:, k + 1] - at[:, k])  # among the subjects who have both
            if clock.kind == "date":  # subjects start on different days, so only one subject's dates can be compared
                verdicts.append(_Verdict(clock.column, clock.kind, step))
            else:
                first, second = _median(at[:, k]), _median(at[:, k + 1])
                step = second - first if np.isnan(step) else step
                verdicts.append(_Verdict(clock.column, clock.kind, step, first, second))
        if in_labels := times_in_labels([visit, next_visit]):
            step = (in_labels[1] > in_labels[0]) - (in_labels[1] < in_labels[0])
            verdicts.append(_Verdict(columns.visit, "label", step))
        _report(validation, visit, next_visit, [each for each in verdicts if not np.isnan(each.step)])


def _median(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def _report(validation: Validation, visit: str, next_visit: str, verdicts: list[_Verdict]) -> None:
    """Warn of a contradiction or a tie. The visits' days outrank their labels, and any number but their own."""
    first_number = [each for each in verdicts if each.kind == "number"][:1]
    of_time = [each for each in verdicts if each.kind in ("day", "date")]
    is_confirmed = any(each.step > 0 for each in of_time)
    against = [each for each in ([*first_number, *of_time] if is_confirmed else verdicts) if each.step < 0]
    is_settled = any(each.step > 0 for each in verdicts)
    tied = [each for each in (first_number if is_settled else verdicts) if each.step == 0]

    named = ", ".join("the numbers in their names" if each.kind == "label" else each.column for each in against or tied)
    remedy = "List visits in time order; the last is the endpoint."
    if against:
        shown = against[0]
        first, second = ("", "") if np.isnan(shown.first) else (f" ({shown.first:g})", f" ({shown.second:g})")
        problem = f'"{visit}"{first} is listed before "{next_visit}"{second}, against the order of {named}.'
        validation.warn(validation.bds, f"column {shown.column}", problem, remedy, "visits out of order")
    elif tied:
        problem = f'"{visit}" and "{next_visit}" are tied in {named}, which leaves their order open.'
        validation.warn(validation.bds, f"column {tied[0].column}", problem, f"Check it. {remedy}")
