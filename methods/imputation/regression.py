"""The imputation model as one regression for each visit, and its fit to monotone data."""

from dataclasses import dataclass, replace

import numpy as np

from rtbmi.methods.numerics.design_matrix import DesignMatrix, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, cross_products, solve_upper
from rtbmi.methods.numerics.random_streams import Randomness
from rtbmi.methods.trial import Floats, Ints, dropped_out, last_observed, zero_filled

# --- The imputation model: one regression for each column v (a visit), on the design and the columns before it.
#
#     y_v = x'β_v + Σ_{j<v} γ_jv y_j + σ_v z_v
#
# This is the multivariate normal, factored.


@dataclass(frozen=True)
class Parameters:
    beta: Floats  # (p, V, R, M)
    gamma: Floats  # (V, V, R, M), zero unless j < v
    sigma: Floats  # (V, R, M)

    def select(self, imputations: range) -> "Parameters":
        # Copies, since the order of a sum follows memory layout, and the cache stores arrays in C order.
        part = slice(imputations.start, imputations.stop)
        return Parameters(self.beta[..., part].copy(), self.gamma[..., part].copy(), self.sigma[..., part].copy())

    def of_resamples(self, resamples: slice) -> "Parameters":
        return Parameters(self.beta[:, :, resamples], self.gamma[:, :, resamples], self.sigma[:, resamples])

    def of_arm(self, arm: int, coefficients: int) -> "Parameters":
        """From a model that may have an intercept for every arm, the one with this arm's alone."""
        intercepts = len(self.beta) - coefficients + 1
        if intercepts == 1:
            return self
        own_intercept, slopes = self.beta[arm : arm + 1], self.beta[intercepts:]
        return Parameters(np.concatenate([own_intercept, slopes]), self.gamma, self.sigma)

    def offset(self, design: Floats) -> Floats:
        """x'β for each column and subject: (V, n, R, M), from a design (n, p)."""
        p, columns, resamples, imputations = self.beta.shape
        beta = self.beta.reshape(p, columns, -1).swapaxes(0, 1)  # (V, p, R × M)
        return (design @ beta).reshape(columns, len(design), resamples, imputations)


# --- The imputation model's regressions on monotone data, all visits at once.
#
# A subject's row is z = (x, y), of length q = p + V. Regression v uses the subjects still followed at v, and
# needs only their cross-products Z'WZ. Those are held as (q, q, V, R, M).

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


def sum_up(design: DesignMatrix, values: Floats, weights: Floats) -> Sums:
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


def with_prior(sums: Sums, design: DesignMatrix, values: Floats, subjects: float) -> Sums:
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


# --- Cross-products lose digits unless the columns are centred, and EM's tolerance needs a scale.


@dataclass(frozen=True)
class Standardised:
    design: DesignMatrix
    values: Floats  # (n, V)
    centre: Floats  # (q,) of each column of z = (x, y)
    scale: Floats  # (q,)

    def sums(self, weights: Floats, ridge: float) -> Sums:
        sums = sum_up(self.design, self.values, weights)
        return with_prior(sums, self.design, self.values, ridge) if ridge else sums

    def restore(self, fit: Parameters) -> Parameters:
        """The same model in the data's own units."""
        p = len(fit.beta)
        response_centre, response_scale = self.centre[p:], self.scale[p:]  # (V,)
        response_per_predictor = response_scale / self.scale[:, None]  # (q, V)
        slopes = np.concatenate([fit.beta, fit.gamma]) * response_per_predictor[..., None, None]  # (q, V, R, M)

        predicted_at_centre = np.einsum("j,j...->...", self.centre, slopes)
        slopes[: self.design.intercepts] += response_centre[:, None, None] - predicted_at_centre
        return Parameters(beta=slopes[:p], gamma=slopes[p:], sigma=fit.sigma * response_scale[:, None, None])


def standardise(design: DesignMatrix, values: Floats) -> Standardised:
    """Each column by the mean and SD of its observed values. Indicators stay as they are."""
    z = np.column_stack([design.matrix, values])  # (n, q)
    observed = ~np.isnan(z)
    n = np.maximum(observed.sum(axis=0), 1)
    centre = z.sum(axis=0, where=observed) / n
    squares = ((z - centre) ** 2).sum(axis=0, where=observed)
    scale = np.sqrt(squares / n)

    # A constant column must come out as zeros, not as its rounding error magnified.
    is_constant = scale <= 1e-13 * np.abs(centre)
    scale[is_constant] = np.inf
    centre[: design.indicators] = 0
    scale[: design.indicators] = 1
    z = (z - centre) / scale

    p = design.matrix.shape[1]
    return Standardised(replace(design, matrix=z[:, :p]), z[:, p:], centre, np.where(np.isinf(scale), 1, scale))
