"""The subjects with gaps add their cross-products to each regression, in B resamples or chains at once.

This computes what `gap_distribution` and the E step of `em` do, arranged to be cheap for many fits. Read those first,
and then start at `given_known`.

Write a subject's row as z = k + y, where k holds what is known and y the gaps. Up to the subject's last column ℓ, the
standardised residuals are a_v'z, so the log density is −z'Pz/2, with P = Σ_{v≤ℓ} a_v a_v'. Hence:

- the gaps have the precision P_gg, which is P's rows and columns at them, and the mean −P_gg⁻¹(Pk)_g;
- zz' = kk' + yk' + ky' + yy', of which kk' never changes.

Only the rows of P and of yk' that belong to a visit are needed. A table holds them for each ℓ in turn, flattened from
(ℓ + 1, p + ℓ + 1). Both Pk and Σ yk' are then products with one sparse matrix, which has each gap's k at that gap's
row of the table.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import prod

import numpy as np
from scipy.sparse import csr_array

from rtbmi.methods.imputation.missing_values import Gaps
from rtbmi.methods.imputation.regression import Parameters, followed_at_each
from rtbmi.methods.numerics.linalg import root_of_pivot
from rtbmi.methods.trial import Floats, Ints


@dataclass(frozen=True)
class GapSums:
    """This lists the N gaps, in the order in which they are drawn, and the pairs that each subject's gaps make.

    A gap makes a pair with itself and with each of the subject's earlier gaps. Subjects with the same gaps and last
    column share one of u patterns. Those with most gaps come first, and none has more than G.
    """

    subject: Ints  # (N,)
    later: Ints  # (pairs,) the gap of each pair that is not the earlier. The first N pairs are the gaps with themselves
    earlier: Ints  # (pairs,)
    in_pattern: Ints  # (pairs,) where each stands in the patterns' matrices (G, G, u), flattened
    precision_at: list[Ints]  # for each place k, where row k of the patterns' P_gg is in the table: (k + 1, patterns)
    shapes: list[tuple[int, int]]  # of the table's part for each ℓ
    times_known: csr_array  # (N, table): from P to each gap's Pk
    into_table: csr_array  # (table, N + pairs): from y and yy' to Σ(yk' + yy'/2)
    by_later: csr_array  # (N, pairs): it adds up the pairs that have each gap as their later one
    by_earlier: csr_array  # (N, pairs)

    def parts_of(self, table: Floats) -> list[Floats]:
        """Return a view (ℓ + 1, p + ℓ + 1, B) of each ℓ's part of a table."""
        ends = accumulate(map(prod, self.shapes), initial=0)
        return [table[a:b].reshape(*shape, -1) for (a, b), shape in zip(pairwise(ends), self.shapes, strict=True)]


def lay_out_gaps(design: Floats, groups: list[Gaps]) -> GapSums:
    """Return the layout of one model's gaps, which is made once and serves all of its fits."""
    p, columns = design.shape[1], groups[0].known.shape[1]
    shapes = [(last + 1, p + last + 1) for last in range(columns)]
    *starts, table = accumulate(map(prod, shapes), initial=0)

    # Each subject with gaps gets a row that has the number of the gap at each place, and -1 after the last.
    most, counts = len(groups[-1].columns), [gaps.columns.size for gaps in groups]
    gap_at = np.full((sum(len(gaps.rows) for gaps in groups), most), -1)
    row = first = 0
    for gaps, count in zip(groups, counts, strict=True):
        g, s = gaps.columns.shape
        gap_at[row : row + s, :g] = first + np.arange(count).reshape(g, s).T
        row, first = row + s, first + count
    owner, place = np.nonzero(gap_at >= 0)
    owner, place = (each[np.argsort(gap_at[owner, place])] for each in (owner, place))  # of each gap: (N,)

    subject = np.concatenate([gaps.rows for gaps in groups])[owner]
    last = np.concatenate([gaps.last_column for gaps in groups])[owner]
    column = np.concatenate([gaps.columns.ravel() for gaps in groups])
    row_at = np.take(starts, last) + column * (p + last + 1)  # where each gap's row starts in the table

    gap = np.arange(len(subject))
    has_earlier, earlier_place = np.nonzero(np.arange(most) < place[:, None])
    later, earlier = np.append(gap, has_earlier), np.append(gap, gap_at[owner[has_earlier], earlier_place])

    # A pattern is told by its gaps' rows in the table. Sorting from the last place puts those with most gaps first.
    rows_at = np.where(gap_at >= 0, -row_at[gap_at], 1)[:, ::-1]
    _, one_of_each, pattern = np.unique(rows_at, axis=0, return_index=True, return_inverse=True)
    precision_at = []
    for k in range(most):
        own = gap_at[one_of_each, : k + 1]
        own = own[own[:, k] >= 0].T  # (k + 1, patterns with more than k gaps)
        precision_at.append(row_at[own[k]] + p + column[own])

    k_of_gap = np.column_stack([design[subject], np.vstack([gaps.known for gaps in groups])[owner]])  # (N, q)
    of_gap, in_k = np.nonzero(k_of_gap)
    k_at, k_values = row_at[of_gap] + in_k, k_of_gap[of_gap, in_k]
    pair, ones = np.arange(len(later)), np.ones(len(later))
    places = (np.append(k_at, row_at[later] + p + column[earlier]), np.append(of_gap, len(gap) + pair))
    shares = np.append(k_values, np.where(later == earlier, 0.5, 1))
    return GapSums(
        subject,
        later,
        earlier,
        in_pattern=(place[later] * most + place[earlier]) * len(one_of_each) + pattern.ravel()[owner[later]],
        precision_at=precision_at,
        shapes=shapes,
        times_known=csr_array((k_values, (of_gap, k_at)), shape=(len(gap), table)),
        into_table=csr_array((shares, places), shape=(table, len(gap) + len(pair))),
        by_later=csr_array((ones, (later, pair))),
        by_earlier=csr_array((ones, (earlier, pair))),
    )


