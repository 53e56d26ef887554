"""The imputation model is a multivariate normal, written as one regression for each column v of the values.

    Y_v = x'β_v + Σ_{j<v} γ_jv Y_j + σ_v z_v

A column is a visit, or one parameter at a visit if there are ancillary parameters. The terms x are the design's, and
z_v is standard normal. Start at `regress`, which fits all the regressions to monotone data at once.
See docs/specification.md, "Sequential regressions".
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rtbmi.methods.numerics.design_matrix import DesignMatrix, open_directions
from rtbmi.methods.numerics.linalg import SINGULAR, cross_products, diagonal, solve_upper
from rtbmi.methods.numerics.normal_equations import NormalEquations, normal_equations
from rtbmi.methods.numerics.random_streams import Randomness
from rtbmi.methods.trial import Flags, Floats, Ints, dropped_out, last_observed, zero_filled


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
# dropped out before v, and needs only their cross-products up to its own column. Those of the design, X'WX, are the
# same however the gaps are filled, and are solved once. The others, Y'WZ, are held as (v + 1, p + v + 1, R, M).

FEWEST_DF = 3  # with fewer residual degrees of freedom, an imputed value has no finite variance


@dataclass(frozen=True)
class Sums:
    """This holds all that the regressions need from the known values. A gap counts as 0 until it is filled."""

    terms: NormalEquations  # each regression's X'WX, with the constraints on the factors' effects: (..., V, R, 1)
    products: list[Floats]  # each regression's Y'WZ
    n: Floats  # (V, R, 1) N_v, the subjects who have not dropped out, including those with gaps
    df: Floats  # (V, R, 1) N_v − p_v, where p_v counts the regression's coefficients

    def select(self, resamples: Ints) -> "Sums":
        if np.array_equal(resamples, np.arange(self.n.shape[1])):
            return self
        products = [each.take(resamples, axis=-2) for each in self.products]
        return Sums(self.terms.select(resamples), products, self.n[:, resamples], self.df[:, resamples])


def followed_at_each(by_last: list[Floats]) -> list[Floats]:
    """Turn sums by the subjects' last observed column into sums over all who reach each column, in place."""
    for later, earlier in pairwise(reversed(by_last)):
        earlier += later[:-1, :-1]
    return by_last


def _sum_up(design: DesignMatrix, values: Floats, weights: Floats) -> Sums:
    """Return the regressions' sums, from the values (n, V) and the subjects' weights (n, R)."""
    p, columns = design.matrix.shape[1], values.shape[1]
    z = np.column_stack([design.matrix, zero_filled(values)])  # (n, q)
    followed_for = last_observed(values)  # (n,) a number of columns

    is_used = followed_for > 0  # The others may lack a term.
    x, w = design.take(np.flatnonzero(is_used)), weights[is_used, None]
    followed = w * ~dropped_out(values)[is_used, :, None]  # the weights in each regression: (n, V, R)
    observed = w * ~np.isnan(values)[is_used, :, None]
    directions = open_directions(x, observed.reshape(len(w), columns * weights.shape[1]))
    n = followed.sum(axis=0)  # (V, R)
    df = n - p - np.arange(columns)[:, None] + directions.count.reshape(n.shape)  # An open effect costs nothing.

    by_last = []
    for v in range(columns):
        ends_here = followed_for == v + 1
        up_to_here = z[ends_here, : p + v + 1]
        zy = cross_products(up_to_here, weights[ends_here], up_to_here[:, p:])
        by_last.append(np.ascontiguousarray(zy.swapaxes(0, 1))[..., None])
    return Sums(normal_equations(x, followed, directions), followed_at_each(by_last), n[..., None], df[..., None])


def prior_squares(design: DesignMatrix, values: Floats, subjects: float) -> Floats:
    """Return what a ridge prior adds to each column's sum of squares, if it is worth that many `subjects`, as (V,).

    It is `subjects` × s_v², where s_v² is the variance of the column's observed values about their regression on the
    design (Schafer 1997, section 5.2.3). See docs/specification.md, "The ridge prior".
    """
    if not subjects:
        return np.zeros(values.shape[1])
    variances = []
    for column in values.T:
        observed = ~np.isnan(column)
        x, y = design.matrix[observed], column[observed]
        slopes, _, rank, _ = np.linalg.lstsq(x, y)
        variances.append(((y - x @ slopes) ** 2).sum() / (len(y) - rank))
    return np.asarray(subjects * np.array(variances))


def with_prior(sums: Sums, squares: Floats, subjects: float) -> Sums:
    """Return the sums under a ridge prior, which has the `squares` of that many `subjects` with uncorrelated visits."""
    products = [each.copy() for each in sums.products]
    for own in products:
        diagonal(own[:, -len(own) :])[:] += squares[: len(own), None, None]
    # The slopes on earlier visits now have a proper prior, so they no longer cost a degree of freedom each.
    slopes_on_earlier = np.arange(len(squares))[:, None, None]
    return Sums(sums.terms, products, sums.n + subjects, sums.df + slopes_on_earlier + subjects)


