"""The deviance's derivatives need sums over the patterns of visits, for every parameter. Start at `summed_adw`.

A trial with many visits has hundreds of patterns, and as many parameters. So the patterns are summed over first, in one
product of matrices, and the parameters come in afterwards. See docs/specification.md, "REML".
"""

import numpy as np

from rtbmi.methods.estimators.mmrm.model import flat
from rtbmi.methods.estimators.mmrm.structures import lower_triangle
from rtbmi.methods.numerics.batches import IN_CACHE, pieces
from rtbmi.methods.trial import Floats


def summed_adw(factors: Floats, a: Floats, d: Floats, w: Floats) -> Floats:
    """Return the sum over the patterns of cADⱼW, as (r, q, K, K), for each row c of the `factors` (r, patterns).

    A and W (patterns, K, K) and the Dⱼ (q, K, K) are symmetric, so only their lower triangles are read.

        (Σ cADⱼW)[s, v] = Σₜᵤ Dⱼ[t, u] S[s, t, u, v],    where S[s, t, u, v] = Σ c A[s, t] W[u, v]
    """
    row, column, position = lower_triangle(d.shape[-1])
    total = np.empty((len(factors), *d.shape))
    a, d, w = a[:, row, column], d[:, row, column], w[:, row, column]
    is_identity = np.array_equal(d, np.eye(len(row)))  # as it is where each parameter is one entry of Σ

    for piece in pieces(len(factors), IN_CACHE // max(a.size, len(row) * position.size)):
        chosen = slice(piece.start, piece.stop)
        s = ((factors[chosen, None] * a.T) @ w).take(position, axis=2)  # S: (r, the triangle of [s, t], u, v)

        # An entry [t, u] of Dⱼ's triangle stands also at [u, t]. One on the diagonal is then counted twice.
        by_entry = s[:, position[row], column[:, None]] + s[:, position[column], row[:, None]]  # (r, entries, s, v)
        by_entry[:, position.diagonal()] /= 2
        total[chosen] = by_entry if is_identity else (d @ flat(by_entry)).reshape(total[chosen].shape)
    return total


def summed_traces(a: Floats, d: Floats, w: Floats) -> Floats:
    """Return the sum over the patterns of tr(ADⱼWDₖ), as (q, q)."""
    return flat(summed_adw(np.ones((1, len(a))), a, d, w)[0]) @ flat(d).T
