"""How long after a subject's event each value was measured."""

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas import records as rules
from rtbmi.schemas import study
from rtbmi.sources.adam.subjects.subject_level import first_of_each, rows_of
from rtbmi.sources.adam.validation_log import Review


def event_days(review: Review, column: str, rows: pd.Index, subjects: pd.Index) -> pd.Series:
    """Each subject's date in that column, as a day number; NaN where there is none."""
    home = review.home_of(column)
    if home is None:
        return pd.Series(np.nan, subjects)
    events = review.records(home, rows_of(review, home, rows, subjects), column, home.days)
    review.check(events, rules.is_date(home.name, column))
    events = events[np.isfinite(events["value"])]
    review.check(events, rules.same_within_subject(home.name, column, "event date", "Give each subject one."))
    return first_of_each(events, subjects).astype(float)


def visit_days(review: Review, column: str, event: pd.Series, records: pd.DataFrame) -> pd.Series:
    """The day number of each record. It must have one if its subject has an `event` date, which is from `column`."""
    bds, date = review.bds, review.columns.date
    if not bds.has(date):
        return pd.Series(np.nan, records.index)
    visits = review.records(bds, records.index, date, bds.days)
    visits["event"] = visits["subject"].map(event).astype(float)
    dated = visits[visits["event"].notna()]
    review.check(dated, rules.is_date(bds.name, date), rules.has_date(bds.name, date, column))
    apart = (dated["value"] - dated["event"])[np.isfinite(dated["value"])].abs().median()
    if apart > 8 * 365:
        problem = (
            f"{date} and {column} are typically {apart / 365:.0f} years apart, so one is counted from another day."
        )
        review.error(bds, f"column {date}", problem, "Write both as dates, such as 2025-03-31.")
    return visits["value"].where(np.isfinite(visits["value"]))


def by_subject_and_visit(review: Review, subjects: pd.Index, records: pd.DataFrame, values: pd.Series) -> Floats:
    """One of `values` for each record: (n, K), NaN where there is no record."""
    table = np.full((len(subjects), len(review.selection.visits)), np.nan)
    table[subjects.get_indexer(pd.Index(records["subject"])), records["k"].to_numpy()] = values
    return table


def dated_later(
    review: Review, settings: study.Events, rows: pd.Index, subjects: pd.Index, records: pd.DataFrame
) -> Flags:
    """For each record, whether it is post-event."""
    event = event_days(review, settings.date or "", rows, subjects)
    days = visit_days(review, settings.date or "", event, records)
    return np.asarray(days > records["subject"].map(event).astype(float) + settings.grace_days)


def days_after(review: Review, column: str, rows: pd.Index, subjects: pd.Index, records: pd.DataFrame) -> Floats:
    """From the subject's date in `column` to each value, (n, K). A bad date gives NaN, and no finding."""
    unchecked = Review(review.bds, review.adsl, review.columns, review.selection, subjects=review.subjects)
    event = event_days(unchecked, column, rows, subjects)
    days = by_subject_and_visit(review, subjects, records, visit_days(unchecked, column, event, records))
    return np.asarray(days - event.to_numpy()[:, None])
