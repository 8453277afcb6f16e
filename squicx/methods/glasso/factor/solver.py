"""Rounds of steps on a working set, each followed by a survey that renews it or ends the solve."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from squicx import arguments
from squicx.backend import required_factor_kernels
from squicx.methods.convergence import FLOAT32_DOWN_TO, Goal, Iteration
from squicx.methods.glasso import batches, costs
from squicx.methods.glasso.certificate.survey import Findings, Survey
from squicx.methods.glasso.component import Component, Solution
from squicx.methods.glasso.factor import working_set
from squicx.methods.glasso.factor.curvature import Curvature
from squicx.methods.glasso.factor.descent import Descent
from squicx.methods.glasso.factor.working_set import WorkingSet
from squicx.methods.glasso.merging import Part
from squicx.methods.glasso.starts import best_multiples
from squicx.protocol.types import Array
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

_MAX_STEPS = 5000
# The `kkt` that the first round aims at, and by how much a later one lowers it.
_FIRST_ACCURACY, _GAIN_PER_ROUND = 0.05, 15
_LARGEST_GAIN = 1e-3
# After a survey that finds fewer new violators a variable, the next round goes all the way.
_SETTLED_SHARE = 0.06
# Zeros within so many times `kkt` of violating may come to do so.
_SLACK_PER_KKT = 3
# Steps in a row that may lower neither `kkt` nor the objective.
_PATIENCE = 40
# With another method at hand, `kkt` must halve in so many steps, and a round end in so many.
_STEPS_TO_HALVE, _LONGEST_ROUND = 40, 200


@dataclass(frozen=True)
class FactorSolver:
    """The factor method. Its memory and time follow the fill of the sparse Cholesky factor.

    Attributes:
        float32: Step in float32 while that is precise enough. The certificate is in float64.
        screen: Split the problem into connected components.
    """

    name: ClassVar[str] = "factor"
    needs: ClassVar[tuple[type, ...]] = ()
    float32: bool = True
    screen: bool = True

    def __post_init__(self) -> None:
        for name in ("float32", "screen"):
            arguments.flag(f"The solver's {name}", getattr(self, name))

    def solve(self, component: Component, start: sp.csr_array | None, goal: Goal) -> Solution:
        return Rounds(component, goal, self.float32).solve(start)

    def solve_batch(
        self, _: object, is_small: Array, *__: object
    ) -> tuple[list[Part], list[Array]]:
        return batches.as_one_problem(is_small)


class Rounds:
    """One run of the method. Whatever ends it, the answer is the last point, which is definite.

    Given a `dearest_step`, it gives up as stalled if its steps gain slowly or would cost more than
    that. At the first pattern, that is the step which its fill foretells.
    """

    def __init__(
        self, component: Component, goal: Goal, float32: bool, dearest_step: float = math.inf
    ) -> None:
        self.component, self.goal, self.run = component, goal, component.run
        self.kernels = required_factor_kernels('solver="factor"')
        self.dtype: type = np.float32 if float32 else np.float64
        self.dearest_step = dearest_step
        self.history: list[Iteration] = []
        self.members: WorkingSet | None = None

    def solve(self, start: sp.csr_array | None) -> Solution:
        status, detail = Status.CONVERGED, ""
        try:
            with self.run.phase("descent"):
                self._converge(start)
        except Stopped as stop:
            status, detail = stop.status, stop.detail
        identity = sp.eye_array(self.component.size, format="csr")
        precision = identity if self.members is None else self.members.precision()
        return Solution(precision, status, FactorSolver.name, self.history, detail)

    def _converge(self, start: sp.csr_array | None) -> None:
        tol = self.goal.tol
        self.run.check()
        # A warm start has no candidates before its first survey.
        warm = None if start is None else self._warm(start)
        descent, accuracy = (warm, math.inf) if warm else self._cold()
        while True:
            # A pattern may lack entries, so no round polishes it far past the last survey.
            aim = max(accuracy, 0.9 * tol, min(_LARGEST_GAIN * descent.kkt, FLOAT32_DOWN_TO))
            descent = self._descend(descent, aim)
            found, is_last = self._survey(descent), descent.kkt <= tol
            if is_last and found.kkt <= tol:
                return
            if is_last and not (found.excess > 0.9 * tol).any():
                self._sharpen()  # No zero is at fault, so rounding hid a violation.
            news = np.count_nonzero(found.excess > max(descent.kkt, tol) / 3)
            is_settled = news < _SETTLED_SHARE * self.component.size and math.isfinite(accuracy)
            accuracy = 0 if is_settled else min(found.kkt / _GAIN_PER_ROUND, _FIRST_ACCURACY)
            descent = self._renewed(descent, found)

    def _cold(self) -> tuple[Descent, float]:
        """With the first round's aim."""
        with self.run.phase("ordering"):
            members, left_out = working_set.from_identity(self.component, self.kernels)
        is_whole = left_out < _SETTLED_SHARE * members.size
        self._check_cost(members, 1 if is_whole else costs.FILL_GROWTH)
        return self._resumed(members, Curvature(len(members.T))), 0 if is_whole else _FIRST_ACCURACY

    def _warm(self, start: sp.csr_array) -> Descent | None:
        for given in best_multiples(self.component, start):
            with self.run.phase("ordering"):
                members = working_set.from_matrix(*given, self.run)
            self._check_cost(members, costs.FILL_GROWTH)
            warm = self._begun(members, Curvature(len(members.T)))
            if warm is not None and warm.objective <= members.size:
                self.members = members
                return warm
        return None

    def _renewed(self, descent: Descent, found: Findings) -> Descent:
        descent.release()
        with self.run.phase("ordering"):
            members, kept = working_set.renewed(
                descent.members, found, self.goal.tol / 2, self.kernels, self.run
            )
        # The steps that are left are fewer than those of a new start.
        self._check_cost(members, 0.3)
        descent.curvature.keep(kept, len(members.T))
        return self._resumed(members, descent.curvature)

    def _begun(self, members: WorkingSet, curvature: Curvature) -> Descent | None:
        descent = Descent(members, curvature, self.dtype, self.kernels, self.run)
        return descent if descent.begin() else None

    def _resumed(self, members: WorkingSet, curvature: Curvature) -> Descent:
        while (descent := self._begun(members, curvature)) is None:
            self._sharpen()
        self.members = members
        return descent

    def _descend(self, descent: Descent, accuracy: float) -> Descent:
        best, lowest, idle = math.inf, math.inf, 0
        most = _MAX_STEPS if self.goal.max_iter is None else self.goal.max_iter
        begun = len(self.history)
        while descent.kkt > accuracy:
            if len(self.history) >= most:
                raise Stopped("max_iter")
            if math.isfinite(self.dearest_step) and _is_slow(self.history[begun:]):
                raise Stopped("stalled", "The steps gain slowly.")
            if (length := descent.step()) is not None:
                self._record(descent, length)
            elif not descent.curvature.is_empty:
                descent.curvature.forget()
                continue
            idle += 1
            if descent.kkt < 0.9 * best or descent.objective < lowest - descent.rounding:
                best, lowest, idle = min(best, descent.kkt), min(lowest, descent.objective), 0
            is_rough = self.dtype is np.float32 and accuracy < descent.kkt < FLOAT32_DOWN_TO
            if length is None or idle > _PATIENCE or is_rough:
                self._sharpen()
                descent.release()
                descent = self._resumed(descent.members, descent.curvature)
                best, lowest, idle = math.inf, math.inf, 0
        return descent

    def _survey(self, descent: Descent) -> Findings:
        """Only one that may be the last is in float64, as a certificate must be."""
        members, tol = descent.members, self.goal.tol
        precision, dtype = members.precision(), np.float64 if descent.kkt <= tol else self.dtype
        slack = _SLACK_PER_KKT * max(min(descent.kkt, _FIRST_ACCURACY), 3 * tol)
        with self.run.phase("certificate"):
            found = Survey(precision, members.plan, dtype, slack).run(self.component)
        if math.isinf(found.kkt):
            raise Stopped("stalled", "The matrix is singular but for rounding. Set float32=False.")
        if dtype is np.float64 and found.kkt <= tol:
            self.component.remember_exact(precision, found.kkt)
        if self.history:
            self.history[-1] = self.history[-1]._replace(kkt=found.kkt)
        return found

    def _record(self, descent: Descent, length: float) -> None:
        members, analysis = descent.members, descent.members.plan.analysis
        entries = 2 * int(np.count_nonzero(members.T[: members.count])) - members.size
        line = Iteration(descent.kkt, descent.objective, length, entries, analysis.entries)
        self.history.append(line)
        self.component.effort += costs.factor_step(analysis.flops, entries)
        self.run.report("steps", self.goal.progress(descent.kkt), descent.kkt)

    def _check_cost(self, members: WorkingSet, weight: float) -> None:
        plan = self.component.plan = members.plan
        if costs.factor_step(weight * plan.analysis.flops, 0) > self.dearest_step:
            raise Stopped("stalled", "The factor fills in.")

    def _sharpen(self) -> None:
        if self.dtype is np.float64:
            raise Stopped("stalled", "Rounding errors leave no way down. Use a larger tol.")
        self.dtype = np.float64


def _is_slow(history: list[Iteration]) -> bool:
    if len(history) < 2 * _STEPS_TO_HALVE:
        return False
    kkts = [line.kkt for line in history]
    return (
        min(kkts[-_STEPS_TO_HALVE:]) > min(kkts[:-_STEPS_TO_HALVE]) / 2
        or len(kkts) > _LONGEST_ROUND
    )
