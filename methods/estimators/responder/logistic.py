"""The logistic model of a responder rule, and the adjusted proportions that it gives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtbmi.methods.numerics.batches import IN_CACHE, pieces
from rtbmi.methods.numerics.design_matrix import DesignMatrix, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, combine, solve, solve_lower
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Flags, Floats, Ints

# --- Logistic regression by Newton's method, in every resample and imputation at once.

NEWTON_STEPS = 20
CONVERGED = 1e-6  # the last step in a contrast; the next would be about its square
NEARLY_CONVERGED = 0.1  # the step before it, which shows that the last was not small by chance


class NewtonStep(NamedTuple):
    beta: Floats  # after it: (p, R, M)
    step: Floats  # the same shape; NaN where the information matrix is singular
    lower: Floats  # (p, p, R, M), with LL' the information before it


def newton_steps(
    design: DesignMatrix, y: Floats, weights: Floats, proportion: Floats, most: int
) -> Iterator[NewtonStep]:
    """y is (n, R, M), `weights` (n, R), and each arm's `proportion` (A, R, M)."""
    x, w = design.matrix, weights[:, :, None]
    penalty = constraints(design, open_directions(design, weights))[..., None]  # (p, p, R, 1)
    beta = starting_values(design, proportion)
    for _ in range(most):
        stop_if_asked()
        probability = chance(combine(x, beta))  # π: (n, R, M)
        score = combine(x.T, w * (y - probability))  # X'W(y − π)
        information = _lower_triangle_of_products(x, w * probability * (1 - probability))  # I = X'Wπ(1 − π)X
        lower = cholesky(information + penalty)
        step = solve(lower, score)
        beta = beta + step
        yield NewtonStep(beta, step, lower)


def logistic_contrasts(
    design: DesignMatrix, y: Floats, weights: Floats, proportion: Floats, contrasts: Floats, can_exist: Flags
) -> tuple[Floats, Floats]:
    """Each of the `contrasts` (contrasts, p), c'β, and its variance c'I⁻¹c: (contrasts, R, M). NaN under separation.

    A factor level with no responders sends only its own effect to infinity, so only the contrasts must converge.
    """
    estimate = np.full(can_exist.shape, np.nan)
    variance = np.full(can_exist.shape, np.nan)
    unsettled = can_exist.copy()
    last_move = np.ones(can_exist.shape)
    for beta, step, lower in newton_steps(design, y, weights, proportion, NEWTON_STEPS):
        move = np.abs(combine(contrasts, step))
        has_settled = unsettled & (move < CONVERGED) & (last_move < NEARLY_CONVERGED)
        if has_settled.any():
            half_solved = solve_lower(lower[:, :, None], contrasts.T[:, :, None, None])  # L⁻¹c
            estimate[has_settled] = combine(contrasts, beta)[has_settled]
            variance[has_settled] = (half_solved**2).sum(axis=0)[has_settled]

        # A singular information matrix makes all of the step NaN, and so its first coefficient.
        is_singular = ~np.isfinite(step[0])
        unsettled &= ~has_settled & ~is_singular
        if not unsettled.any():
            break
        last_move = move
    return estimate, variance


def chance(log_odds: Floats) -> Floats:
    """1 / (1 + e⁻ˣ), in place. That is several times quicker than SciPy's `expit`."""
    with np.errstate(over="ignore"):  # e⁻ˣ = ∞ gives 0, as it should
        np.exp(np.negative(log_odds, out=log_odds), out=log_odds)
    log_odds += 1
    return np.asarray(np.reciprocal(log_odds, out=log_odds))


def starting_values(design: DesignMatrix, proportion: Floats) -> Floats:
    """Each arm's own log odds, and no effect of anything else: (p, ...), from (A, ...)."""
    beta = np.zeros((design.matrix.shape[1], *proportion.shape[1:]))
    start = proportion.clip(0.01, 0.99)
    beta[: design.intercepts] = np.log(start / (1 - start))
    return beta


def _lower_triangle_of_products(x: Floats, weights: Floats) -> Floats:
    """X'WX, (p, p, R, M), from weights (n, R, M). The Cholesky factor reads nothing above the diagonal."""
    p = x.shape[1]
    rows, columns = np.tril_indices(p)
    pairs = x[:, rows] * x[:, columns]  # (n, cells of the triangle)
    products = np.zeros((p, p, *weights.shape[1:]))
    products[rows, columns] = combine(pairs.T, weights)
    return products


# --- The logistic fits of resamples that are far from separation, in a third of the work.
#
# A resample's imputations share X and W, and differ only in X'Wy. So each starts from the fit to their mean, where the
# first step needs no pass over the subjects, and two more steps are usually enough.

