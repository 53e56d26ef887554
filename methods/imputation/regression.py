"""The imputation model's regressions on monotone data, all visits at once.

A subject's row is z = (x, y), of length q = p + V. Regression v uses the subjects still followed at v, and
needs only their cross-products Z'WZ. Those are held as (q, q, V, R, M).
"""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.imputation.missing_values import Parameters
from rtbmi.methods.numerics.design_matrix import Design, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, cross_products, solve_upper
from rtbmi.methods.numerics.random_streams import Chance
from rtbmi.methods.trial import Floats, Ints, dropped_out, last_observed, zero_filled

FEWEST_DF = 3  # with fewer residual degrees of freedom, an imputed value has no finite variance


@dataclass(frozen=True)
class Sums:
    """What the subjects without gaps, and the constraints on factor effects, give to each regression."""

    products: Floats  # (q, q, V, R, 1)
    n: Floats  # (V, R, 1) subjects followed, those with gaps included
    df: Floats  # (V, R, 1) n less the number of coefficients

    def select(self, resamples: Ints) -> "Sums":
        return Sums(self.products[..., resamples, :], self.n[:, resamples], self.df[:, resamples])


def followed_at_each(by_last: Floats) -> Floats:
    """Sums by subjects' last observed column (axis 2) to sums over all who reach each column, in place."""
    for v in reversed(range(by_last.shape[2] - 1)):
        by_last[:, :, v] += by_last[:, :, v + 1]
    return by_last


def sum_up(design: Design, values: Floats, weights: Floats) -> Sums:
    p, columns = design.matrix.shape[1], values.shape[1]
    z = np.column_stack([design.matrix, zero_filled(values)])
    last, observed = last_observed(values), ~np.isnan(values)
    gapless_last = np.where(observed.sum(axis=1) == last, last, 0)
    groups = [gapless_last == v + 1 for v in range(columns)]
    products = followed_at_each(np.stack([cross_products(z[rows], weights[rows]) for rows in groups], axis=2))
    n = ~dropped_out(values).T @ weights
    df = n - p - np.arange(columns)[:, None]
    for v in range(columns if design.levels else 0):
        projector = open_directions(design, weights * observed[:, v, None])
        products[:p, :p, v] += constraints(design, projector)
        df[v] += np.round(np.trace(projector))
    return Sums(products[..., None], n[..., None], df[..., None])


def with_prior(sums: Sums, design: Design, values: Floats, subjects: float) -> Sums:
    """A ridge prior: that many more subjects, whose visits vary as the observed ones do but are uncorrelated.

    The variances are those about the regression on the design, whose own coefficients are not shrunk.
    """
    products, p = sums.products.copy(), design.matrix.shape[1]
    for v, column in enumerate(values.T):
        observed = ~np.isnan(column)
        x, y = design.matrix[observed], column[observed]
        slopes, _, rank, _ = np.linalg.lstsq(x, y)
        variance = ((y - x @ slopes) ** 2).sum() / (len(y) - rank)
        products[p + v, p + v] += subjects * variance
    # The slopes on earlier visits now have a proper prior, so they no longer cost a degree of freedom each.
    slopes_on_earlier = np.arange(values.shape[1])[:, None, None]
    return Sums(products, sums.n + subjects, sums.df + slopes_on_earlier + subjects)


def regress(products: Floats, sums: Sums, chance: Chance) -> Parameters:
    """Posterior draws, or the maximum-likelihood fit if nothing is left to chance. NaN where singular."""
    q, _, columns, resamples, _ = products.shape
    visit = np.arange(columns)
    response = q - columns + visit
    predictor = np.arange(q)[:, None] < response  # (q, V)

    # The identity pads each regression to the same size. The Cholesky factor of [X y]'[X y] then holds
    # L = chol(X'X), with L⁻¹X'y and √RSS in the row below it.
    padding = np.arange(q)[:, None] > response
    padded = products.copy()
    padded[padding[:, None] | padding] = 0
    padded[np.eye(q, dtype=bool)[:, :, None] & padding] = 1
    lower = cholesky(padded)
    projection = lower[response, :, visit].swapaxes(0, 1) * predictor[:, :, None, None]
    rss = lower[response, response, visit] ** 2

    if chance.rng is None:
        sigma = np.sqrt(rss / np.maximum(sums.n, 1))
    else:
        # σ² = RSS / χ²(n − p), and β = β̂ + σ L⁻ᵀz ~ N(β̂, σ²(X'X)⁻¹).
        # Only a resample can have too few degrees of freedom, and one wild draw there would swamp the rest.
        shape = (columns, resamples, chance.imputations)
        sigma = np.sqrt(rss / chance.rng.chisquare(np.maximum(sums.df, FEWEST_DF), shape))
        z = np.zeros((q, *shape))
        z[predictor] = chance.normal(int(predictor.sum()), resamples)
        projection = projection + sigma * z
    coefficients = solve_upper(lower, projection)
    return Parameters(coefficients[: q - columns], coefficients[q - columns :], sigma)
