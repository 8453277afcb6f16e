"""Sweeps on a dense W that stays on the device. A sweep reads back a few numbers for each panel."""

import os
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from squicx.protocol.columns import Regressions
from squicx.protocol.resident import Snapshot
from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run, spans
from squicx_jax import panels
from squicx_jax.device import Scope, is_accelerated
from squicx_jax.memory import require_memory
from squicx_jax.panels import Orders, Panel, Problem, Report
from squicx_jax.shapes import bucket, fine_bucket, padded, row_places, steps_per_call
from squicx_jax.working_sets import WorkingSets, coefficient_matrix

E = lambda k, d: type(d)(os.environ.get(k, d))
# A panel is the columns of one call to the device. They share the width of their working sets.
_SMALLEST_PANEL, _BATCHES_PER_PANEL = 64, E("BPP", 4)
_NARROWEST = 64
# A batch is at most this share of the columns, since its members do not see each other move.
_BATCH_SHARE = 1 / E("SH", 32)
# The columns of a batch, and the entries of their lassos' matrices. A CPU keeps those in cache.
_ON_CPU, _ON_ACCELERATOR = (E("B", 32), 2 ** E("GE", 18)), (256, 2**24)
# A violation of up to this many times the lasso's accuracy can wait for the next sweep.
_PATIENCE = E("PAT", 8.0)
# Gathering a lasso's matrix and its gradient steps cost about this many passes over it.
_PASSES_PER_SOLVE = 30
_CALLS_IN_FLIGHT = 2
_HOST_ROWS = 64
REGROUP, SPREAD = -1, 0.1
# Correlations are at most 1, so a penalty above its square is as good as infinite.
_LARGEST = 1e18


class Layout:
    """The variables' order on the device, which ends in padding, and each one's place in it."""

    def __init__(self, degrees: Array, spread: float = 1.0) -> None:
        """Columns of like degree go together, so that hubs widen few panels, and else shuffled.

        Neighbours tend to be numbered in a row, and they would hold each other back in one batch.
        """
        self.size, self.side = len(degrees), fine_bucket(len(degrees), 2 * _SMALLEST_PANEL)
        shuffle = np.random.default_rng(0).random(self.size)
        order = np.argsort(spread * shuffle - np.log2(degrees + 4))
        self.order = np.concatenate([order, np.arange(self.size, self.side)], dtype=np.int32)
        self.places = np.argsort(order).astype(np.int32)

    def arranged(self, matrix: Array, dtype: Any, run: Run, is_S: bool = False) -> Array:
        """S is NaN on its diagonal and padding."""
        result = padded(matrix[:0], (self.side, self.side), dtype=dtype)
        _permute(matrix, self.order[: self.size], result, run)
        if is_S:
            result[self.size :], result[:, self.size :] = np.nan, np.nan
            np.fill_diagonal(result, np.nan)
        return result

    def scattered(self, roots: Array, matrix: sp.csr_array, dtype: Any) -> jax.Array:
        """The outer product of `roots` on the device, with the entries of `matrix` over it."""
        shape, places = (bucket(matrix.nnz, 2**12, 4),), self.places
        rows = padded(places[row_indices(matrix)], shape, self.side)
        cols, values = places[matrix.indices], matrix.data.clip(None, _LARGEST**2)
        parts = roots.astype(dtype), rows, padded(cols, shape), padded(values, shape, dtype=dtype)
        return panels.scattered(*parts)

    def penalty(self, penalty: PenaltyForm, dtype: Any) -> jax.Array:
        """As a `Problem` takes it."""
        roots = (np.sqrt(penalty.level) * penalty.weights).clip(0, _LARGEST)
        roots = padded(roots, (self.side,), 1, dtype)[self.order]
        own = penalty.overrides
        return jax.device_put(roots) if own is None else self.scattered(roots, own, dtype)


