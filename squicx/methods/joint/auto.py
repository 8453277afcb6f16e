"""The choice between the joint solvers."""

from dataclasses import dataclass
from typing import ClassVar

from squicx.backend import factor_kernels, missing_calls
from squicx.methods.convergence import Goal
from squicx.methods.joint.block import Block, Solution, taken
from squicx.methods.joint.certificate import dense_bytes, sparse_plan
from squicx.methods.joint.column import JointColumn
from squicx.methods.joint.proximal import JointProximal
from squicx.protocol.joint import Stacked

_COLUMNS_UP_TO = 1200
# A solve by either way, in the unit of the graphical lasso's `costs`.
_PER_FACTOR_FLOP, _PER_PAIR = 300, 6e5
_PER_INVERSE_ENTRY, _PER_ROW_READ = 1e4, 500


@dataclass(frozen=True)
class JointAuto:
    """Columns, unless sparse factors are cheaper or the backend has no such sweeps."""

    name: ClassVar[str] = "auto"
    needs: ClassVar[tuple[type, ...]] = ()

    def solve(self, block: Block, start: Stacked, goal: Goal) -> Solution:
        has_columns = not missing_calls(block.backend, JointColumn.needs)
        if has_columns and block.run.fits(dense_bytes(block)) and not _prefers_factors(block):
            return JointColumn().solve(block, start, goal)
        return JointProximal().solve(block, start, goal)


def _prefers_factors(block: Block) -> bool:
    if (size := block.size) <= _COLUMNS_UP_TO or factor_kernels() is None:
        return False
    rows, cols, _ = taken(block.known, block.is_linked)
    by_columns = size * (size**2 + _PER_INVERSE_ENTRY * size + _PER_ROW_READ * 2 * len(rows))
    if (by_pairs := _PER_PAIR * (len(rows) + size)) > by_columns:
        return False
    return by_pairs + _PER_FACTOR_FLOP * sparse_plan(block, rows, cols).analysis.flops < by_columns
