"""Missing values given the parameters of the imputation model.

The model is one regression per column v (a visit), on the baseline design and the columns before it:

    y_v = x'β_v + Σ_{j<v} γ_jv y_j + σ_v z_v

which is the multivariate normal, factored. Arrays end in two batch axes: R resamples and M imputations.
"""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.numerics.linalg import cholesky, combine, solve_lower, solve_upper
from rtbmi.methods.numerics.random_streams import Chance
from rtbmi.methods.trial import Flags, Floats, Ints, dropped_out, last_observed, zero_filled


@dataclass(frozen=True)
class Parameters:
    beta: Floats  # (p, V, R, M)
    gamma: Floats  # (V, V, R, M), zero unless j < v
    sigma: Floats  # (V, R, M)

    def select(self, imputations: range) -> "Parameters":
        # Copies, since the order of a sum follows memory layout, and the cache stores arrays in C order.
        part = slice(imputations.start, imputations.stop)
        return Parameters(*(array[..., part].copy() for array in (self.beta, self.gamma, self.sigma)))

    def of_arm(self, arm: int, coefficients: int) -> "Parameters":
        """From a model that may have an intercept for every arm, the one with this arm's alone."""
        others = len(self.beta) - coefficients
        beta = np.concatenate([self.beta[arm : arm + 1], self.beta[others + 1 :]]) if others else self.beta
        return Parameters(beta, self.gamma, self.sigma)

    def offset(self, design: Floats) -> Floats:
        """x'β for each column and subject: (V, n, R, M)."""
        p, columns, *batch = self.beta.shape
        return (design @ self.beta.reshape(p, columns, -1).swapaxes(0, 1)).reshape(columns, len(design), *batch)


@dataclass(frozen=True)
class Gaps:
    """The s subjects who have g missing values before their last observed one."""

    rows: Ints  # (s,)
    columns: Ints  # (g, s)
    known: Floats  # (s, V) observed values, and 0 for the others
    followed: Flags  # (s, V) up to the last observed column


def find_gaps(values: Floats) -> list[Gaps]:
    missing = np.isnan(values)
    if not (missing[:, :-1] > missing[:, 1:]).any():
        return []
    followed = ~dropped_out(values)
    gap = missing & followed
    count = gap.sum(axis=1)
    groups = [np.flatnonzero(count == size) for size in np.unique(count[count > 0])]
    return [
        Gaps(rows, np.nonzero(gap[rows])[1].reshape(len(rows), -1).T, zero_filled(values[rows]), followed[rows])
        for rows in groups
    ]


def gap_distribution(gaps: Gaps, offset: Floats, gamma: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """The gaps given all observed values: their mean (g, s, R, M), and L with LL' their precision.

    The residuals z are linear in the gaps, z = z₀ + B y_gap, so the precision is B'B.
    """
    loading = (np.eye(len(sigma))[:, :, None, None] - gamma) / sigma  # ∂z_v/∂y_j
    z0 = combine(gaps.known, loading) - (offset / sigma[:, None]).swapaxes(0, 1)  # (s, V, R, M)
    b = loading[gaps.columns] * gaps.followed[:, :, None, None]  # (g, s, V, R, M)
    lower = cholesky(np.einsum("gsv...,hsv...->ghs...", b, b))
    return -solve_upper(lower, solve_lower(lower, np.einsum("gsv...,sv...->gs...", b, z0))), lower


def draw_gaps(gaps: Gaps, offset: Floats, gamma: Floats, sigma: Floats, chance: Chance) -> Floats:
    mean, lower = gap_distribution(gaps, offset, gamma, sigma)
    return mean + solve_upper(lower, chance.normal(*mean.shape[:-1]))


def complete(values: Floats, offset: Floats, gamma: Floats, sigma: Floats, chance: Chance) -> Floats:
    """`values` (n, V), sorted by last observed column, with the missing ones imputed: (V, n, R, M).

    `offset` (V, n, R, M) is overwritten where it has the result's shape.
    """
    y = offset if offset.shape[-1] == chance.imputations else offset.repeat(chance.imputations, axis=-1)
    for gaps in find_gaps(values):
        y[gaps.columns, gaps.rows] = draw_gaps(gaps, offset[:, gaps.rows], gamma, sigma, chance)
    observed = ~np.isnan(values.T)
    y[observed] = values.T[observed][:, None, None]
    dropouts = np.searchsorted(last_observed(values), np.arange(len(y)), side="right")
    for v, n in enumerate(dropouts):
        y[v, :n] += np.einsum("j...,jn...->n...", gamma[:v, v], y[:v, :n])
        y[v, :n] += sigma[v] * chance.normal(n, y.shape[2])
    return y


def impute(values: Floats, design: Floats, parameters: Parameters, chance: Chance) -> Floats:
    """Under MAR: Qu and Dai's equation 2."""
    return complete(values, parameters.offset(design), parameters.gamma, parameters.sigma, chance)
