"""The subjects with gaps add their cross-products to each regression, in B resamples or chains at once.

This computes what `gap_distribution` and the E step of `em` do, arranged to be cheap for many fits. Read those first.

Write a subject's row as z = k + y, where k holds what is known and y the gaps. Up to the subject's last column ℓ, the
standardised residuals are a_v'z, so the log density is −z'Pz/2, with P = Σ_{v≤ℓ} a_v a_v'. Hence:

- the gaps have the precision P_gg, which is P's rows and columns at them, and the mean −P_gg⁻¹(Pk)_g;
- zz' = kk' + yk' + ky' + yy', of which kk' never changes.

Only the rows of P and of yk' that belong to a visit are needed. They are held in a table (ℓ, visit, q), flattened.
Both Pk and Σ yk' are then products with one sparse matrix, which has each gap's k at that gap's row of the table.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from rtbmi.methods.imputation.missing_values import Gaps
from rtbmi.methods.imputation.regression import Parameters, Sums, followed_at_each
from rtbmi.methods.numerics.linalg import cholesky, cross_products
from rtbmi.methods.trial import Floats, Ints


@dataclass(frozen=True)
class GapGroup:
    """This holds the s subjects with g gaps. Those with the same gaps and last column share one of u patterns."""

    rows: Ints  # (s,)
    known: Floats  # k: (s, q)
    last_column: Ints  # (s,)
    row_at: Ints  # (g, s) where each gap's row starts in the table
    pair_at: Ints  # (g, g, s) where each pair of gaps stands in it
    pattern: Ints  # (s,)
    one_of_each: Ints  # (u,) a subject with each pattern


@dataclass(frozen=True)
class GapSums:
    """This holds the groups of subjects with gaps, and the sparse matrices that lead from the table and into it."""

    groups: list[GapGroup]
    columns: int  # V
    times_known: csr_array  # (gaps, table): from P to each gap's Pk
    into_table: csr_array  # (table, gaps + pairs of gaps): from y and yy' to Σ(yk' + yy'/2)


def lay_out_gaps(design: Floats, all_gaps: Sequence[Gaps]) -> GapSums:
    """Return the layout of one model's gaps, which is made once and serves all of its fits."""
    p, columns = design.shape[1], all_gaps[0].known.shape[1]
    table = columns * columns * (p + columns)
    groups = []
    for gaps in all_gaps:
        row_at = (gaps.last_column * columns + gaps.columns) * (p + columns)
        pair_at = row_at[:, None] + p + gaps.columns
        _, one_of_each, pattern = np.unique(row_at, axis=1, return_index=True, return_inverse=True)
        known = np.column_stack([design[gaps.rows], gaps.known])
        groups.append(GapGroup(gaps.rows, known, gaps.last_column, row_at, pair_at, pattern.ravel(), one_of_each))

    k = np.vstack([np.tile(group.known, (len(group.row_at), 1)) for group in groups])  # (gaps, q)
    row_at = np.concatenate([group.row_at.ravel() for group in groups])
    pair_at = np.concatenate([group.pair_at.ravel() for group in groups])
    gap, column = np.nonzero(k)
    k_at, k_values = row_at[gap] + column, k[gap, column]
    times_known = csr_array((k_values, (gap, k_at)), shape=(len(k), table))

    values = np.append(k_values, np.full(len(pair_at), 0.5))
    places = (np.append(k_at, pair_at), np.append(gap, len(k) + np.arange(len(pair_at))))
    return GapSums(groups, columns, times_known, csr_array((values, places), shape=(table, len(k) + len(pair_at))))


def with_known_part(sums: Sums, gaps: GapSums, weights: Floats) -> Sums:
    """Return the `sums` of the subjects without gaps plus Σ w kk' of those with gaps, for the weights w (n, R)."""
    k = np.vstack([group.known for group in gaps.groups])
    w = np.vstack([weights[group.rows] for group in gaps.groups])
    last = np.concatenate([group.last_column for group in gaps.groups])
    by_last = [cross_products(k[last == v], w[last == v]) for v in range(gaps.columns)]
    return Sums(sums.products + followed_at_each(np.stack(by_last, axis=2))[..., None], sums.n, sums.df)


def residual_weights(at: Parameters) -> Floats:
    """Return the vectors a_v as (q, V, B), with the resamples and imputations as one axis."""
    identity = np.eye(len(at.sigma))[:, :, None, None]
    a = np.concatenate([-at.beta, identity - at.gamma]) / at.sigma
    return a.reshape(*a.shape[:2], -1)


def gaps_given_known(gaps: GapSums, a: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield for each group the subjects' −(Pk)_g as (g, s, B), and the patterns' L as (g, g, u, B), with LL' = P_gg."""
    q, columns, batch = a.shape
    by_last = np.empty((columns, columns, q, batch))
    for v in range(columns):
        np.multiply(a[-columns:, v, None], a[:, v], out=by_last[v])
        if v:
            by_last[v] += by_last[v - 1]
    table = by_last.reshape(-1, batch)

    ends = np.cumsum([group.row_at.size for group in gaps.groups])
    for group, pk in zip(gaps.groups, np.split(gaps.times_known @ table, ends[:-1]), strict=True):
        yield -pk.reshape(*group.row_at.shape, batch), cholesky(table[group.pair_at[:, :, group.one_of_each]])


def filled_products(gaps: GapSums, known: Floats, wy: Sequence[Floats], wyy: Sequence[Floats]) -> Floats:
    """Return Z'WZ (q, q, V, B), from its `known` part and each group's weighted y (g, s, B) and yy' (g, g, s, B)."""
    q, columns, batch = len(known), gaps.columns, wy[0].shape[-1]
    table = gaps.into_table @ np.vstack([part.reshape(-1, batch) for part in (*wy, *wyy)])
    half = followed_at_each(table.reshape(columns, columns, q, batch).transpose(1, 2, 0, 3))  # (visit, q, V, B)

    products = np.broadcast_to(known, (q, q, columns, batch)).copy()
    products[-columns:] += half
    products[:, -columns:] += half.swapaxes(0, 1)
    return products
