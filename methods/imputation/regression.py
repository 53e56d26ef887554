"""The imputation model's regressions on monotone data, all visits at once.

A subject's row is z = (x, y), of length q = p + V. Regression v uses the subjects still followed at v, and
needs only their cross-products Z'WZ. Those are held as (q, q, V, R, M).
"""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.imputation.parameters import Parameters
from rtbmi.methods.numerics.design_matrix import Design, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, cross_products, solve_upper
from rtbmi.methods.numerics.random_streams import Randomness
from rtbmi.methods.trial import Floats, Ints, dropped_out, last_observed, zero_filled

FEWEST_DF = 3  # with fewer residual degrees of freedom, an imputed value has no finite variance


@dataclass(frozen=True)
class Sums:
    """What the subjects without gaps, and the constraints on factor effects, give to each regression."""

    products: Floats  # (q, q, V, R, 1)
    n: Floats  # (V, R, 1) subjects followed, those with gaps included
    df: Floats  # (V, R, 1) n less the number of coefficients

    def select(self, resamples: Ints) -> "Sums":
        return Sums(self.products.take(resamples, axis=-2), self.n[:, resamples], self.df[:, resamples])


def followed_at_each(by_last: Floats) -> Floats:
    """Sums by subjects' last observed column (axis 2) to sums over all who reach each column, in place."""
    for v in reversed(range(by_last.shape[2] - 1)):
        by_last[:, :, v] += by_last[:, :, v + 1]
    return by_last


def sum_up(design: Design, values: Floats, weights: Floats) -> Sums:
    """From values (n, V) and weights (n, R)."""
    p, columns = design.matrix.shape[1], values.shape[1]
    z = np.column_stack([design.matrix, zero_filled(values)])  # (n, q)
    observed = ~np.isnan(values)
    followed_for = last_observed(values)  # (n,) columns
    has_no_gap = observed.sum(axis=1) == followed_for

    by_last = []
    for v in range(columns):
        rows = has_no_gap & (followed_for == v + 1)
        by_last.append(cross_products(z[rows], weights[rows]))
    products = followed_at_each(np.stack(by_last, axis=2))  # (q, q, V, R)

    followed = ~dropped_out(values)
    n = followed.T @ weights  # (V, R)
    earlier_columns = np.arange(columns)[:, None]
    df = n - p - earlier_columns
    if design.levels:
        for v in range(columns):
            projector = open_directions(design, weights * observed[:, v, None])
            products[:p, :p, v] += constraints(design, projector)
            df[v] += np.round(np.trace(projector))  # an effect that the data leave open costs nothing
    return Sums(products[..., None], n[..., None], df[..., None])


def with_prior(sums: Sums, design: Design, values: Floats, subjects: float) -> Sums:
    """A ridge prior: that many more subjects, whose visits vary as the observed ones do but are uncorrelated.

    The variances are those about the regression on the design, whose own coefficients are not shrunk.
    """
    p = design.matrix.shape[1]
    products = sums.products.copy()
    for v, column in enumerate(values.T):
        observed = ~np.isnan(column)
        x, y = design.matrix[observed], column[observed]
        slopes, _, rank, _ = np.linalg.lstsq(x, y)
        residuals = y - x @ slopes
        variance = (residuals**2).sum() / (len(y) - rank)
        products[p + v, p + v] += subjects * variance
    # The slopes on earlier visits now have a proper prior, so they no longer cost a degree of freedom each.
    slopes_on_earlier = np.arange(values.shape[1])[:, None, None]
    return Sums(products, sums.n + subjects, sums.df + slopes_on_earlier + subjects)


def regress(products: Floats, sums: Sums, random: Randomness) -> Parameters:
    """Posterior draws, or the maximum-likelihood fit if nothing is drawn. NaN where singular."""
    q, _, columns, resamples, _ = products.shape
    p = q - columns
    regression = np.arange(columns)
    response = p + regression  # (V,) the column of z that each regression predicts
    is_predictor = np.arange(q)[:, None] < response  # (q, V)

    # The Cholesky factor of [X y]'[X y] holds L = chol(X'X), with L⁻¹X'y and then √RSS in the row below it.
    lower = cholesky(_padded(products, response))  # (q, q, V, R, M)
    row_below = lower[response, :, regression].swapaxes(0, 1)  # (q, V, R, M)
    projection = row_below * is_predictor[:, :, None, None]  # L⁻¹X'y
    rss = lower[response, response, regression] ** 2  # (V, R, M)

    if not random.draws:
        # σ̂² = RSS / n, and β̂ = L⁻ᵀL⁻¹X'y.
        sigma = np.sqrt(rss / np.maximum(sums.n, 1))
    else:
        # σ² = RSS / χ²(n − p), and β = β̂ + σ L⁻ᵀz ~ N(β̂, σ²(X'X)⁻¹).
        # Only a resample can have too few degrees of freedom, and one wild draw there would swamp the rest.
        chi_square = random.chi_square(np.maximum(sums.df, FEWEST_DF))
        sigma = np.sqrt(rss / chi_square)
        z = np.zeros((q, *chi_square.shape))
        z[is_predictor] = random.normal(int(is_predictor.sum()), resamples)
        projection = projection + sigma * z
    coefficients = solve_upper(lower, projection)  # on each column of z: (q, V, R, M)
    return Parameters(beta=coefficients[:p], gamma=coefficients[p:], sigma=sigma)


def _padded(products: Floats, response: Ints) -> Floats:
    """Each regression's [X y]'[X y], with the identity in place of the later columns, so that all have one size."""
    q = len(products)
    is_later = np.arange(q)[:, None] > response  # (q, V)
    in_later_row_or_column = is_later[:, None] | is_later  # (q, q, V)
    on_diagonal = np.eye(q, dtype=bool)[:, :, None]
    padded = products.copy()
    padded[in_later_row_or_column] = 0
    padded[on_diagonal & is_later] = 1
    return padded
