"""Conjugate gradients on a sparse matrix, for a panel of right-hand sides at a time."""

import numpy as np
import scipy.sparse as sp

from squicx.protocol.types import Array
from squicx.runtime.run import Run, spans
from squicx_numba.compiler import kernel
from squicx_numba.simd import LANES, combine_lanes

_MOST_STEPS = 5000


def solve_definite(
    matrix: sp.csr_array, targets: Array, guess: Array, accuracy: float, run: Run
) -> Array | None:
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        return None
    arrays = (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data)
    solution = np.empty(targets.shape)

    def solve(span: tuple[int, int]) -> bool:
        part, width = slice(*span), span[1] - span[0]
        residual, unknown = np.zeros((2, len(targets), LANES))
        residual[:, :width], unknown[:, :width] = targets[:, part], guess[:, part]
        is_solved = _solve_panel(*arrays, 1 / diagonal, residual, unknown, accuracy)
        solution[:, part] = unknown[:, :width]
        return is_solved

    return solution if all(run.map(solve, spans(targets.shape[1], LANES))) else None


@kernel
def _multiply(indptr: Array, indices: Array, data: Array, panel: Array, product: Array) -> None:
    for i in range(indptr.size - 1):
        combine_lanes(product, i * LANES, panel, 0, indices, data, (indptr[i], indptr[i + 1]))


@kernel
def _solve_panel(
    indptr: Array,
    indices: Array,
    data: Array,
    scale: Array,
    residual: Array,
    unknown: Array,
    accuracy: float,
) -> bool:
    """`residual` starts as the targets. The preconditioner is the diagonal, `1 / scale`."""
    size, width = len(residual), LANES
    direction, product = np.zeros((size, width)), np.empty((size, width))
    length, energy, ratio = np.ones(width), np.ones(width), np.zeros(width)
    _multiply(indptr, indices, data, unknown, product)
    for _ in range(_MOST_STEPS):
        squares, new_energy, curvature = np.zeros(width), np.zeros(width), np.zeros(width)
        for i in range(size):
            for c in range(width):
                unknown[i, c] += length[c] * direction[i, c]
                left = residual[i, c] - length[c] * product[i, c]
                residual[i, c] = left
                squares[c] += left * left
                new_energy[c] += left * left * scale[i]
        unsolved = 0
        for c in range(width):
            unsolved += not squares[c] <= accuracy * accuracy
            ratio[c] = new_energy[c] / energy[c] if energy[c] > 0 else 0.0
        if unsolved == 0:
            return True
        energy = new_energy
        for i in range(size):
            for c in range(width):
                direction[i, c] = scale[i] * residual[i, c] + ratio[c] * direction[i, c]
        _multiply(indptr, indices, data, direction, product)
        for i in range(size):
            for c in range(width):
                curvature[c] += direction[i, c] * product[i, c]
        for c in range(width):
            length[c] = 0.0
            if not squares[c] <= accuracy * accuracy:
                if not curvature[c] > 0:
                    return False
                length[c] = energy[c] / curvature[c]
    return False
