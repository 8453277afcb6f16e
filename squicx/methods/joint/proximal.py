"""Proximal gradient steps on a working set of pairs, with spectral step lengths.

The method is SpaRSA (Wright, Nowak and Figueiredo 2009), with the step rule of Frassoldati, Zanni
and Zanghirati (2008). It needs W only where T may be nonzero, so it can stay sparse throughout.
"""

import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from squicx import arguments
from squicx.methods.convergence import Goal, Iteration
from squicx.methods.joint import existence
from squicx.methods.joint.block import (
    Block,
    Solution,
    Verdict,
    distinct,
    joined,
    keys_of,
    pairs_of,
    taken,
    values_at,
)
from squicx.methods.joint.certificate import certify, residual
from squicx.methods.joint.inverses import Inverses, LocalInverses, dense_inverses, factor_inverses
from squicx.methods.joint.routes import is_small, route_for
from squicx.protocol.joint import Stacked
from squicx.protocol.types import Array
from squicx.runtime.memory import format_size
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

_DEFAULT_MAX_STEPS = 50_000
# A step must improve on the worst of so many objectives before it.
_MEMORY = 12
_SHORT_STEPS_KEPT, _ALIGNED = 5, 0.7
# Pairs outside the working set are first looked at once the residual inside is this small.
_FIRST_LOOK = 1e-2
_MOST_BACKTRACKS, _PATIENCE = 60, 1500
# A precision this far over the inverse of its variance is on its way to infinity.
_DIVERGED = 1e10
# The share of `tol` by which a local inverse may be wrong.
_LOCAL_ERROR = 0.3


@dataclass(frozen=True)
class JointProximal:
    """Moves all pairs at once. Each step takes one inverse for each group.

    Attributes:
        storage: How W is found: "dense" inverses, a sparse "factor", "local" solves that suit
            weak edges on a graph whose factor would fill in, or "auto" for the cheapest.
    """

    name: ClassVar[str] = "proximal"
    needs: ClassVar[tuple[type, ...]] = ()
    storage: str = "auto"

    def __post_init__(self) -> None:
        arguments.choice("storage", self.storage, ("auto", "dense", "factor", "local"))

    def solve(
        self, block: Block, start: Stacked, goal: Goal, history: list[Iteration] | None = None
    ) -> Solution:
        existence.check_pool(block)
        descent = _Descent(block, start, goal, self.storage, [] if history is None else history)
        try:
            return descent.converge()
        except Stopped as stop:
            verdict = Verdict(math.inf)
            with suppress(Stopped):
                verdict = descent.certify()
            return descent.solution(verdict, stop.status, stop.detail)


class _Point(NamedTuple):
    values: Array
    slopes: Array
    smooth: float
    objective: float


