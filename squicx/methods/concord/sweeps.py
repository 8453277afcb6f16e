"""The problem on a fixed set of entries, solved by the backend."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from squicx.methods.concord.problem import ActiveGradient, Problem, SolveState, nonzero, symmetric
from squicx.methods.concord.products import DenseProducts, GradientProducts
from squicx.protocol.concord import PairProblem, checked_sweep
from squicx.protocol.resident import PairSolution
from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Array, Entries
from squicx.runtime.memory import format_size
from squicx.runtime.run import Stopped

_MAX_SWEEPS = 100
_FARTHEST = 2**20


def sweep_until(
    problem: Problem,
    products: GradientProducts,
    active: ActiveGradient,
    accuracy: float,
    rng: np.random.Generator | None,
    state: SolveState,
) -> None:
    """Move `state` to where the `active` entries violate the conditions by about `accuracy`."""
    labels = Entries(active.rows, active.cols, np.arange(len(active.rows)))
    pattern = symmetric(labels, problem.size)
    pairs = _lay_out(problem, products, pattern, active.penalty[pattern.data])
    upper = np.flatnonzero(pairs.rows <= pattern.indices)
    start, backend, run = active.values[pattern.data], problem.backend, problem.run
    if hasattr(backend, "solve_pairs"):
        run.check()
        reached, is_solved = backend.solve_pairs(pairs, start, accuracy, run)
    else:
        reached, is_solved = _in_turn(problem, pairs, start, upper, accuracy, rng)
    values = np.empty(len(upper))
    values[pattern.data[upper]] = reached[upper]
    state.move(nonzero(active.rows, active.cols, values))
    if not is_solved:
        run.check()
        values = _extrapolated(problem, products, active, values)
        state.move(nonzero(active.rows, active.cols, values))


def _in_turn(
    problem: Problem,
    pairs: PairProblem,
    start: Array,
    upper: Array,
    accuracy: float,
    rng: np.random.Generator | None,
) -> PairSolution:
    sweeps = problem.backend.pair_sweeps(pairs, start)
    with suppress(Stopped):  # The caller keeps what was reached, and then checks again.
        for _ in range(_MAX_SWEEPS):
            order = upper if rng is None else rng.permutation(upper)
            if checked_sweep(sweeps, pairs, order, problem.run) <= accuracy:
                return PairSolution(sweeps.values(), is_solved=True)
    return PairSolution(sweeps.values(), is_solved=False)


def _extrapolated(
    problem: Problem, products: GradientProducts, start: ActiveGradient, reached: Array
) -> Array:
    """Go on the same way while the objective falls. Sweeps only creep along a flat valley."""
    rows, cols, values, gradient, penalty, _ = start
    change, on_diagonal = reached - values, rows == cols
    stride = Entries(rows, cols, change)
    energy = products.energy(stride, products.image(stride))

    def gain(length: float) -> float:
        step = length * change
        growth = step[on_diagonal] / values[on_diagonal]
        if growth.min() <= -1:
            return -np.inf
        rise = step * (gradient + problem.ridge * step / 2)
        rise += penalty * (np.abs(values + step) - np.abs(values))
        rise[on_diagonal] += growth - np.log1p(growth)
        return -products.total(rows, cols, rise) - length**2 * energy / 2

    length = 1.0
    while length < _FARTHEST and gain(2 * length) > gain(length):
        length *= 2
    return reached + (length - 1) * change


def _lay_out(
    problem: Problem, products: GradientProducts, pattern: sp.csr_array, penalty: Array
) -> PairProblem:
    rows, cols = row_indices(pattern).astype(np.int64), pattern.indices.astype(np.int64)
    indptr = pattern.indptr.astype(np.int64)
    if isinstance(products, DenseProducts):
        table, offsets, places = products.S.ravel(), cols * problem.size, cols
        if problem.ridge:
            table = table.copy()
            table[:: problem.size + 1] += problem.ridge
    else:
        table, starts = _neighbourhoods(problem, products, pattern)
        places = np.arange(len(rows)) - indptr[rows]
        offsets = starts[rows] + places * np.diff(indptr)[rows]
        table[offsets + places] += problem.ridge
    mirror = np.argsort(cols * problem.size + rows)
    curvature, weights = problem.curvature(rows, cols), problem.weights(rows, cols)
    return PairProblem(table, indptr, rows, mirror, offsets, places, curvature, penalty, weights)


def _neighbourhoods(
    problem: Problem, products: GradientProducts, pattern: sp.csr_array
) -> tuple[Array, Array]:
    """S among the entries of each row, back to back, and where each row's matrix starts."""
    widths = np.diff(pattern.indptr).astype(np.int64)
    if not problem.run.fits(needed := 16 * int(widths @ widths)):
        raise Stopped(
            "max_memory",
            f"The graph has become so dense that the next step needs {format_size(needed)}. "
            'Raise alpha, or use solver="obs".',
        )
    table, starts, filled = np.empty(widths @ widths), np.empty(problem.size, np.int64), 0
    for width in np.unique(widths):
        members = np.flatnonzero(widths == width)
        variables = pattern.indices[pattern.indptr[members, None] + np.arange(width)]
        starts[members] = filled + width**2 * np.arange(len(members))
        blocks = products.neighbourhoods(variables).ravel()
        table[filled : filled + len(blocks)] = blocks
        filled += len(blocks)
    return table, starts
