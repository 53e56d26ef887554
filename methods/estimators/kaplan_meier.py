"""The Kaplan–Meier estimate of the share of subjects who have had an event. It describes, and is never pooled."""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.trial import Flags, Floats, Ints, Trial, last_observed

# The tail of a curve is unsteady. It is taken to start where less than this share of the subjects who are not known to
# have had the event are still followed.
FOLLOWED = 0.1


@dataclass(frozen=True)
class KaplanMeier:
    """Each array has an entry for each distinct time, of an event or of censoring, in order."""

    times: Floats
    events: Ints
    censored: Ints  # they count as at risk of the events at the same time

    @property
    def subjects(self) -> int:
        return int(self.events.sum() + self.censored.sum())

    @property
    def at_risk(self) -> Ints:
        return np.cumsum((self.events + self.censored)[::-1])[::-1]

    @property
    def incidence(self) -> Floats:
        """One minus the survival function."""
        return np.asarray(1 - np.cumprod(1 - self.events / self.at_risk))

    @property
    def last_steady_time(self) -> float:
        """After it, one event would move the curve as far as ten did at the start."""
        had_no_event_before = self.subjects - (np.cumsum(self.events) - self.events)
        return float(self.times[self.at_risk >= FOLLOWED * had_no_event_before].max())

    def at_risk_at(self, time: float) -> int:
        return int((self.events + self.censored)[self.times >= time].sum())

    def events_by(self, time: float) -> int:
        return int(self.events[self.times <= time].sum())

    def incidence_at(self, times: Floats) -> Floats:
        return np.concatenate([[0.0], self.incidence])[np.searchsorted(self.times, times, side="right")]


def kaplan_meier(time: Floats, had_event: Flags) -> KaplanMeier:
    """From each subject's time, which is that of censoring for one who had no event."""
    times, position = np.unique(time, return_inverse=True)
    events = np.bincount(position[had_event], minlength=len(times))
    return KaplanMeier(times, events, np.bincount(position) - events)


def visit_of_dropout(trial: Trial) -> tuple[Floats, Flags]:
    """For each subject: the visit after the last one observed, from 1, or else the endpoint; and which of the two.

    A value that an analysis discards was observed all the same.
    """
    values = trial.outcome
    for kind in trial.events.kinds if trial.events else ():
        values = np.where(kind.post_event, 0.0, values)
    last, endpoint = last_observed(values), len(trial.visits)
    return np.minimum(last + 1, endpoint).astype(float), last < endpoint