def residual_weights(at: Parameters) -> Floats:
    """Return the vectors a_v as (q, V, B), with the resamples and imputations as one axis."""
    identity = np.eye(len(at.sigma))[:, :, None, None]
    a = np.concatenate([-at.beta, identity - at.gamma]) / at.sigma
    return a.reshape(*a.shape[:2], -1)


@dataclass(frozen=True)
class GivenKnown:
    """This is the distribution of the gaps, given all that is known. With LL' = P_gg, their covariance is L⁻ᵀL⁻¹."""

    gaps: GapSums
    pull: Floats  # (N, B) −(Pk)_g
    roots: Floats  # (G, G, u, B) each pattern's L⁻¹, with 0 beyond its own g rows and columns

    def values(self, z: Floats | float = 0) -> Floats:
        """Return the gaps L⁻ᵀ(L⁻¹·pull + z), as (N, B). They are a draw if z is standard normal, and the mean if 0."""
        gaps, root = self.gaps, self._at_pairs(self.roots)
        half_way = gaps.by_later @ (root * self.pull[gaps.earlier]) + z
        return np.asarray(gaps.by_earlier @ (root * half_way[gaps.later]))

    def covariances(self) -> Floats:
        """Return the covariance of each pair, as (pairs, B)."""
        covariance = np.empty(self.roots.shape)
        for k, (_, patterns) in enumerate(each.shape for each in self.gaps.precision_at):
            below = self.roots[k:, : k + 1, :patterns]
            np.einsum("i...,ij...->j...", below[:, k], below, out=covariance[k, : k + 1, :patterns])
        return self._at_pairs(covariance)

    def log_pivots(self) -> Floats:
        """Return the log of L's diagonal at each gap, as (N, B). A subject's add up to log |L|."""
        return -np.log(self._at_pairs(self.roots, slice(len(self.pull))))

    def _at_pairs(self, matrices: Floats, pairs: slice = slice(None)) -> Floats:
        return matrices.reshape(-1, matrices.shape[-1])[self.gaps.in_pattern[pairs]]


def given_known(gaps: GapSums, a: Floats) -> GivenKnown:
    """Return the gaps' distribution for the residuals' weights a (q, V, B). It is NaN where P_gg is singular."""
    q, columns, batch = a.shape
    p, table = q - columns, np.empty((gaps.times_known.shape[1], batch))
    by_last = gaps.parts_of(table)
    for v, part in enumerate(by_last):
        np.multiply(a[p : p + v + 1, v, None], a[: p + v + 1, v], out=part)
        if v:
            part[:-1, :-1] += by_last[v - 1]

    # L⁻¹ grows a row at a time, in all the patterns that have so many gaps.
    most = len(gaps.precision_at)
    roots = np.zeros((most, most, gaps.precision_at[0].shape[1], batch))
    for k, where in enumerate(gaps.precision_at):
        precision, root = table[where], roots[:, :, : where.shape[1]]
        row_of_l = np.einsum("ij...,j...->i...", root[:k, :k], precision[:k])
        pivot = precision[k] - np.einsum("i...,i...->...", row_of_l, row_of_l)
        root[k, k] = 1 / root_of_pivot(pivot, precision[k])
        root[k, :k] = np.einsum("i...,ij...->j...", row_of_l, root[:k, :k]) * -root[k, k]
    return GivenKnown(gaps, -(gaps.times_known @ table), roots)


def filled_products(gaps: GapSums, wy: Floats, wyy: Floats) -> list[Floats]:
    """Return what the gaps add to each regression's Y'WZ, from their weighted y (N, B) and yy' (pairs, B)."""
    products = followed_at_each(gaps.parts_of(gaps.into_table @ np.vstack([wy, wyy])))
    for own in products:
        among_visits = own[:, -len(own) :]
        among_visits += among_visits.swapaxes(0, 1)  # which adds ky', and the other half of yy'
    return products
