"""The intercurrent events of a simulated trial: dropout, and other kinds such as rescue or death."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from rtbmi.methods.trial import Events, Flags, Floats, Texts
from rtbmi.schemas.design import DROPOUT, ArmDesign, Dropout, OtherEvent

NEVER = OtherEvent(alpha0=-1e9)  # in an arm that lacks a kind of event


@dataclass(frozen=True)
class DrawnEvent:
    """One kind, in one arm."""

    name: str
    due_after: Flags  # (n, K) the visits after a subject's event
    still_attends: Flags  # (n,) if the event comes
    reason: Texts  # (n,) empty for those who have none
    day: Floats | None = None  # (n,) in visits since baseline, where there are several kinds to put in order


def _due_after(kind: Dropout | OtherEvent, before_each_visit: Floats, rng: np.random.Generator) -> Flags:
    happens = rng.random(before_each_visit.shape) < expit(kind.alpha0 + kind.alpha1 * before_each_visit)
    return np.asarray(np.logical_or.accumulate(happens, axis=1))


def draw_dropout(dropout: Dropout, before_each_visit: Floats, rng: np.random.Generator) -> DrawnEvent:
    """From each subject's value on treatment before each visit: (n, K)."""
    due_after = _due_after(dropout, before_each_visit, rng)
    for_attending, for_reason = rng.random((2, len(due_after)))
    reasons, cumulative = np.array(list(dropout.reasons)), np.cumsum(list(dropout.reasons.values()))
    reason = reasons[cumulative.searchsorted(for_reason * cumulative[-1])]
    return DrawnEvent(DROPOUT, due_after, for_attending < dropout.retrieved, np.where(due_after[:, -1], reason, ""))


def draw_other_events(
    dropout: DrawnEvent, arm: ArmDesign, names: Sequence[str], before_each_visit: Floats, rng: np.random.Generator
) -> list[DrawnEvent]:
    """Dropout and the other kinds, which compete: none is seen in a subject who no longer attends."""
    n, events = len(before_each_visit), [dropout]
    for name in names:
        kind = arm.events.get(name, NEVER)
        due_after = _due_after(kind, before_each_visit, rng)
        events.append(DrawnEvent(name, due_after, rng.random(n) < kind.retrieved, np.where(due_after[:, -1], name, "")))

    # An event falls anywhere between two visits, so that either of two kinds may come first there.
    visits_before = np.array([(~event.due_after).sum(axis=1) for event in events])  # (kinds, n)
    days = visits_before + rng.random(visits_before.shape)
    last_day = np.where([event.still_attends for event in events], np.inf, days).min(axis=0)
    seen = []
    for event, day in zip(events, days, strict=True):
        had = event.due_after[:, -1] & (day <= last_day)
        due_after, reason = event.due_after & had[:, None], np.where(had, event.reason, "")
        seen.append(replace(event, due_after=due_after, reason=reason, day=np.where(had, day, np.nan)))
    return seen


def recorded_events(by_arm: Sequence[Sequence[DrawnEvent]], outcome: Floats) -> Events:
    """Dropout's record. If there are other kinds, it carries them all, for each analysis to choose from."""
    is_measured, kinds = ~np.isnan(outcome), []
    for in_arms in zip(*by_arm, strict=True):
        due_after = np.vstack([event.due_after for event in in_arms])
        days = [event.day for event in in_arms if event.day is not None]
        post_event = due_after & is_measured
        kinds.append(
            Events(
                np.concatenate([event.reason for event in in_arms]),
                post_event,
                retrieved=post_event[:, -1],
                name=in_arms[0].name,
                day=np.concatenate(days) if days else None,
                due_after=due_after,
            )
        )
    return kinds[0] if len(kinds) == 1 else replace(kinds[0], several=tuple(kinds))
