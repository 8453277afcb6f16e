"""Operations on CSR matrices that keep stored zeros, which scipy's arithmetic drops."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray


def row_indices(matrix: sp.csr_array) -> NDArray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def with_values(pattern: sp.csr_array, values: NDArray) -> sp.csr_array:
    return sp.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def scaled(matrix: sp.csr_array, scale: NDArray) -> sp.csr_array:
    """diag(scale) @ matrix @ diag(scale), exactly symmetric if `matrix` is."""
    factors = np.repeat(scale, np.diff(matrix.indptr)) * scale[matrix.indices]
    return with_values(matrix, matrix.data * factors)


def submatrix(matrix: sp.csr_array, variables: NDArray) -> sp.csr_array:
    """The rows and columns `variables`, which are ascending."""
    return matrix if len(variables) == matrix.shape[0] else matrix[variables][:, variables]


def by_rows(rows: NDArray, cols: NDArray, values: NDArray, size: int) -> sp.csr_array:
    """The square matrix of distinct entries. Quick if the rows come in long ascending runs."""
    order = np.argsort(rows, kind="stable")
    ends = np.zeros(size + 1, np.int32 if len(rows) < 2**31 else np.int64)
    np.cumsum(np.bincount(rows, minlength=size), out=ends[1:])
    matrix = sp.csr_array((values.take(order), cols.take(order), ends), shape=(size, size))
    matrix.sort_indices()
    return matrix


def mirrored(
    rows: NDArray, cols: NDArray, values: NDArray, size: int, diagonal: NDArray | None = None
) -> sp.csr_array:
    """The symmetric matrix of distinct off-diagonal pairs, with sorted indices."""
    diagonal = values[:0] if diagonal is None else diagonal
    own = np.arange(len(diagonal), dtype=rows.dtype)
    both = (np.concatenate([cols, own, rows]), np.concatenate([rows, own, cols]))
    entries = sp.coo_array((np.concatenate([values, diagonal, values]), both), shape=(size, size))
    entries.has_canonical_format = True  # No duplicates.
    matrix = entries.tocsr()
    # Pairs above the diagonal that come in order give sorted rows. A transposition sorts any.
    if sp.csr_array((matrix.data, matrix.indices, matrix.indptr), matrix.shape).has_sorted_indices:
        return matrix
    return matrix.T.tocsr()


def locate(matrix: sp.csr_array, rows: NDArray, cols: NDArray) -> NDArray:
    """Where each (row, col) is in `matrix.data`, or -1. The indices must be sorted."""
    if matrix.nnz == 0:
        return np.full(len(rows), -1)
    width = np.int64(matrix.shape[1])
    stored, wanted = row_indices(matrix) * width + matrix.indices, rows * width + cols
    places = np.minimum(np.searchsorted(stored, wanted), matrix.nnz - 1)
    return np.where(stored[places] == wanted, places, -1)
