"""A kind of event such as rescue or death, whose date only the subjects who had it have."""

import numpy as np

from rtbmi.methods.trial import Flags, Floats, Texts
from rtbmi.schemas import study
from rtbmi.schemas.disposition import DEATH_DATES, LAST_DOSE_COLUMNS
from rtbmi.schemas.findings import quoted
from rtbmi.sources.adam.events.dates import EventDates
from rtbmi.sources.adam.events.reasons import says_death
from rtbmi.sources.adam.validation import Validation

NEARLY_ALL = 0.8  # of the subjects with an endpoint


def is_death(settings: study.Events) -> bool:
    return (settings.date or "").upper() in DEATH_DATES or says_death((settings.name or "").replace("_", " "))


def is_occasional(settings: study.Events, dates: EventDates, has_endpoint: Flags) -> bool:
    """If not, it is the end of treatment, which completers have a date for too."""
    if not settings.may_be_any_kind or dates.column.upper() in LAST_DOSE_COLUMNS:
        return False
    dated_with_endpoint = (dates.day.notna().to_numpy() & has_endpoint).sum()
    return is_death(settings) or dated_with_endpoint <= NEARLY_ALL * has_endpoint.sum()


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
