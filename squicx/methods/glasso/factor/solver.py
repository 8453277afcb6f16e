"""Rounds of steps on a working set, each followed by a survey that renews it or ends the solve."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from squicx import arguments
from squicx.backend import factor_kernels
from squicx.methods.convergence import Goal, Iteration
from squicx.methods.glasso import batches
from squicx.methods.glasso.certificate.survey import Findings, Survey
from squicx.methods.glasso.component import Component, Solution
from squicx.methods.glasso.factor import working_set
from squicx.methods.glasso.factor.curvature import Curvature
from squicx.methods.glasso.factor.descent import Descent, K
from squicx.methods.glasso.factor.working_set import WorkingSet
from squicx.methods.glasso.merging import Part
from squicx.methods.glasso.starts import best_multiples
from squicx.protocol.types import Array
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

_MAX_STEPS = 5000
# The `kkt` that the first round aims at, and by how much a later one lowers it.
_FIRST_ACCURACY, _GAIN_PER_ROUND = K.get("a", 0.02), K.get("g", 30)
# After a survey that finds fewer new violators a variable, the next round goes all the way.
_SETTLED_SHARE = K.get("s", 0.05)
# Under this, rounding in float32 is a large part of the gradient.
_FLOAT32_DOWN_TO = 2e-5
# Steps in a row that may lower neither `kkt` nor the objective.
_PATIENCE = 25
# The factor and the selected inverse, and the factor of a survey.
_BYTES_PER_ENTRY = 30
_BYTES_PER_PAIR = 200


@dataclass(frozen=True)
class FactorSolver:
    """The factor method. Its memory and time follow the fill of the sparse Cholesky factor.

    Attributes:
        float32: Take all but the last steps in float32. The certificate is in float64 either way.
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
    """One run of the method. Whatever ends it, the answer is the last point, which is definite."""

    def __init__(self, component: Component, goal: Goal, float32: bool) -> None:
        kernels = factor_kernels(needed_by='solver="factor"')
        assert kernels is not None
        self.component, self.goal, self.run, self.kernels = component, goal, component.run, kernels
        self.dtype = np.float32 if float32 else np.float64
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
        descent, tol = self._first(start), self.goal.tol
        # A warm start needs a survey first, to find its candidates.
        accuracy = K.get("a",.02) if start is None else math.inf
        while True:
            descent = self._descend(descent, max(accuracy, 0.9 * tol))
            found = self._survey(descent, is_last=descent.kkt <= tol)
            if K.get("v"):
                print(
                    len(self.history),
                    f"{descent.kkt:.1e} {found.kkt:.1e}",
                    descent.members.plan.analysis.flops / 1e9,
                    descent.members.count,
                    len(descent.members.T),
                    len(found.excess),
                    (found.excess > 0).sum(),
                    self.dtype.__name__,
                    {k: round(v, 2) for k, v in self.run.timings.items()},
                )
            if found.kkt <= tol and descent.kkt <= tol:
                return
            if descent.kkt <= tol and not (found.excess > 0.9 * tol).any():
                self._sharpen()  # No zero is at fault, so rounding hid a violation.
            with self.run.phase("ordering"):
                members, kept = working_set.renewed(
                    descent.members, found.near, found.excess, 0.5 * tol, self.kernels
                )
            descent.curvature.keep(kept, len(members.T))
            descent = self._descent(members, descent.curvature)
            is_settled = (found.excess > descent_kkt(self)).sum() < K.get("s",.05) * members.size
            accuracy = 0 if is_settled else min(found.kkt / K.get("g",30), .02)

    def _first(self, start: sp.csr_array | None) -> Descent:
        self.run.check()
        for given in () if start is None else best_multiples(self.component, start):
            with self.run.phase("ordering"):
                members = working_set.from_matrix(*given)
            warm = self._begun(members, Curvature(len(members.T)))
            if warm is not None and warm.objective <= members.size:
                self.members = members
                return warm
        with self.run.phase("ordering"):
            members = working_set.from_identity(self.component, self.kernels)
        return self._descent(members, Curvature(len(members.T)))

    def _begun(self, members: WorkingSet, curvature: Curvature) -> Descent | None:
        descent = Descent(members, curvature, self.dtype, self.kernels, self.run)
        return descent if descent.begin() else None

    def _descent(self, members: WorkingSet, curvature: Curvature) -> Descent:
        while (descent := self._begun(members, curvature)) is None:
            self._sharpen()
        self.members = members
        return descent

    def _descend(self, descent: Descent, accuracy: float) -> Descent:
        best, lowest, idle = math.inf, math.inf, 0
        while descent.kkt > accuracy:
            if len(self.history) >= (
                _MAX_STEPS if self.goal.max_iter is None else self.goal.max_iter
            ):
                raise Stopped("max_iter")
            if (length := descent.step()) is not None:
                self._record(descent, length)
            has_gained = descent.kkt < 0.9 * best or descent.objective < lowest - descent.rounding
            idle = 0 if has_gained else idle + 1
            if has_gained:
                best, lowest = min(best, descent.kkt), min(lowest, descent.objective)
            if length is None and not descent.curvature.is_empty:
                descent.curvature.forget()
            elif (
                length is None
                or idle > _PATIENCE
                or (self.dtype is np.float32 and accuracy < descent.kkt < _FLOAT32_DOWN_TO)
            ):
                self._sharpen()
                descent = self._descent(descent.members, descent.curvature)
                best, lowest, idle = math.inf, math.inf, 0
        return descent

    def _survey(self, descent: Descent, is_last: bool) -> Findings:
        """Only one that may be the last is in float64, as a certificate must be."""
        members = descent.members; K["r"]=K.get("r",0)+1
        precision, dtype = members.precision(), np.float64 if is_last else self.dtype
        slack = max(K.get("k", 3) * descent.kkt, 10 * self.goal.tol)
        with self.run.phase("certificate"):
            found = Survey(precision, members.plan, dtype, slack).run(self.component)
        if is_last and found.kkt <= self.goal.tol:
            self.component.remember_exact(precision, found.kkt)
        if self.history:
            self.history[-1] = self.history[-1]._replace(kkt=found.kkt)
        return found

    def _record(self, descent: Descent, length: float) -> None:
        members = descent.members
        entries = 2 * np.count_nonzero(members.T[: members.count]) - members.size
        fill = members.plan.analysis.entries
        self.history.append(Iteration(descent.kkt, descent.objective, length, entries, fill))
        self.run.report("steps", self.goal.progress(descent.kkt), descent.kkt)

    def _sharpen(self) -> None:
        if self.dtype is np.float64:
            raise Stopped("stalled", "Rounding errors leave no way down. Use a larger tol.")
        self.dtype = np.float64


def descent_kkt(self):
    return self.history[-1].kkt / 30 if self.history else 0
