"""Every run refits one completed dataset with statsmodels, from a design built another way."""

from typing import Any

import numpy as np

from rtbmi.methods.estimators.means import over_arms, over_visits
from rtbmi.methods.numerics.design_matrix import independent_columns
from rtbmi.methods.scales import response
from rtbmi.methods.trial import Floats, Term, Trial
from rtbmi.schemas.study import Method

TOLERANCE = 1e-8


class CrossCheckError(ArithmeticError):
    """The ANCOVA and statsmodels disagree, so no result is given."""


def cross_check(trial: Trial, method: Method, outcome: Floats, estimate: Floats, variance: Floats) -> float:
    """The largest difference in an estimate or SE, as a share of that contrast's size or its SE.

    `outcome` (n, K) is the dataset. `estimate` and `variance` are ours from it: (visits and averages, C).
    """
    responses = response(outcome, trial.baseline[:, None], method)
    weights = np.array([each.weights for each in over_arms(trial, method)])  # (C, A)
    terms, for_lsmeans = _terms_with_references(trial, method)
    lsmeans = _arm_by_arm if method.interactions else _all_arms_at_once

    differences = []
    for k, time in enumerate(over_visits(trial, method, range(len(trial.visits)))):
        means, covariance = lsmeans(trial, method, terms, for_lsmeans, responses @ time.weights)
        their_estimate, their_se = weights @ means, np.sqrt(np.diag(weights @ covariance @ weights.T))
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


def _terms_with_references(trial: Trial, method: Method) -> tuple[Floats, Floats]:
    """An intercept and the terms, with first levels as references; and the rows that LS means average."""
    columns = [np.ones(len(trial.arm))]
    for_lsmeans = columns.copy()
    terms = [Term("baseline", trial.baseline), *(term for term in trial.terms if not term.ancillary)]
    for term in terms if method.estimator != "direct" else ():
        if not term.levels:
            columns.append((term.values - term.values.mean()) / term.values.std())
            for_lsmeans.append(columns[-1])
        for level in range(1, len(term.levels)):
            columns.append((term.values == level).astype(float))
            equal_share = np.full(len(trial.arm), 1 / len(term.levels))
            for_lsmeans.append(equal_share if method.lsmeans == "equal" else columns[-1])
    x = np.column_stack(columns)
    kept = independent_columns(x.T @ x)  # two factors that each lie within a third share some effects
    return x[:, kept], np.column_stack(for_lsmeans)[:, kept]


def _least_squares(y: Floats, x: Floats) -> Any:
    from statsmodels.regression.linear_model import OLS  # slow to import

    return OLS(y, x, hasconst=True).fit()


def _all_arms_at_once(
    trial: Trial, method: Method, terms: Floats, for_lsmeans: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """The LS means (A,) and their covariance. The first arm is the reference."""
    later_arms = np.eye(len(trial.arms))[:, 1:]
    fit = _least_squares(y, np.hstack([terms, later_arms[trial.arm]]))
    rows = np.hstack([np.tile(for_lsmeans.mean(axis=0), (len(later_arms), 1)), later_arms])
    return rows @ fit.params, rows @ _covariance(fit, method.variance) @ rows.T


def _covariance(fit: Any, variance: str) -> Floats:
    if variance == "model":
        return np.asarray(fit.cov_params())
    pseudo_inverse = fit.model.pinv_wexog
    leverage = (fit.model.exog * pseudo_inverse.T).sum(axis=1)
    is_free = leverage < 1 - 1e-8
    if is_free.all() or variance in ("hc0", "hc1"):
        return np.asarray(getattr(fit, f"cov_{variance.upper()}"))
    # statsmodels would divide by 0 for a subject who is fitted exactly.
    scaled = fit.resid[is_free] / (1 - leverage[is_free]) ** (0.5 if variance == "hc2" else 1)
    half = pseudo_inverse[:, is_free] * scaled
    return np.asarray(half @ half.T)


def _arm_by_arm(trial: Trial, method: Method, terms: Floats, for_lsmeans: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The same with interactions, from a regression in each arm."""
    fits = [_least_squares(y[trial.arm == arm], terms[trial.arm == arm]) for arm in range(len(trial.arms))]
    predictions = np.array([for_lsmeans @ fit.params for fit in fits])  # (A, n)
    within_arms = np.diag([fit.resid.var(ddof=1) / fit.nobs for fit in fits])
    return predictions.mean(axis=1), within_arms + np.cov(predictions) / len(y)
