"""Every run refits one completed dataset with statsmodels, from a design built another way."""

import numpy as np

from rtbmi.methods.estimators.ancova import contrasts_of
from rtbmi.methods.trial import Floats, Trial
from rtbmi.schemas.study import Method

TOLERANCE = 1e-8


class CrossCheckError(ArithmeticError):
    """The ANCOVA and statsmodels disagree, so no result is given."""


def cross_check(trial: Trial, method: Method, outcome: Floats, estimate: Floats, variance: Floats) -> float:
    """The largest difference in an estimate or SE (K, C), as a share of that contrast's size or its SE."""
    from statsmodels.regression.linear_model import OLS  # slow to import, and `check` does not need it

    # An intercept, with the first arm and the first level of each factor as references.
    columns = [np.ones(len(outcome)), *(trial.arm == arm for arm in range(1, len(trial.arms)))]
    at = [1.0] + [0.0] * (len(trial.arms) - 1)
    terms = [(trial.baseline, 0), *((term.values, len(term.levels)) for term in trial.terms if not term.ancillary)]
    for values, levels in terms if method.estimator != "direct" else ():
        if not levels:
            columns.append((values - values.mean()) / values.std())
            at.append(0.0)
        for level in range(1, levels):
            columns.append(values == level)
            at.append(1 / levels if method.lsmeans == "equal" else float(np.mean(values == level)))
    means = np.tile(at, (len(trial.arms), 1))
    means[1:, 1 : len(trial.arms)] = np.eye(len(trial.arms) - 1)
    contrasts = np.array(
        [means[arm] - (quantity == "difference") * means[trial.reference] for quantity, arm in contrasts_of(trial)]
    )

    design, differences = np.column_stack(columns).astype(float), []
    for k, change in enumerate(outcome.T - trial.baseline):
        fit = OLS(change, design, hasconst=True).fit()
        theirs = np.array([contrasts @ fit.params, np.sqrt(np.diag(contrasts @ fit.cov_params() @ contrasts.T))])
        ours = np.array([estimate[k], np.sqrt(variance[k])])
        differences.append(np.abs(ours - theirs) / np.abs(theirs).max(axis=0))
    worst = float(np.max(differences))
    if not worst <= TOLERANCE:
        raise CrossCheckError(
            f"The ANCOVA differs from statsmodels' by {worst:.1e}, more than {TOLERANCE:g}. "
            "Look for covariates that are nearly collinear; if there are none, please report this."
        )
    return worst
