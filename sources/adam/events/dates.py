"""How long after a subject's event each value was measured."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import Finding
from rtbmi.sources.adam.records.visit_values import by_subject_and_visit
from rtbmi.sources.adam.subjects.subject_level import Subjects, first_of_each, subject_records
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
    of_dates.check(records, rules.is_date(table.name, column))
    records = records[np.isfinite(records["value"])]
    of_dates.check(records, rules.same_within_subject(table.name, column, "event date", "Give each subject one."))
    day = first_of_each(records, subjects.ids).astype(float)
    return EventDates(column, day, tuple(of_dates.findings))


def days_after_event(validation: Validation, dates: EventDates, records: pd.DataFrame) -> Floats:
    """From the subject's event to each of the `records`: (n, K), NaN where either date is missing or bad."""
    validation.findings += dates.findings
    on_each_record = _visit_days(validation, dates, records)
    visit_day = by_subject_and_visit(validation, dates.day.index, records, on_each_record)
    event_day = dates.day.to_numpy()
    return np.asarray(visit_day - event_day[:, None])


def _visit_days(validation: Validation, dates: EventDates, records: pd.DataFrame) -> pd.Series:
    """The day number of each record. It must have one if its subject's event has a date."""
    bds, column = validation.bds, validation.columns.date
    if not bds.has(column):
        return pd.Series(np.nan, records.index)
    visits = validation.records(bds, records.index, column, bds.days)
    visits["event"] = visits["subject"].map(dates.day).astype(float)
    with_event = visits[visits["event"].notna()]
    validation.check(with_event, rules.is_date(bds.name, column), rules.has_date(bds.name, column, dates.column))

    lag = with_event["value"] - with_event["event"]
    typical_days = lag[np.isfinite(lag)].abs().median()
    if typical_days > MOST_DAYS_APART:
        years = typical_days / 365
        problem = (
            f"{column} and {dates.column} are typically {years:.0f} years apart, so one is counted from another day."
        )
        validation.error(bds, f"column {column}", problem, "Write both as dates, such as 2025-03-31.")
    return visits["value"].where(np.isfinite(visits["value"]))
