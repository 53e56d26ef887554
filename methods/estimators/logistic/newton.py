"""Logistic regression by Newton's method, in every resample and imputation at once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtbmi.methods.numerics.design_matrix import Design, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, combine, solve, solve_lower
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Flags, Floats

NEWTON_STEPS = 20
CONVERGED = 1e-6  # the last step in a contrast; the next would be about its square
NEARLY_CONVERGED = 0.1  # the step before it, which shows that the last was not small by chance


class NewtonStep(NamedTuple):
    beta: Floats  # after it: (p, R, M)
    step: Floats  # the same shape; NaN where the information matrix is singular
    lower: Floats  # (p, p, R, M), with LL' the information before it


def newton_steps(design: Design, y: Floats, weights: Floats, proportion: Floats, most: int) -> Iterator[NewtonStep]:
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
    design: Design, y: Floats, weights: Floats, proportion: Floats, contrasts: Floats, can_exist: Flags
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


def starting_values(design: Design, proportion: Floats) -> Floats:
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
