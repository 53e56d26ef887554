"""A `FollowUp` holds what is known of each enrolled subject at a data cut, and tells where each visit stands.

See docs/specification.md, "Monitoring a blinded trial".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtbmi.methods.trial import Flags, Floats, Texts, dropped_out
from rtbmi.schemas.findings import Finding


@dataclass(frozen=True)
class FollowUp:
    """This holds every subject of an analysis's population, whether or not the endpoint is due, and has no arm."""

    subjects: tuple[str, ...]
    visits: tuple[str, ...]
    parameter: str
    labels: dict[str, str]  # of the population's columns, by name in upper case
    baseline: Floats  # (n,), NaN where there is none
    outcome: Floats  # (n, K) as measured, on or off treatment
    cut: str  # the date, or empty if nothing tells
    days_since_due: Floats  # (n, K) from the day on which the visit was due to the cut; NaN where it cannot be told
    is_under_way: bool  # If not, the data are taken as final, and every visit as due.
    has_left: Flags  # (n,) the study, early or by death
    has_completed: Flags  # (n,) the study
    reason: Texts  # (n,) for discontinuing treatment or the study; empty for those who have not
    status_columns: tuple[str, ...]  # those that tell the last three
    sites: Texts | None  # (n,)
    site_column: str
    strata: dict[str, Texts]  # each subject's level, by column
    subgroups: dict[str, Texts]
    findings: tuple[Finding, ...]  # about what the data cannot tell

    @property
    def visits_with_no_value(self) -> list[str]:
        return [visit for visit, values in zip(self.visits, self.outcome.T, strict=True) if np.isnan(values).all()]


class VisitStates(NamedTuple):
    """Each of these is (n, K). A visit that is due is in just one of seen, overdue, missed and lost."""

    due: Flags  # It was attended, or its window has closed.
    seen: Flags
    overdue: Flags  # The subject is in the study, and has not been seen since.
    missed: Flags  # The subject was seen at a later visit, or has completed the study.
    lost: Flags  # The subject has left the study, and was not seen again.
    early: Flags  # Of those that are due, these have a window that is still open.

    @property
    def endpoint_is_closed(self) -> Flags:
        """Mark the subjects whose window for the endpoint has closed."""
        return (self.due & ~self.early)[:, -1]


def visit_states(follow_up: FollowUp, grace_days: int) -> VisitStates:
    """Return where each visit stands. Its window closes `grace_days` after the day on which it was due."""
    seen = ~np.isnan(follow_up.outcome)
    seen_then_or_later = ~dropped_out(follow_up.outcome)
    has_left, has_completed = follow_up.has_left[:, None], follow_up.has_completed[:, None]
    if follow_up.is_under_way:
        is_undated = np.isnan(follow_up.days_since_due)
        is_closed = np.where(is_undated, seen_then_or_later | has_left, follow_up.days_since_due > grace_days)
    else:
        is_closed, has_left = np.ones_like(seen), ~has_completed

    due = is_closed | seen_then_or_later | has_completed
    missed = ~seen & (seen_then_or_later | has_completed)
    lost = due & ~seen & ~missed & has_left
    return VisitStates(due, seen, due & ~seen & ~missed & ~lost, missed, lost, due & ~is_closed)


def dropout_rate(follow_up: FollowUp, states: VisitStates) -> float:
    """Return the share with no endpoint, among the subjects whose window for it has closed, or NaN if none has.

    Those who came before their window closed are left out, since the others of that time have yet to come or not to.
    Without dates, dropouts are known long before completers, so a trial that is under way then has no rate.
    """
    is_closed = states.endpoint_is_closed
    if follow_up.is_under_way:
        is_closed = is_closed & ~np.isnan(follow_up.days_since_due[:, -1])
    return float((~states.seen[is_closed, -1]).mean()) if is_closed.any() else np.nan
