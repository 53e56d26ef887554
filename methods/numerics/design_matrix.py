"""A design matrix has a column for every factor level, and one rule settles the effects that the data leave open.

See docs/specification.md, "Factor levels with no observed value".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from rtbmi.methods.numerics.linalg import cross_products, diagonal, weighted_sums
from rtbmi.methods.trial import Flags, Floats, Ints, Term, is_recorded

ALIASED = 1e-9  # a column counts as explained by the earlier ones at 1 − R² below this


@dataclass(frozen=True)
class DesignMatrix:
    """The columns are the intercepts, an indicator for every level of every factor, any baseline and the covariates.

    No level is left out as a reference, since that choice would depend on names or order.
    """

    matrix: Floats  # (n, p)
    intercepts: int
    levels: tuple[int, ...]  # how many each factor has

    @property
    def indicators(self) -> int:
        return self.intercepts + sum(self.levels)

    @property
    def residual_df(self) -> int:
        """Return the number of rows less the design's rank, which allows for effects that two factors share."""
        n = len(self.matrix)
        (estimated,) = coefficients(self, np.ones((n, 1), bool))
        return int(n - estimated)

    @property
    def absorbed(self) -> Flags:
        """Mark the columns of the factor with most levels, and of any other that shares no row with those.

        No row has two of these indicators, so their cross-products are diagonal and need no matrix to be solved.
        """
        absorbed, is_taken = np.zeros(self.matrix.shape[1], bool), np.zeros(len(self.matrix), bool)
        factors = pairwise(accumulate(self.levels, initial=self.intercepts))
        for start, stop in sorted(factors, key=lambda columns: columns[0] - columns[1]):
            has_a_level = self.matrix[:, start:stop].any(axis=1)
            if not (has_a_level & is_taken).any():
                absorbed[start:stop] = True
                is_taken |= has_a_level
        return absorbed

    def take(self, rows: Ints) -> "DesignMatrix":
        return replace(self, matrix=self.matrix[rows])


def make_design(intercepts: Floats, baseline: Floats, terms: Sequence[Term]) -> DesignMatrix:
    factors = [term for term in terms if term.levels]
    indicators = [factor.values[:, None] == np.arange(len(factor.levels)) for factor in factors]
    covariates = [baseline] * is_recorded(baseline) + [term.values for term in terms if not term.levels]
    matrix = np.column_stack([intercepts, *indicators, *covariates])
    return DesignMatrix(matrix, intercepts.shape[1], tuple(len(factor.levels) for factor in factors))


@dataclass(frozen=True)
class OpenDirections:
    """These are the directions in which the factors' effects can move without changing any fitted value.

    They span the null space of the indicators, and the projector on to it is diag(absent) + NN'.
    """

    absent: Flags  # (p, R) the absorbed levels that no row has
    basis: Floats  # N: (p, m, R). Its columns are orthonormal, or are 0 where a resample has fewer than m

    @property
    def count(self) -> Floats:
        """Return how many directions are open in each resample, which is the projector's trace, as (R,)."""
        return np.asarray(self.absent.sum(axis=0) + np.round((self.basis**2).sum(axis=(0, 1))))

    def part_of(self, contrasts: Floats) -> Floats:
        """Return the largest element of each contrast's projection on to them, as (C, R), for contrasts (p, C, R)."""
        along_basis = np.einsum("pmr,pcr->mcr", self.basis, contrasts)
        projection = self.absent[:, None] * contrasts + np.einsum("pmr,mcr->pcr", self.basis, along_basis)
        return np.asarray(np.abs(projection).max(axis=0))


def open_directions(design: DesignMatrix, weights: Floats) -> OpenDirections:
    """Return the directions that are open among the rows with weight (n, R).

    A mix u of the other indicators is open if it is constant within each absorbed level, since the levels' effects can
    then cancel it. Such a u is in the null space of those indicators' cross-products within the levels.
    """
    p, resamples = design.matrix.shape[1], weights.shape[1]
    absent = np.zeros((p, resamples), bool)
    if not design.levels:
        return OpenDirections(absent, np.zeros((p, 0, resamples)))

    present, absorbed = (weights > 0).astype(float), design.absorbed
    others = np.flatnonzero(~absorbed[: design.indicators])
    counts = weighted_sums(design.matrix[:, absorbed], present)  # (L, R)
    products = cross_products(design.matrix, present, design.matrix[:, others]).transpose(2, 0, 1)  # (R, p, others)
    means = products[:, absorbed] / np.maximum(counts.T, 1)[:, :, None]  # of the others in each level
    within_levels = products[:, others] - products[:, absorbed].mT @ means

    rows = present.sum(axis=0)  # with none at all, no direction counts as open, and there is no fit
    eigenvalues, eigenvectors = np.linalg.eigh(within_levels)
    is_zero = eigenvalues < 1e-11 * rows[:, None]  # (R, others); the smallest come first
    most = is_zero.sum(axis=1).max()
    directions = np.zeros((resamples, p, most))
    directions[:, others] = eigenvectors[:, :, :most]
    directions[:, absorbed] = -means @ eigenvectors[:, :, :most]
    orthonormal = np.linalg.qr(directions).Q * is_zero[:, None, :most]

    absent[absorbed] = (counts == 0) & (rows > 0)
    return OpenDirections(absent, np.ascontiguousarray(orthonormal.transpose(1, 2, 0)))


def constraints(design: DesignMatrix, directions: OpenDirections) -> Floats:
    """Return the C that gives (X'WX + C)β = X'Wy one solution, the least-squares fit with the smallest factor effects.

    C (p, p, R) is the projector on to the open `directions`, with the intercepts' rows and columns set to 0. The
    effects of the observed levels then sum to zero, and a level with no observation gets zero, their average. Nothing
    that the data determine is changed.
    """
    penalty: Floats = np.einsum("imr,jmr->ijr", directions.basis, directions.basis)
    diagonal(penalty)[:] += directions.absent
    penalty[: design.intercepts] = 0
    penalty[:, : design.intercepts] = 0
    return penalty


def coefficients(design: DesignMatrix, observed: Flags) -> Ints:
    """Return the design's rank among the rows that are `observed` (n, V) in each column, as (V,)."""
    return np.asarray(design.matrix.shape[1] - open_directions(design, observed.astype(float)).count, int)


def independent_columns(xx: Floats) -> Ints:
    """Return the columns of X that the earlier ones do not explain, by a Cholesky factorisation of X'X."""
    lower, kept = np.zeros_like(xx), []
    for j in range(len(xx)):
        unexplained = xx[j:, j] - lower[j:, :j] @ lower[j, :j]
        if unexplained[0] > ALIASED * xx[j, j]:
            lower[j:, j] = unexplained / np.sqrt(unexplained[0])
            kept.append(j)
    return np.array(kept)
