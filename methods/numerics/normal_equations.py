"""The normal equations Mβ = b are solved in many resamples at once, at a cost that is linear in a factor's levels.

Here M = X'WX + C, with the constraints C of `design_matrix`. Its block for the absorbed levels is a diagonal D, plus
NN' from the constraints. The levels are eliminated first, which leaves a small matrix for the k other columns. Hence

    M⁻¹ = D⁻¹ − FF' + UU'

where D⁻¹ − FF' inverts the levels' block, and U has k columns. A design without factors has only UU', and U = L⁻ᵀ.
Start at `normal_equations`. See docs/specification.md, "Absorbed factors".
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from rtbmi.methods.numerics.design_matrix import DesignMatrix, OpenDirections
from rtbmi.methods.numerics.linalg import cholesky, cross_products, diagonal, solve_lower, solve_upper, weighted_sums
from rtbmi.methods.trial import Floats, Ints


@dataclass(frozen=True)
class NormalEquations:
    """This holds M and its inverse in each resample. The methods take j vectors at a time, as (j, p, R, M).

    Where there are several regressions, every array has an axis for them before its last two.
    """

    others: Ints  # (k,) the columns that are not absorbed
    counts: Floats  # (p, R, 1) D, and 0 at the other columns
    border: Floats  # (k, p, R, 1) the rows of X'WX at the other columns
    ties: Floats  # (m, p, R, 1) N', without the intercepts
    per_count: Floats  # (p, R, 1) D⁻¹, and 0 at the other columns
    basis: Floats  # (m + k, p, R, 1) F' and then U'; NaN if M is singular

    def select(self, resamples: Ints) -> "NormalEquations":
        return NormalEquations(self.others, *(array.take(resamples, axis=-2) for array in self._arrays))

    @cached_property
    def of_each(self) -> list["NormalEquations"]:
        """Return the equations of each of several regressions."""
        regressions = range(self.counts.shape[-3])
        return [NormalEquations(self.others, *(array[..., v, :, :] for array in self._arrays)) for v in regressions]

    def solve(self, right: Floats) -> Floats:
        """Return M⁻¹b for each vector b."""
        solved: Floats = np.einsum("jk...,kp...->jp...", self._signed(_dots(right, self.basis)), self.basis)
        if self._absorbs:
            solved += self.per_count * right
        return solved

    def explained(self, right: Floats) -> Floats:
        """Return b'M⁻¹c for each pair of vectors, as (j, j, R, M). It is a fitted sum of squares if b = c = X'Wy."""
        along = _dots(right, self.basis)
        if not self._absorbs:
            return _dots(along, along)
        return _dots(self.per_count * right, right) + _dots(self._signed(along), along)

    def squares(self, beta: Floats) -> Floats:
        """Return β'Mβ for one vector (p, R, M), as (R, M)."""
        of_others = beta[self.others]
        times_beta = _dots(self.border, beta[None])[:, 0]  # X'WXβ, at the other columns
        squares = (times_beta * of_others).sum(axis=0)
        if self._absorbs:  # the levels' products with the other columns count twice
            among_others = _dots(self.border[:, self.others], of_others[None])[:, 0]
            squares += ((times_beta - among_others) * of_others).sum(axis=0)
            squares += np.einsum("p...,p...,p...->...", self.counts, beta, beta)
            squares += (_dots(self.ties, beta[None]) ** 2).sum(axis=(0, 1))
        return np.asarray(squares)

    def spread(self, z: Floats) -> Floats:
        """Return L⁻ᵀz for one vector (p, R, M), where LL' = M. If z is standard normal, its covariance is M⁻¹."""
        if self.counts.shape[-2] > 1:
            return solve_upper(self.lower, z)
        # One resample serves many draws, which repay an inverse.
        return np.moveaxis(self._lower_inverse.mT @ np.moveaxis(z, 0, -2), -2, 0)

    @cached_property
    def lower(self) -> Floats:
        """Return the Cholesky factor of the whole of M, as (p, p, R, 1). Only draws and variances need it."""
        matrix: Floats = np.einsum("mi...,mj...->ij...", self.ties, self.ties)
        off_diagonal = np.zeros_like(matrix)
        off_diagonal[self.others] = self.border
        off_diagonal[:, self.others] = self.border.swapaxes(0, 1)
        diagonal(matrix)[:] += self.counts
        return cholesky(matrix + off_diagonal)

    @cached_property
    def _lower_inverse(self) -> Floats:
        return np.asarray(np.linalg.inv(np.moveaxis(self.lower[..., 0], (0, 1), (-2, -1))))

    @property
    def _arrays(self) -> tuple[Floats, ...]:
        return self.counts, self.border, self.ties, self.per_count, self.basis

    @property
    def _absorbs(self) -> bool:
        return len(self.others) < len(self.counts)

    def _signed(self, along_basis: Floats) -> Floats:
        """Return coordinates (j, m + k, R, M) with the signs that F and U have in M⁻¹."""
        m = len(self.ties)
        return np.concatenate([-along_basis[:, :m], along_basis[:, m:]], axis=1) if m else along_basis


def _dots(left: Floats, right: Floats) -> Floats:
    """Return the product of each of the vectors (i, p, ...) with each of the vectors (j, p, ...), as (i, j, ...)."""
    return np.asarray(np.einsum("ip...,jp...->ij...", left, right))


def normal_equations(design: DesignMatrix, weights: Floats, directions: OpenDirections) -> NormalEquations:
    """Return the equations for `weights` (n, R) or (n, V, R), under the constraints on these open `directions`."""
    absorbed, batch = design.absorbed, weights.shape[1:]
    others, weights = np.flatnonzero(~absorbed), weights.reshape(len(weights), prod(batch))
    border = cross_products(design.matrix, weights, design.matrix[:, others]).swapaxes(0, 1).copy()
    counts = directions.absent.astype(float)
    counts[absorbed] += weighted_sums(design.matrix[:, absorbed], weights)
    ties = directions.basis.swapaxes(0, 1).copy()
    ties[:, : design.intercepts] = 0
    return eliminate(others, *(array.reshape(*array.shape[:-1], *batch, 1) for array in (counts, border, ties)))


def without_factors(products: Floats) -> NormalEquations:
    """Return the equations whose M is these cross-products (p, p, V, R, 1)."""
    return eliminate(np.arange(len(products)), np.zeros(products.shape[1:]), products, products[:0])


def eliminate(others: Ints, counts: Floats, border: Floats, ties: Floats) -> NormalEquations:
    """Return the equations with their inverse, by eliminating the levels and then the other columns."""
    per_count = 1 / np.where(counts > 0, counts, np.inf)

    # By Woodbury's identity, (D + NN')⁻¹ = D⁻¹ − FF', where F' = L⁻¹N'D⁻¹ and LL' = I + N'D⁻¹N.
    small = _dots(per_count * ties, ties)
    diagonal(small)[:] += 1
    f = solve_lower(cholesky(small)[:, :, None], per_count * ties)
    of_levels = NormalEquations(others, counts, border, ties, per_count, f)

    # Each other column, less its fit to the levels, has the coefficients in a row of E. Then U' = L⁻¹E and LL' = EME'.
    rows = border + np.einsum("mk...,mp...->kp...", ties[:, others], ties)  # of M
    e = -of_levels.solve(rows)
    e[np.arange(len(others)), others] = 1
    lower = cholesky(_dots(e, rows), totals=diagonal(rows[:, others]))
    return replace(of_levels, basis=np.concatenate([f, solve_lower(lower[:, :, None], e)]))
