"""The Newton iteration of block and scalar SQUIC (Eftekhari et al. 2021, Algorithm 1)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from squicx.methods.convergence import FLOAT32_DOWN_TO, Certificate, Goal, Iteration
from squicx.methods.glasso import batches, costs
from squicx.methods.glasso.component import Component, Solution
from squicx.methods.glasso.merging import Part
from squicx.methods.glasso.newton.direction import newton_direction
from squicx.methods.glasso.newton.free_set import FreeSet, FreeSets
from squicx.methods.glasso.newton.inverse import invert
from squicx.methods.glasso.newton.iterate import Factoriser, Iterate, first_iterate, line_search
from squicx.methods.glasso.newton.settings import NewtonSettings
from squicx.protocol.newton import NewtonKernels
from squicx.protocol.types import Array
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

_MAX_ITER = 300
_SMALLEST_DROP = 1e-15
# Iterations in a row that may lower neither `kkt` nor the objective.
_PATIENCE = 8


@dataclass(frozen=True)
class _NewtonSolver(NewtonSettings):
    name: ClassVar[str]
    needs: ClassVar[tuple[type, ...]] = (NewtonKernels,)

    def solve(self, component: Component, start: sp.csr_array | None, goal: Goal) -> Solution:
        return _Newton(self, component, goal).solve(start, self.name)

    def solve_batch(
        self, _: object, is_small: Array, *__: object
    ) -> tuple[list[Part], list[Array]]:
        return batches.as_one_problem(is_small)


@dataclass(frozen=True)
class BlockSolver(_NewtonSolver):
    """Block SQUIC: inversion over supernodes, and coordinate descent column by column."""

    name: ClassVar[str] = "block"


@dataclass(frozen=True)
class ScalarSolver(_NewtonSolver):
    """Scalar SQUIC: inversion and coordinate descent entry by entry."""

    name: ClassVar[str] = "scalar"
    descent: str = "scalar"
    inversion: str = "scalar"


class _Newton:
    """One run of the method. Whatever ends it, `precision` is the last accepted iterate."""

    def __init__(self, settings: NewtonSettings, component: Component, goal: Goal) -> None:
        self.settings, self.component, self.goal = settings, component, goal
        self.run = component.run
        self.factoriser = Factoriser(settings.cholesky, settings.float32, self.run)
        self.free_sets = FreeSets(component, settings.admit)
        self.precision = sp.eye_array(component.size, format="csr")
        self._last_free_set: FreeSet | None = None
        self.history: list[Iteration] = []
        self.drop, self.inverse_entries = settings.drop, 0
        self.has_gradient = self.is_whole = False

    def solve(self, start: sp.csr_array | None, method: str) -> Solution:
        status, detail = Status.CONVERGED, ""
        try:
            self._iterate(first_iterate(self.component, start, self.factoriser))
        except Stopped as stop:
            status, detail = stop.status, stop.detail
        certificate = self._certify(self._last_free_set)
        if self.history:
            self.history[-1] = self.history[-1]._replace(kkt=certificate.kkt)
        return Solution(self.precision, status, method, self.history, detail)

    def _iterate(self, current: Iterate) -> None:
        """Returns at the optimum, and raises `Stopped` at any other end."""
        self.precision = current.precision
        free = self._free_set(current)
        while not self._is_optimal(free):
            self._check_limits(current)
            # The W that may be the last is a certificate, so it is made in float64.
            self.factoriser.may_round &= self._accuracy(free.kkt) > max(
                self.goal.tol, FLOAT32_DOWN_TO
            )
            found = self._step(current, free) if free.kkt > 0.3 * self.goal.tol else None
            if found is None:
                # No way down by this W, yet not optimal: W is at fault.
                current = self._refined(current)
            else:
                previous, (current, step) = current.objective, found
                self._accept(current, step)
                self._tighten(free.kkt)
                self._check_objective(previous, current.objective)
            del free, found
            self._last_free_set = None
            free = self._free_set(current)

    def _accuracy(self, kkt: float) -> float:
        """How closely to solve the next model, and so about the next `kkt`."""
        return max(min(0.5, kkt**0.5) * kkt, 0.3 * self.goal.tol)

    def _step(self, current: Iterate, free: FreeSet) -> tuple[Iterate, float] | None:
        accuracy, seed = self._accuracy(free.kkt), self.goal.seed + 100 * len(self.history)
        with self.run.phase("descent"):
            D = newton_direction(free.model, accuracy, self.settings, self.component, seed)
        if D is None:
            return None
        with self.run.phase("line_search"):
            return line_search(current, free.model, free.S, D, self.factoriser, self.run)

    def _accept(self, current: Iterate, step: float) -> None:
        self.precision = current.precision
        entries = current.precision.nnz, current.plan.analysis.entries
        self.history.append(Iteration(math.nan, current.objective, step, *entries))

    def _free_set(self, current: Iterate) -> FreeSet:
        with self.run.phase("inversion"):
            inverse = invert(
                self.component, current, self.settings, self.drop, self.inverse_entries
            )
        W, self.inverse_entries, self.has_gradient, is_exact = inverse
        self.is_whole = isinstance(W, np.ndarray) and self.has_gradient
        with self.run.phase("descent"):
            free = self._last_free_set = self.free_sets.at(current, W)
        if is_exact:
            self.component.remember_exact(self.precision, free.kkt)
        self.component.effort += costs.newton_step(current.plan, self.inverse_entries)
        if self.history:
            last = self.history[-1]
            self.history[-1] = last._replace(kkt=free.kkt, nnz_covariance=self.inverse_entries)
        self.run.report("newton", self.goal.progress(free.kkt), free.kkt)
        return free

    def _is_optimal(self, free: FreeSet) -> bool:
        return free.kkt <= self.goal.tol and self._certify(free).meets(self.goal.tol)

    def _certify(self, free: FreeSet | None) -> Certificate:
        W, suspicion = (None, None) if free is None else (free.model.W, free.violations)
        return self.component.certify(self.precision, self.goal.seed, W, suspicion)

    def _tighten(self, kkt: float) -> None:
        """What W leaves out must be small beside `kkt`, unless only the Hessian lacks it."""
        if not self.settings.tighten:
            return
        if not self.has_gradient:
            drop = 0.03 * kkt * min(1.0, 3 * kkt) ** 0.5
            self.drop = min(self.drop, max(drop, 0.03 * self.goal.tol))
        elif len(self.history) > 2 and 0.5 * self.history[-3].kkt < kkt < 30 * self.drop:
            self.drop = max(self.drop / 3, _SMALLEST_DROP)

    def _refined(self, current: Iterate) -> Iterate:
        """The same point, from which a better W will be made."""
        if current.dtype is np.float64:
            self._lower_drop()
            return current
        self.factoriser.may_round = False
        if again := self.factoriser.iterate(current.precision, current.S, current.penalty):
            return again
        raise Stopped("stalled", "The matrix is singular but for rounding. Set float32=False.")

    def _lower_drop(self) -> None:
        if self.is_whole or self.drop <= _SMALLEST_DROP:
            raise Stopped("stalled", "Rounding errors leave no way down. Use a larger tol.")
        if not self.settings.tighten:
            raise Stopped(
                "stalled",
                f"The inverse is too rough at drop={self.drop:g}. Lower it, or set tighten=True.",
            )
        self.drop /= 10

    def _check_objective(self, previous: float, objective: float) -> None:
        limit = self.settings.objective_tol
        if limit is not None and abs(previous - objective) < limit * abs(previous):
            raise Stopped(
                "stalled", f"The objective changed by less than objective_tol={limit:g} of itself."
            )

    def _check_limits(self, current: Iterate) -> None:
        self.run.check()
        if len(self.history) >= (_MAX_ITER if self.goal.max_iter is None else self.goal.max_iter):
            raise Stopped("max_iter")
        earlier, recent = self.history[:-_PATIENCE], self.history[-_PATIENCE:]
        is_flat = earlier and earlier[-1].objective - current.objective <= 10 * current.rounding
        if is_flat and min(line.kkt for line in recent) >= min(line.kkt for line in earlier):
            if self.factoriser.may_round and current.dtype is np.float32:
                self.factoriser.may_round = False
            else:
                self._lower_drop()
