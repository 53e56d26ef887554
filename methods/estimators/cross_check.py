"""Every run refits one completed dataset with statsmodels, from a design built another way."""

import numpy as np

from rtbmi.methods.estimators.ancova import LSMEAN, contrasts_of
from rtbmi.methods.trial import Flags, Floats, Term, Trial
from rtbmi.schemas.study import Method

TOLERANCE = 1e-8


class CrossCheckError(ArithmeticError):
    """The ANCOVA and statsmodels disagree, so no result is given."""


def cross_check(trial: Trial, method: Method, outcome: Floats, estimate: Floats, variance: Floats) -> float:
    """The largest difference in an estimate or SE, as a share of that contrast's size or its SE.

    `outcome` (n, K) is the dataset, and `estimate` and `variance` (K, C) are ours from it.
    """
    from statsmodels.regression.linear_model import OLS  # slow to import

    design, overall_means = _design_with_references(trial, method)
    contrasts = _contrasts(trial, overall_means)

    differences = []
    for k, change in enumerate(outcome.T - trial.baseline):
        fit = OLS(change, design, hasconst=True).fit()
        their_estimate = contrasts @ fit.params
        their_se = np.sqrt(np.diag(contrasts @ fit.cov_params() @ contrasts.T))
        size = np.maximum(np.abs(their_estimate), their_se)
        differences.append(np.abs(estimate[k] - their_estimate) / size)
        differences.append(np.abs(np.sqrt(variance[k]) - their_se) / size)
    worst = float(np.max(differences))
    if not worst <= TOLERANCE:
        raise CrossCheckError(
            f"The ANCOVA differs from statsmodels' by {worst:.1e}, more than {TOLERANCE:g}. "
            "Look for covariates that are nearly collinear; if there are none, please report this."
        )
    return worst


def _design_with_references(trial: Trial, method: Method) -> tuple[Floats, list[float]]:
    """An intercept, with the first arm and each factor's first level as references; and where LS means are taken."""
    columns: list[Floats | Flags] = [np.ones(len(trial.arm))]
    overall_means = [1.0]
    for arm in range(1, len(trial.arms)):
        columns.append(trial.arm == arm)
        overall_means.append(0.0)

    terms = [Term("baseline", trial.baseline), *(term for term in trial.terms if not term.ancillary)]
    for term in terms if method.estimator != "direct" else ():
        if not term.levels:
            columns.append((term.values - term.values.mean()) / term.values.std())
            overall_means.append(0.0)
        for level in range(1, len(term.levels)):
            has_level = term.values == level
            columns.append(has_level)
            overall_means.append(1 / len(term.levels) if method.lsmeans == "equal" else float(np.mean(has_level)))
    return np.column_stack(columns).astype(float), overall_means


def _contrasts(trial: Trial, overall_means: list[float]) -> Floats:
    """(C, the design's columns)."""
    arms = len(trial.arms)
    lsmeans = np.tile(overall_means, (arms, 1))
    lsmeans[1:, 1:arms] = np.eye(arms - 1)
    return np.array(
        [
            lsmeans[arm] if measure is LSMEAN else lsmeans[arm] - lsmeans[trial.reference]
            for measure, arm in contrasts_of(trial)
        ]
    )