class DenseSweeps:
    """`problem` and `W` are on the device, in the layout's order. Make it within the scope."""

    def __init__(
        self,
        layout: Layout,
        problem: Problem,
        W: jax.Array,
        coefficients: sp.csr_array,
        cautious: bool,
        run: Run,
        scope: Scope,
    ) -> None:
        self.layout, self.problem, self.W = layout, problem, W
        self.host_dtype, self._run, self._scope, self._doublings = W.dtype, run, scope, 0
        most, self._gram_entries = _ON_ACCELERATOR if is_accelerated() else _ON_CPU
        batch = min(most, bucket(int(_BATCH_SHARE * layout.side), 4))
        self._batch = 1 if cautious else batch
        self._height = max(_SMALLEST_PANEL, _BATCHES_PER_PANEL * batch)
        starts, self._sweeps = range(0, layout.size, self._height), 0
        self._panels = jax.device_put([self._first_panel(coefficients, start) for start in starts])
        self._snapshot = Snapshot.of(Regressions(coefficients, np.ones(layout.size)))

    @classmethod
    def of(
        cls,
        S: Array,
        penalty: PenaltyForm,
        W: Array,
        coefficients: sp.csr_array,
        cautious: bool,
        run: Run,
        scope: Scope,
        dtype: Any,
    ) -> "DenseSweeps":
        layout = Layout(_degrees(S, penalty))
        require_memory(run, dense_bytes(layout.size, penalty, dtype), "A dense inverse")
        parts = layout.arranged(S, dtype, run, is_S=True), layout.penalty(penalty, dtype), np.int32(len(S))
        problem, first = jax.device_put((Problem(*parts), layout.arranged(W, dtype, run)))  # type: ignore[arg-type]
        sweeps = cls(layout, problem, first, coefficients, cautious, run, scope)
        sweeps.host_dtype = W.dtype
        return sweeps

    def _first_panel(self, coefficients: sp.csr_array, start: int) -> Any:
        layout, height = self.layout, self._height
        columns = layout.order[start : min(start + height, layout.size)]
        most = np.max(coefficients.indptr[columns + 1] - coefficients.indptr[columns])
        width = min(bucket(most, _NARROWEST), layout.side)
        places, exists = row_places(coefficients.indptr, columns, width)
        members = np.full((height, width), -1, np.int32)
        beta = np.zeros((height, width), self.W.dtype)
        members[: len(columns)][exists] = layout.places[coefficients.indices[places[exists]]]
        beta[: len(columns)][exists] = coefficients.data[places[exists]]
        sets = WorkingSets(members, beta)  # type: ignore[arg-type]
        return Panel(sets, np.ones(height, beta.dtype), np.zeros(height, bool))  # type: ignore[arg-type]

    def sweep(self, accuracy: float, relaxation: float) -> float:
        """A column that needs more room or time than it was given waits for a further pass."""
        accuracy = max(accuracy, 8 * float(np.finfo(self.W.dtype).eps))
        patience = accuracy * (1 if self._batch == 1 else _PATIENCE)
        orders = Orders(0, True, 0, accuracy, patience, relaxation)
        changes, latest, due = [], dict[int, Report](), list(range(len(self._panels)))
        with self._scope():
            if self._sweeps == REGROUP and self.regroups:
                self._regroup()
            self._sweeps += 1
            while due:
                reports = dict(zip(due, self._pass(due, orders), strict=True))
                changes += [report.change for report in reports.values()]
                latest, orders = latest | reports, orders._replace(is_new_sweep=False)
                due = [index for index, report in reports.items() if report.due]
                stuck = [self._make_room(index, reports[index]) for index in due]
                self._doublings += any(stuck)
        entries, failed = np.sum([(each.entries, each.failed) for each in latest.values()], axis=0)
        fetch = partial(_regressions, tuple(self._panels), self.layout, self._scope)
        self._snapshot = Snapshot(int(entries), bool(failed), cache(fetch))
        return float(np.max(changes))

    regroups = True

    def _regroup(self) -> None:
        """Sort the columns by the degrees that they turn out to have.

        Their working sets start empty, and fill again from the entries of W that are on a bound.
        """
        old, height = self.layout, self._height
        degrees = np.concatenate(jax.device_get([panels.degrees(each) for each in self._panels]))
        self.layout = new = Layout(degrees[old.places], spread=SPREAD)
        order = jax.device_put(np.append(old.places, new.order[old.size :])[new.order])
        self.W = panels.reordered(self.W, order)
        S, penalty = (panels.reordered(part, order) for part in self.problem[:2])
        self.problem = Problem(S, penalty, self.problem.size)
        most = np.maximum.reduceat(degrees[old.places][new.order[: new.size]], range(0, new.size, height))
        widths = (min(bucket(count + 4, _NARROWEST), new.side) for count in most)
        self._panels = [panels.empty_panel(height, width, self.W.dtype) for width in widths]

    def _pass(self, due: list[int], orders: Orders) -> list[Report]:
        reports: list[jax.Array] = []
        for index in due:
            if len(reports) >= _CALLS_IN_FLIGHT:  # The host may not run far ahead of its checks.
                reports[-_CALLS_IN_FLIGHT].block_until_ready()
            self._run.check()
            width = self._panels[index].sets.beta.shape[1]
            batch = min(self._batch, max(self._gram_entries // bucket(width, 1) ** 2, 1))
            steps = steps_per_call(batch * width**2 * (width / 3 + _PASSES_PER_SOLVE))
            own = orders._replace(first=index * self._height, allowance=steps << self._doublings)
            self.W, self._panels[index], report = panels.update_panel(
                self.W, self.problem, self._panels[index], np.array(own, float), batch
            )
            reports.append(report)
        return [Report(*report.tolist()) for report in jax.device_get(reports)]

    def _make_room(self, index: int, report: Report) -> bool:
        """Widen the panel if that is what it lacks. Returns whether it lacks time instead."""
        panel = self._panels[index]
        if not report.crowded or (width := panel.sets.beta.shape[1]) == self.layout.side:
            return not report.updated
        self._panels[index] = panels.widened(panel, min(2 * width, self.layout.side))
        return False

    def restate(self, problem: Problem) -> None:
        """Go on with more of S, or in a wider type."""
        self.problem = problem
        if (dtype := problem.S.dtype) != self.W.dtype:
            self.W, self._panels = jax.tree.map(
                lambda part: part.astype(dtype) if part.dtype.kind == "f" else part,
                (self.W, self._panels),
            )

    def snapshot(self) -> Snapshot:
        return self._snapshot

    def regressions(self) -> Regressions:
        return self._snapshot.fetch()

    def covariance(self) -> Array:
        W = np.empty((self.layout.size,) * 2, self.host_dtype)
        with self._scope():
            _permute(jax.device_get(self.W), self.layout.places, W, self._run)
        return W


def dense_bytes(size: int, penalty: PenaltyForm, dtype: Any) -> float:
    """S, W and, unless it is an outer product, the penalty."""
    matrices = 2 if penalty.overrides is None else 3
    return matrices * fine_bucket(size, 2 * _SMALLEST_PANEL) ** 2 * np.dtype(dtype).itemsize


def _regressions(resident: tuple[Panel, ...], layout: Layout, scope: Scope) -> Regressions:
    with scope():
        fetched = jax.device_get(resident)
    height = len(fetched[0].pivots)
    parts = [
        (layout.order[k * height :], layout.order[panel.sets.members], panel.sets.beta)
        for k, panel in enumerate(fetched)
    ]
    pivots = np.concatenate([panel.pivots for panel in fetched], dtype=float)
    return Regressions(coefficient_matrix(parts, layout.size), pivots[layout.places])


def _permute(matrix: Array, order: Array, result: Array, run: Run) -> None:
    def fill(span: tuple[int, int]) -> None:
        rows = slice(*span)
        result[rows, : len(order)] = matrix[order[rows]].take(order, axis=1)

    run.map(fill, spans(len(order), _HOST_ROWS))


def _degrees(S: Array, penalty: PenaltyForm) -> Array:
    """A guess at how many neighbours each variable has, up to a common factor."""
    bound = penalty.level * float(np.median(penalty.weights)) ** 2
    parts = (np.abs(S[slice(*span)]) > bound for span in spans(len(S), _HOST_ROWS))
    return np.concatenate([np.count_nonzero(part, axis=1) for part in parts])
