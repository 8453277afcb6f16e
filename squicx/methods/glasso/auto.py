"""The default solver."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import scipy.sparse as sp

from squicx.backend import missing_calls
from squicx.linalg.ordering import is_expander
from squicx.methods.convergence import Goal
from squicx.methods.glasso import costs
from squicx.methods.glasso.column.solver import ColumnSolver, Outlook
from squicx.methods.glasso.component import Component, Solution
from squicx.protocol.supernodal import FactorKernels
from squicx.runtime.status import Status

_FACTOR_FROM = 2000
# Steps of the factor method for each sweep that the column method would take. Where W dies away,
# both need few.
_STEPS_PER_DENSE_SWEEP, _STEPS_PER_SPARSE_SWEEP = 3.0, 1.2
# Entries in a row of the optimum, for want of a better guess before solving.
_MOST_ENTRIES_PER_ROW = 30


@dataclass(frozen=True)
class AutoSolver(ColumnSolver):
    """The factor method where W is dense and the factor sparse, and otherwise the column method.

    What the factor method cannot finish goes to the column method, and from there to block SQUIC.
    The settings are the column method's. With a `storage` given, the factor method is not tried.
    """

    name: ClassVar[str] = "auto"

    def solve(self, component: Component, start: sp.csr_array | None, goal: Goal) -> Solution:
        outlook, tried = self.outlook(component), []
        first = self._by_factor(component, outlook, start, goal)
        if first is not None and first.history:
            tried, start = [first], first.precision
        if first is not None and _is_final(first, goal):
            return first
        tried.append(self.solve_with(outlook, component, start, _what_is_left(goal, tried)))
        if not _is_final(tried[-1], goal):
            from squicx.methods.glasso.newton import BlockSolver

            if not missing_calls(component.backend, BlockSolver.needs):
                left = _what_is_left(goal, tried)
                tried.append(BlockSolver().solve(component, tried[-1].precision, left))
        best = tried[-1]
        if best.status != Status.CONVERGED:
            best = min(tried, key=lambda each: component.certify(each.precision).kkt)
        return replace(best, history=[line for each in tried for line in each.history])

    def _by_factor(
        self, component: Component, outlook: Outlook, start: sp.csr_array | None, goal: Goal
    ) -> Solution | None:
        """None where the column method is sure to be quicker. The fill is known only later."""
        size, is_possible = component.size, not missing_calls(component.backend, (FactorKernels,))
        if not is_possible or size < _FACTOR_FROM or self.storage != "auto" or outlook.decays:
            return None
        entries = min(outlook.soft.nnz + size, _MOST_ENTRIES_PER_ROW * size)
        if outlook.prefers_sparse:
            step = costs.sparse_sweep(size, entries, 10 * entries) / _STEPS_PER_SPARSE_SWEEP
        else:
            step = costs.dense_sweep(size, entries) / _STEPS_PER_DENSE_SWEEP
        if not (outlook.prefers_sparse or outlook.can_be_dense):
            step = math.inf
        elif is_expander(outlook.soft):
            return None
        if (dearest := step - costs.factor_step(0, entries)) <= 0:
            return None
        from squicx.methods.glasso.factor.solver import Rounds

        return Rounds(component, goal, self.float32, dearest).solve(start)


def _is_final(solution: Solution, goal: Goal) -> bool:
    is_out_of_steps = solution.status == Status.MAX_ITER and goal.max_iter is None
    return not (solution.status in (Status.STALLED, Status.MAX_MEMORY) or is_out_of_steps)


def _what_is_left(goal: Goal, tried: list[Solution]) -> Goal:
    used = sum(len(each.history) for each in tried)
    return goal if goal.max_iter is None else replace(goal, max_iter=goal.max_iter - used)
