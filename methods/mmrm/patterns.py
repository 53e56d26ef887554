"""Sums over the subjects, made once for each pattern of observed visits. No iteration then looks at a subject.

Xᵢ is never formed. It follows from the subject's terms zᵢ (m,), of which the first have a coefficient at each visit and
the others one for all visits. So Xᵢβ = Bzᵢ, where B (K, m) is β laid out by visit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtbmi.methods.trial import Flags, Floats, Ints


@dataclass(frozen=True)
class Layout:
    """The order of the coefficients: each visit's own in turn, and then the common ones."""

    visits: int
    own: int  # terms with a coefficient at each visit
    common: int
    kept: Ints  # (p,) the coefficients in β. The others are aliased with these, and are 0

    @property
    def size(self) -> int:
        return self.visits * self.own + self.common

    def by_visit(self, beta: Floats) -> Floats:
        """B: (K, m)."""
        every = np.zeros(self.size)
        every[self.kept] = beta
        own, common = every[: self.size - self.common], every[self.size - self.common :]
        return np.hstack([own.reshape(self.visits, self.own), np.tile(common, (self.visits, 1))])

    def by_coefficient(self, by_visit: Floats) -> Floats:
        """Xᵢ'v, from vzᵢ': (..., K, m) to (..., p)."""
        own = by_visit[..., : self.own].reshape(*by_visit.shape[:-2], -1)
        common = by_visit[..., self.own :].sum(axis=-2)
        return np.concatenate([own, common], axis=-1)[..., self.kept]


class Patterns(NamedTuple):
    observed: Flags  # (G, K)
    of_subject: Ints  # (n,)
    subjects: Ints  # (G,)

    @property
    def pairs(self) -> Flags:
        """(G, K, K): both visits are observed."""
        return self.observed[:, :, None] & self.observed[:, None, :]

    def products(self, left: Floats, right: Floats) -> Floats:
        """Σ leftᵢ rightᵢ' within each pattern: (n, a) and (n, b) to (G, a, b)."""
        members = np.split(np.argsort(self.of_subject, kind="stable"), np.cumsum(self.subjects)[:-1])
        return np.array([left[rows].T @ right[rows] for rows in members])


def find_patterns(observed: Flags) -> Patterns:
    """From (n, K). There are at most 60 visits, so a pattern is the bits of one integer."""
    code = observed @ (1 << np.arange(observed.shape[1], dtype=np.int64))
    _, first, of_subject, subjects = np.unique(code, return_index=True, return_inverse=True, return_counts=True)
    return Patterns(observed[first], of_subject, subjects)


def between_x(layout: Layout, zz: Floats, middle: Floats) -> Floats:
    """Σ Xᵢ'MXᵢ over all subjects, with a symmetric M for each pattern: (G, ..., K, K) to (..., p, p).

    `zz` (G, m, m) is each pattern's Σ zᵢzᵢ'.
    """
    own, batch, split = layout.own, middle.shape[1:-2], layout.size - layout.common
    row_sums = middle.sum(axis=-1)
    own_own = np.tensordot(middle, zz[:, :own, :own], (0, 0))  # (..., K, K, own, own)
    own_common = np.tensordot(row_sums, zz[:, :own, own:], (0, 0))  # (..., K, own, common)

    total = np.empty((*batch, layout.size, layout.size))
    total[..., :split, :split] = own_own.swapaxes(-3, -2).reshape(*batch, split, split)
    total[..., :split, split:] = own_common.reshape(*batch, split, layout.common)
    total[..., split:, :split] = total[..., :split, split:].swapaxes(-1, -2)
    total[..., split:, split:] = np.tensordot(row_sums.sum(axis=-1), zz[:, own:, own:], (0, 0))
    return total[..., layout.kept[:, None], layout.kept]


def around_x(layout: Layout, zz: Floats, middle: Floats) -> Floats:
    """Σ XᵢMXᵢ' within each pattern, for one symmetric M: (p, p) to (G, K, K)."""
    visits, own, split = layout.visits, layout.own, layout.size - layout.common
    every = np.zeros((layout.size, layout.size))
    every[layout.kept[:, None], layout.kept] = middle
    own_own = every[:split, :split].reshape(visits, own, visits, own)
    own_common = every[:split, split:].reshape(visits, own, layout.common)

    from_own = np.tensordot(zz[:, :own, :own], own_own, ((1, 2), (1, 3)))  # (G, K, K)
    from_both = np.tensordot(zz[:, :own, own:], own_common, ((1, 2), (1, 2)))  # (G, K)
    from_common = np.tensordot(zz[:, own:, own:], every[split:, split:])  # (G,)
    return from_own + from_both[:, :, None] + from_both[:, None, :] + from_common[:, None, None]
