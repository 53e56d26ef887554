"""Strategies that impute from donors: by the regression of their outcome on baseline and covariates alone."""

import numpy as np

from rtbmi.methods.arms import Arm
from rtbmi.methods.imputation.draws import fit_resamples
from rtbmi.methods.strategies.arm_data import ArmData
from rtbmi.methods.strategies.strategy import strategy
from rtbmi.methods.trial import Floats


@strategy(
    "Washout",
    "were imputed, in an active arm, from the regression on baseline and covariates alone among the reference "
    "arm's subjects observed at that visit (washout), and in the reference arm under missing at random",
    uses_mar=False,
    spares_reference=True,
)
def washout(data: ArmData) -> Floats:
    by_visit = data.reference.outcome[:, data.analysed_visits].T
    return np.array([_from_donors(data, data.reference, outcome) for outcome in by_visit])


@strategy(
    "Retrieved dropouts",
    "were imputed at the endpoint from the regression on baseline and covariates among the arm's retrieved "
    "dropouts, who had an event and still have an endpoint, and at earlier visits under missing at random",
    uses_mar=False,
    uses_retrieved=True,
)
def retrieved_dropout(data: ArmData) -> Floats:
    events = data.trial.events
    is_retrieved = events is not None and events.retrieved[data.arm.rows]
    their_endpoints = np.where(is_retrieved, data.arm.outcome[:, -1], np.nan)
    return _from_donors(data, data.arm, their_endpoints)


def _from_donors(data: ArmData, donors: Arm, outcome: Floats) -> Floats:
    """x'β + σz at one visit: (n, R, M). `outcome` has a value for each of `donors`; NaN for those who give none."""
    fit = fit_resamples(donors.design, outcome[:, None], data.weights[donors.rows], data.random)
    (mean,) = fit.offset(data.design)  # the model has one column
    (sigma,) = fit.sigma
    z = data.random.normal(data.arm.incomplete, data.weights.shape[1])
    return np.asarray(mean + sigma * z)
