"""Sweeps of the column method with a dense W.

The columns are cut into lanes. In a round, each lane updates a panel of its columns one after
another while W stands still; then all the panels are written to W. The number of lanes depends
on the size alone, so the answer does not depend on the number of threads.
"""

import numpy as np
import scipy.sparse as sp

from squicx.protocol.columns import Regressions
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run, spans
from squicx_numba.column_update import prefetch_part, relax, update_column
from squicx_numba.compiler import kernel, leaf
from squicx_numba.meter import Meter, has_stopped
from squicx_numba.vectors import copy_into

_LANES_FROM = 800
_COLUMNS_PER_LANE = 768
_MOST_LANES = 8
_ROWS_AHEAD = 6


class DenseSweeps:
    def __init__(
        self,
        S: Array,
        penalty: PenaltyForm,
        W: Array,
        coefficients: sp.csr_array,
        cautious: bool,
        run: Run,
    ) -> None:
        size, dtype = len(S), S.dtype
        self._S, self._W, self._run = S, W, run
        self._penalty = _penalty_arrays(penalty, dtype)
        lanes = 2 ** int(np.log2(max(size // _COLUMNS_PER_LANE, 2)))
        lanes = 1 if cautious or size < _LANES_FROM else lanes
        self._lanes = spans(size, -(-size // min(lanes, _MOST_LANES)))
        self._panel = 64 if lanes > 1 else 32
        self._fresh = np.empty((len(self._lanes), self._panel, size), dtype)
        self._pivots = np.ones(size)
        self._counts = np.diff(coefficients.indptr).astype(np.int64)
        width = max(int(self._counts.max()), min(64, size))
        self._active = np.zeros((size, width), np.int32)
        self._beta = np.zeros((size, width), dtype)
        used = np.arange(width) < self._counts[:, None]
        self._active[used], self._beta[used] = coefficients.indices, coefficients.data

    def sweep(self, accuracy: float, relaxation: float) -> float:
        change, meters = 0.0, [Meter(self._run) for _ in self._lanes]
        for offset in range(0, self._lanes[0][1], self._panel):
            self._run.check()
            ends = np.array([stop for _, stop in self._lanes])
            firsts = np.minimum([start + offset for start, _ in self._lanes], ends)
            lasts = np.minimum(firsts + self._panel, ends)
            change = max(change, self._update_panels(firsts, lasts, accuracy, relaxation, meters))
            self._write(firsts, lasts)
        return change

    def _update_panels(
        self, firsts: Array, lasts: Array, accuracy: float, relaxation: float, meters: list[Meter]
    ) -> float:
        reached, changes = firsts.copy(), np.zeros(len(firsts))

        def update(lane: int) -> None:
            reached[lane], change = _update_panel(
                *(firsts[lane], reached[lane], lasts[lane], self._fresh[lane]),
                *(self._S, self._penalty, self._W),
                *(self._active, self._beta, self._counts, self._pivots),
                *(accuracy, relaxation, self._lanes[0][1], meters[lane].state),
            )
            meters[lane].raise_if_stopped()
            changes[lane] = max(changes[lane], change)

        while True:
            self._run.map(update, range(len(firsts)))
            if (reached == lasts).all():
                return float(changes.max())
            more = ((0, 0), (0, self._active.shape[1]))
            self._active, self._beta = np.pad(self._active, more), np.pad(self._beta, more)

    def _write(self, firsts: Array, lasts: Array) -> None:
        panels = (self._fresh, firsts, lasts)
        self._run.map(lambda rows: _write_panels(*rows, self._W, *panels), self._lanes)
        if len(firsts) > 1:
            columns = (self._active, self._beta, self._counts, self._pivots)
            _reconcile(self._W, *panels, self._S, self._penalty, *columns)

    def regressions(self) -> Regressions:
        indptr = np.append(0, np.cumsum(self._counts))
        arrays = np.empty(indptr[-1]), np.empty(indptr[-1], np.int32), indptr.astype(np.int32)
        _pack(self._beta, self._active, *arrays)
        return Regressions(sp.csr_array(arrays, shape=self._W.shape), self._pivots.copy())

    def covariance(self) -> Array:
        return self._W


def _penalty_arrays(penalty: PenaltyForm, dtype: np.dtype) -> tuple[Array, ...]:
    size = len(penalty.weights)
    stored = sp.csr_array((size, size)) if penalty.overrides is None else penalty.overrides
    # Correlations are at most 1, so the clipping changes nothing but keeps float32 in range.
    roots = np.clip(np.sqrt(penalty.level) * penalty.weights, 0, 1e18).astype(dtype)
    values = np.minimum(stored.data, 1e36).astype(dtype)
    return roots, stored.indptr.astype(np.int64), stored.indices.astype(np.int32), values


@leaf
def _pack(beta: Array, active: Array, values: Array, indices: Array, indptr: Array) -> None:
    for j in range(len(beta)):
        for a in range(indptr[j + 1] - indptr[j]):
            values[indptr[j] + a], indices[indptr[j] + a] = beta[j, a], active[j, a]


@leaf
def _fill_penalty(j: int, penalty: tuple[Array, ...], row: Array) -> None:
    roots, indptr, indices, values = penalty
    root = roots[j]
    for i in range(row.size):
        row[i] = root * roots[i]
    for e in range(indptr[j], indptr[j + 1]):
        row[indices[e]] = values[e]
    row[j] = np.inf


@kernel
def _update_panel(
    first: int,
    resume: int,
    last: int,
    fresh: Array,
    S: Array,
    penalty: tuple[Array, ...],
    W: Array,
    all_active: Array,
    all_beta: Array,
    counts: Array,
    pivots: Array,
    accuracy: float,
    relaxation: float,
    lane_length: int,
    meter: Array,
) -> tuple[int, float]:
    """Returns the column that it reached, short of `last` at a stop or if that one needs room."""
    size = len(W)
    active, candidates = np.empty(size, np.int32), np.empty(size, np.int32)
    beta, bound, scratch = np.empty(size, W.dtype), np.empty(size, W.dtype), np.empty(size, W.dtype)
    change = 0.0
    for j in range(resume, last):
        w = fresh[j - first]
        _fill_penalty(j, penalty, bound)
        copy_into(active, all_active[j], counts[j])
        copy_into(beta, all_beta[j], counts[j])
        count, pivot = update_column(
            j, S[j], bound, W, fresh, first, active, beta, counts[j], accuracy, w, candidates,
            scratch, meter,
        )  # fmt: skip
        if count > all_active.shape[1] or has_stopped(meter):
            return j, change
        old = scratch
        copy_into(old, W[j], size)
        for i in range(first, j):
            old[i] = fresh[i - first, j]
        if 0 < pivot <= 2:
            # Two tightly coupled columns that overshoot at the same time would oscillate.
            coupling = 0.0
            for a in range(count):
                is_in_a_panel = (active[a] - first) % lane_length < len(fresh)
                coupling += abs(beta[a]) * (is_in_a_panel and not first <= active[a] < last)
            damped = 1 + (relaxation - 1) * max(1 - 4 * coupling, 0.0)
            change = max(change, relax(w, old, S[j], bound, damped))
        else:
            count, pivot = 0, 0.0
            copy_into(w, old, size)
        for i in range(first, j):
            fresh[i - first, j] = w[i]
        copy_into(all_active[j], active, count)
        copy_into(all_beta[j], beta, count)
        counts[j], pivots[j] = count, pivot
    return last, change


@kernel
def _reconcile(
    W: Array,
    fresh: Array,
    firsts: Array,
    lasts: Array,
    S: Array,
    penalty: tuple[Array, ...],
    active: Array,
    beta: Array,
    counts: Array,
    pivots: Array,
) -> None:
    """Give each entry between two lanes the value it would have if they had run in turn.

    W has the earlier lane's value there.
    """
    roots, indptr, indices, overrides = penalty
    line, bound = np.empty(fresh.shape[1], W.dtype), np.empty(fresh.shape[1], W.dtype)
    for lane in range(1, firsts.size):
        for j in range(firsts[lane], lasts[lane]):
            own, support = fresh[lane, j - firsts[lane]], active[j, : counts[j]]
            for earlier in range(lane if pivots[j] else 0):
                first, width = firsts[earlier], lasts[earlier] - firsts[earlier]
                for c in range(width):
                    line[c], bound[c] = 0, roots[j] * roots[first + c]
                for e in range(indptr[j], indptr[j + 1]):
                    if 0 <= indices[e] - first < width:
                        bound[indices[e] - first] = overrides[e]
                for a in range(counts[j]):
                    _add_part(line, W, support[a], first, width, beta[j, a])
                for c in range(width):
                    line[c] = min(
                        max(line[c], S[j, first + c] - bound[c]), S[j, first + c] + bound[c]
                    )
                for i in support:  # These stay on their bounds.
                    if 0 <= i - first < width:
                        line[i - first] = own[i]
                for c in range(width):
                    W[j, first + c] = W[first + c, j] = line[c]


@leaf
def _add_part(line: Array, W: Array, row: int, first: int, width: int, weight: float) -> None:
    part = W[row, first:]
    for c in range(width):
        line[c] += weight * part[c]


@leaf
def _write_panels(
    top: int, bottom: int, W: Array, fresh: Array, firsts: Array, lasts: Array
) -> None:
    """Write the panels' rows and columns, within these rows of W. The earliest lane goes last."""
    for lane in range(firsts.size - 1, -1, -1):
        first, last, rows = firsts[lane], lasts[lane], fresh[lane]
        for j in range(max(first, top), min(last, bottom)):
            copy_into(W[j], rows[j - first], len(W))
        for i in range(np.uint64(top), np.uint64(bottom)):
            prefetch_part(W, min(np.int64(i) + _ROWS_AHEAD, bottom - 1), first, last)
            for c in range(np.uint64(last - first)):
                W[i, np.uint64(first) + c] = rows[c, i]
