"""The imputation model is a multivariate normal, written as one regression for each column v of the values.

    Y_v = x'β_v + Σ_{j<v} γ_jv Y_j + σ_v z_v

A column is a visit, or one parameter at a visit if there are ancillary parameters. The terms x are the design's, and
z_v is standard normal. Start at `regress`, which fits all the regressions to monotone data at once.
See docs/specification.md, "Sequential regressions".
"""

from dataclasses import dataclass, replace

import numpy as np

from rtbmi.methods.numerics.design_matrix import DesignMatrix, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, cross_products, solve_upper
from rtbmi.methods.numerics.random_streams import Randomness
from rtbmi.methods.trial import Floats, Ints, dropped_out, last_observed, zero_filled


@dataclass(frozen=True)
class Parameters:
    """This holds the β, γ and σ of every regression, in each resample and imputation."""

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
        """Return one arm's model, whose β has that many `coefficients`, from one that may have each arm's intercept."""
        intercepts = len(self.beta) - coefficients + 1
        if intercepts == 1:
            return self
        own_intercept, slopes = self.beta[arm : arm + 1], self.beta[intercepts:]
        return Parameters(np.concatenate([own_intercept, slopes]), self.gamma, self.sigma)

    def offset(self, design: Floats) -> Floats:
        """Return x'β_v for each column and subject, as (V, n, R, M), from a design (n, p)."""
        p, columns, resamples, imputations = self.beta.shape
        beta = self.beta.reshape(p, columns, -1).swapaxes(0, 1)  # (V, p, R × M)
        return (design @ beta).reshape(columns, len(design), resamples, imputations)


# --- The fit to monotone data
#
# A subject's row of the matrix Z is z = (x, Y), of length q = p + V. Regression v uses the subjects who have not
# dropped out before v, and needs only their cross-products Z'WZ, which are held as (q, q, V, R, M).

FEWEST_DF = 3  # with fewer residual degrees of freedom, an imputed value has no finite variance


@dataclass(frozen=True)
class Sums:
    """This holds all that the regressions need from the subjects without gaps."""

    products: Floats  # (q, q, V, R, 1) Z'WZ, plus the constraints on the factors' effects
    n: Floats  # (V, R, 1) N_v, the subjects who have not dropped out, including those with gaps
    df: Floats  # (V, R, 1) N_v − p_v, where p_v counts the regression's coefficients

    def select(self, resamples: Ints) -> "Sums":
        return Sums(self.products.take(resamples, axis=-2), self.n[:, resamples], self.df[:, resamples])


def followed_at_each(by_last: Floats) -> Floats:
    """Turn sums by the subjects' last observed column (axis 2) into sums over all who reach each column, in place."""
    for v in reversed(range(by_last.shape[2] - 1)):
        by_last[:, :, v] += by_last[:, :, v + 1]
    return by_last


def _sum_up(design: DesignMatrix, values: Floats, weights: Floats) -> Sums:
    """Return the regressions' sums, from the values (n, V) and the subjects' weights (n, R)."""
    p, columns = design.matrix.shape[1], values.shape[1]
    z = np.column_stack([design.matrix, zero_filled(values)])  # (n, q)
    observed = ~np.isnan(values)
    followed_for = last_observed(values)  # (n,) a number of columns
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
    """Return the sums under a ridge prior, which is worth that many `subjects` whose visits are uncorrelated.

    Each column's sum of squares gains `subjects` × s_v², where s_v² is the variance of its observed values about their
    regression on the design (Schafer 1997, section 5.2.3). See docs/specification.md, "The ridge prior".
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
    """Return posterior draws of the parameters, or their maximum-likelihood fit if `random` draws nothing.

        the fit:   σ̂² = S / N              b̂ = (X'WX)⁻¹X'Wy
        a draw:    σ² = S / χ²(N − p_v)     b ~ N(b̂, σ²(X'WX)⁻¹)

    In each regression, X holds the design and the earlier columns, b holds β and γ, and S is the residual sum of
    squares. The `products` are Z'WZ with any gaps filled, and `sums` gives N and N − p_v. A singular regression is NaN.
    See docs/specification.md, "Posterior draws".
    """
    q, _, columns, resamples, _ = products.shape
    p = q - columns
    regression = np.arange(columns)
    response = p + regression  # (V,) the column of z that each regression predicts
    is_predictor = np.arange(q)[:, None] < response  # (q, V)

    # So that all regressions have one size, each has the identity in place of its later columns.
    is_later = np.arange(q)[:, None] > response  # (q, V)
    padded = products.copy()
    padded[is_later[:, None] | is_later] = 0
    padded[np.eye(q, dtype=bool)[:, :, None] & is_later] = 1

    # The Cholesky factor of [X y]'W[X y] holds L, with LL' = X'WX, and has L⁻¹X'Wy and then √S in the row below it.
    lower = cholesky(padded)  # (q, q, V, R, M)
    row_below = lower[response, :, regression].swapaxes(0, 1)  # (q, V, R, M)
    projection = row_below * is_predictor[:, :, None, None]  # L⁻¹X'Wy
    rss = lower[response, response, regression] ** 2  # S: (V, R, M)

    if not random.draws:
        sigma = np.sqrt(rss / np.maximum(sums.n, 1))
    else:
        # Only a resample can have too few degrees of freedom, and one wild draw there would swamp the rest.
        chi_square = random.chi_square(np.maximum(sums.df, FEWEST_DF))
        sigma = np.sqrt(rss / chi_square)
        z = np.zeros((q, *chi_square.shape))
        z[is_predictor] = random.normal(int(is_predictor.sum()), resamples)
        projection = projection + sigma * z
    coefficients = solve_upper(lower, projection)  # b = L⁻ᵀ(L⁻¹X'Wy + σz): (q, V, R, M)
    return Parameters(beta=coefficients[:p], gamma=coefficients[p:], sigma=sigma)


# --- Standardised data


@dataclass(frozen=True)
class Standardised:
    """This holds centred and scaled data, in which cross-products lose no digits and EM's tolerance has a meaning."""

    design: DesignMatrix
    values: Floats  # (n, V)
    centre: Floats  # (q,) for each column of Z
    scale: Floats  # (q,)

    def sums(self, weights: Floats, ridge: float) -> Sums:
        """Return the regressions' sums for the weights (n, R), under a prior that is worth `ridge` subjects."""
        sums = _sum_up(self.design, self.values, weights)
        return with_prior(sums, self.design, self.values, ridge) if ridge else sums

    def restore(self, fit: Parameters) -> Parameters:
        """Return a fit to these data in the data's own units."""
        p = len(fit.beta)
        response_centre, response_scale = self.centre[p:], self.scale[p:]  # (V,)
        response_per_predictor = response_scale / self.scale[:, None]  # (q, V)
        slopes = np.concatenate([fit.beta, fit.gamma]) * response_per_predictor[..., None, None]  # (q, V, R, M)

        predicted_at_centre = np.einsum("j,j...->...", self.centre, slopes)
        slopes[: self.design.intercepts] += response_centre[:, None, None] - predicted_at_centre
        return Parameters(beta=slopes[:p], gamma=slopes[p:], sigma=fit.sigma * response_scale[:, None, None])


def standardise(design: DesignMatrix, values: Floats) -> Standardised:
    """Centre and scale each column by the mean and SD of its observed values. Indicators stay as they are."""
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
