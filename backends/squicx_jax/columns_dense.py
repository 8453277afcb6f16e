"""Sweeps on a dense W that stays on the device. A sweep reads back a few numbers for each panel."""

import math
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from squicx.protocol.columns import Regressions
from squicx.protocol.resident import Snapshot
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run, spans
from squicx_jax import panels, regrouping
from squicx_jax.device import Scope, is_accelerated
from squicx_jax.layout import Layout, dense_bytes
from squicx_jax.memory import fits, require_memory
from squicx_jax.panels import Orders, Panel, Problem, Report
from squicx_jax.shapes import bucket, padded, row_places, steps_per_call
from squicx_jax.working_sets import WorkingSets, coefficient_matrix

# A panel is the columns of one call to the device. They share the width of their working sets.
_SMALLEST_PANEL, _BATCHES_PER_PANEL = 64, 4
_NARROWEST = 64
# A batch is at most this share of the columns, since its members do not see each other move.
_BATCH_SHARE = 1 / 32
# The columns of a batch, and the entries of their lassos' matrices. A CPU keeps those in cache.
_ON_CPU, _ON_ACCELERATOR = (32, 2**18), (256, 2**24)
# In a batch, a lasso's error and the violations that may wait for the next sweep are so many times
# the accuracy asked for. With violations of 32 times, `sp500` took three times the sweeps.
_LOOSER, _PATIENCE = 2.0, 8.0
# A batch converges more slowly than its columns would in turn, so it overshoots further.
_FURTHER, _FARTHEST = 1.3, 1.85
# After so many sweeps the degrees hardly change, and the columns are sorted by them.
_SWEEPS_TO_REGROUP, _FINE_BLUR, _FEW_PANELS = 2, 0.15, 4
# Gathering a lasso's matrix and its gradient steps cost about this many passes over it.
_PASSES_PER_SOLVE = 30
_CALLS_IN_FLIGHT = 2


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
        starts, self._is_hard = range(0, layout.size, self._height), cautious
        self._regroup_in = math.inf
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
        layout = Layout.guessed(S, penalty)
        require_memory(run, dense_bytes(layout.size, penalty, dtype), "A dense inverse")
        parts = layout.covariance(S, dtype, run), layout.penalty(penalty, dtype), np.int32(len(S))
        problem, first = jax.device_put((Problem(*parts), layout.arranged(W, dtype, run)))  # type: ignore[arg-type]
        sweeps = cls(layout, problem, first, coefficients, cautious, run, scope)
        sweeps.host_dtype = W.dtype
        sweeps._regroup_in = math.inf if cautious else _SWEEPS_TO_REGROUP
        return sweeps

    @property
    def resolution(self) -> float:
        """The smallest change that means anything. A lasso's gradient has each term's rounding."""
        return 64 * float(np.finfo(self.W.dtype).eps)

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
        accuracy = max(accuracy, self.resolution / 8)
        # Sweeps that need no over-relaxation gain as much as their lassos' accuracy allows.
        looser = _LOOSER if relaxation > 1 and not self._is_hard else 1.0
        patience = 2.0 if self._is_hard else _PATIENCE
        further = max(relaxation, min(1 + _FURTHER * (relaxation - 1), _FARTHEST))
        orders = Orders(0, True, 0, looser * accuracy, patience * accuracy, further)
        changes, latest, due = [], dict[int, Report](), list(range(len(self._panels)))
        with self._scope():
            if self._regroup_in == 0 and len(due) > _FEW_PANELS and fits(self.W.nbytes, self._run):
                self._regroup()
            self._regroup_in -= 1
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

    def _regroup(self) -> None:
        old, height = self.layout, self._height
        widest = max(panel.sets.beta.shape[1] for panel in self._panels)
        alike = [panels.widened(panel, widest) for panel in self._panels]
        sets, counts = regrouping.joined(alike, old.side)
        degrees = jax.device_get(counts)[old.places]
        self.layout = new = Layout(degrees, _FINE_BLUR)
        origins = np.append(old.places, old.order[old.size :])[new.order]
        order, places = jax.device_put((origins, np.argsort(origins).astype(np.int32)))
        self.W = regrouping.reordered(self.W, order)
        for name in ("S", "penalty"):  # One at a time, so that only one is held twice.
            moved = regrouping.reordered(getattr(self.problem, name), order)
            self.problem = self.problem._replace(**{name: moved})
        self._panels = []
        for first, last in spans(new.size, height):
            width = min(bucket(degrees[new.order[first:last]].max(), _NARROWEST), widest)
            columns = padded(origins[first:last], (height,), old.side)
            self._panels.append(regrouping.taken(sets, columns, places, width))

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
                self.W,
                self.problem,
                self._panels[index],
                np.array(own, float),
                batch,
                self._is_hard,
            )
            reports.append(report)
        return [Report(*report.tolist()) for report in jax.device_get(reports)]

    def _make_room(self, index: int, report: Report) -> bool:
        """Give the panel the linear solves or the room that it lacks. True if it lacks time."""
        panel = self._panels[index]
        if report.spent >= panels.TOO_HARD and not self._is_hard:
            self._is_hard = True
            return False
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
        with self._scope():
            return self.layout.restored(jax.device_get(self.W), self.host_dtype, self._run)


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
