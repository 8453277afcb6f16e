"""The column method for several groups: block coordinate ascent on the dual."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from squicx import arguments
from squicx.methods.convergence import FLOAT32_DOWN_TO, Goal, Iteration
from squicx.methods.glasso.column.iteration import Relaxation
from squicx.methods.joint import existence
from squicx.methods.joint.block import Block, Solution, Verdict
from squicx.methods.joint.certificate import certify, is_definite
from squicx.methods.joint.proximal import JointProximal
from squicx.methods.joint.sweeper import Sweeper
from squicx.protocol.joint import JointColumnKernels, Stacked
from squicx.runtime.memory import format_size
from squicx.runtime.run import Run, Stopped
from squicx.runtime.status import Status

_DEFAULT_MAX_SWEEPS = 2000
_FIRST_ACCURACY, _CHANGE_PER_ACCURACY = 3e-3, 20
# Smaller inverses lie in the cache in either type.
_FLOAT32_FROM = 200
# A residual under this that no longer falls is at the limit of float64.
_ROUNDING = 1e-11
# A first guess of `kkt` over the change in W, which each certificate corrects.
_KKT_PER_CHANGE = 2.0
# Sweeps without progress after which the next way is tried: the quick way's, and the cautious.
_PATIENCE = {False: 12, True: 60}
_SHRINKAGE = (1, 0.98, 0.9, 0.7, 0.4, 0)


@dataclass(frozen=True)
class JointColumn:
    """Updates one column of every group at a time, against dense inverses.

    Attributes:
        relaxation: How far a column moves past its optimum, from 1 (not at all) up to 2.
            By default it follows the rate of convergence.
        float32: Whether large inverses may be held in float32, where `tol` allows that.
    """

    name: ClassVar[str] = "column"
    needs: ClassVar[tuple[type, ...]] = (JointColumnKernels,)
    relaxation: float | None = None
    float32: bool = True

    def __post_init__(self) -> None:
        if self.relaxation is not None:
            arguments.number("relaxation", self.relaxation, 1, 2, from_low=True)

    def solve(self, block: Block, start: Stacked, goal: Goal) -> Solution:
        """The quick ways, then the cautious one, and last the solver that needs no start for W."""
        history = list[Iteration]()
        for dtype, cautious in _ways(block, goal, self.float32):
            if not block.run.fits(needed := sweep_bytes(block, dtype)):
                if history:
                    break
                raise Stopped(
                    "max_memory",
                    f"{block.groups} dense inverses of {block.size:,} variables need "
                    f"{format_size(needed)} of the {format_size(block.run.memory)} allowed. "
                    'Use a larger alpha, or solver="auto".',
                )
            if (sweeps := Sweeper.of(block, start, dtype, cautious)) is None:
                break
            try:
                if solution := self._converge(block, sweeps, goal, dtype, cautious, history):
                    return solution
            except Stopped as stop:
                return _cut_short(block, sweeps.precisions(), goal, stop, history)
            del sweeps
        return JointProximal().solve(block, start, goal, history)

    def _converge(
        self,
        block: Block,
        sweeps: Sweeper,
        goal: Goal,
        dtype: type,
        cautious: bool,
        history: list[Iteration],
    ) -> Solution | None:
        # W is definite by about the penalty, so a column must be solved well within that.
        room = (
            block.quiet.level
            * (block.quiet.weights**2 / block.weights[:, None] / block.variances).min()
        )
        accuracy = min(max(room / 40, 1e-6), _FIRST_ACCURACY) / (100 if cautious else 1)
        kkt_per_change, changes, patience = _KKT_PER_CHANGE, list[float](), _PATIENCE[cautious]
        overshoot = Relaxation(1.0 if cautious else self.relaxation)
        resolution = float(np.finfo(dtype).eps)
        while len(history) < (_DEFAULT_MAX_SWEEPS if goal.max_iter is None else goal.max_iter):
            with block.run.phase("sweeps"):
                change = sweeps.sweep(accuracy, overshoot.after(changes))
            if not math.isfinite(change):
                return None
            changes.append(change)
            history.append(Iteration(change))
            block.run.report("sweeps", goal.progress(change), change)
            is_stuck = min(changes[-patience:]) >= 0.95 * min(changes[:-patience], default=math.inf)
            if is_stuck or change * kkt_per_change <= goal.tol:
                T = sweeps.precisions()
                verdict = certify(block, T, goal.tol)
                history[-1] = Iteration(verdict.kkt, nnz_precision=_entries(T, block.size))
                if verdict.kkt <= goal.tol:
                    return Solution(T, verdict, Status.CONVERGED, self.name, history)
                if is_stuck and verdict.kkt < _ROUNDING:
                    return Solution(T, verdict, Status.STALLED, self.name, history)
                if is_stuck:
                    return None
                kkt_per_change = 1.2 * min(verdict.kkt, 100 * goal.tol) / max(change, resolution)
            wanted = change / _CHANGE_PER_ACCURACY / math.sqrt(max(kkt_per_change, 1))
            accuracy = max(min(wanted, accuracy), resolution)
        raise Stopped("max_iter")


def sweep_bytes(block: Block, dtype: type) -> float:
    """S and W, and one more matrix as S is made."""
    return np.dtype(dtype).itemsize * block.size**2 * (2 * block.groups + 1)


def _ways(block: Block, goal: Goal, float32: bool) -> list[tuple[type, bool]]:
    """Each a type, and whether it is cautious."""
    is_coarse = float32 and goal.tol >= FLOAT32_DOWN_TO and existence.is_guaranteed(block)
    in_range = block.variances.min() > 1e-6 and block.variances.max() < 1e6
    ways: list[tuple[type, bool]] = [(np.float32, False), (np.float64, False), (np.float64, True)]
    return ways if is_coarse and in_range and block.size > _FLOAT32_FROM else ways[1:]


def _entries(T: Stacked, size: int) -> float:
    """In a group's matrix, on average."""
    return 2 * np.count_nonzero(T.values) / len(T.values) - size


def _cut_short(
    block: Block, T: Stacked, goal: Goal, stop: Stopped, history: list[Iteration]
) -> Solution:
    """The columns disagree, so their pairs shrink until the matrices are definite."""
    for share in _SHRINKAGE:
        shrunk = T._replace(values=T.values * np.where(T.rows == T.cols, 1, share))
        try:
            verdict = certify(block, shrunk, goal.tol)
        except Stopped:  # There is no time to measure it, but it is better than none.
            verdict = Verdict(math.inf)
            if all(is_definite(block, shrunk, k, Run(threads=1)) for k in range(block.groups)):
                break
        if math.isfinite(verdict.kkt):
            break
    return Solution(shrunk, verdict, stop.status, JointColumn.name, history, stop.detail)
