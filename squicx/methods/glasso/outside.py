"""Anyone's solver: a function of dense arrays, or an object that is given a component."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx import registry
from squicx.errors import InputError
from squicx.methods.convergence import Goal, Iteration
from squicx.methods.glasso.certificate.exact import DENSE_BYTES_PER_ENTRY
from squicx.methods.glasso.component import Component, Solution
from squicx.problem.precomputed import real_matrix
from squicx.problem.start import may_be_definite
from squicx.runtime.memory import format_size
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

# A solver may name these as its reason to stop. Whether it has converged is not its to say.
_LIMITS = (Status.INTERRUPTED, Status.MAX_SECONDS, Status.MAX_MEMORY, Status.MAX_ITER)


def dense_function(solver: Any) -> Any:
    """Its `solve(S, penalty, tol)`, or None if it has `solve(component, start, goal)`."""
    if not hasattr(solver, "solve"):
        return solver
    names = inspect.signature(solver.solve).parameters.keys()
    extends_ours = hasattr(solver, "solve_batch")
    return None if extends_ours or names & {"component", "goal"} else solver.solve


@dataclass(frozen=True)
class OutsideSolver:
    """Takes nothing from `inner` on trust: each answer is checked, and certified exactly."""

    inner: Any

    def __post_init__(self) -> None:
        try:
            inspect.signature(dense_function(self.inner) or self.inner.solve).bind(1, 2, 3)
        except TypeError as error:
            raise InputError(
                f"The solver {self.name} must take (S, penalty, tol), but: {error}."
            ) from error
        except ValueError:
            pass  # Compiled functions often have no signature to read.

    @property
    def name(self) -> str:
        return registry.name_of(self.inner)

    @property
    def needs(self) -> tuple[type, ...]:
        return getattr(self.inner, "needs", ())

    @property
    def screen(self) -> bool:
        return getattr(self.inner, "screen", True)

    def solve(self, component: Component, start: sp.csr_array | None, goal: Goal) -> Solution:
        component.run.check()
        try:
            answer = self._call(component, start, goal)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            raise Stopped(Status.STALLED, f"The solver {self.name} failed: {error!r}.") from error
        precision = self._matrix(answer, component.size)
        kkt = component.certify(precision, exact=True).kkt
        claimed = getattr(answer, "status", None)
        status = Status(claimed) if isinstance(claimed, str) and claimed in _LIMITS else None
        flaw = "is not optimal" if np.isfinite(kkt) else "is not positive definite"
        detail = getattr(answer, "detail", "") or f"The answer of the solver {self.name} {flaw}."
        history = [line for line in getattr(answer, "history", ()) if isinstance(line, Iteration)]
        history = history or [Iteration(kkt, nnz_precision=precision.nnz)]
        return Solution(precision, status or Status.STALLED, self.name, history, detail)

    def _call(self, component: Component, start: sp.csr_array | None, goal: Goal) -> Any:
        if (function := dense_function(self.inner)) is None:
            # A copy has its own memory of certificates, so none can be planted in ours.
            return self.inner.solve(replace(component), start, goal)
        if not component.run.fits(needed := DENSE_BYTES_PER_ENTRY * component.size**2):
            raise Stopped(
                Status.MAX_MEMORY,
                f"The solver {self.name} takes dense arrays, and those of {component.size:,} "
                f"connected variables need {format_size(needed)}. Use a larger alpha.",
            )
        S, penalty = component.dense(), component.penalty.dense_rows(np.arange(component.size))
        S, penalty = (S + S.T) / 2, (penalty + penalty.T) / 2
        # Inside, the diagonal's penalty is a part of S.
        np.fill_diagonal(S, component.shrink**2)
        np.fill_diagonal(penalty, 1 - component.shrink**2)
        return function(S, penalty, goal.tol)

    def _matrix(self, answer: Any, size: int) -> sp.csr_array:
        wanted = f"The solver {self.name} must return one {size} x {size} precision matrix"
        try:
            matrix = real_matrix(getattr(answer, "precision", answer))
        except (TypeError, ValueError) as error:
            raise InputError(f"{wanted}, not a {type(answer).__name__}.") from error
        if matrix.shape != (size, size):
            got = "None" if answer is None else f"a {type(answer).__name__} of shape {matrix.shape}"
            raise InputError(f"{wanted}, not {got}.")
        if not may_be_definite(matrix := sp.csr_array(matrix)):
            raise Stopped(
                Status.STALLED,
                f"The answer of the solver {self.name} is not finite or has a diagonal that is "
                "not positive, so the best diagonal matrix stands in its place.",
            )
        # Most solvers leave the two triangles slightly different.
        return (matrix + matrix.T) / 2
