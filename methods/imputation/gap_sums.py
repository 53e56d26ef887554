"""The subjects with gaps add their cross-products to each regression, in B resamples or chains at once.

This computes what `gap_distribution` and the E step of `em` do, arranged to be cheap for many fits. Read those first.

Write a subject's row as z = k + y, where k holds what is known and y the gaps. Up to the subject's last column ℓ, the
standardised residuals are a_v'z, so the log density is −z'Pz/2, with P = Σ_{v≤ℓ} a_v a_v'. Hence:

- the gaps have the precision P_gg, which is P's rows and columns at them, and the mean −P_gg⁻¹(Pk)_g;
- zz' = kk' + yk' + ky' + yy', of which kk' never changes.

Only the rows of P and of yk' that belong to a visit are needed. A table holds them for each ℓ in turn, flattened from
(ℓ + 1, p + ℓ + 1). Both Pk and Σ yk' are then products with one sparse matrix, which has each gap's k at that gap's
row of the table.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import prod

import numpy as np
from scipy.sparse import csr_array

from rtbmi.methods.imputation.missing_values import Gaps
from rtbmi.methods.imputation.regression import Parameters, followed_at_each
from rtbmi.methods.trial import Floats, Ints


@dataclass(frozen=True)
class GapGroup:
    """This holds the s subjects with g gaps. Those with the same gaps and last column share one of u patterns."""

    rows: Ints  # (s,)
    gap_numbers: Ints  # (g, s) the places of their gaps among those of all groups
    pattern: Ints  # (s,)
    pair_at: Ints  # (g, g, u) where each pattern's pairs of gaps stand in the table


@dataclass(frozen=True)
class GapSums:
    """This holds the groups of subjects with gaps, and the sparse matrices that lead from the table and into it."""

    groups: list[GapGroup]
    shapes: list[tuple[int, int]]  # of the table's part for each ℓ
    times_known: csr_array  # (gaps, table): from P to each gap's Pk
    into_table: csr_array  # (table, gaps + pairs of gaps): from y and yy' to Σ(yk' + yy'/2)

    def parts_of(self, table: Floats) -> list[Floats]:
        """Return a view (ℓ + 1, p + ℓ + 1, B) of each ℓ's part of a table."""
        ends = accumulate(map(prod, self.shapes), initial=0)
        return [table[a:b].reshape(*shape, -1) for (a, b), shape in zip(pairwise(ends), self.shapes, strict=True)]


def lay_out_gaps(design: Floats, all_gaps: Sequence[Gaps]) -> GapSums:
    """Return the layout of one model's gaps, which is made once and serves all of its fits."""
    p, columns = design.shape[1], all_gaps[0].known.shape[1]
    shapes = [(last + 1, p + last + 1) for last in range(columns)]
    *starts, table = accumulate(map(prod, shapes), initial=0)
    groups, ks, rows_at, pairs_at, first_gap = [], [], [], [], 0
    for gaps in all_gaps:
        row_at = np.take(starts, gaps.last_column) + gaps.columns * (p + gaps.last_column + 1)  # of each gap: (g, s)
        pair_at = row_at[:, None] + p + gaps.columns  # (g, g, s)
        _, one_of_each, pattern = np.unique(row_at, axis=1, return_index=True, return_inverse=True)
        numbers = first_gap + np.arange(row_at.size).reshape(row_at.shape)
        groups.append(GapGroup(gaps.rows, numbers, pattern.ravel(), pair_at[:, :, one_of_each]))
        ks.append(np.tile(np.column_stack([design[gaps.rows], gaps.known]), (len(row_at), 1)))
        rows_at.append(row_at.ravel())
        pairs_at.append(pair_at.ravel())
        first_gap += row_at.size

    k, row_at, pair_at = np.vstack(ks), np.concatenate(rows_at), np.concatenate(pairs_at)  # k: (gaps, q)
    gap, column = np.nonzero(k)
    k_at, k_values = row_at[gap] + column, k[gap, column]
    times_known = csr_array((k_values, (gap, k_at)), shape=(len(k), table))

    values = np.append(k_values, np.full(len(pair_at), 0.5))
    places = (np.append(k_at, pair_at), np.append(gap, len(k) + np.arange(len(pair_at))))
    return GapSums(groups, shapes, times_known, csr_array((values, places), shape=(table, len(k) + len(pair_at))))


def residual_weights(at: Parameters) -> Floats:
    """Return the vectors a_v as (q, V, B), with the resamples and imputations as one axis."""
    identity = np.eye(len(at.sigma))[:, :, None, None]
    a = np.concatenate([-at.beta, identity - at.gamma]) / at.sigma
    return a.reshape(*a.shape[:2], -1)


def gaps_given_known(gaps: GapSums, a: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield for each group the subjects' −(Pk)_g as (g, s, B), and the patterns' P_gg as (g, g, u, B)."""
    q, columns, batch = a.shape
    p, table = q - columns, np.empty((gaps.times_known.shape[1], batch))
    by_last = gaps.parts_of(table)
    for v, part in enumerate(by_last):
        np.multiply(a[p : p + v + 1, v, None], a[: p + v + 1, v], out=part)
        if v:
            part[:-1, :-1] += by_last[v - 1]

    pull = -(gaps.times_known @ table)
    for group in gaps.groups:
        yield pull[group.gap_numbers], table[group.pair_at]


def filled_products(gaps: GapSums, wy: Sequence[Floats], wyy: Sequence[Floats]) -> list[Floats]:
    """Return what the gaps add to each Y'WZ, from each group's weighted y (g, s, B) and yy' (g, g, s, B)."""
    table = gaps.into_table @ np.vstack([part.reshape(-1, part.shape[-1]) for part in (*wy, *wyy)])
    products = followed_at_each(gaps.parts_of(table))
    for own in products:
        among_visits = own[:, -len(own) :]
        among_visits += among_visits.swapaxes(0, 1)  # yk' + yy'/2 gains ky' + yy'/2
    return products