def predictors(p: int, columns: int) -> Flags:
    """Mark the columns of Z that each regression uses, as (q, V). They are the design's p and the earlier values."""
    return np.arange(p + columns)[:, None] < p + np.arange(columns)


class Noise(NamedTuple):
    """This holds the random numbers of one posterior draw in each resample and imputation."""

    chi_square: Floats  # (V, R, M)
    z: Floats  # (q, V, R, M) standard normal at each regression's coefficients, and 0 elsewhere


def noise_for(sums: Sums, random: Randomness) -> Noise | None:
    """Return the random numbers that `regress` needs, or None if nothing is drawn. Stored runs need their order."""
    if not random.draws:
        return None
    # Only a resample can have too few degrees of freedom, and one wild draw there would swamp the rest.
    chi_square = random.chi_square(np.maximum(sums.df, FEWEST_DF))
    (columns, resamples, _), p = chi_square.shape, len(sums.terms.counts)
    is_coefficient = predictors(p, columns)
    z = np.zeros((p + columns, *chi_square.shape))
    z[is_coefficient] = random.normal(int(is_coefficient.sum()), resamples)
    return Noise(chi_square, z)


def regress(products: list[Floats], sums: Sums, noise: Noise | None = None) -> Parameters:
    """Return posterior draws of the parameters, or their maximum-likelihood fit if there is no `noise`.

        the fit:   σ̂² = S / N              b̂ = (X'WX)⁻¹X'Wy
        a draw:    σ² = S / χ²(N − p_v)     b ~ N(b̂, σ²(X'WX)⁻¹)

    In each regression, X holds the design and the earlier columns, b holds β and γ, and S is the residual sum of
    squares. The `products` are Y'WZ with any gaps filled. A singular regression is NaN. Its γ and S come from what the
    design leaves unexplained (Frisch and Waugh 1933), and its β then from y − Σ γ_j Y_j.
    See docs/specification.md, "Posterior draws".
    """
    columns, (_, width, resamples, datasets) = len(products), products[0].shape
    p, regression = width - 1, np.arange(columns)

    # So that all regressions have one size, each has the identity in place of its later columns.
    unexplained = np.zeros((columns, columns, columns, resamples, datasets))  # the third axis is the regression
    diagonal(unexplained)[:] = 1
    totals = np.ones(unexplained.shape[1:])
    for v, (own, terms) in enumerate(zip(products, sums.terms.of_each, strict=True)):
        np.subtract(own[:, p:], terms.explained(own[:, :p]), out=unexplained[: v + 1, : v + 1, v])
        totals[: v + 1, v] = diagonal(own[:, p:])

    # The Cholesky factor holds L for the earlier columns, and has Lᵀγ̂ and then √S in the row below it.
    lower = _cholesky_of_each(unexplained, totals)
    is_earlier = regression[:, None] < regression  # (V, V)
    projection = lower[regression, :, regression].swapaxes(0, 1) * is_earlier[:, :, None, None]  # Lᵀγ̂: (V, V, R, M)
    rss = lower[regression, regression, regression] ** 2  # S: (V, R, M)

    if noise is None:
        sigma = np.sqrt(rss / np.maximum(sums.n, 1))
    else:
        sigma = np.sqrt(rss / noise.chi_square)
        projection = projection + sigma * noise.z[p:]
    gamma = solve_upper(lower, projection)  # γ̂ + σL⁻ᵀz

    left_over = np.empty((p, *sigma.shape))  # X'W(y − Σ γ_j Y_j)
    for v, own in enumerate(products):
        np.subtract(own[v, :p], np.einsum("j...,jp...->p...", gamma[:v, v], own[:v, :p]), out=left_over[:, v])
    (beta,) = sums.terms.solve(left_over[None])
    if noise is not None:
        beta += sigma * sums.terms.spread(noise.z[:p])
    beta[:, np.isnan(sigma)] = np.nan
    return Parameters(beta, gamma, sigma)


def _cholesky_of_each(matrices: Floats, totals: Floats) -> Floats:
    """Do as `cholesky` does, but in place, and in each column only for the regressions (axis 2) that have it."""
    with np.errstate(all="ignore"):  # The pivots are judged together at the end.
        for j in range(len(matrices)):
            lower = matrices[:, :, j:]
            column = lower[j:, j]
            column -= np.einsum("ik...,k...->i...", lower[j:, :j], lower[j, :j])
            column /= np.sqrt(column[0])
        is_regular = (diagonal(matrices) ** 2 > SINGULAR * totals).all(axis=0)
    matrices[:, :, ~is_regular] = np.nan
    return matrices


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
        return with_prior(sums, prior_squares(self.design, self.values, ridge), ridge) if ridge else sums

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
