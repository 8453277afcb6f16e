"""Sweeps of the joint column method.

The columns are cut into lanes. In a round, each lane updates a panel of its columns while W stands
still; then all the panels are written to W. The number of lanes depends on the size alone, so the
answer does not depend on the number of threads.
"""

import math

import numpy as np
import scipy.sparse as sp

from squicx.protocol.joint import NORM, JointProblem, Stacked
from squicx.protocol.types import Array
from squicx.runtime.run import Run, spans
from squicx_numba.column_update import prefetch_part
from squicx_numba.compiler import leaf
from squicx_numba.joint.update import update_panel
from squicx_numba.meter import Meter

_LANES_FROM, _COLUMNS_PER_LANE, _MOST_LANES = 300, 400, 8
# Wide panels make the writes of columns cheaper, but lanes then see each other later.
_COLUMNS_PER_PANEL_ROW, _NARROWEST, _WIDEST = 40, 16, 64
_FIRST_WIDTH, _ROWS_AHEAD = 64, 6
# Stands for an infinite penalty, and can still be multiplied.
_HUGE = 1e150


class JointSweeps:
    def __init__(
        self, problem: JointProblem, W: Array, start: Stacked, cautious: bool, run: Run
    ) -> None:
        self._problem, self._W, self._run = problem, W, run
        groups, size, form = len(W), W.shape[1], problem.alpha
        self._spreads = np.ascontiguousarray(problem.S.diagonal(axis1=1, axis2=2) ** -0.5)
        stored = sp.csr_array((size, size)) if form.overrides is None else form.overrides
        roots = np.minimum(np.sqrt(form.level) * form.weights, _HUGE)
        places = stored.indptr.astype(np.int64), stored.indices.astype(np.int32)
        self._penalty = form.weights, roots, *places, np.minimum(stored.data, _HUGE**2)
        lanes = min(2 ** int(np.log2(max(size // _COLUMNS_PER_LANE, 2))), _MOST_LANES)
        self._lane_count = 1 if cautious or size < _LANES_FROM else lanes
        self._panel = min(max(size // _COLUMNS_PER_PANEL_ROW // 16 * 16, _NARROWEST), _WIDEST)
        self._fresh = np.empty((self._lane_count, self._panel, groups, size), W.dtype)
        self._state = _lists(start, size)
        self._quiet = problem.beta / math.sqrt(groups) if problem.coupling == NORM else 0.0

    def sweep(self, accuracy: float, relaxation: float, leading: int | None = None) -> float:
        panels = np.array(spans(leading or self._W.shape[1], self._panel))
        lanes = np.array_split(panels, 1 if leading else self._lane_count)
        change, meters = 0.0, [Meter(self._run) for _ in lanes]
        for turn in range(len(lanes[0])):
            self._run.check()
            own = np.array([lane[turn] for lane in lanes if turn < len(lane)])
            change = max(change, self._update(own, accuracy, relaxation, meters))
            if change == np.inf:
                break
            self._write(own)
        return change

    def _update(
        self, panels: Array, accuracy: float, relaxation: float, meters: list[Meter]
    ) -> float:
        reached, changes, problem = panels[:, 0].copy(), np.zeros(len(panels)), self._problem

        def update(lane: int) -> None:
            reached[lane], change = update_panel(
                *(panels[lane, 0], reached[lane], panels[lane, 1], self._fresh[lane]),
                *(problem.S, self._W, self._spreads, problem.weights, self._penalty),
                *(problem.beta, self._quiet, problem.coupling, problem.couples_diagonal),
                *(self._state, accuracy, relaxation, meters[lane].state),
            )
            meters[lane].raise_if_stopped()
            changes[lane] = max(changes[lane], change)

        while True:
            self._run.map(update, range(len(panels)))
            if (reached == panels[:, 1]).all():
                return float(changes.max())
            active, values, *rest = self._state
            more = (0, 0), (0, active.shape[1])
            self._state = np.pad(active, more), np.pad(values, ((0, 0), *more)), *rest

    def _write(self, panels: Array) -> None:
        stripes = spans(self._W.shape[1], -(-self._W.shape[1] // self._lane_count))
        self._run.map(lambda rows: _write_panels(*rows, self._W, self._fresh, panels), stripes)
        if len(panels) > 1:
            problem = self._problem
            terms = problem.S, problem.weights, self._penalty, self._quiet
            _reconcile(self._W, self._fresh, panels, *terms, self._state)

    def columns(self) -> Stacked:
        active, values, counts, diagonals = self._state
        rows, places = np.nonzero(np.arange(active.shape[1]) < counts[:, None])
        own = np.arange(len(counts))
        both = np.concatenate([diagonals, values[:, rows, places]], axis=1)
        return Stacked(np.append(own, rows), np.append(own, active[rows, places]), both)


def _lists(start: Stacked, size: int) -> tuple[Array, ...]:
    """Each column's active rows, their values, their count, and its diagonal."""
    is_pair, groups = start.rows != start.cols, len(start.values)
    diagonals = np.empty((groups, size))
    diagonals[:, start.rows[~is_pair]] = start.values[:, ~is_pair]
    pairs = np.flatnonzero(is_pair)
    rows = np.append(start.rows[pairs], start.cols[pairs])
    cols, order = np.append(start.cols[pairs], start.rows[pairs]), np.argsort(rows, kind="stable")
    counts = np.bincount(rows, minlength=size)
    width = max(int(counts.max()), min(_FIRST_WIDTH, size))
    active, values = np.zeros((size, width), np.int32), np.zeros((groups, size, width))
    is_used = np.arange(width) < counts[:, None]
    active[is_used], values[:, is_used] = cols[order], start.values[:, np.tile(pairs, 2)[order]]
    return active, values, counts, diagonals


@leaf
def _write_panels(top: int, bottom: int, W: Array, fresh: Array, panels: Array) -> None:
    """The panels' rows and columns, within these rows of W. The first lane goes last."""
    for lane in range(len(panels) - 1, -1, -1):
        first, last = panels[lane, 0], panels[lane, 1]
        for k in range(len(W)):
            for j in range(max(first, top), min(last, bottom)):
                for i in range(W.shape[1]):
                    W[k, j, i] = fresh[lane, j - first, k, i]
            own = W[k]
            for i in range(np.uint64(top), np.uint64(bottom)):
                prefetch_part(own, min(np.int64(i) + _ROWS_AHEAD, bottom - 1), first, last)
                for c in range(np.uint64(last - first)):
                    own[i, np.uint64(first) + c] = fresh[lane, c, k, i]


@leaf
def _reconcile(
    W: Array,
    fresh: Array,
    panels: Array,
    S: Array,
    weights: Array,
    penalty: tuple[Array, ...],
    quiet: float,
    state: tuple[Array, ...],
) -> None:
    """Give each entry between two lanes the value it would have if they had run in turn.

    W has the earlier lane's value there, and keeps it where the other would break its bounds.
    """
    (units, roots, indptr, _, _), (active, values, counts, diagonals) = penalty, state
    for lane in range(1, len(panels)):
        for j in range(panels[lane, 0], panels[lane, 1]):
            own = fresh[lane, j - panels[lane, 0]]
            for earlier in range(lane if indptr[j] == indptr[j + 1] else 0):
                for i in range(panels[earlier, 0], panels[earlier, 1]):
                    is_active, is_quiet = False, True
                    for a in range(counts[j]):
                        is_active |= active[j, a] == i
                    bound = roots[j] * roots[i] + quiet * units[j] * units[i]
                    for k in range(0 if is_active else len(W)):
                        total = 0.0
                        for a in range(counts[j]):
                            total -= values[k, j, a] * W[k, i, np.uint32(active[j, a])]
                        own[k, i] = total / diagonals[k, j]
                        is_quiet &= weights[k] * abs(own[k, i] - S[k, j, i]) <= bound
                    for k in range(len(W) if is_quiet else 0):
                        W[k, j, i] = W[k, i, j] = own[k, i]
