"""These strategies impute Y* = x'β + σz, from a regression of some donors' outcome on the imputation model's terms.

The earlier visits are not among those terms. See docs/specification.md, "Washout and retrieved dropouts".
"""

from dataclasses import replace

import numpy as np

from rtbmi.methods.arms import Arm
from rtbmi.methods.imputation.draws import fit_resamples
from rtbmi.methods.imputation.regression import FEWEST_DF
from rtbmi.methods.numerics.design_matrix import DesignMatrix, coefficients, make_design
from rtbmi.methods.strategies.kinds_of_event import donor_record
from rtbmi.methods.strategies.strategy import ArmData, strategy
from rtbmi.methods.trial import Flags, Floats, Ints, Trial, last_observed
from rtbmi.schemas.study import Method


@strategy(
    "Washout",
    "were imputed, in {others}, from the regression on baseline and covariates alone among the {lender} "
    "arm's subjects observed at that visit (washout), and in the {lender} arm under missing at random",
    uses_mar=False,
    spares_reference=True,
)
def washout(data: ArmData) -> Floats:
    """Impute each visit from the lending arm's subjects who are observed at it."""
    by_visit = data.reference.outcome[:, data.analysed_visits].T
    return np.array([_from_donors(data, data.reference, outcome) for outcome in by_visit])


@strategy(
    "Retrieved dropouts",
    "were imputed at the endpoint from the regression on {predictors} among the arm's retrieved "
    "dropouts, who had an event and still have an endpoint, and at earlier visits under missing at random",
    uses_mar=False,
    uses_retrieved=True,
)
def retrieved_dropout(data: ArmData) -> Floats:
    """Impute the endpoint from the arm's own subjects whose endpoint was measured after the end of treatment."""
    arm, events = data.arm, data.trial.events
    is_retrieved = events is not None and events.retrieved[arm.rows]
    their_endpoints = np.where(is_retrieved, arm.outcome[:, -1], np.nan)
    if not data.method.donor_kind.last_on_treatment:
        return _from_donors(data, arm, their_endpoints)

    # Beside the baseline, the change from it is the same regressor as the value, and is 0 for a subject with none.
    change = last_change_on_treatment(data.trial, data.method)[arm.rows]
    design = replace(arm.design, matrix=np.column_stack([arm.design.matrix, change]))
    with_last = _from_regression(data, design, arm.rows, their_endpoints, design.matrix[: arm.incomplete])
    # Where no donor has one, it repeats the baseline, and is left out.
    has_slope = (is_retrieved & (change != 0)) @ data.weights[arm.rows] > 0  # (R,)
    if has_slope.all():
        return with_last
    return np.where(has_slope[:, None], with_last, _from_donors(data, arm, their_endpoints))


def last_change_on_treatment(trial: Trial, method: Method) -> Floats:
    """Return each subject's last change from baseline before the end of treatment, or 0 if there is none."""
    outcome = trial.outcome
    kinds = trial.events.kinds if trial.events and method.event_kinds else ()
    if kinds and (end_of_treatment := donor_record(kinds, method.event_kinds)):
        outcome = np.where(end_of_treatment.post_event, np.nan, outcome)
    from_baseline_on = np.column_stack([trial.baseline, outcome])
    last_value = from_baseline_on[np.arange(len(outcome)), last_observed(outcome)]
    return np.asarray(last_value - trial.baseline)


def retrieved_needed(trial: Trial, method: Method, donors: Flags) -> int:
    """Return the fewest retrieved dropouts that their regression needs, which is three more than its coefficients."""
    design = make_design(np.ones((len(donors), 1)), trial.baseline, trial.terms)
    (count,) = coefficients(design, donors[:, None])
    if method.donor_kind.last_on_treatment:
        count += last_change_on_treatment(trial, method)[donors].any()
    return int(count) + FEWEST_DF


def _from_donors(data: ArmData, donors: Arm, outcome: Floats) -> Floats:
    """Impute one visit from the `outcome` of each subject in the arm `donors`, which is NaN for those who give none."""
    return _from_regression(data, donors.design, donors.rows, outcome, data.design)


def _from_regression(data: ArmData, design: DesignMatrix, rows: Ints, outcome: Floats, x: Floats) -> Floats:
    """Return x'β + σz as (n, R, M), where β and σ are fitted to the `design` and `outcome` of the trial's `rows`."""
    fit = fit_resamples(design, outcome[:, None], data.weights[rows], data.random)
    (mean,) = fit.offset(x)  # the model has one column
    (sigma,) = fit.sigma
    z = data.random.normal(data.arm.incomplete, data.weights.shape[1])
    return np.asarray(mean + sigma * z)
