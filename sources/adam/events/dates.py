"""These functions find the days of events and of visits, whether the visits took place or were only due.

Visits have no planned days in a study file, so the data's own dates tell when a missed one was due.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas.adsl import ADSL
from rtbmi.schemas.bds import BDS
from rtbmi.schemas.breaches import not_a_date, undated
from rtbmi.schemas.findings import Finding
from rtbmi.sources.adam.baseline import at_baseline
from rtbmi.sources.adam.columns import START_COLUMNS
from rtbmi.sources.adam.records.observations import Observations
from rtbmi.sources.adam.records.visit_values import by_subject_and_visit, of_its_subject
from rtbmi.sources.adam.subjects.subject_level import (
    Subjects,
    check_same_within_subject,
    first_of_each,
    narrowed,
    subject_records,
)
from rtbmi.sources.adam.validation import Validation

MOST_DAYS_APART = 8 * 365  # further apart, two dates are not counted from the same day


@dataclass(frozen=True)
class EventDates:
    column: str
    day: pd.Series  # by subject, as a day number; NaN where there is none
    findings: tuple[Finding, ...]  # about these dates; `days_after_event` reports them where they are used


def read_dates(validation: Validation, subjects: Subjects, column: str) -> EventDates:
    table = validation.home_of(column)
    if table is None:
        return EventDates(column, pd.Series(np.nan, subjects.ids), ())
    of_dates = validation.with_empty_log()
    records = subject_records(validation, subjects, table, column, table.days)
    of_dates.check(table, column, records, ADSL.columns["TRTEDT"], not_a_date(column))
    records = records[np.isfinite(records["value"])]
    check_same_within_subject(of_dates, table, records, column, ADSL.columns["TRTEDT"], "Give each subject one.")
    day = first_of_each(records, subjects.ids).astype(float)
    return EventDates(column, day, tuple(of_dates.findings))


def days_after_event(validation: Validation, dates: EventDates, records: pd.DataFrame) -> Floats:
    """Return the days from each subject's event to each value, (n, K), with NaN where a date is missing or bad.

    It is an error for a value to have no date if the subject's event has one.
    """
    bds, column = validation.bds, validation.columns.date
    validation.findings += dates.findings
    if not bds.has(column):
        return np.full((len(dates.day), len(validation.selection.visits)), np.nan)
    visits = validation.records(bds, records.index, column, bds.days)
    visits["event"] = of_its_subject(dates.day, visits)
    with_event = visits[visits["event"].notna()]
    validation.check(bds, column, with_event, BDS.columns["ADT"], not_a_date(column), undated(column, dates.column))

    lag = with_event["value"] - with_event["event"]
    typical_days = lag[np.isfinite(lag)].abs().median()
    if typical_days > MOST_DAYS_APART:
        apart = f"{column} and {dates.column} are typically {typical_days / 365:.0f} years apart"
        problem = f"{apart}, so one is counted from another day."
        validation.error(bds, f"column {column}", problem, "Write both as dates, such as 2025-03-31.")
    on_each_record = visits["value"].where(np.isfinite(visits["value"]))
    visit_day = by_subject_and_visit(validation, dates.day.index, records, on_each_record)
    return np.asarray(visit_day - dates.day.to_numpy()[:, None])


def read_schedule(validation: Validation, subjects: Subjects, outcome: Observations, baseline_visit: str) -> Floats:
    """Return the day of each subject's visits, attended or missed, (n, K), with NaN where it cannot be told.

    A bad date is passed over here. It is a finding where a subject's event makes it matter.
    """
    bds, column, kinds = validation.bds, validation.columns.date, validation.selection.event_kinds
    if not (any(kind.date for kind in kinds) and bds.has(column)):
        return np.full(outcome.values.shape, np.nan)
    on_each_record = bds.days(bds.cells(column, outcome.records.index))
    attended = by_subject_and_visit(validation, subjects.ids, outcome.records, on_each_record)
    start = np.full(len(attended), np.nan)
    if any(kind.counts_from_the_start for kind in kinds):
        start = start_days(validation, subjects, baseline_visit, validation.of_period(START_COLUMNS))
    days = np.column_stack([start, attended])
    return with_due_days(np.where(np.isfinite(days), days, np.nan))[:, 1:]


def with_due_days(days: Floats) -> Floats:
    """Return the days with each missed visit filled in by the day on which it was due. Column 0 is the start.

    Subject i's visit k was due on day[i, j] + median(day[:, k] − day[:, j]). Here j is the start, since visits are
    planned from there, and one that came early or late moves no other. Where the start is not known, j is the last
    visit that the subject attended before k, or failing that, the next.
    """
    visits = range(days.shape[1])
    due = days.copy()
    for k in visits:
        for other in (0, *reversed(visits[:k]), *visits[k + 1 :]):
            lacking = np.isnan(due[:, k]) & ~np.isnan(days[:, other])
            if not lacking.any():
                continue
            intervals = days[:, k] - days[:, other]
            if not np.isnan(intervals).all():
                due[lacking, k] = days[lacking, other] + np.nanmedian(intervals)
    return due


def due_after_event(schedule: Floats, measured: Flags, event_day: Floats) -> Flags:
    """Mark the visits that took place after each subject's event, or were missed and due on its day or later.

    The result is (n, K). Where either day is unknown, the event is taken to follow the last value that is not known to
    have come after it.
    """
    lag = schedule - event_day[:, None]
    measured_before = measured & ~(lag > 0)
    up_to_last_before = np.logical_or.accumulate(measured_before[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(~up_to_last_before & ~(lag < 0))


def start_days(validation: Validation, subjects: Subjects, baseline_visit: str, columns: Sequence[str]) -> Floats:
    """Return each subject's first day, from the first of these columns that has one, or else from the baseline."""
    bds, start = validation.bds, pd.Series(np.nan, subjects.ids)
    for column in filter(validation.home_of, columns):
        start = start.fillna(read_dates(validation, subjects, column).day)
    if not bds.has(validation.columns.date):
        return np.asarray(start, float)
    rows = at_baseline(validation, subjects.bds_rows, baseline_visit)
    records = validation.records(bds, rows, validation.columns.date, bds.days)
    records = narrowed(records, validation.kept_rows if validation.periods.trial_has_several else ())
    latest_first = records[np.isfinite(records["value"])].sort_values("value", ascending=False)
    return np.asarray(start.fillna(first_of_each(latest_first, subjects.ids).astype(float)), float)
