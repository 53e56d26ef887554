"""These functions solve many small linear systems at once. The matrix's axes come first, and any batch axes follow.

NumPy's batched routines call LAPACK once per matrix, and raise for the whole batch if one is singular.
These loop over columns instead, and leave NaN in the singular matrix alone.
"""

from math import prod

import numpy as np
from scipy.sparse import csr_array

from rtbmi.methods.trial import Floats

SINGULAR = 1e-10  # a column counts as explained by the earlier ones at 1 − R² below this


def cross_products(columns: Floats, weights: Floats, others: Floats | None = None) -> Floats:
    """Return X'WZ as (p, k, R), for the `columns` X (n, p) and each column of `weights` (n, R) as W's diagonal.

    The `others` Z (n, k) are X itself unless they are given.
    """
    others = columns if others is None else others
    (n, p), k, resamples = columns.shape, others.shape[1], weights.shape[1]
    if resamples > p:  # the products of the columns are then the smaller array
        products = (columns[:, :, None] * others[:, None]).reshape(n, p * k)
        return weighted_sums(products, weights).reshape(p, k, resamples)
    weighted = (others[:, :, None] * weights[:, None, :]).reshape(n, k * resamples)
    return (columns.T @ weighted).reshape(p, k, resamples)


def weighted_sums(columns: Floats, weights: Floats) -> Floats:
    """Return X'w as (p, R), for `columns` (n, p) and `weights` (n, R). A factor's many zeros are passed over."""
    # A sparse matrix repays its making only if it is used often and is nearly empty.
    is_sparse = weights.shape[1] > 100 and 20 * np.count_nonzero(columns) < columns.size
    return np.asarray((csr_array(columns.T) if is_sparse else columns.T) @ weights)


def combine(matrix: Floats, batch: Floats) -> Floats:
    """Return one matrix (n, p) times each of a batch of vectors (p, ...), as (n, ...)."""
    flat = batch.reshape(len(batch), prod(batch.shape[1:]))
    return (matrix @ flat).reshape(len(matrix), *batch.shape[1:])


def cholesky(matrix: Floats, totals: Floats | None = None) -> Floats:
    """Return the lower triangular L with LL' = matrix, as (p, p, ...). Only the matrix's lower triangle is read.

    If the matrix is what some other columns leave unexplained, `totals` (p, ...) are its diagonal before they were
    fitted, against which a column is judged to be singular.
    """
    lower = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - np.einsum("ik...,k...->i...", lower[j:, :j], lower[j, :j])
        lower[j:, j] = column / root_of_pivot(column[0], matrix[j, j] if totals is None else totals[j])
    return lower


def root_of_pivot(unexplained: Floats, total: Floats) -> Floats:
    """Return the root of what earlier columns leave of a column's sum of squares, or NaN if that is next to nothing."""
    return np.sqrt(np.where(unexplained > SINGULAR * total, unexplained, np.nan))


def diagonal(matrix: Floats) -> Floats:
    """Return the diagonal of a matrix (p, p, ...) as a view (p, ...), which can be written to."""
    return np.asarray(np.einsum("jj...->j...", matrix))


def solve_lower(lower: Floats, right: Floats) -> Floats:
    """Return the x (p, ...) that solves Lx = right."""
    x = np.empty(np.broadcast_shapes(right.shape, lower.shape[1:]))
    for j in range(len(x)):
        known = np.einsum("k...,k...->...", lower[j, :j], x[:j])
        x[j] = (right[j] - known) / lower[j, j]
    return x


def solve_upper(lower: Floats, right: Floats) -> Floats:
    """Return the x (p, ...) that solves L'x = right."""
    x = np.empty(np.broadcast_shapes(right.shape, lower.shape[1:]))
    for j in reversed(range(len(x))):
        known = np.einsum("k...,k...->...", lower[j + 1 :, j], x[j + 1 :])
        x[j] = (right[j] - known) / lower[j, j]
    return x


def solve(lower: Floats, right: Floats) -> Floats:
    """Return the x (p, ...) that solves LL'x = right."""
    return solve_upper(lower, solve_lower(lower, right))
