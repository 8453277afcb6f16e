"""The Newton direction by coordinate descent, and the products W D W that it is made of.

Each step needs `(W D W)_ij`. The block forms compute `u = D W[j]` once for column j and keep it
up to date. The scalar forms meet the pairs in random order, and so cannot.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.protocol.newton import Direction, NewtonModel, Symmetric
from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Array
from squicx.runtime.run import Run, spans
from squicx_numba.blocks import tasks
from squicx_numba.compiler import kernel, leaf
from squicx_numba.meter import SCATTERED, Meter, map_metered, must_stop
from squicx_numba.simd import LANES, aligned, combine_two

# Columns of a dense W that share one product with D.
_PANEL = 2 * LANES
# About how many multiplications a call does with a dense W, whose rows all cost the same.
_WORK_PER_CALL = 4e8


class Rows(NamedTuple):
    """A CSR matrix. Unsigned indices spare the loops a test for wrapping round."""

    starts: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, pattern: sp.csr_array, values: Array) -> "Rows":
        columns = pattern.indices.astype(np.int32, copy=False).view(np.uint32)
        return cls(pattern.indptr.astype(np.uint64), columns, values)


class Terms(NamedTuple):
    """The model's values on the free set."""

    precision: Array
    gradient: Array
    penalty: Array
    mirror: Array


class Panels(NamedTuple):
    """Room for some columns of a dense W, for rows of their product with D, and its transpose."""

    panel: Array
    product: Array
    U: Array

    @classmethod
    def of(cls, W: Array) -> "Panels":
        shapes = (len(W), _PANEL), (LANES, _PANEL), (_PANEL, len(W))
        return cls(*(aligned(shape, W.dtype, np.zeros) for shape in shapes))


