"""The graphical lasso (Friedman, Hastie and Tibshirani 2008)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from squicx import registry
from squicx.backend import find_backend
from squicx.methods.base import Engine, Method
from squicx.methods.glasso.batches import SMALL_UP_TO
from squicx.methods.glasso.column.solver import ColumnSolver
from squicx.methods.glasso.dense_fits import DenseFits
from squicx.methods.glasso.engine import GlassoEngine
from squicx.methods.glasso.outside import OutsideSolver
from squicx.problem.correlations.base import Prepared
from squicx.problem.options import Options
from squicx.protocol.types import Array
from squicx.runtime.run import Run


@dataclass(frozen=True)
class Glasso(Method):
    """Minimises `-logdet T + tr(S T) + sum_ij alpha_ij |T_ij|` over positive definite T."""

    name: ClassVar[str] = "glasso"
    title = "the graphical lasso"
    has_log_determinant = True
    solver_kind = "solver"

    def engine(self, data: Prepared, options: Options, run: Run) -> Engine:
        return GlassoEngine(self, data, options, run)

    def pools_calls(self, options: Options, size: int) -> bool:
        """Whether fits of so many variables gain by waiting to share a call to the backend."""
        if size > SMALL_UP_TO or not hasattr(find_backend(options.backend), "solve_pooled"):
            return False
        solver = self.solver(options.solver)
        return isinstance(solver, ColumnSolver) and solver.screen and solver.storage != "sparse"

    def dense_fits(self, engine: Engine, with_refits: bool) -> DenseFits | None:
        """A quicker way to many fits of a small problem, if this is one."""
        return DenseFits.of(engine, with_refits)

    def entry_levels(self, correlations: Array, left: Array, right: Array) -> Array:
        return np.abs(correlations) * left * right

    def solver(self, given: Any) -> Any:
        found = registry.find(self.solver_kind, given, "solve", "__call__")
        return found if registry.is_built_in(self.solver_kind, found) else OutsideSolver(found)
