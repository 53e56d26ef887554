"""Adjusted proportions: every subject is predicted under each arm by the logistic model, and those are averaged."""

import numpy as np

from rtbmi.methods.estimators.logistic.newton import chance, newton_steps
from rtbmi.methods.numerics.design_matrix import Design
from rtbmi.methods.numerics.linalg import combine
from rtbmi.methods.trial import Floats

# An arm or level with no responder has an infinite effect, but its predictions still tend to 0, by 1/e in each step.
MOST_STEPS = 30
SETTLED = 1e-8  # the last step in a proportion


def standardise(design: Design, y: Floats, weights: Floats, proportion: Floats) -> tuple[Floats, Floats]:
    """The adjusted proportions (A, R, M), and the coefficients behind them (p, R, M). NaN where there is no fit."""
    shares = weights / weights.sum(axis=0)
    adjusted = np.full(proportion.shape, np.nan)
    coefficients = np.full((design.matrix.shape[1], *y.shape[1:]), np.nan)
    unsettled = np.ones(y.shape[1:], bool)
    before = np.full(proportion.shape, np.inf)
    for beta, _, _ in newton_steps(design, y, weights, proportion, MOST_STEPS):
        now = adjusted_proportions(design, beta, weights)
        has_settled = unsettled & (np.abs(now - before).max(axis=0) < SETTLED)
        adjusted[:, has_settled], coefficients[:, has_settled] = now[:, has_settled], beta[:, has_settled]
        unsettled &= ~has_settled & np.isfinite(now[0])
        if not unsettled.any():
            break
        before = now

    # Where the terms tell every subject's response, nothing fixes what it would have been in another arm.
    misfit = np.einsum("nr,nrm->rm", shares, np.abs(y - chance(combine(design.matrix, coefficients))))
    has_odds = (proportion > 0) & (proportion < 1)
    adjusted[:, (misfit < 1e-6) & has_odds.any(axis=0)] = np.nan
    return np.where(has_odds, adjusted, proportion), coefficients


def adjusted_proportions(design: Design, beta: Floats, weights: Floats) -> Floats:
    """(A, R, M), from coefficients (p, R, M)."""
    shares = (weights / weights.sum(axis=0)).T[:, None]  # (R, 1, n)
    return np.array([(shares @ in_arm.swapaxes(0, 1))[:, 0] for in_arm in _predictions(design, beta)])


def _predictions(design: Design, beta: Floats) -> list[Floats]:
    """μ_a: each subject's chance of response in arm a, (n, ...)."""
    arms = design.intercepts
    from_terms = combine(design.matrix[:, arms:], beta[arms:])
    return [chance(intercept + from_terms) for intercept in beta[:arms]]


def standardised_covariance(design: Design, y: Floats, beta: Floats, proportion: Floats) -> Floats:
    """Of the adjusted proportions in the trial itself, by Ye, Bannick, Yi and Shao (2023): (A, A, 1, M).

    n·V_ab = cov_a(Y, μ_b) + cov_b(Y, μ_a) − cov(μ_a, μ_b), plus var_a(Y − μ_a)/π_a where a = b.
    A subscript a means within that arm, and π_a is its share of the subjects.
    """
    n, arms = len(y), design.intercepts
    has_odds = (proportion > 0) & (proportion < 1)
    mu = np.where(has_odds[:, None], _predictions(design, beta), proportion[:, None])  # (A, n, 1, M)
    covariance = np.array([[-_covariance(mu_a, mu_b) for mu_b in mu] for mu_a in mu])
    for a in range(arms):
        in_arm = design.matrix[:, a] == 1
        with_response = np.array([_covariance(y[in_arm], mu_b[in_arm]) for mu_b in mu])
        covariance[a] += with_response
        covariance[:, a] += with_response
        residuals = y[in_arm] - mu[a, in_arm]
        covariance[a, a] += _covariance(residuals, residuals) / in_arm.mean()
    return np.asarray(covariance / n)


def _covariance(u: Floats, v: Floats) -> Floats:
    """Over the subjects, the first axis."""
    return np.asarray(((u - u.mean(axis=0)) * (v - v.mean(axis=0))).sum(axis=0) / max(len(u) - 1, 1))
