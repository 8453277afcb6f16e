"""What a fit computes on first use: the inverse and the log determinant of its precision."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from squicx.errors import InputError
from squicx.fit import LogDeterminant
from squicx.linalg import dense
from squicx.linalg.cholesky import plan_cholesky
from squicx.linalg.iterative import estimate_log_determinant, truncated_inverse
from squicx.protocol.sparse import row_indices, scaled, submatrix
from squicx.protocol.types import Array, Entries
from squicx.runtime.memory import available_memory
from squicx.runtime.run import Run, spans

# Components up to this size are inverted exactly.
_EXACT_UP_TO = 5_000
# An inverse with more entries than this loses those whose correlation is under `_DROP`.
_WHOLE_UP_TO = 50_000_000
_DROP = 1e-4
# Components up to this size go to LAPACK many at a time.
_BATCHED_UP_TO = 64
_BATCH_ENTRIES = 2**21
# Up to this many variables, a dense factor takes less time than a symbolic analysis saves.
_DENSE_UP_TO = 800
# With so many entries a row, looking for components would gain nothing.
_CONNECTED_FROM = 8
# The dearest factor worth an exact log determinant, in operations of dense LAPACK.
_FACTOR_BUDGET = 5e11


def invert(precision: sp.csr_array) -> sp.csr_array:
    """The inverse, one connected component at a time. Small entries go only at large p."""
    matrix, scale = _with_unit_diagonal(precision)
    labels, sizes = _components(matrix)
    is_whole = np.square(sizes, dtype=float).sum() <= _WHOLE_UP_TO
    parts = []
    for members, blocks in _dense_blocks(matrix, labels, sizes, _EXACT_UP_TO):
        parts.append(_entries(members, _inverses(blocks), 0.0 if is_whole else _DROP))
    for label in np.flatnonzero(sizes > _EXACT_UP_TO):
        members = np.flatnonzero(labels == label).astype(np.int32)
        rows, cols, values = truncated_inverse(submatrix(matrix, members), _DROP)
        parts.append(Entries(members[rows], members[cols], values))
    rows, cols, values = Entries.join(parts)
    return scaled(sp.csr_array((values, (rows, cols)), shape=matrix.shape), scale)


def variance_inflation(precision: sp.csr_array, budget: float) -> Array | None:
    """Each T_ii W_ii, or NaN in a component that is not positive definite.

    None if that takes more than `budget` operations of dense LAPACK.
    """
    matrix, _ = _with_unit_diagonal(precision)
    labels, sizes = _components(matrix)
    if np.power(sizes, 3, dtype=float).sum() > budget:
        return None
    inflation = np.empty(len(labels))
    for members, blocks in _dense_blocks(matrix, labels, sizes, sizes.max()):
        inflation[members] = _inverse_diagonals(blocks)
    return inflation


def _inverse_diagonals(blocks: Array) -> Array:
    if len(blocks) == 1:
        inverse = dense.inverse(blocks[0])
        return np.full(blocks.shape[:2], np.nan) if inverse is None else inverse.diagonal()[None]
    if dense.is_definite(blocks, 0.0):
        return np.linalg.inv(blocks).diagonal(axis1=1, axis2=2)
    return np.concatenate([_inverse_diagonals(half) for half in np.array_split(blocks, 2)])


def log_determinant(precision: sp.csr_array) -> LogDeterminant:
    """Exact where a factor is affordable. Minus infinity if not positive definite."""
    if not (precision.diagonal() > 0).all():
        return LogDeterminant(-math.inf)
    if (size := precision.shape[0]) <= _DENSE_UP_TO and precision.nnz > _CONNECTED_FROM * size:
        return LogDeterminant(dense.log_determinant(precision.toarray().astype(float, copy=False)))
    matrix, scale = _with_unit_diagonal(precision)
    total = -2 * float(np.log(scale).sum())
    if matrix.shape[0] > _BATCHED_UP_TO:
        labels, sizes = _components(matrix)
        for _, blocks in _dense_blocks(matrix, labels, sizes, _BATCHED_UP_TO):
            total += dense.log_determinant(blocks)
        matrix = submatrix(matrix, np.flatnonzero(sizes[labels] > _BATCHED_UP_TO))
    if matrix.shape[0] <= _DENSE_UP_TO:
        return LogDeterminant(total + dense.log_determinant(matrix.toarray()[None]))
    room = available_memory() / 2
    plan = plan_cholesky(matrix, "auto", lambda size: size <= room)
    if plan.cost > _FACTOR_BUDGET or plan.memory > room:
        return LogDeterminant(total + estimate_log_determinant(matrix), is_estimate=True)
    with Run() as run:
        done = plan.factorise(matrix, run)
    return LogDeterminant(-math.inf if done is None else total + done.log_determinant)


def _with_unit_diagonal(precision: sp.csr_array) -> tuple[sp.csr_array, Array]:
    matrix = sp.csr_array(precision, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    scale = matrix.diagonal() ** -0.5
    return scaled(matrix, scale), scale


def _components(matrix: sp.csr_array) -> tuple[Array, Array]:
    # On a symmetric pattern the strong components are the components, and need no transpose.
    labels = connected_components(matrix, connection="strong")[1]
    return labels, np.bincount(labels)


def _dense_blocks(
    matrix: sp.csr_array, labels: Array, sizes: Array, largest: int
) -> Iterator[tuple[Array, Array]]:
    """Batches of k components of one size m: their members (k x m) and blocks (k x m x m)."""
    order = np.lexsort((labels, sizes[labels])).astype(np.int32)
    place, first = np.empty(len(labels), np.int32), 0
    for size, count in zip(*np.unique(sizes[sizes <= largest], return_counts=True), strict=True):
        alike = order[first : first + size * count].reshape(count, size)
        place[alike], first = np.arange(size), first + size * count
        for start, stop in spans(count, max(1, _BATCH_ENTRIES // size**2)):
            rows = matrix[alike[start:stop].ravel()]
            blocks = np.zeros((rows.shape[0], size))
            blocks[row_indices(rows), place[rows.indices]] = rows.data
            yield alike[start:stop], blocks.reshape(-1, size, size)


def _inverses(blocks: Array) -> Array:
    if len(blocks) == 1 and (inverse := dense.inverse(blocks[0].copy())) is not None:
        return inverse[None]
    try:  # CONCORD's estimate need not be definite.
        inverses = np.linalg.inv(blocks)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "This precision matrix is singular, so it has no covariance. Fit with a larger alpha."
        ) from error
    return (inverses + inverses.transpose(0, 2, 1)) / 2


def _entries(members: Array, blocks: Array, drop: float) -> Entries:
    is_kept = blocks != 0
    if drop:
        unit = np.sqrt(np.abs(blocks.diagonal(axis1=1, axis2=2)))
        is_kept = np.abs(blocks) > (drop * unit[:, :, None]) * unit[:, None, :]
        is_kept &= is_kept.transpose(0, 2, 1)
    rows, cols = np.broadcast_arrays(members[:, :, None], members[:, None, :])
    return Entries(rows[is_kept], cols[is_kept], blocks[is_kept])
