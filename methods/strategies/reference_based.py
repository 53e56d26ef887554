"""The reference-based strategies of Carpenter, Roger and Kenward (2013), with baseline as a covariate.

Each gives a subject a mean at every visit, and imputes the deviations from it: before the event as in one
arm's model, and after the event as in another's.
"""

import numpy as np

from rtbmi.methods.imputation.missing_values import fill_in
from rtbmi.methods.imputation.regression import Parameters
from rtbmi.methods.strategies.strategy import ArmData, strategy
from rtbmi.methods.trial import Flags, Floats, Ints, last_observed


@strategy(
    "Jump to reference",
    "were imputed by jump to reference: after the event, the subject has the {lender} arm's means",
    reference_based=True,
    spares_reference=True,
)
def jump_to_reference(data: ArmData) -> Floats:
    own_mean = _means(data, data.own_model)
    reference_mean = _means(data, data.reference_model)
    mean = np.where(_is_before_event(data), own_mean, reference_mean)
    return _impute_around(data, mean, before=data.own_model, after=data.reference_model)


@strategy(
    "Copy reference",
    "were imputed by copy reference: as if the subject had been in the {lender} arm throughout",
    reference_based=True,
    spares_reference=True,
)
def copy_reference(data: ArmData) -> Floats:
    mean = _means(data, data.reference_model)
    return _impute_around(data, mean, before=data.reference_model, after=data.reference_model)


@strategy(
    "Copy increments in reference",
    "were imputed by copy increments in reference: after the event, the subject's mean moves as the {lender} "
    "arm's does",
    reference_based=True,
    spares_reference=True,
)
def copy_increments(data: ArmData) -> Floats:
    own_mean = _means(data, data.own_model)
    reference_mean = _means(data, data.reference_model)
    after_event = reference_mean + _at_event(data, own_mean) - _at_event(data, reference_mean)
    mean = np.where(_is_before_event(data), own_mean, after_event)
    return _impute_around(data, mean, before=data.own_model, after=data.reference_model)


@strategy(
    "Last mean carried forward",
    "were imputed by last mean carried forward: after the event, the subject's mean stays where it was",
    reference_based=True,
)
def last_mean_carried_forward(data: ArmData) -> Floats:
    own_mean = _means(data, data.own_model)
    mean = np.where(_is_before_event(data), own_mean, _at_event(data, own_mean))
    return _impute_around(data, mean, before=data.own_model, after=data.own_model)


def _visits_before_event(data: ArmData) -> Ints:
    """How many each subject has, up to the last one observed before the event: (n,)."""
    arm, events = data.arm, data.trial.events
    outcome = arm.outcome[: arm.incomplete]
    if events:
        is_post_event = events.post_event[arm.rows[: arm.incomplete]]
        outcome = np.where(is_post_event, np.nan, outcome)
    return last_observed(outcome)


def _is_before_event(data: ArmData) -> Flags:
    """(K, n, 1, 1)."""
    visit = np.arange(len(data.trial.visits))[:, None]
    return (visit < _visits_before_event(data))[:, :, None, None]


def _means(data: ArmData, model: Parameters) -> Floats:
    """The subjects' means in that model's arm, μ_v = x'β_v + Σ γ_jv μ_j: (K, n, R, M)."""
    mean = model.offset(data.design)
    for v in range(1, len(mean)):
        mean[v] += np.einsum("j...,jn...->n...", model.gamma[:v, v], mean[:v])
    return mean


def _at_event(data: ArmData, mean: Floats) -> Floats:
    """At the last visit before the event: (n, R, M). If that is the baseline, every arm's mean is the baseline."""
    visits = _visits_before_event(data)
    at_last_visit = mean[visits - 1, np.arange(len(visits))]
    return np.where(visits[:, None, None] > 0, at_last_visit, data.baseline)


def _impute_around(data: ArmData, mean: Floats, before: Parameters, after: Parameters) -> Floats:
    """Given every observed value, post-event ones too. Subjects whose events follow the same visit share a model."""
    visit = np.arange(len(mean))[:, None, None]
    visits_before_event = _visits_before_event(data)
    is_imputed = data.cells.any(axis=0)  # (n,)

    y = np.full((len(mean), *data.mar.shape[1:]), np.nan)  # (K, n, R, M)
    for event in np.unique(visits_before_event[is_imputed]):
        rows = np.flatnonzero(is_imputed & (visits_before_event == event))
        gamma = np.where(visit < event, before.gamma, after.gamma)
        sigma = np.where(visit < event, before.sigma, after.sigma)
        # y_v = μ_v + Σ γ_jv (y_j − μ_j) + σ_v z_v, so the offset is μ_v − Σ γ_jv μ_j.
        offset = mean[:, rows] - np.einsum("jv...,jn...->vn...", gamma, mean[:, rows])
        y[:, rows] = fill_in(data.arm.outcome[rows], offset, gamma, sigma, data.random)
    return y[data.analysed_visits]
