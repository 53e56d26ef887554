"""The logistic fits of resamples that are far from separation, in a third of the work.

A resample's imputations share X and W, and differ only in X'Wy. So each starts from the fit to their mean, where the
first step needs no pass over the subjects, and two more steps are usually enough.
"""

import numpy as np

from rtbmi.methods.estimators.logistic.newton import starting_values
from rtbmi.methods.numerics.batches import IN_CACHE, pieces
from rtbmi.methods.numerics.design_matrix import Design, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, solve
from rtbmi.methods.trial import Floats, Ints

MOST_STEPS = 7  # under separation no step is small, so it shows by then
SMALL_STEP = 1e-3  # in any subject's log odds. What then remains is under half its square


@np.errstate(all="ignore")  # a fit that runs away becomes NaN
def ordinary_fits(design: Design, xy: Floats, weights: Floats, proportion: Floats) -> Floats:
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
    for _ in range(MOST_STEPS):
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
