"""Optional calls, for a backend that computes on a device.

A call to a device is dear, and so is each number that it reads back. These calls leave the state
there and do more at once. A backend may have any of them. Where one is missing, the solver does
the same with the plain calls.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import scipy.sparse as sp

from squicx.protocol.columns import Regressions, SmallProblems, SmallSolutions, SparseState
from squicx.protocol.concord import PairProblem
from squicx.protocol.newton import Direction, NewtonModel
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run


class Snapshot(NamedTuple):
    """The regressions after a whole sweep. They stay on the device until `fetch` is called.

    `entries` counts their coefficients, and `has_failed` says if some pivot is not positive.
    Later sweeps do not change what `fetch` gives.
    """

    entries: int
    has_failed: bool
    fetch: Callable[[], Regressions]

    @classmethod
    def of(cls, regressions: Regressions) -> "Snapshot":
        has_failed = not (regressions.pivots > 0).all()
        return cls(regressions.coefficients.nnz, has_failed, lambda: regressions)


class HasSnapshots(Protocol):
    """`DenseSweeps` that have this are not asked for their regressions after each sweep."""

    def snapshot(self) -> Snapshot: ...


class SparseSweeps(HasSnapshots, Protocol):
    """The state of the column method with a truncated W, which has `entries` off the diagonal."""

    entries: int

    def sweep(self, known: sp.csr_array, accuracy: float, drop: float) -> float:
        """As `sparse_sweep`. `known` is the same object until entries are added to it."""

    def covariance(self) -> sp.csr_array:
        """W on the host, as in `SparseState`."""


class ResidentColumnKernels(Protocol):
    def sparse_sweeps(self, penalty: PenaltyForm, start: SparseState, run: Run) -> SparseSweeps: ...


class PooledKernels(Protocol):
    """With this call, the resamples of a small table wait for each other and share one."""

    def solve_pooled(
        self, calls: list[SmallProblems], tol: float, max_sweeps: int, run: Run
    ) -> list[SmallSolutions]:
        """What `solve_small` would give for each."""


class WholeDirectionKernels(Protocol):
    def whole_direction(self, model: NewtonModel, accuracy: float, run: Run) -> Direction:
        """Minimise the model from D = 0 by any means, to about `accuracy`. It never rises."""


class PairSolution(NamedTuple):
    """`is_solved` is false if the steps ran out, or if the run was stopped."""

    values: Array
    is_solved: bool


class WholePairKernels(Protocol):
    def solve_pairs(
        self, problem: PairProblem, values: Array, accuracy: float, run: Run
    ) -> PairSolution:
        """Lower CONCORD's objective from `values`, until no violation is above `accuracy`.

        If the run stops, it soon returns what it has.
        """


class DeviceMemory(Protocol):
    def fits(self, size: float, run: Run) -> bool:
        """Whether the device has room for so many more bytes, within the run's `max_memory`."""
