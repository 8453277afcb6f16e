"""The choice between the joint solvers."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from squicx.backend import missing_calls
from squicx.methods.convergence import FLOAT32_DOWN_TO, Goal
from squicx.methods.joint.block import Block, Solution, taken
from squicx.methods.joint.column import JointColumn, sweep_bytes
from squicx.methods.joint.proximal import JointProximal
from squicx.methods.joint.routes import hardness, is_small, route_for
from squicx.protocol.joint import Stacked

# All the sweeps of a solve, in the unit of the routes' costs.
_PER_INVERSE_ENTRY, _PER_ROW_READ = 3e3, 200
# Proximal steps grow with the condition of W, which the hardness foretells.
_LEAST_STEPS, _STEPS_PER_HARDNESS = 12, 20


@dataclass(frozen=True)
class JointAuto:
    """Columns, unless sparse steps are cheaper or the backend has no such sweeps."""

    name: ClassVar[str] = "auto"
    needs: ClassVar[tuple[type, ...]] = ()

    def solve(self, block: Block, start: Stacked, goal: Goal) -> Solution:
        solver = JointColumn() if _prefers_columns(block, goal) else JointProximal()
        return solver.solve(block, start, goal)


def _prefers_columns(block: Block, goal: Goal) -> bool:
    needed = sweep_bytes(block, np.float32 if goal.tol >= FLOAT32_DOWN_TO else np.float64)
    if missing_calls(block.backend, JointColumn.needs) or not block.run.fits(1.3 * needed):
        return False
    if is_small(block):
        return True
    size, (rows, cols, _) = block.size, taken(block.known, block.is_linked)
    steps = _LEAST_STEPS + _STEPS_PER_HARDNESS * hardness(block)
    by_columns = size * (_PER_INVERSE_ENTRY * size + _PER_ROW_READ * len(rows))
    return by_columns < steps * route_for(block, rows, cols).cost
