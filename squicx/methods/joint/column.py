"""The column method for several groups: block coordinate ascent on the dual."""

import math
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from squicx import arguments
from squicx.methods.convergence import Goal, Iteration
from squicx.methods.joint import existence
from squicx.methods.joint.block import Block, Solution, keys_of, pairs_of, taken
from squicx.methods.joint.certificate import certify_dense, dense_bytes
from squicx.methods.joint.proximal import JointProximal
from squicx.protocol.joint import JointColumnKernels, JointProblem, JointSweeps, Stacked
from squicx.runtime.memory import format_size
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

_DEFAULT_MAX_SWEEPS = 2000
_FIRST_ACCURACY, _FINEST_ACCURACY = 3e-3, 1e-15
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
    """

    name: ClassVar[str] = "column"
    needs: ClassVar[tuple[type, ...]] = (JointColumnKernels,)
    relaxation: float = 1.35

    def __post_init__(self) -> None:
        arguments.number("relaxation", self.relaxation, 1, 2, from_low=True)

    def solve(self, block: Block, start: Stacked, goal: Goal) -> Solution:
        """The quick way, then the cautious one, and last the solver that needs no start for W."""
        if not block.run.fits(needed := dense_bytes(block)):
            raise Stopped(
                "max_memory",
                f"{block.groups} dense inverses of {block.size:,} variables need "
                f"{format_size(needed)} of the {format_size(block.run.memory)} allowed. "
                'Use a larger alpha, or solver="auto".',
            )
        history, backend = list[Iteration](), cast(JointColumnKernels, block.backend)
        terms = block.alpha, block.beta, block.coupling.code, block.couples_diagonal
        problem = JointProblem(block.S, block.weights, *terms)
        for cautious in (False, True):
            if (W := existence.shrunk_covariances(block)) is None:
                break
            sweeps = backend.joint_sweeps(problem, W, start, cautious, block.run)
            try:
                if (solution := self._converge(block, sweeps, goal, cautious, history)) is not None:
                    return solution
            except Stopped as stop:
                return _cut_short(block, assemble(sweeps.columns(), block.size), stop, history)
        return JointProximal().solve(block, start, goal, history)

    def _converge(
        self,
        block: Block,
        sweeps: JointSweeps,
        goal: Goal,
        cautious: bool,
        history: list[Iteration],
    ) -> Solution | None:
        # W is definite by about the penalty, so a column must be solved well within that.
        room = (
            block.quiet.level * (block.quiet.weights**2 / block.kkt_units(*[slice(None)] * 2)).min()
        )
        coarsest = min(max(room / 40, 1e-6), _FIRST_ACCURACY) / (100 if cautious else 1)
        accuracy, kkt_per_change, changes = coarsest, _KKT_PER_CHANGE, list[float]()
        most = _DEFAULT_MAX_SWEEPS if goal.max_iter is None else goal.max_iter
        while True:
            if len(history) >= most:
                raise Stopped("max_iter")
            with block.run.phase("sweeps"):
                is_plain = cautious or len(changes) < 2
                change = sweeps.sweep(accuracy, 1.0 if is_plain else self.relaxation)
            changes.append(change)
            history.append(Iteration(change))
            block.run.report("sweeps", goal.progress(change), change)
            if not math.isfinite(change):
                return None
            patience = _PATIENCE[cautious]
            is_stuck = min(changes[-patience:]) >= 0.95 * min(changes[:-patience], default=math.inf)
            if is_stuck or change * kkt_per_change <= goal.tol:
                T = assemble(sweeps.columns(), block.size)
                verdict = certify_dense(block, T)
                history[-1] = Iteration(verdict.kkt, nnz_precision=entries_of(T, block.size))
                if verdict.kkt <= goal.tol:
                    return Solution(T, verdict, Status.CONVERGED, self.name, history)
                if is_stuck:
                    is_rounding = cautious and verdict.kkt < 1e-9
                    return (
                        Solution(T, verdict, Status.STALLED, self.name, history)
                        if is_rounding
                        else None
                    )
                kkt_per_change = (
                    1.2 * min(verdict.kkt, 100 * goal.tol) / max(change, _FINEST_ACCURACY)
                )
            accuracy = min(change / 20 / math.sqrt(max(kkt_per_change, 1)), coarsest, accuracy)
            accuracy = max(accuracy, _FINEST_ACCURACY)


def assemble(columns: Stacked, size: int) -> Stacked:
    """The mean of both triangles. Values that are tied in both stay tied."""
    pairs = taken(columns, slice(size, None))
    keys, places = np.unique(keys_of(pairs.rows, pairs.cols, size), return_inverse=True)
    means = np.array([np.bincount(places, values / 2, len(keys)) for values in pairs.values])
    rows, cols = pairs_of(np.append(np.arange(size) * (size + 1), keys), size)
    return Stacked(rows, cols, np.append(columns.values[:, :size], means, axis=1))


def entries_of(T: Stacked, size: int) -> float:
    """In a group's matrix, on average."""
    return 2 * np.count_nonzero(T.values) / len(T.values) - size


def _cut_short(block: Block, T: Stacked, stop: Stopped, history: list[Iteration]) -> Solution:
    """The columns disagree, so their pairs shrink until the matrices are definite."""
    for share in _SHRINKAGE:
        shrunk = T._replace(values=T.values * np.where(T.rows == T.cols, 1, share))
        if math.isfinite((verdict := certify_dense(block, shrunk)).kkt):
            break
    return Solution(shrunk, verdict, stop.status, JointColumn.name, history, stop.detail)
