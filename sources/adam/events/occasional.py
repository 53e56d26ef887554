"""A kind of event such as rescue or death, whose date only the subjects who had it have."""

import re
from dataclasses import replace

import numpy as np

from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.trial import Flags, Floats, Texts
from rtbmi.schemas import study
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.study import versions
from rtbmi.schemas.study.versions import NEARLY_ALL
from rtbmi.sources.adam.events.dates import EventDates, read_dates
from rtbmi.sources.adam.events.reasons import is_flag, read_reasons
from rtbmi.sources.adam.subjects.subject_level import Subjects, flag_values
from rtbmi.sources.adam.validation import Validation

OF_ANOTHER_EVENT = re.compile("RESC|DTH|DEATH|SWITCH|PROG|ALV|ALIVE")  # in a date column's name


def read_event_dates(validation: Validation, subjects: Subjects) -> list[EventDates | None]:
    """For each kind of event; None if it names no date."""
    return [
        _of_those_flagged(validation, subjects, kind, read_dates(validation, subjects, kind.date))
        if kind.date
        else None
        for kind in validation.selection.event_kinds
    ]


def _of_those_flagged(
    validation: Validation, subjects: Subjects, settings: study.Events, dates: EventDates
) -> EventDates:
    """Where a flag says who had the event, its date may be one that others have too, such as the end of the study."""
    if not settings.reason:
        return dates
    reasons = read_reasons(validation.with_empty_log(), settings, subjects)
    says_yes = (flag_values(reasons) == "Y").to_numpy()
    has_flag = is_flag(settings, reasons) and (says_yes.any() or settings.reason.upper().endswith("FL"))
    is_end_of_treatment = settings.reading.is_occasional is False and settings.reading.role != "death"
    if not has_flag or (is_end_of_treatment and WORST not in settings.named_strategies):
        return dates

    dated_but_not_flagged = dates.day.notna().to_numpy() & ~says_yes
    if 0 < dated_but_not_flagged.sum() <= NEARLY_ALL * (~says_yes).sum():
        examples = quoted(dates.day.index[dated_but_not_flagged][:3])
        problem = (
            f"{dated_but_not_flagged.sum()} subjects, such as {examples}, have a {dates.column}, "
            f"but {settings.reason} says that they had no event. The flag counts."
        )
        remedy = "If they had one, correct the flag."
        validation.warn(validation.home_or_bds(dates.column), f"column {dates.column}", problem, remedy)
    return replace(dates, day=dates.day.where(says_yes))


def is_occasional(settings: study.Events, dates: EventDates, has_endpoint: Flags) -> bool:
    """If not, it is the end of treatment, which completers have a date for too."""
    dated_endpoints = int((dates.day.notna().to_numpy() & has_endpoint).sum())
    return versions.is_occasional(settings.reading, dated_endpoints, int(has_endpoint.sum()))


def warn_if_role_is_unlikely(
    validation: Validation, settings: study.Events, dates: EventDates, has_endpoint: Flags
) -> None:
    """A stated role decides how the date is read, even where the data speak against it."""
    role, column = settings.role, dates.column
    dated_endpoints = (dates.day.notna().to_numpy() & has_endpoint).sum()
    if role == "treatment-end" and OF_ANOTHER_EVENT.search(column.upper()):
        problem = f"{column} is read as the date of the last dose, but its name suggests another kind of event."
        remedy = 'If it is one, set events.role = "rescue", "death" or "other".'
    elif role in ("rescue", "death", "other") and dated_endpoints > NEARLY_ALL * has_endpoint.sum():
        problem = (
            f"{dated_endpoints} of the {has_endpoint.sum()} subjects with an endpoint have a {column}. With the role "
            f'"{role}", it is read as a date that only those who had the event have.'
        )
        remedy = 'If it is the last dose, set events.role = "treatment-end".'
    else:
        return
    validation.warn(validation.home_or_bds(column), f"column {column}", problem, remedy)


def who_had_it(
    validation: Validation,
    dates: EventDates,
    reason: Texts,
    no_reason: Flags,
    post_event: Flags,
    before_endpoint: Flags,
    endpoint_day: Floats,
) -> Flags:
    """Those with a date before the endpoint or a reason with no date, unless their reason says that there was none.

    `before_endpoint` marks the subjects whose endpoint took place, or was due, after their date: (n,).
    """
    table, place = validation.home_or_bds(dates.column), f"column {dates.column}"
    dated = dates.day.notna().to_numpy()
    is_denied = no_reason & (reason != "")
    has_later_values = np.asarray(post_event.any(axis=1))
    had_it = np.where(dated, (before_endpoint & ~is_denied) | has_later_values, ~no_reason)

    def some(subjects: Flags) -> str:
        return f"{subjects.sum()} subjects, such as {quoted(dates.day.index[subjects][:3])},"

    contradicted = dated & before_endpoint & is_denied
    if contradicted.any():
        problem = (
            f"{some(contradicted)} have a {dates.column} before the endpoint, but the reason "
            f"{quoted(np.unique(reason[contradicted]))}, which is no event. "
            f"Only the {(contradicted & has_later_values).sum()} with post-event values count as having one."
        )
        validation.warn(table, place, problem, "Correct the date or the reason.")
    too_late = dated & ~had_it & ~is_denied
    if too_late.any():
        problem = f"{some(too_late)} have a {dates.column} that is not before the endpoint, or the day it was due."
        validation.note(table, place, f"{problem} That is no event in this analysis.")
    unplaced = dated & had_it & np.isnan(endpoint_day)
    if unplaced.any():
        problem = (
            f"{some(unplaced)} have no dated visit to tell when their endpoint was due. "
            f"Their {dates.column} is taken to be before it."
        )
        remedy = "If it may have been later, give the data the date of the first dose, TRTSDT, or RANDDT."
        validation.warn(table, place, problem, remedy)
    return np.asarray(had_it)
