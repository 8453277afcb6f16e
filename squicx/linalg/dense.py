"""Dense symmetric matrices: whether they are definite, and their inverses.

Given a `run`, the work on a large matrix goes in steps, and raises `Stopped` after its grace.
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh, lapack, solve_triangular

from squicx.protocol.types import Array
from squicx.runtime.grace import check_grace
from squicx.runtime.run import Run, spans

# A correlation matrix with an eigenvalue under this counts as singular.
SINGULAR = 1e-11
# A variable with less residual variance than this is an exact combination of its neighbours.
EXPLAINED = 1e-7
# Up to these sizes, one call of LAPACK takes no more than some tenths of a second.
_FACTOR_AT_ONCE, _EIGENVALUE_AT_ONCE = 2500, 1500
_TILE = 512


def is_definite(matrices: Array, shift: Array | float = -SINGULAR, run: Run | None = None) -> bool:
    """Whether a matrix, or each of a stack, is positive definite with `shift` on its diagonal."""
    shifted, diagonal = matrices.copy(), np.arange(matrices.shape[-1])
    shifted[..., diagonal, diagonal] += shift
    if run is not None and shifted.shape[-1] > _FACTOR_AT_ONCE:
        return _factorise_in_tiles(shifted, run)
    if shifted.ndim == 2:  # In place, since one matrix may fill the memory.
        potrf = lapack.spotrf if shifted.dtype == np.float32 else lapack.dpotrf
        factor, failed = potrf(shifted.T, lower=True, overwrite_a=True, clean=False)
        return not failed and bool(np.isfinite(factor[-1, -1]))
    return bool(np.isfinite(log_determinant(shifted)))


def log_determinant(matrices: Array) -> float:
    """Of a matrix, which is overwritten, or summed over a stack. Minus infinity unless definite."""
    if matrices.ndim == 2:
        factor, failed = lapack.dpotrf(matrices.T, lower=True, overwrite_a=True, clean=False)
        return -np.inf if failed else 2 * float(np.log(factor.diagonal()).sum())
    try:
        return 2 * float(np.log(np.linalg.cholesky(matrices).diagonal(axis1=1, axis2=2)).sum())
    except np.linalg.LinAlgError:
        return -np.inf


def inverse(matrix: Array, run: Run | None = None) -> Array | None:
    """The inverse of a matrix, which is overwritten. None unless it is positive definite."""
    if run is not None and len(matrix) > _FACTOR_AT_ONCE:
        return _invert_in_tiles(matrix, run) if _factorise_in_tiles(matrix, run) else None
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed or not np.isfinite(factor.diagonal()).all():
        return None
    half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    half[np.diag_indices_from(half)] /= 2
    return half + half.T


def lowest_eigenvalue(matrix: Array, run: Run) -> float:
    """For a large matrix by Lanczos' method, which keeps its whole basis so that it must end."""
    if (size := len(matrix)) <= _EIGENVALUE_AT_ONCE:
        return float(eigvalsh(matrix, subset_by_index=(0, 0))[0])
    basis, diagonal, couplings = np.empty((size, size)), np.empty(size), np.empty(size)
    vector = np.random.default_rng(0).standard_normal(size)
    for k in range(size):
        check_grace(run)
        basis[k] = vector / np.linalg.norm(vector)
        vector, known = matrix @ basis[k], basis[: k + 1]
        diagonal[k] = vector @ basis[k]
        for _ in range(2):  # The second pass removes what rounding left of the first.
            vector -= (known @ vector) @ known
        couplings[k] = np.linalg.norm(vector)
        (lowest,), ritz = eigh_tridiagonal(
            diagonal[: k + 1], couplings[:k], select="i", select_range=(0, 0)
        )
        rounding = 1e-14 * np.abs(diagonal[: k + 1]).max()
        # The eigenvalue's error is about the square of this residual.
        if couplings[k] * abs(ritz[-1, 0]) <= 1e-7 * abs(lowest) + rounding:
            break
    return float(lowest)


def _factorise_in_tiles(matrix: Array, run: Run) -> bool:
    """Overwrite the lower tiles with the Cholesky factor. Returns whether there is one."""
    tiles = [slice(*span) for span in spans(len(matrix), _TILE)]
    for k, cols in enumerate(tiles):
        done = matrix[cols, : cols.start]
        pivot, failed = lapack.dpotrf(matrix[cols, cols] - done @ done.T, lower=True)
        if failed or not np.isfinite(pivot[-1, -1]):
            return False
        matrix[cols, cols] = pivot

        def fill(rows: slice, cols: slice = cols, pivot: Array = pivot) -> None:
            check_grace(run)
            before = slice(cols.start)
            rest = matrix[rows, cols] - matrix[rows, before] @ matrix[cols, before].T
            matrix[rows, cols] = solve_triangular(pivot, rest.T, lower=True, check_finite=False).T

        run.map(fill, tiles[k + 1 :])
    return True


def _invert_in_tiles(factor: Array, run: Run) -> Array:
    """Overwrite L with its inverse X, and that with X' X."""
    tiles = [slice(*span) for span in spans(len(factor), _TILE)]
    for k, rows in enumerate(tiles):
        factor[rows, rows] = lapack.dtrtri(factor[rows, rows], lower=True)[0]
        for cols in tiles[:k]:
            check_grace(run)
            between = slice(cols.start, rows.start)
            factor[rows, cols] = -factor[rows, rows] @ (
                factor[rows, between] @ factor[between, cols]
            )
    for k, rows in enumerate(tiles):
        below = factor[rows.start :]
        for cols in tiles[: k + 1]:
            check_grace(run)
            tile = below[:, rows].T @ below[:, cols]
            factor[rows, cols], factor[cols, rows] = tile, tile.T
    return factor


def is_perfect(correlations: Array) -> Array:
    """Which of these join two copies of a variable."""
    return np.abs(1 - correlations**2) <= EXPLAINED
