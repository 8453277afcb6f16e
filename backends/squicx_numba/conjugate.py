"""Conjugate gradients on a sparse matrix, for a panel of right-hand sides at a time."""

import numpy as np
import scipy.sparse as sp

from squicx.protocol.types import WORK_PER_CHECK, Array
from squicx.runtime.grace import check_grace
from squicx.runtime.run import Run, spans
from squicx_numba.compiler import kernel, leaf
from squicx_numba.simd import LANES, add_lanes, add_products, aligned, combine_lanes

_MOST_STEPS = 5000
# A solve in float32 is trusted to shrink a residual by so much, in at most so many steps.
_FLOAT32_GAIN, _MOST_FLOAT32_STEPS = 1e-4, 300
_SOLVED, _UNFINISHED, _FAILED = range(3)


def solve_definite(
    matrix: sp.csr_array, targets: Array, guess: Array, accuracy: float, run: Run
) -> Array | None:
    """Residuals are in float64, and the corrections in float32 for as long as that helps."""
    diagonal, size = matrix.diagonal(), len(targets)
    if not (diagonal > 0).all():
        return None
    pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    with np.errstate(over="ignore"):
        values = {kind: (matrix.data.astype(kind), (1 / diagonal).astype(kind)) for kind in "fd"}
    solution, steps_per_check = np.empty(targets.shape), 1 + WORK_PER_CHECK // (4 * matrix.nnz)

    def correction(residual: Array, goal: float, kind: str, most: int) -> Array | None:
        vectors, state = (
            aligned((4, size, LANES), kind, np.zeros),
            aligned((6, LANES), kind, np.zeros),
        )
        vectors[0] = residual
        for first, last in spans(most, steps_per_check):
            if first:
                check_grace(run)
            outcome = _iterate(*pattern, *values[kind], *vectors, state, goal, last - first)
            if outcome != _UNFINISHED:
                break
        return vectors[1] if outcome == _SOLVED else None

    def solve(span: tuple[int, int]) -> bool:
        part, width = slice(*span), span[1] - span[0]
        wanted, unknown, residual = aligned((3, size, LANES), float, np.zeros)
        wanted[:, :width], unknown[:, :width] = targets[:, part], guess[:, part]
        before = np.inf
        while (left := _residual(*pattern, values["d"][0], wanted, unknown, residual)) > accuracy:
            goal = max(0.7 * accuracy / left, _FLOAT32_GAIN)
            residual /= left
            step = correction(residual, goal, "f", _MOST_FLOAT32_STEPS) if left < before else None
            if is_last := step is None:
                step = correction(residual, accuracy / left, "d", _MOST_STEPS)
            if step is None:
                return False
            unknown += left * step.astype(float)
            if is_last:
                break
            before = left / 10
        solution[:, part] = unknown[:, :width]
        return not np.isnan(left)

    return solution if all(run.map(solve, spans(targets.shape[1], LANES))) else None


@leaf
def _multiply(indptr: Array, indices: Array, data: Array, panel: Array, product: Array) -> None:
    for i in range(indptr.size - 1):
        combine_lanes(product, i * LANES, panel, 0, indices, data, (indptr[i], indptr[i + 1]))


@kernel
def _residual(
    indptr: Array, indices: Array, data: Array, wanted: Array, unknown: Array, residual: Array
) -> float:
    """Fill `residual`, and return the length of its longest column."""
    squares, longest = np.full(LANES, 0.0), 0.0
    _multiply(indptr, indices, data, unknown, residual)
    for i in range(len(wanted)):
        for c in range(LANES):
            residual[i, c] = wanted[i, c] - residual[i, c]
            squares[c] += residual[i, c] ** 2
    for square in squares:
        longest = square if not square <= longest and longest == longest else longest
    return np.sqrt(longest)


@leaf
def _iterate(
    indptr: Array,
    indices: Array,
    data: Array,
    scale: Array,
    residual: Array,
    unknown: Array,
    direction: Array,
    product: Array,
    sums: Array,
    accuracy: float,
    steps: int,
) -> int:
    """Go on from a state that starts as zeros, but for `residual`.

    The preconditioner is the diagonal, `1 / scale`.
    """
    size, length, energy = len(residual), sums[4], sums[5]
    squares, new_energy, curvature, ratio = sums[0], sums[1], sums[2], sums[3]
    for _ in range(steps):
        for c in range(LANES):
            squares[c] = new_energy[c] = curvature[c] = 0
        for i in range(size):
            add_products(unknown[i], length, direction[i], 1)
            add_products(residual[i], length, product[i], -1)
            add_products(squares, residual[i], residual[i], 1)
            add_products(new_energy, residual[i], residual[i], scale[i])
        unsolved = 0
        for c in range(LANES):
            unsolved += not squares[c] <= accuracy * accuracy
            # Less one, since the old direction is added to itself.
            ratio[c] = (new_energy[c] / energy[c] if energy[c] > 0 else 0) - 1
            energy[c] = new_energy[c]
        if unsolved == 0:
            return _SOLVED
        for i in range(size):
            add_products(direction[i], ratio, direction[i], 1)
            add_lanes(direction[i], residual, i, 0, scale[i])
        _multiply(indptr, indices, data, direction, product)
        for i in range(size):
            add_products(curvature, direction[i], product[i], 1)
        for c in range(LANES):
            length[c] = 0
            if not squares[c] <= accuracy * accuracy:
                if not curvature[c] > 0:
                    return _FAILED
                length[c] = energy[c] / curvature[c]
    return _UNFINISHED
