"""What the reference-based strategies share (Carpenter, Roger and Kenward 2013, with baseline as a covariate).

Each gives a subject a mean at every visit, and imputes the deviations from it: before the event as in one
arm's model, and after the event as in another's.
"""

import numpy as np

from rtbmi.methods.imputation.missing_values import Parameters, complete
from rtbmi.methods.strategies.arm_data import Case
from rtbmi.methods.trial import Flags, Floats, last_observed


def before_event(case: Case) -> Flags:
    """(K, n, 1, 1): up to the last visit observed before the event."""
    arm, events = case.arm, case.trial.events
    outcome = arm.outcome[: arm.incomplete]
    if events:
        outcome = np.where(events.post_event[arm.rows[: arm.incomplete]], np.nan, outcome)
    return (np.arange(outcome.shape[1])[:, None] < last_observed(outcome))[:, :, None, None]


def means(case: Case, model: Parameters) -> Floats:
    """The subjects' means at each visit in that model's arm, given baseline and covariates: (K, n, R, M)."""
    mean = model.offset(case.design)
    for v in range(1, len(mean)):
        mean[v] += np.einsum("j...,jn...->n...", model.gamma[:v, v], mean[:v])
    return mean


def at_event(case: Case, mean: Floats) -> Floats:
    """At the last visit before the event: (n, R, M). If that is the baseline, every arm's mean is the baseline."""
    visits = before_event(case).sum(axis=0)
    return np.where(visits > 0, mean[visits[:, 0, 0] - 1, np.arange(len(visits))], case.baseline)


def around(case: Case, mean: Floats, before: Parameters, after: Parameters) -> Floats:
    """Impute given every observed value, post-event ones too."""
    early, y = before_event(case), np.full((len(mean), *case.mar.shape[1:]), np.nan)
    event = np.where(case.cells.any(axis=0), early.sum(axis=0)[:, 0, 0], -1)
    for visits in np.unique(event[event >= 0]):
        rows = np.flatnonzero(event == visits)
        gamma = np.where(early[:, rows[0]], before.gamma, after.gamma)
        sigma = np.where(early[:, rows[0]], before.sigma, after.sigma)
        offset = mean[:, rows] - np.einsum("jv...,jn...->vn...", gamma, mean[:, rows])
        y[:, rows] = complete(case.arm.outcome[rows], offset, gamma, sigma, case.chance)
    return y[-len(case.mar) :]
