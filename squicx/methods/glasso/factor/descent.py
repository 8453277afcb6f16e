"""Orthant-wise quasi-Newton steps on a working set (Andrew and Gao 2007).

The factor gives the objective, and selected inversion the gradient. `G -> T G T`, the inverse of
the Hessian on a full pattern, is the preconditioner.
"""

import math
from dataclasses import dataclass

import numpy as np

from squicx.methods.glasso.factor.curvature import Curvature
from squicx.methods.glasso.factor.working_set import WorkingSet
from squicx.protocol.supernodal import FactorKernels
from squicx.protocol.types import Array
from squicx.runtime.run import Run

_ARMIJO = 1e-4
_SHORTEST_STEP = 1e-9
_CANCELLATION = 4e-15
# Correlated zeros that all leave at once overshoot together, so a row frees so many in a step.
_FREED_PER_ROW = 3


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
        self.objective = self._objective(members.T[: members.count])
        if is_definite := math.isfinite(self.objective):
            self._renew_members(self._inverse())
        return is_definite

    @property
    def rounding(self) -> float:
        """Of the objective: an error from each pivot, or what cancels in its linear terms."""
        pivots = float(np.finfo(self.dtype).eps) * self.members.size
        return max(
            pivots, _CANCELLATION * float(np.abs(self.members.T[: self.members.count]).sum())
        )

    def release(self) -> None:
        """Free the factor, before another is made."""
        del self._factor

    def step(self) -> float | None:
        """The length of the step that was taken, or None if there was no way down."""
        members = self.members
        T, slope = members.T[: members.count], self._both_triangles(self._slope)
        direction, length = self._direction(slope), 1.0
        while length >= _SHORTEST_STEP:
            self.run.check()
            trial = T - length * direction
            trial[trial * self._signs < 0] = 0
            moved = trial - T
            predicted = float(slope @ moved)
            reached = self._objective(trial) if predicted < 0 else math.inf
            if reached <= self.objective + _ARMIJO * predicted + self.rounding:
                T[:], self.objective, before = trial, reached, self._W
                W = self._inverse()
                self.curvature.learn(moved, self._both_triangles(before - W[: len(T)]))
                self._renew_members(W)
                return length
            # The minimum of a parabola through what is known, within limits.
            best = predicted / (2 * (predicted + self.objective - reached)) if predicted < 0 else 0
            length *= min(max(best, 0.3), 0.5)
        return None

    def _both_triangles(self, gradient: Array) -> Array:
        doubled = 2 * gradient
        doubled[: self.members.size] /= 2
        return doubled

    def _objective(self, T: Array) -> float:
        members, count = self.members, len(T)
        with self.run.phase("cholesky"):
            log_determinant = self._factor.factorise(members.places[:count], T, self.run)
        if log_determinant is None:
            return math.inf
        pairs = members.pairs
        linear = pairs.S[:count] @ T + pairs.penalty[:count] @ np.abs(T)
        return float(2 * linear - T[: members.size].sum()) - log_determinant

    def _inverse(self) -> Array:
        """W on the members and candidates, at the point last factorised."""
        with self.run.phase("inversion"):
            return self._factor.selected_inverse(self.run).take(self.members.places)

    def _renew_members(self, W: Array) -> None:
        """Leave as members the support, and the zeros that violate most in their rows."""
        members, pairs, count = self.members, self.members.pairs, self.members.count
        excess = np.abs(pairs.S - W)
        excess -= pairs.penalty
        zeros = np.flatnonzero(members.T[:count] == 0)
        violators = np.append(zeros[excess[zeros] > 0], count + np.flatnonzero(excess[count:] > 0))
        ends = pairs.rows[violators], pairs.cols[violators]
        is_worst = self.kernels.largest_of_rows(*ends, excess[violators], _FREED_PER_ROW)
        freed = violators[is_worst | (pairs.penalty[violators] == 0)]
        members.swap(*members.admission(freed[freed >= count]), W)
        to, origin = members.dismissal(np.setdiff1d(zeros, freed, assume_unique=True))
        unused = slice(members.count, count + len(freed))
        members.swap(to, origin, W)
        self.curvature.shorten(to, origin, unused)

        own = slice(members.count)
        self._W, penalty, self._signs = W[own], pairs.penalty[own], np.sign(members.T[own])
        gradient, zeros = pairs.S[own] - self._W, np.flatnonzero(self._signs == 0)
        self._signs[zeros] = -np.sign(gradient[zeros])
        self._slope = gradient + self._signs * penalty
        self._signs[penalty == 0] = 0
        self.kkt = max(float(self._slope.max()), -float(self._slope.min()))

    def _direction(self, slope: Array) -> Array:
        members, own = self.members, slice(self.members.count)
        ends = members.pairs.rows[own], members.pairs.cols[own]
        sandwich = self.kernels.pair_sandwich(*ends, members.T[own], members.plan.supernodes.rank)

        def precondition(doubled: Array) -> Array:
            gradient = doubled / 2
            gradient[: members.size] *= 2
            return sandwich(gradient, self.run)

        return self.curvature.solve(slope, precondition)
