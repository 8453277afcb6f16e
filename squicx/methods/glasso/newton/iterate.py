"""Positive definite iterates: the first one, and the next by the Armijo line search."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from squicx.linalg.cholesky import Cholesky, Plan, plan_cholesky
from squicx.methods.glasso.component import Component
from squicx.methods.glasso.starts import best_multiples, linear_sum
from squicx.protocol.newton import Factor, NewtonModel
from squicx.protocol.sparse import with_values
from squicx.protocol.types import Array
from squicx.runtime.memory import format_size
from squicx.runtime.run import Run, Stopped

_ARMIJO = 1e-3
_MOST_HALVINGS = 30
# The objective is known only to about this share of the sizes of its terms.
_ROUNDING = 1e-14
# A smaller factor takes too little time for float32 to matter.
_FLOAT32_FROM = 250_000
# The trials and the inverses on one pattern cost about so many factors.
_USES_PER_PATTERN = 20


@dataclass(eq=False)
class Iterate:
    """`S` and `penalty` line up with `precision.data`, which holds no zeros."""

    precision: sp.csr_array
    S: Array
    penalty: Array
    cholesky: Cholesky
    plan: Plan
    dtype: type

    @cached_property
    def objective(self) -> float:
        return linear_sum(self.precision.data, self.S, self.penalty) - self._log_determinant

    @cached_property
    def rounding(self) -> float:
        terms = linear_sum(np.abs(self.precision.data), np.abs(self.S), self.penalty)
        pivots = float(np.finfo(self.dtype).eps) * self.precision.shape[0]
        return max(_ROUNDING * (terms + abs(self._log_determinant)), pivots)

    @cached_property
    def factor(self) -> Factor:
        return self.cholesky.factor()

    @property
    def _log_determinant(self) -> float:
        return self.cholesky.log_determinant


class Factoriser:
    """Factorises matrices, with a new analysis only when a pattern leaves the last one.

    While it `may_round`, large factors are made in float32.
    """

    def __init__(self, engine: str, may_round: bool, run: Run) -> None:
        self._engine, self.may_round, self._run = engine, may_round, run
        self._plan: Plan | None = None

    def iterate(self, precision: sp.csr_array, S: Array, penalty: Array) -> Iterate | None:
        """None if `precision` is not positive definite."""
        is_stored = precision.data != 0
        precision = precision.copy()
        precision.eliminate_zeros()
        with self._run.phase("cholesky"):
            plan = self._plan_for(precision)
            is_large = plan.engine == "supernodal" and plan.analysis.entries >= _FLOAT32_FROM
            dtype = np.float32 if self.may_round and is_large else np.float64
            done = plan.factorise(precision, self._run, dtype)
        return done and Iterate(precision, S[is_stored], penalty[is_stored], done, plan, dtype)

    def _plan_for(self, matrix: sp.csr_array) -> Plan:
        old = self._plan
        if old is not None and 0.8 * old.pattern.nnz <= matrix.nnz and old.covers(matrix):
            return old
        # An order for a diagonal matrix is no order.
        if old is not None and old.engine == "supernodal" and old.pattern.nnz > matrix.shape[0]:
            plan = old.renewed(matrix, _USES_PER_PATTERN)
        else:
            plan = plan_cholesky(matrix, self._engine, self._run.fits)
        if not self._run.fits(plan.memory):
            raise Stopped(
                "max_memory",
                f"The Cholesky factor of {matrix.shape[0]:,} variables would have "
                f"{plan.analysis.entries:,} entries and need {format_size(plan.memory)}, but "
                f"{format_size(self._run.memory)} is allowed. Raise alpha, or use "
                'solver="column", which needs no factor.',
            )
        self._plan = plan
        return plan


def first_iterate(
    component: Component, start: sp.csr_array | None, factoriser: Factoriser
) -> Iterate:
    """The best multiple of `start`, or else the identity: the optimum among diagonal matrices."""
    size = component.size
    for given in () if start is None else best_multiples(component, start):
        warm = factoriser.iterate(*given)
        if warm is not None and warm.objective <= size:
            return warm
    cold = factoriser.iterate(sp.eye_array(size, format="csr"), np.ones(size), np.zeros(size))
    assert cold is not None
    return cold


def line_search(
    current: Iterate, model: NewtonModel, S: Array, D: Array, factoriser: Factoriser, run: Run
) -> tuple[Iterate, float] | None:
    """The first step of 1, 1/2, ... that is positive definite and passes the Armijo test."""
    T = model.precision.data
    predicted = float(model.gradient @ D + model.penalty @ (np.abs(T + D) - np.abs(T)))
    if not predicted < current.rounding:
        return None
    for halvings in range(_MOST_HALVINGS):
        run.check()
        step = 0.5**halvings
        trial = factoriser.iterate(with_values(model.precision, T + step * D), S, model.penalty)
        allowed = current.objective + _ARMIJO * step * predicted
        if trial is not None and trial.objective <= allowed + max(current.rounding, trial.rounding):
            return trial, step
        # By now an exact W would have passed: the objective is self-concordant.
        if step * (1 + np.sqrt(abs(predicted))) < 0.1:
            break
    return None