def newton_direction(
    model: NewtonModel,
    start: Array,
    accuracy: float,
    max_sweeps: int,
    blocked: bool,
    seed: int,
    run: Run,
) -> Direction:
    free, size, rng = model.precision, model.precision.shape[0], np.random.default_rng(seed)
    D = Rows.of(free, start.copy())
    terms = Terms(free.data, model.gradient, model.penalty, model.mirror.astype(np.int64))
    meter = Meter(run)
    if isinstance(model.W, np.ndarray):
        sweep = _dense_columns if blocked else _dense_entries
        state: tuple[object, ...] = (model.W, Panels.of(model.W)) if blocked else (model.W,)
    else:
        sweep = _sparse_columns if blocked else _sparse_entries
        state = Rows.of(model.W, model.W.data), model.W.diagonal(), meter.state
    items = np.arange(size)
    if not blocked:
        rows = row_indices(free)
        items, state = np.flatnonzero(free.indices <= rows), (*state, rows)
        if sweep is _dense_entries:
            state += (sp.csr_array((D.values, free.indices, free.indptr)) @ model.W,)
    per_call = len(items)
    if isinstance(model.W, np.ndarray):
        per_call = _PANEL * (1 + int(len(items) * _WORK_PER_CALL / (size * free.nnz)) // _PANEL)
    residual, sweeps = math.inf, 0
    while sweeps < max_sweeps and residual > accuracy:
        # A sparse W is read faster in order. A dense one tends to have a strong common factor,
        # on which a fixed order converges slowly.
        if sweep is not _sparse_columns:
            rng.shuffle(items)
        residual, sweeps = 0.0, sweeps + 1
        for first, last in spans(len(items), per_call):
            run.check()
            residual = max(residual, sweep(items[first:last], D, terms, *state))
            meter.raise_if_stopped()
        if not np.isfinite(D.values).all():
            return Direction(D.values, math.inf, sweeps)
    return Direction(D.values, residual, sweeps)


def sandwich(outer: Symmetric, inner: sp.csr_array, run: Run) -> Array:
    run.check()
    D, size, lower = Rows.of(inner, inner.data), inner.shape[0], np.zeros(inner.nnz)
    if isinstance(outer, np.ndarray):

        def work(first: int, last: int, meter: Array) -> None:
            _dense_sandwich(np.arange(first, last), D, outer, Panels.of(outer), lower, meter)

        # Later rows have more entries left of the diagonal.
        panels_per_task = max(1, size // (_PANEL * 4 * run.threads), 2**16 // max(inner.nnz, 1))
        map_metered(work, spans(size, _PANEL * panels_per_task)[::-1], run)
    else:
        W = Rows.of(outer, outer.data)
        map_metered(_sparse_sandwich, tasks(outer.indptr, run), run, D, W, lower)
    _mirror_lower(D, lower)
    return lower


@leaf
def _step(k: int, D: Rows, terms: Terms, curved: float, curvature: float) -> tuple[float, float]:
    """Minimise over entry k, given `(W D W)_ij`. Returns its change and its violation before."""
    slope, penalty = terms.gradient[k] + curved, terms.penalty[k]
    current = terms.precision[k] + D.values[k]
    violation = abs(slope + math.copysign(penalty, current)) if current else abs(slope) - penalty
    free_minimum = current * curvature - slope
    if abs(free_minimum) <= penalty:
        change, value = -current, -terms.precision[k]
    else:
        change = -(slope + math.copysign(penalty, free_minimum)) / curvature
        value = D.values[k] + change
    D.values[k] = D.values[terms.mirror[k]] = value
    return change, violation


@leaf
def _dot(W: Array, i: int, U: Array, t: int) -> float:
    total, left, right = W.dtype.type(0), W[i], U[t]
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@leaf
def _row_dot(W: Rows, i: int, dense: Array) -> float:
    total = 0.0
    for k in range(W.starts[i], W.starts[i + 1]):
        total += W.values[k] * dense[W.columns[k]]
    return total


@leaf
def _panel_product(columns: Array, D: Rows, W: Array, panels: Panels) -> None:
    panel, product, U = panels
    for top in range(0, len(W), LANES):
        for t in range(len(columns)):
            row, into = W[columns[t], top:], panel[top:]
            for i in range(min(LANES, len(row))):
                into[i, t] = row[i]
    for top in range(0, len(W), LANES):
        height = min(LANES, len(W) - top)
        for i in range(height):
            span = np.int64(D.starts[top + i]), np.int64(D.starts[top + i + 1])
            combine_two(product, i * _PANEL, panel, 0, D.columns, D.values, span)
        for t in range(len(columns)):
            row = U[t, top:]
            for i in range(height):
                row[i] = product[i, t]


@leaf
def _column_product(j: int, D: Rows, W: Rows, u: Array) -> int:
    """Add `D @ W[j]` to u. Returns the work of that, and of reading `W u` on row j of D."""
    work = np.uint64(0)
    for k in range(W.starts[j], W.starts[j + 1]):
        weight, row = W.values[k], W.columns[k]
        for m in range(D.starts[row], D.starts[row + 1]):
            u[D.columns[m]] += weight * D.values[m]
        work += D.starts[row + 1] - D.starts[row]
    for k in range(D.starts[j], D.starts[j + 1]):
        work += W.starts[D.columns[k] + 1] - W.starts[D.columns[k]]
    return SCATTERED * int(np.int64(work))


@leaf
def _clear_product(j: int, D: Rows, W: Rows, u: Array) -> None:
    if (W.starts[j + 1] - W.starts[j]) * len(D.values) > len(u) ** 2 / 8:
        for i in range(len(u)):
            u[i] = 0.0
        return
    for k in range(W.starts[j], W.starts[j + 1]):
        for m in range(D.starts[W.columns[k]], D.starts[W.columns[k] + 1]):
            u[D.columns[m]] = 0.0


@leaf
def _dense_columns(columns: Array, D: Rows, terms: Terms, W: Array, panels: Panels) -> float:
    (panel, _, U), worst = panels, 0.0
    for first in range(0, len(columns), _PANEL):
        some = columns[first : first + _PANEL]
        _panel_product(some, D, W, panels)
        for t in range(len(some)):
            j = some[t]
            for k in range(np.int64(D.starts[j]), np.int64(D.starts[j + 1])):
                i = np.int64(D.columns[k])
                if i > j:
                    break
                curvature = W[i, i] * W[j, j] + (panel[i, t] ** 2 if i != j else 0.0)
                change, violation = _step(k, D, terms, _dot(W, i, U, t), curvature)
                worst = max(worst, violation)
                if change != 0:
                    weight, mirrored = W.dtype.type(change), W.dtype.type(change * (i != j))
                    for later in range(np.uint64(t), np.uint64(len(some))):
                        U[later, np.uint64(i)] += weight * panel[np.uint64(j), later]
                        U[later, np.uint64(j)] += mirrored * panel[np.uint64(i), later]
    return worst


@kernel
def _sparse_columns(
    columns: Array, D: Rows, terms: Terms, W: Rows, diagonal: Array, meter: Array
) -> float:
    u, w = np.zeros(len(diagonal)), np.zeros(len(diagonal))
    worst = 0.0
    for j in columns:
        if must_stop(meter, _column_product(j, D, W, u)):
            break
        for m in range(W.starts[j], W.starts[j + 1]):
            w[W.columns[m]] = W.values[m]
        for k in range(np.int64(D.starts[j]), np.int64(D.starts[j + 1])):
            i = np.int64(D.columns[k])
            if i > j:
                break
            across = w[i] if i != j else 0.0
            curvature = diagonal[i] * diagonal[j] + across**2
            change, violation = _step(k, D, terms, _row_dot(W, i, u), curvature)
            worst = max(worst, violation)
            u[i] += change * diagonal[j]
            u[j] += change * across
        _clear_product(j, D, W, u)
        for m in range(W.starts[j], W.starts[j + 1]):
            w[W.columns[m]] = 0.0
    return worst


@kernel
def _dense_entries(places: Array, D: Rows, terms: Terms, W: Array, rows: Array, U: Array) -> float:
    """As in QUIC, all of `U = D W` is kept."""
    worst = 0.0
    for k in places:
        i, j, curved = np.int64(D.columns[k]), np.int64(rows[k]), 0.0
        for m in range(len(W)):
            curved += W[i, m] * U[m, j]
        curvature = W[i, i] * W[j, j] + (W[i, j] ** 2 if i != j else 0.0)
        change, violation = _step(k, D, terms, curved, curvature)
        worst = max(worst, violation)
        if change != 0:
            for m in range(len(W)):
                U[i, m] += change * W[j, m]
            for m in range(len(W) if i != j else 0):
                U[j, m] += change * W[i, m]
    return worst


@kernel
def _sparse_entries(
    places: Array, D: Rows, terms: Terms, W: Rows, diagonal: Array, meter: Array, rows: Array
) -> float:
    w = np.zeros(len(diagonal))
    worst = 0.0
    for k in places:
        i, j, curved = np.int64(D.columns[k]), np.int64(rows[k]), 0.0
        for m in range(W.starts[j], W.starts[j + 1]):
            w[W.columns[m]] = W.values[m]
        work = W.starts[j + 1] - W.starts[j]
        for m in range(W.starts[i], W.starts[i + 1]):
            row = np.int64(W.columns[m])
            curved += W.values[m] * _row_dot(D, row, w)
            work += D.starts[row + 1] - D.starts[row]
        if must_stop(meter, SCATTERED * np.int64(work)):
            break
        curvature = diagonal[i] * diagonal[j] + (w[i] ** 2 if i != j else 0.0)
        worst = max(worst, _step(k, D, terms, curved, curvature)[1])
        for m in range(W.starts[j], W.starts[j + 1]):
            w[W.columns[m]] = 0.0
    return worst


@leaf
def _dense_sandwich(
    columns: Array, D: Rows, W: Array, panels: Panels, lower: Array, meter: Array
) -> None:
    for first in range(0, len(columns), _PANEL):
        if must_stop(meter, _PANEL * len(D.values)):
            return
        some = columns[first : first + _PANEL]
        _panel_product(some, D, W, panels)
        for t in range(len(some)):
            for k in range(D.starts[some[t]], D.starts[some[t] + 1]):
                if D.columns[k] <= some[t]:
                    lower[k] = _dot(W, np.int64(D.columns[k]), panels.U, t)


@kernel
def _sparse_sandwich(first: int, last: int, D: Rows, W: Rows, lower: Array, meter: Array) -> None:
    u = np.zeros(len(D.starts) - 1)
    for j in range(first, last):
        if must_stop(meter, _column_product(j, D, W, u)):
            return
        for k in range(D.starts[j], D.starts[j + 1]):
            if D.columns[k] <= j:
                lower[k] = _row_dot(W, np.int64(D.columns[k]), u)
        _clear_product(j, D, W, u)


@kernel
def _mirror_lower(pattern: Rows, values: Array) -> None:
    """Going up the rows, each entry left of the diagonal mirrors the last unfilled one."""
    ends = pattern.starts[1:].astype(np.int64)
    for j in range(len(ends) - 1, -1, -1):
        for k in range(pattern.starts[j], pattern.starts[j + 1]):
            if pattern.columns[k] < j:
                ends[pattern.columns[k]] -= 1
                values[ends[pattern.columns[k]]] = values[k]
