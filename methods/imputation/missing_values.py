"""Missing values are drawn from the imputation model, given its parameters. Start at `impute_under_mar`.

A subject's gaps are drawn first, given all of that subject's observed values. Each visit after dropout is then drawn
given those before it. See docs/specification.md, "Imputed values and conditional means".
"""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.imputation.regression import Parameters
from rtbmi.methods.numerics.linalg import cholesky, combine, solve, solve_upper
from rtbmi.methods.numerics.random_streams import Randomness
from rtbmi.methods.trial import Flags, Floats, Ints, dropped_out, last_observed, zero_filled


@dataclass(frozen=True)
class Gaps:
    """This holds the s subjects who each have g gaps, which are missing values before the last observed one."""

    rows: Ints  # (s,) the subjects' positions
    columns: Ints  # (g, s) the columns of their gaps
    known: Floats  # (s, V) the observed values, and 0 for the others
    followed: Flags  # (s, V) true up to the last observed column

    @property
    def last_column(self) -> Ints:
        return np.asarray(self.followed.sum(axis=1) - 1)


def find_gaps(values: Floats) -> list[Gaps]:
    """Return the subjects with gaps, grouped by how many they have. The list is empty for monotone data."""
    missing = np.isnan(values)  # (n, V)
    missing_then_observed = missing[:, :-1] > missing[:, 1:]
    if not missing_then_observed.any():
        return []
    followed = ~dropped_out(values)
    is_gap = missing & followed
    count = is_gap.sum(axis=1)
    groups = []
    for size in np.unique(count[count > 0]):
        rows = np.flatnonzero(count == size)
        _, columns = np.nonzero(is_gap[rows])
        groups.append(Gaps(rows, columns.reshape(len(rows), size).T, zero_filled(values[rows]), followed[rows]))
    return groups


def gap_distribution(gaps: Gaps, offset: Floats, gamma: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """Return the gaps' mean (g, s, R, M) given all observed values, and L (g, g, s, R, M), with LL' their precision.

    A subject's standardised residuals are e + Bg, which is linear in the vector g of gaps. Hence

        g ~ N(−(B'B)⁻¹B'e, (B'B)⁻¹)

    The `offset` (V, s, R, M) is x'β. See docs/specification.md, "Maximum likelihood by EM".
    """
    identity = np.eye(len(sigma))[:, :, None, None]
    loading = (identity - gamma) / sigma  # how residual v changes with value j: (V, V, R, M)
    scaled_offset = (offset / sigma[:, None]).swapaxes(0, 1)  # (s, V, R, M)
    e = combine(gaps.known, loading) - scaled_offset  # the residuals with every gap at 0
    b = loading[gaps.columns] * gaps.followed[:, :, None, None]  # (g, s, V, R, M)

    precision = np.einsum("gsv...,hsv...->ghs...", b, b)
    b_e = np.einsum("gsv...,sv...->gs...", b, e)
    lower = cholesky(precision)
    return -solve(lower, b_e), lower


def fill_in(values: Floats, offset: Floats, gamma: Floats, sigma: Floats, random: Randomness) -> Floats:
    """Return the `values` (n, V) with the missing ones imputed, as (V, n, R, M).

    After dropout, Y_v = offset_v + Σ_{j<v} γ_jv Y_j + σ_v z_v. The rows must be in order of their last observed column.
    To spare memory, the result overwrites `offset` (V, n, R, M) where that has its shape.
    """
    columns, _, resamples, imputations = offset.shape
    y = offset if imputations == random.imputations else offset.repeat(random.imputations, axis=-1)
    for gaps in find_gaps(values):
        mean, lower = gap_distribution(gaps, offset[:, gaps.rows], gamma, sigma)
        z = random.normal(*mean.shape[:-1])
        y[gaps.columns, gaps.rows] = mean + solve_upper(lower, z)  # L⁻ᵀz has the covariance (LL')⁻¹
    observed = ~np.isnan(values.T)
    y[observed] = values.T[observed][:, None, None]

    # Those who have dropped out by column v are the first rows, in which y still holds the offset.
    dropouts_by_column = np.searchsorted(last_observed(values), np.arange(columns), side="right")
    for v, dropouts in enumerate(dropouts_by_column):
        earlier = y[:v, :dropouts]
        y[v, :dropouts] += np.einsum("j...,jn...->n...", gamma[:v, v], earlier)  # Σ γ_jv y_j
        y[v, :dropouts] += sigma[v] * random.normal(dropouts, resamples)  # σ_v z_v
    return y


def impute_under_mar(values: Floats, design: Floats, parameters: Parameters, random: Randomness) -> Floats:
    """Return the values completed under missing at random, as (V, n, R, M). This is Qu and Dai's equation 2."""
    return fill_in(values, parameters.offset(design), parameters.gamma, parameters.sigma, random)


def match_baselines(values: Floats, baseline: Floats, weights: Floats, k: int, rng: np.random.Generator) -> Floats:
    """Return each of the `values` (cells, R, M) replaced by a random one of the k nearest baselines in its resample.

    This is predictive mean matching. A subject is a donor as often as the `weights` (n, R) say, and ties in distance
    are broken at random. See docs/specification.md, "Bounds and matching".
    """
    donors = _donors(baseline, weights)
    resample = np.arange(len(donors))[:, None]
    low, span = baseline.min(), np.ptp(baseline)
    rounding = 1e-9 * span
    y = np.nan_to_num(values, nan=low).clip(low, low + span)

    def position(ascending: Floats, of: Floats) -> Ints:
        """Return where each value falls in its own resample's row, by one search of all rows laid end to end."""
        apart = 4 * resample  # on this scale a row lies within 0 to 1, and what is sought within −1 to 2
        all_rows = ((ascending - low) / span + apart).ravel()
        found = np.searchsorted(all_rows, (of - low) / span + apart)
        return np.asarray(found - ascending.shape[1] * resample)

    def copies(value: Floats) -> Ints:
        return position(donors, value + rounding) - position(donors, value - rounding)

    # The k nearest are consecutive, and move up by one wherever y passes the midpoint of their ends.
    midpoints = (donors[:, :-k] + donors[:, k:]) / 2
    first_of_nearest = position(midpoints, y)
    chosen = donors[resample, first_of_nearest + rng.integers(k, size=y.shape)]

    # Donors just as far away on the other side have an equal claim.
    mirror = 2 * y - chosen
    rivals = copies(mirror)
    if rivals.any():
        first_rival = position(donors, mirror - rounding).clip(0, donors.shape[1] - 1)
        claims = rivals + copies(chosen)
        rival_wins = rng.random(y.shape) * claims < rivals
        chosen = np.where(rival_wins, donors[resample, first_rival], chosen)
    return np.where(np.isnan(values), np.nan, chosen)


def _donors(baseline: Floats, weights: Floats) -> Floats:
    """Return each resample's baselines in ascending order, each as often as its subject was drawn, as (R, donors).

    Weights within strata are not whole numbers, so their running sums are rounded.
    """
    order, resamples = np.argsort(baseline), weights.shape[1]
    running = weights[order].T.cumsum(axis=1)  # (R, n)
    running *= np.round(running[:, -1].mean()) / running[:, -1:]
    times_drawn = np.diff(np.round(running).astype(int), axis=1, prepend=0)
    return np.tile(baseline[order], resamples).repeat(times_drawn.ravel()).reshape(resamples, -1)
