"""Each subject's intercurrent event: its reason, and which values came after it."""

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Events, Flags
from rtbmi.schemas import records as rules
from rtbmi.schemas import study
from rtbmi.schemas.findings import nearest, quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.cells import each_distinct, names
from rtbmi.sources.review import Review
from rtbmi.sources.subjects import rows_of, subject_values


def read_events(
    review: Review, settings: study.Events, rows: pd.Index, subjects: pd.Index, records: pd.DataFrame
) -> Events:
    """`records` are the observed values."""
    reason = _reasons(review, settings, rows, subjects)
    quiet = reason.map(match_key).isin(["", *map(match_key, settings.no_event)]).to_numpy()
    at = (subjects.get_indexer(pd.Index(records["subject"])), records["k"].to_numpy())
    observed = np.zeros((len(subjects), len(review.selection.visits)), bool)
    observed[at], late = True, np.zeros_like(observed)
    if settings.date is None:
        return Events(reason.to_numpy(str), late, observed[:, -1] & ~quiet)
    late[at] = dated_later(review, settings, rows, subjects, records)
    suspects = (
        late.any(axis=1) & quiet if settings.reason else late[:, -1] & (late[:, -1].sum() > observed[:, -1].sum() / 2)
    )
    if suspects.any():
        who = "have no reason for an event, but have values" if settings.reason else "have an endpoint"
        problem = f"{suspects.sum()} subjects {who} dated after {settings.date}, which count as post-event."
        remedy = "If those visits came just after the last dose, set events.grace_days."
        review.warn(review.home_of(settings.date) or review.bds, f"column {settings.date}", problem, remedy)
    return Events(reason.to_numpy(str), late, late[:, -1])


def _reasons(review: Review, settings: study.Events, rows: pd.Index, subjects: pd.Index) -> pd.Series:
    """Spelled as in the study file, where it lists them."""
    column, listed = settings.reason, {match_key(reason): reason for reason in settings.strategies}
    found = subject_values(review, rows, subjects, column, names, "reason") if column else None
    if column is None or found is None:
        return pd.Series("", subjects, dtype=object)
    found = each_distinct(found, lambda reason: listed.get(match_key(reason), reason))
    there = sorted(set(found) - {""})
    for reason in (reason for reason in settings.strategies if reason not in set(found)):
        close = nearest(reason, there, 3)
        remedy = f"The nearest are {quoted(close)}." if close else f"The reasons are {quoted(there) or 'all empty'}."
        review.warn(
            review.home_of(column) or review.bds, f"column {column}", f'No subject has the reason "{reason}".', remedy
        )
    return found


def dated_later(
    review: Review, settings: study.Events, rows: pd.Index, subjects: pd.Index, records: pd.DataFrame
) -> Flags:
    column = settings.date or ""
    bds, home, date = review.bds, review.home_of(column), review.columns.date
    if home is None or not bds.has(date):
        return np.zeros(len(records), bool)
    events = review.records(home, rows_of(review, home, rows, subjects), column, home.days)
    review.check(events, rules.is_date(home.name, column))
    events = events[np.isfinite(events["value"])]
    review.check(events, rules.same_within_subject(home.name, column, "event date", "Give each subject one."))
    visits = review.records(bds, records.index, date, bds.days)
    visits["event"] = visits["subject"].map(events.groupby("subject")["value"].first()).astype(float)
    dated = visits[visits["event"].notna()]
    review.check(dated, rules.is_date(bds.name, date), rules.has_date(bds.name, date, column))
    apart = (dated["value"] - dated["event"])[np.isfinite(dated["value"])].abs().median()
    if apart > 8 * 365:
        problem = (
            f"{date} and {column} are typically {apart / 365:.0f} years apart, so one is counted from another day."
        )
        review.error(bds, f"column {date}", problem, "Write both as dates, such as 2025-03-31.")
    return np.asarray(visits["value"] > visits["event"] + settings.grace_days)
