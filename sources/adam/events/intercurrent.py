"""Each subject's intercurrent event: whether there is one, its reason, and which values came after it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Events, Flags, Floats, last_observed
from rtbmi.schemas import study
from rtbmi.schemas.findings import quoted
from rtbmi.sources.adam.events.dates import by_subject_and_visit, days_after, event_days, visit_days
from rtbmi.sources.adam.events.reasons import is_no_event, read_reasons, warn_of_completers
from rtbmi.sources.adam.validation_log import Review

NO_REASON = "None given"  # for an event that only the dates show
SOON = 7  # days after the last dose at which an endpoint looks like a completer's; twice that if no grace is set


def read_events(
    review: Review,
    settings: study.Events,
    rows: pd.Index,
    subjects: pd.Index,
    records: pd.DataFrame,
    ancillary: Mapping[str, pd.DataFrame],
) -> Events:
    """`records` are the observed values, and `ancillary` those of other parameters."""
    reason = read_reasons(review, settings, rows, subjects)
    quiet = is_no_event(review, settings, reason)
    observed = ~np.isnan(by_subject_and_visit(review, subjects, records, records["value"]))
    if settings.date is None:
        warn_of_completers(review, settings, reason, quiet, observed[:, -1])
        cause = np.where(quiet, "", reason.to_numpy(str))
        return Events(reason.to_numpy(str), np.zeros_like(observed), observed[:, -1] & ~quiet, cause)

    event = event_days(review, settings.date, rows, subjects)
    days = by_subject_and_visit(review, subjects, records, visit_days(review, settings.date, event, records))
    lag = days - event.to_numpy()[:, None]  # (n, K) from the event to each value
    late, undated = lag > settings.grace_days, event.isna().to_numpy()
    warn_of_completers(review, settings, reason, quiet, observed[:, -1] & ~late[:, -1] & ~undated)
    _warn_of_undated(review, settings, subjects, observed, quiet, undated)
    on_treatment_days = _days_on_treatment(review, settings, lag, quiet, int(observed[:, -1].sum()))

    by_date = late.any(axis=1) | (settings.reason is None and _stopped_early(lag, observed, undated, settings))
    cause = np.where(quiet, np.where(by_date, NO_REASON, ""), reason.to_numpy(str))
    off_treatment = lag > on_treatment_days
    others = {}
    for code, found in ancillary.items():
        own_lag = days_after(review, settings.date, rows, subjects, found)
        as_the_outcome = np.logical_or.accumulate(off_treatment, axis=1)
        others[code] = np.where(np.isnan(own_lag), as_the_outcome, own_lag > on_treatment_days)
    return Events(reason.to_numpy(str), late, late[:, -1], cause, off_treatment, others)


def _stopped_early(lag: Floats, observed: Flags, undated: Flags, settings: study.Events) -> Flags:
    """Without a reason to go by: who lacks an endpoint that, had it come at the usual time, would be post-event."""
    last = last_observed(lag) - 1
    to_endpoint = pd.DataFrame(lag[:, -1:] - lag).median().to_numpy()  # days from each visit
    expected_lag = lag[np.arange(len(lag)), last] + to_endpoint[last]  # NaN for a subject who was never seen
    return np.asarray(~undated & ~observed[:, -1] & ~(expected_lag <= settings.grace_days))


def _warn_of_undated(
    review: Review, settings: study.Events, subjects: pd.Index, observed: Flags, quiet: Flags, undated: Flags
) -> None:
    if settings.reason:
        who, suspects = "have a reason for an event but", ~quiet & undated & observed.any(axis=1)
    else:
        # Only if completers have the date too is its absence a flaw, rather than the sign that there was no event.
        usual = (observed[:, -1] & ~undated).sum() > observed[:, -1].sum() / 2
        who, suspects = "have", undated & observed.any(axis=1) & usual
    if suspects.any() and settings.date:
        problem = (
            f"{suspects.sum()} subjects {who} no {settings.date}, such as {quoted(subjects[suspects][:3])}. "
            f"None of their {observed[suspects].sum()} values counts as post-event, "
            f"and {observed[suspects, -1].sum()} of those are endpoints."
        )
        remedy = f"Fill in {settings.date}, as the analysis plan says for a date that is not known."
        review.warn(review.home_of(settings.date) or review.bds, f"column {settings.date}", problem, remedy)


def _days_on_treatment(review: Review, settings: study.Events, lag: Floats, quiet: Flags, endpoints: int) -> float:
    """Up to how many days after the event a return to baseline takes a value as on treatment.

    That is `grace_days`, but for the case below. Also warns of completers whom the dates alone give an event.
    """
    late = lag > settings.grace_days
    soon = quiet & late[:, -1] & (lag[:, -1] <= (SOON if settings.grace_days else 2 * SOON))
    if settings.reason:
        suspects, who = quiet & late.any(axis=1), "have no reason for an event, but have values"
    else:
        suspects, who = late[:, -1] if late[:, -1].sum() > endpoints / 2 else soon, "have an endpoint"
    if not suspects.any() or settings.date is None:
        return settings.grace_days

    problem = f"{suspects.sum()} subjects {who} dated after {settings.date}, which count as post-event."
    remedy = "If the last dose still works at those visits, set events.grace_days to the days for which it does."
    days = float(settings.grace_days)
    if soon.any():
        longest = lag[soon, -1].max()
        problem += f" For {soon.sum()} of them, the endpoint is at most {longest:g} day{'s' * int(longest > 1)} later."
        remedy = f"If those completed treatment, set events.grace_days = {longest:g}."
        # With next to no endpoint on treatment, a return to baseline would have nothing to start from.
        if settings.after == "keep" and soon.sum() > endpoints / 2 and late[:, -1].sum() > 0.8 * endpoints:
            days = longest
            problem += " As that is most endpoints, a return to baseline takes values that soon as on treatment."
    review.warn(review.home_of(settings.date) or review.bds, f"column {settings.date}", problem, remedy)
    return days
