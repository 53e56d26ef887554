"""Each subject's intercurrent event of each kind: whether there is one, its reason, and which values came after it.

Here `lag` is the days from a subject's event to each value, (n, K), and `no_reason` marks the subjects whose
reason is empty or is no event, (n,).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Events, Flags, Floats, last_observed
from rtbmi.schemas import study
from rtbmi.schemas.disposition import says_ongoing
from rtbmi.schemas.findings import quoted
from rtbmi.sources.adam.events.dates import EventDates, days_after_event
from rtbmi.sources.adam.events.occasional import is_occasional, warn_if_role_is_unlikely, who_had_it
from rtbmi.sources.adam.events.reasons import (
    is_flag,
    is_no_event,
    name_is_a_reason,
    read_reasons,
    warn_of_completers,
    warn_of_other_reasons,
)
from rtbmi.sources.adam.events.schedule import due_after_event
from rtbmi.sources.adam.records.observations import Observations
from rtbmi.sources.adam.subjects.subject_level import Subjects
from rtbmi.sources.adam.validation import Validation

NO_REASON = "None given"  # for an event that only the dates show
SOON = 7  # days after the last dose at which an endpoint looks like a completer's; twice that if no grace is set


def read_events(
    validation: Validation,
    subjects: Subjects,
    event_dates: Sequence[EventDates | None],
    outcome: Observations,
    schedule: Floats,
    ancillary_lags: Sequence[Mapping[str, Floats]],
    on_treatment: Flags,
) -> list[Events]:
    """A record for each of the analysis's kinds of event.

    `schedule` is from `read_schedule`, and `on_treatment` marks the subjects of interim data who have not stopped.
    """
    observed = ~np.isnan(outcome.values)
    # An event with no date is taken to come straight after the subject's last value.
    last_seen = np.where(observed & ~np.isnan(schedule), schedule, -np.inf).max(axis=1)
    assumed_day = last_seen + 0.5

    kinds = []
    for settings, dates, lags in zip(validation.selection.event_kinds, event_dates, ancillary_lags, strict=True):
        reasons = read_reasons(validation, settings, subjects)
        if on_treatment.any():
            reasons = reasons.mask(reasons.map(says_ongoing), "")
        if dates is None:
            kind, day = _from_reasons(validation, settings, reasons, observed), np.full(len(observed), np.nan)
        else:
            kind = _from_dates(validation, settings, reasons, dates, outcome, schedule, lags, on_treatment)
            day = dates.day.to_numpy()
        if settings.name and is_flag(settings, reasons):  # "Y" would tell a reader nothing, and nor would "None given"
            kind = replace(kind, cause=np.where(kind.occurred, settings.name, ""))
        if len(event_dates) > 1:
            undated = kind.occurred & np.isnan(day)
            kind = replace(kind, day=np.where(undated, assumed_day, day), undated=undated)
        kind = replace(kind, name=settings.name or "", name_is_a_reason=name_is_a_reason(settings, reasons))
        kind = replace(kind, role=_role(settings, dates, observed[:, -1]), role_is_stated=bool(settings.role))
        warn_of_other_reasons(validation, settings, kind)
        kinds.append(kind)
    return kinds


def _role(settings: study.Events, dates: EventDates | None, has_endpoint: Flags) -> str:
    """The role in which the kind was read. A guess at it may rest on the data."""
    is_last_dose = dates is not None and not is_occasional(settings, dates, has_endpoint)
    return "treatment-end" if is_last_dose and settings.reading.role == "other" else settings.reading.role


def _from_reasons(validation: Validation, settings: study.Events, reasons: pd.Series, observed: Flags) -> Events:
    reason, no_reason = reasons.to_numpy(str), is_no_event(validation, settings, reasons)
    has_endpoint = observed[:, -1]
    warn_of_completers(validation, settings, reasons, no_reason, has_endpoint)
    cause = np.where(no_reason, "", reason)
    return Events(reason, post_event=np.zeros_like(observed), retrieved=has_endpoint & ~no_reason, cause=cause)


def _from_dates(
    validation: Validation,
    settings: study.Events,
    reasons: pd.Series,
    dates: EventDates,
    outcome: Observations,
    schedule: Floats,
    ancillary_lags: Mapping[str, Floats],
    on_treatment: Flags,
) -> Events:
    reason, no_reason = reasons.to_numpy(str), is_no_event(validation, settings, reasons)
    observed = ~np.isnan(outcome.values)
    has_endpoint = observed[:, -1]
    lag = days_after_event(validation, dates, outcome.records)
    post_event = lag > settings.grace_days
    endpoint_is_late = post_event[:, -1]
    # A completer's last visit can fall just after the days of grace, and that value is still one on treatment.
    retrieved = endpoint_is_late & ~no_reason if settings.reason else endpoint_is_late
    day = dates.day.to_numpy()
    undated = np.isnan(day)
    due_after = due_after_event(schedule, observed, day)

    warn_if_role_is_unlikely(validation, settings, dates, has_endpoint)
    if is_occasional(settings, dates, has_endpoint):
        if settings.reason:
            _warn_of_undated(validation, settings, dates, observed, no_reason, undated)
        occurred = who_had_it(validation, dates, reason, no_reason, post_event, due_after[:, -1], schedule[:, -1])
        after_endpoint = ~undated & ~due_after[:, -1]
        days_on_treatment = float(settings.grace_days)
    else:
        warn_of_completers(validation, settings, reasons, no_reason, has_endpoint & ~endpoint_is_late & ~undated)
        _warn_of_undated(validation, settings, dates, observed, no_reason, undated & ~on_treatment)
        endpoints = int(has_endpoint.sum())
        days_on_treatment = _days_on_treatment(validation, settings, dates.column, lag, no_reason, endpoints)
        occurred = ~no_reason | post_event.any(axis=1)
        if settings.reason is None:
            occurred |= ~undated & ~has_endpoint & _endpoint_would_be_late(lag, settings.grace_days)
        after_endpoint = day > schedule[:, -1]
    cause = np.where(occurred, np.where(no_reason, NO_REASON, reason), "")

    off_treatment = lag > days_on_treatment
    # An ancillary value with no date is off treatment from the first visit at which the outcome is.
    from_then_on = np.logical_or.accumulate(off_treatment, axis=1)
    ancillary_off_treatment = {}
    for code, own_lag in ancillary_lags.items():
        ancillary_off_treatment[code] = np.where(np.isnan(own_lag), from_then_on, own_lag > days_on_treatment)
    return Events(
        reason,
        post_event,
        retrieved,
        cause,
        off_treatment,
        ancillary_off_treatment,
        due_after=due_after & occurred[:, None],
        after_endpoint=after_endpoint,
    )


def _endpoint_would_be_late(lag: Floats, grace_days: int) -> Flags:
    """Whose endpoint, had it come at the usual time after their last visit, would be post-event."""
    last_visit = last_observed(lag) - 1  # (n,)
    lag_at_last_visit = lag[np.arange(len(lag)), last_visit]  # NaN for a subject who was never seen
    days_to_endpoint = lag[:, -1:] - lag  # (n, K)
    usual_days_to_endpoint = pd.DataFrame(days_to_endpoint).median().to_numpy()  # (K,)
    expected_lag = lag_at_last_visit + usual_days_to_endpoint[last_visit]
    known_to_be_in_time = expected_lag <= grace_days
    return np.asarray(~known_to_be_in_time)


def _warn_of_undated(
    validation: Validation, settings: study.Events, dates: EventDates, observed: Flags, no_reason: Flags, undated: Flags
) -> None:
    suspects = undated & observed.any(axis=1)
    if settings.reason:
        who = "have a reason for an event but"
        suspects &= ~no_reason
    else:
        who = "have"
        # Only if completers have the date too is its absence a flaw, rather than the sign that there was no event.
        has_endpoint = observed[:, -1]
        completers_are_dated = (has_endpoint & ~undated).sum() > has_endpoint.sum() / 2
        if not completers_are_dated:
            return
    if not suspects.any():
        return
    column, examples = dates.column, dates.day.index[suspects][:3]
    problem = (
        f"{suspects.sum()} subjects {who} no {column}, such as {quoted(examples)}. "
        f"None of their {observed[suspects].sum()} values counts as post-event, "
        f"and {observed[suspects, -1].sum()} of those are endpoints."
    )
    remedy = f"Fill in {column}, as the analysis plan says for a date that is not known."
    validation.warn(validation.home_or_bds(column), f"column {column}", problem, remedy)


def _days_on_treatment(
    validation: Validation, settings: study.Events, column: str, lag: Floats, no_reason: Flags, endpoint_count: int
) -> float:
    """Up to how many days after the event a return to baseline takes a value as on treatment.

    That is `grace_days`, but for the case below. Also warns of completers whom the dates alone give an event.
    """
    post_event = lag > settings.grace_days
    endpoint_is_late, endpoint_lag = post_event[:, -1], lag[:, -1]
    soon = SOON if settings.grace_days else 2 * SOON
    only_just_late = no_reason & endpoint_is_late & (endpoint_lag <= soon)
    if settings.reason:
        who = "have no reason for an event, but have values"
        suspects = no_reason & post_event.any(axis=1)
    else:
        who = "have an endpoint"
        most_are_late = endpoint_is_late.sum() > endpoint_count / 2
        suspects = endpoint_is_late if most_are_late else only_just_late
    days = float(settings.grace_days)
    if not suspects.any():
        return days

    problem = f"{suspects.sum()} subjects {who} dated after {column}, which count as post-event."
    remedy = "If the last dose still works at those visits, set events.grace_days to the days for which it does."
    caution = ""
    if only_just_late.any():
        longest = endpoint_lag[only_just_late].max()
        unit = "days" if longest > 1 else "day"
        problem += f" For {only_just_late.sum()} of them, the endpoint is at most {longest:g} {unit} later."
        remedy = f"If those completed treatment, set events.grace_days = {longest:g}."
        # With next to no endpoint on treatment, a return to baseline would have nothing to start from.
        most_are_only_just_late = only_just_late.sum() > endpoint_count / 2
        nearly_all_are_late = endpoint_is_late.sum() > 0.8 * endpoint_count
        if settings.after == "keep" and most_are_only_just_late and nearly_all_are_late:
            days, caution = longest, "days of grace taken from the data"
            problem += " As that is most endpoints, a return to baseline takes values that soon as on treatment."
    validation.warn(validation.home_or_bds(column), f"column {column}", problem, remedy, caution)
    return days