MOST_QUICK_STEPS = 7  # under separation no step is small, so it shows by then
SMALL_STEP = 1e-3  # in any subject's log odds. What then remains is under half its square


@np.errstate(all="ignore")  # a fit that runs away becomes NaN
def ordinary_fits(design: DesignMatrix, xy: Floats, weights: Floats, proportion: Floats) -> Floats:
    """β: (p, R, M), from X'Wy (p, R, M), `weights` (n, R) and each arm's `proportion`. NaN if it is not ordinary."""
    p, resamples, imputations = xy.shape
    penalty = constraints(design, open_directions(design, weights))  # (p, p, R)
    each_resample = np.arange(resamples)

    start = starting_values(design, proportion.mean(axis=-1))
    of_mean = _newton(design.matrix, start, xy.mean(axis=-1), weights, penalty, each_resample)
    fitted, information = _fitted_sums(design.matrix, of_mean, weights, each_resample)
    lower = cholesky(information + penalty)
    after_first_step = of_mean[..., None] + solve(lower[..., None], xy - fitted[..., None])

    flat, resample_of = (p, resamples * imputations), each_resample.repeat(imputations)
    beta = _newton(design.matrix, after_first_step.reshape(flat), xy.reshape(flat), weights, penalty, resample_of)
    return beta.reshape(xy.shape)


def _newton(x: Floats, start: Floats, xy: Floats, weights: Floats, penalty: Floats, resample_of: Ints) -> Floats:
    """For B fits, each in one of the resamples. `start` and `xy` are (p, B)."""
    beta, largest_x = start.copy(), np.abs(x).max(axis=0)
    (unsettled,) = np.nonzero(np.isfinite(start[0]))
    for _ in range(MOST_QUICK_STEPS):
        if not len(unsettled):
            break
        fitted, information = _fitted_sums(x, beta[:, unsettled], weights, resample_of[unsettled])
        step = solve(cholesky(information + penalty[..., resample_of[unsettled]]), xy[:, unsettled] - fitted)
        beta[:, unsettled] += step
        unsettled = unsettled[largest_x @ np.abs(step) > SMALL_STEP]  # a NaN leaves too
    beta[:, unsettled] = np.nan
    return beta


def _fitted_sums(x: Floats, beta: Floats, weights: Floats, resample_of: Ints) -> tuple[Floats, Floats]:
    """X'Wπ, (p, B), and the lower triangle of X'Wπ(1 − π)X, (p, p, B), at each column of β."""
    p, fits = beta.shape
    rows, columns = np.tril_indices(p)
    pairs, by_resample = x[:, rows] * x[:, columns], np.ascontiguousarray(weights.T)
    fitted, information = np.empty((p, fits)), np.zeros((p, p, fits))
    for piece in pieces(fits, IN_CACHE // len(x)):
        some = slice(piece.start, piece.stop)
        inverse = -beta[:, some].T @ x.T  # (b, n)
        np.exp(inverse, out=inverse)
        inverse += 1  # 1/π
        weighted = by_resample[resample_of[some]]
        weighted /= inverse  # wπ
        fitted[:, some] = (weighted @ x).T
        weighted -= np.divide(weighted, inverse, out=inverse)  # wπ(1 − π)
        information[rows, columns, some] = (weighted @ pairs).T
    return fitted, information


# --- Adjusted proportions: every subject is predicted under each arm by the logistic model, and those are averaged.

# An arm or level with no responder has an infinite effect, but its predictions still tend to 0, by 1/e in each step.
MOST_STEPS = 30
SETTLED = 1e-8  # the last step in a proportion


def standardise(design: DesignMatrix, y: Floats, weights: Floats, proportion: Floats) -> tuple[Floats, Floats]:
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


def adjusted_proportions(design: DesignMatrix, beta: Floats, weights: Floats) -> Floats:
    """(A, R, M), from coefficients (p, R, M)."""
    shares = (weights / weights.sum(axis=0)).T[:, None]  # (R, 1, n)
    return np.array([(shares @ in_arm.swapaxes(0, 1))[:, 0] for in_arm in _predictions(design, beta)])


def _predictions(design: DesignMatrix, beta: Floats) -> list[Floats]:
    """μ_a: each subject's chance of response in arm a, (n, ...)."""
    arms = design.intercepts
    from_terms = combine(design.matrix[:, arms:], beta[arms:])
    return [chance(intercept + from_terms) for intercept in beta[:arms]]


def standardised_covariance(design: DesignMatrix, y: Floats, beta: Floats, proportion: Floats) -> Floats:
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
