"""Orthant-wise quasi-Newton steps on a working set (Andrew and Gao 2007).

The factor gives the objective, and selected inversion the gradient. `G -> T G T`, the inverse of
the Hessian on a full pattern, is the preconditioner.
"""

import math
import os
from dataclasses import dataclass

import numpy as np

from squicx.methods.glasso.factor.curvature import Curvature
from squicx.methods.glasso.factor.working_set import WorkingSet
from squicx.protocol.supernodal import FactorKernels
from squicx.protocol.types import Array
from squicx.runtime.run import Run

K = eval(os.environ.get("K", "{}"))

_ARMIJO = 1e-4
_SHORTEST_STEP = 1e-9
# Correlated zeros that all leave at once overshoot together, so a row frees so many in a step.
_FREED_PER_ROW = K.get("f", 3)


@dataclass(eq=False)
class Descent:
    """The state at `members.T`, which is definite. `kkt` covers the members and candidates."""

    members: WorkingSet
    curvature: Curvature
    dtype: type
    kernels: FactorKernels
    run: Run

    def begin(self) -> bool:
        """Whether the first point is definite in this precision."""
        members = self.members
        self._factor = members.plan.supernodes.new_factor(self.dtype)
        self._weights = np.where(np.arange(len(members.T)) < members.size, 1.0, 2.0)
        self._was_free = np.zeros(0, bool)
        # A log determinant gathers one rounding error from each pivot.
        self.rounding = float(np.finfo(self.dtype).eps) * members.size
        self.objective = self._objective(members.T[: members.count])
        if is_definite := math.isfinite(self.objective):
            self._measure()
        return is_definite

    def step(self) -> float | None:
        """The length of the step that was taken, or None if there was no way down."""
        count, before = self.members.count, self._gradient
        T, weights = self.members.T[:count], self._weights[:count]
        slope, signs = self._face()
        direction, length = self._direction(weights * slope, signs != 0), 1.0
        signs *= self.members.pairs.penalty[:count] > 0
        while length >= _SHORTEST_STEP:
            self.run.check()
            trial = T - length * direction
            trial[trial * signs < 0] = 0
            moved = trial - T
            predicted = float((weights * slope) @ moved)
            reached = self._objective(trial) if predicted < 0 else math.inf
            if reached <= self.objective + _ARMIJO * predicted + self.rounding:
                T[:], self.objective = trial, reached
                self._measure()
                self.curvature.learn(
                    moved, (self._gradient[:count] - before) * weights * self._was_free
                )
                return length
            # The minimum of a parabola through what is known, within limits.
            best = predicted / (2 * (predicted + self.objective - reached)) if predicted < 0 else 0
            length *= min(max(best, 0.3), 0.5)
        return None

    def _objective(self, T: Array) -> float:
        members, count = self.members, len(T)
        with self.run.phase("cholesky"):
            log_determinant = self._factor.factorise(members.places[:count], T, self.run)
        if log_determinant is None:
            return math.inf
        pairs = members.pairs
        linear = pairs.S[:count] @ T + pairs.penalty[:count] @ np.abs(T)
        return float(2 * linear - T[: members.size].sum()) - log_determinant

    def _measure(self) -> None:
        """The gradient at the point last factorised. The worst candidates become members."""
        members, pairs = self.members, self.members.pairs
        with self.run.phase("inversion"):
            W = self._factor.selected_inverse(self.run)
        others = slice(members.count, None)
        excess = np.abs(pairs.S[others] - W.take(members.places[others])) - pairs.penalty[others]
        violators = np.flatnonzero(excess > 0)
        members.admit(violators[self._worst(members.count + violators, excess[violators])])
        own = slice(members.count)
        self._gradient = G = pairs.S[own] - W.take(members.places[own])
        T, penalty = members.T[own], pairs.penalty[own]
        self._slope = G + np.copysign(penalty, T)
        zeros = np.flatnonzero(T == 0)
        self._slope[zeros] = G[zeros] - np.clip(G[zeros], -penalty[zeros], penalty[zeros])
        self._leaving = zeros[self._slope[zeros] != 0]
        self.kkt = max(float(self._slope.max()), -float(self._slope.min()))

    def _worst(self, entries: Array, excess: Array) -> Array:
        pairs = self.members.pairs
        ends = pairs.rows[entries], pairs.cols[entries]
        is_worst = self.kernels.largest_of_rows(*ends, excess, _FREED_PER_ROW)
        return is_worst | (pairs.penalty[entries] == 0)

    def _face(self) -> tuple[Array, Array]:
        """The slope on the entries that may move, and the sign that each must keep."""
        slope, leaving = self._slope.copy(), self._leaving
        slope[leaving[~self._worst(leaving, np.abs(slope[leaving]))]] = 0
        signs = np.sign(self.members.T[: len(slope)])
        signs[leaving] = -np.sign(slope[leaving])
        return slope, signs

    def _direction(self, slope: Array, is_free: Array) -> Array:
        members, was_free, count = self.members, self._was_free, len(slope)
        self.curvature.forget(np.flatnonzero(was_free & ~is_free[: len(was_free)]))
        self._was_free = is_free
        ends = (members.local.take(end[:count]) for end in members.pairs[:2])
        sandwich = self.kernels.pair_sandwich(*ends, members.T[:count], members.size)
        per_weight = (1 / self._weights[:count]).astype(np.float32)

        def precondition(gradient: Array) -> Array:
            return sandwich(gradient * per_weight, self.run) * is_free

        return self.curvature.solve(slope, precondition)
