"""Numpy stands in for a kernel that is not compiled, while that is quicker than compiling it.

Time is estimated from counts of work and never read from a clock, so that a job changes over at
the same point on any machine. Nothing compiles in the background. CONCORD's sweep has no
stand-in, since it compiles sooner than numpy would finish a path.
"""

import os
from typing import Any

import scipy.sparse as sp

from squicx.errors import InputError
from squicx.protocol.columns import DenseSweeps, Regressions, SmallProblems, SmallSolutions
from squicx.protocol.types import Array, Entries, PenaltyForm
from squicx.runtime.run import Run
from squicx_numba import (
    columns_dense,
    columns_small,
    plain_columns,
    plain_products,
    products,
    products_quantized,
)
from squicx_numba.disk_cache import KernelCache

_MOST_VARIABLES = 64
# Loading the first kernel from disk takes about this long, so up to here numpy has lost nothing.
_LOADING_SECONDS = 0.3
_SECONDS_PER_MARK = 0.1
# Of a product: each call and entry, and each term of a sum outside and inside BLAS.
_SECONDS_PER_CALL, _SECONDS_PER_ENTRY = 2e-5, 5e-9
_SECONDS_PER_TERM, _SECONDS_PER_BLAS_TERM = 1.5e-9, 1e-10


class Budget:
    """What numpy may spend in place of any of `kernels`: about what compiling takes.

    What a process loses is tallied on disk, so that many short jobs also end in a compilation.
    Threads share a budget without a lock, since a lost update only puts that off a little.
    """

    def __init__(self, seconds: float, *kernels: Any) -> None:
        self._seconds, self._kernels = seconds, kernels
        caches = (getattr(kernel, "_cache", None) for kernel in kernels)
        self._caches = [cache for cache in caches if isinstance(cache, KernelCache)]
        self._spent, self._marks = 0.0, 0
        self._left_at_first: float | None = None

    def allows(self, run: Run) -> bool:
        if (wanted := os.environ.get("SQUICX_COMPILE", "")) not in ("", "1"):
            raise InputError(f"SQUICX_COMPILE must be 1 (always compile) or unset, not {wanted!r}.")
        # Ranks must round alike, whatever each finds on its disk.
        if wanted or run.team.size > 1:
            return False
        if any(getattr(kernel, "overloads", None) for kernel in self._kernels):
            return False
        if self._left_at_first is None:  # One look, so that other processes change nothing later.
            self._left_at_first = self._left_on_disk()
        return self._spent < self._left_at_first

    def spend(self, seconds: float) -> None:
        self._spent += seconds
        marks = int((self._spent - _LOADING_SECONDS) / _SECONDS_PER_MARK) - self._marks
        if marks > 0 and self._caches:
            self._marks += marks
            self._caches[0].add_to_tally(marks)

    def _left_on_disk(self) -> float:
        if not self._caches:
            return self._seconds
        if any(cache.has_any(self._kernels[0].targetctx) for cache in self._caches):
            return 0.0
        return self._seconds - self._caches[0].tally() * _SECONDS_PER_MARK


BUDGETS = {
    "large_products": Budget(2.0, products._confirm, products_quantized._scan),
    "row_products": Budget(1.0, products._dots),
    "solve_small": Budget(8.0, columns_small._solve_each),
    "dense_sweeps": Budget(8.0, columns_dense._update_panel),
}


def large_products(
    left: Array, right: Array, floors: tuple[Array, Array], upper: bool, run: Run, quantize: bool
) -> Entries:
    seconds = len(left) * len(right) * (_SECONDS_PER_ENTRY + left.shape[1] * _SECONDS_PER_BLAS_TERM)
    if _pays_for_product("large_products", seconds, run):
        return plain_products.large_products(left, right, floors, upper, run)
    return products.large_products(left, right, floors, upper, run, quantize)


def row_products(left: Array, right: Array, rows: Array, cols: Array, run: Run) -> Array:
    if _pays_for_product("row_products", len(rows) * left.shape[1] * _SECONDS_PER_TERM, run):
        return plain_products.row_products(left, right, rows, cols)
    return products.row_products(left, right, rows, cols, run)


def _pays_for_product(call: str, seconds: float, run: Run) -> bool:
    if seconds > _LOADING_SECONDS or not BUDGETS[call].allows(run):
        return False
    BUDGETS[call].spend(_SECONDS_PER_CALL + seconds)
    return True


def solve_small(problems: SmallProblems, tol: float, max_sweeps: int, run: Run) -> SmallSolutions:
    budget = BUDGETS["solve_small"]
    if problems.sizes.sum() <= _MOST_VARIABLES and budget.allows(run):
        return plain_columns.solve_small(problems, tol, max_sweeps, run, budget.spend)
    return columns_small.solve_small(problems, tol, max_sweeps, run)


def dense_sweeps(
    S: Array, penalty: PenaltyForm, W: Array, coefficients: sp.csr_array, cautious: bool, run: Run
) -> DenseSweeps:
    if len(S) <= _MOST_VARIABLES and BUDGETS["dense_sweeps"].allows(run):
        return _Relay(S, penalty, W, coefficients, run)
    return columns_dense.DenseSweeps(S, penalty, W, coefficients, cautious, run)


class _Relay:
    """Dense sweeps in numpy that hand their state to the kernel when the budget runs out."""

    def __init__(
        self, S: Array, penalty: PenaltyForm, W: Array, coefficients: sp.csr_array, run: Run
    ) -> None:
        self._problem, self._run, self._budget = (S, penalty), run, BUDGETS["dense_sweeps"]
        self._sweeps: DenseSweeps = plain_columns.DenseSweeps(
            S, penalty, W, coefficients, run, self._budget.spend
        )

    def sweep(self, accuracy: float, relaxation: float) -> float:
        is_plain = isinstance(self._sweeps, plain_columns.DenseSweeps)
        if is_plain and not self._budget.allows(self._run):
            state = self.covariance(), self.regressions().coefficients
            self._sweeps = columns_dense.DenseSweeps(*self._problem, *state, True, self._run)
        return self._sweeps.sweep(accuracy, relaxation)

    def regressions(self) -> Regressions:
        return self._sweeps.regressions()

    def covariance(self) -> Array:
        return self._sweeps.covariance()