class _Descent:
    """`S` lists the working set: the diagonal, and then pairs."""

    def __init__(
        self, block: Block, start: Stacked, goal: Goal, storage: str, history: list[Iteration]
    ) -> None:
        self.block, self.goal, self.storage, self.history = block, goal, storage, history
        self.length, size = 1.0, block.size
        both = joined([taken(block.known, block.is_linked), taken(start, slice(size, None))])
        pairs = block.entries(*pairs_of(distinct(keys_of(both.rows, both.cols, size)), size))
        self._work_on(block.with_diagonal(pairs, block.variances))
        point = self._evaluate(values_at(start, self.S.rows, self.S.cols, size))
        point = point or self._evaluate(values_at(block.empty_graph(), *self.S[:2], size))
        assert point is not None
        self.point = point

    def _work_on(self, S: Stacked) -> None:
        block, size = self.block, self.block.size
        self.route = route = route_for(block, S.rows[size:], S.cols[size:], self.storage)
        if not block.run.fits(needed := route.memory(block)):
            raise Stopped(
                "max_memory",
                f"A component of {size:,} variables needs {format_size(needed)} of the "
                f"{format_size(block.run.memory)} allowed. Use a larger alpha.",
            )
        self.invert: Inverses
        if route.plan is not None:
            self.invert = factor_inverses(block, S.rows, S.cols, route.plan)
        elif route.storage == "local":
            self.invert = LocalInverses(block, S.rows, S.cols, _LOCAL_ERROR * self.goal.tol)
        else:
            self.invert = dense_inverses(block, S.rows, S.cols)
        self.S, self.bounds = S, block.bounds(S.rows, S.cols)
        self.copies = np.where(S.rows == S.cols, 1.0, 2.0)
        self.units = block.kkt_units(S.rows, S.cols)
        # The Hessian's diagonal where there are no edges.
        self.metric = self.units**2 / block.weights[:, None]

    def _evaluate(self, values: Array, before: _Point | None = None) -> _Point | None:
        with self.block.run.phase("inversion"):
            if (found := self.invert(values)) is None:
                return None
        weights, (logdets, W) = self.block.weights, found
        slopes = weights[:, None] * (W - self.S.values)
        traces = (self.S.values * values) @ self.copies
        smooth = weights @ (traces - np.nan_to_num(logdets))
        if np.isnan(logdets).any() and before is not None:  # The trapezoidal rule stands in.
            smooth = before.smooth - self._dot(slopes + before.slopes, values - before.values) / 2
        penalty = self.block.coupling.penalty(values, *self.bounds) @ self.copies
        if weights @ traces + penalty <= 0:  # Multiples of these matrices would fall without end.
            raise existence.no_minimum(self.block)
        return _Point(values, slopes, float(smooth), float(smooth + penalty))

    def converge(self) -> Solution:
        block, tol, accuracy = self.block, self.goal.tol, max(_FIRST_LOOK, self.goal.tol)
        while True:
            is_reached = self._descend(accuracy)
            verdict = self.certify()
            if (
                verdict.violators is not None
                and len(verdict.violators.rows)
                and verdict.kkt > min(tol, accuracy)
            ):
                self._widen(verdict.violators)
                accuracy = min(accuracy, max(verdict.kkt / 30, tol))
            elif verdict.kkt <= tol and self._has_minimum():
                return self.solution(verdict, Status.CONVERGED)
            elif verdict.kkt <= tol and (accuracy < 1e-7 or not is_reached):
                raise existence.no_minimum(block)
            elif not is_reached:
                return self.solution(verdict, Status.STALLED)
            else:
                accuracy = tol if accuracy > tol else accuracy / 30

    def _has_minimum(self) -> bool:
        """A small residual alone may belong to matrices that grow without end."""
        block = self.block
        if existence.is_guaranteed(block):
            return True
        if self.route.storage != "dense" and not is_small(block):
            # W's eigenvalues exceed the inverse of T's row sums, and so stay positive under a
            # correction whose row sums are smaller.
            ones = np.ones(self.units.shape)
            z = self.point.slopes
            gaps = np.abs(block.coupling.minimise(ones, z, *self.bounds)) / block.weights[:, None]
            return bool(
                (self._row_sums(gaps) * self._row_sums(np.abs(self.point.values)) < 1).all()
            )
        return existence.is_shown_by(block, self.S._replace(values=self.point.values))

    def _row_sums(self, values: Array) -> Array:
        """The largest of each group."""
        ends, halves = np.append(self.S.rows, self.S.cols), np.tile(values * self.copies / 2, 2)
        return np.array([np.bincount(ends, own).max() for own in halves])

    def _widen(self, violators: Stacked) -> None:
        values = np.append(self.point.values, np.zeros(violators.values.shape), axis=1)
        self._work_on(joined([self.S, violators]))
        self.point = self.point._replace(values=values)
        self.point = self._evaluate(values) or self.point

    def _descend(self, accuracy: float) -> bool:
        """Until the working set's residual is at most `accuracy`. False if it stalls before."""
        run, most = self.block.run, self.goal.max_iter
        recent = deque([self.point.objective], _MEMORY)
        short, best, waited = deque[float](maxlen=_SHORT_STEPS_KEPT), math.inf, 0
        while waited < _PATIENCE:
            if len(self.history) >= (_DEFAULT_MAX_STEPS if most is None else most):
                raise Stopped("max_iter")
            run.check()
            before = self.point
            if not self._step(max(recent)):
                return self._residual() <= accuracy
            recent.append(self.point.objective)
            move, turn = self.point.values - before.values, before.slopes - self.point.slopes
            # A subgradient at the new point, so its size bounds the residual from above.
            bound = float((np.abs(self.metric * move / self.length - turn) / self.units).max())
            entries = np.count_nonzero(self.point.values, axis=0) @ self.copies / len(move)
            self.history.append(Iteration(bound, step=self.length, nnz_precision=entries))
            run.report("descent", self.goal.progress(bound), bound)
            if bound <= accuracy:
                return True
            size = self.block.size
            if (self.point.values[:, :size] * self.block.variances).max() > _DIVERGED:
                raise existence.no_minimum(self.block)
            best, waited = (bound, 0) if bound < 0.9 * best else (best, waited + 1)
            self._choose_length(move, turn, short)
        return False

    def _step(self, ceiling: float) -> bool:
        point = self.point
        for _ in range(_MOST_BACKTRACKS):
            with self.block.run.phase("descent"):
                h = self.metric / self.length
                values = self.block.coupling.minimise(
                    h, h * point.values + point.slopes, *self.bounds
                )
            if not (gain := self._dot(h * (values - point.values), values - point.values)):
                return False
            trial = self._evaluate(values, point)
            if trial is not None and (
                trial.objective <= ceiling - 1e-4 * gain
                # By convexity, this shows a descent where rounding hides it in the objective.
                or self._dot(point.slopes - trial.slopes, values - point.values) < 0.99 * gain
            ):
                self.point = trial
                return True
            self.length /= 3
        return False

    def _choose_length(self, move: Array, turn: Array, short: deque[float]) -> None:
        if (curvature := self._dot(move, turn)) > 0:
            turn = turn * (move != 0)
            long = self._dot(self.metric * move, move) / curvature
            short.append(curvature / self._dot(turn / self.metric, turn))
            self.length = long if short[-1] > _ALIGNED * long else min(short)

    def _dot(self, left: Array, right: Array) -> float:
        return float(np.einsum("kn,kn->n", left, right) @ self.copies)

    def _residual(self) -> float:
        return residual(self.block, self.S._replace(values=self.point.values), self.point.slopes)

    def certify(self) -> Verdict:
        T = self.S._replace(values=self.point.values)
        return certify(self.block, T, self.goal.tol, self.route)

    def solution(self, verdict: Verdict, status: Status, detail: str = "") -> Solution:
        if self.history:
            self.history[-1] = self.history[-1]._replace(kkt=verdict.kkt)
        ran = f"{JointProximal.name} ({self.route.storage})"
        T = self.S._replace(values=self.point.values)
        return Solution(T, verdict, status, ran, self.history, detail)
