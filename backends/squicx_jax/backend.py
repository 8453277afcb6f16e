"""The backend's settings, and the kernel behind each call of the protocol."""

import os
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.protocol.columns import DenseSweeps, SmallProblems, SmallSolutions, SparseState
from squicx.protocol.concord import PairProblem, PairSweeps
from squicx.protocol.grids import GridLayout
from squicx.protocol.newton import Direction, Factor, Inverse, NewtonModel, Symmetric
from squicx.protocol.resident import PairSolution, SparseSweeps
from squicx.protocol.sparse import with_values
from squicx.protocol.types import Array, Entries, PenaltyForm
from squicx.runtime.paths import user_path
from squicx.runtime.run import Run
from squicx_jax import (
    columns_dense,
    columns_small,
    columns_sparse,
    concord,
    conjugate_gradients,
    descent,
    grids,
    inversion,
    memory,
    pair_descent,
    pair_inverses,
    products,
    sandwich,
)
from squicx_jax.device import kernel_settings
from squicx_jax.placement import find_devices

# The type of the product that nominates the large entries of the covariance.
_NOMINATING = {"mixed": jnp.bfloat16, "float32": np.float32, "float64": np.float64}


@dataclass(frozen=True)
class JaxBackend:
    """Jitted kernels for a CPU or a GPU.

    Attributes:
        device: "auto" for JAX's default platform, a platform ("cpu", "gpu"), or one of
            its devices ("gpu:1"). The covariance tiles are sharded over all the devices named,
            and everything else runs on the first. An MPI rank or a worker takes one of them.
        precision: The narrowest arithmetic allowed: "mixed" looks for the large entries of the
            covariance in bfloat16, "float32" does so in float32, and "float64" also runs the
            column sweeps and Newton directions in float64. The answer meets `tol` in float64
            with each.
        compilation_cache: A folder where compiled kernels are kept for later processes. None
            leaves JAX's own setting in force.
    """

    name: ClassVar[str] = "jax"
    device: str = "auto"
    precision: str = "mixed"
    compilation_cache: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.precision, str) or self.precision not in _NOMINATING:
            choices = ", ".join(_NOMINATING)
            raise InputError(f"precision must be one of {choices}, not {self.precision!r}.")
        cache = self.compilation_cache
        is_path = isinstance(cache, str | os.PathLike) and cache != ""
        if cache is not None and (not is_path or os.path.isfile(user_path(cache))):  # noqa: PTH113
            raise InputError(f"compilation_cache must be a folder or None, not {cache!r}.")
        if not isinstance(self.device, str):
            raise InputError(f'device must be text such as "gpu" or "gpu:1", not {self.device!r}.')
        find_devices(self.device)

    def scope(self) -> AbstractContextManager[None]:
        """Float64, full-precision products and this device. Every kernel runs inside one."""
        return kernel_settings(find_devices(self.device)[0], self.compilation_cache)

    def fits(self, size: float, run: Run) -> bool:
        with self.scope():
            return memory.fits(size, run)

    def _sweep_type(self, asked: Any) -> Any:
        return np.dtype(np.float64 if self.precision == "float64" else asked)

    def large_products(
        self, left: Array, right: Array, floors: tuple[Array, Array], upper: bool, run: Run
    ) -> Entries:
        devices, dtype = find_devices(self.device), _NOMINATING[self.precision]
        with self.scope():
            return products.large_products(left, right, floors, upper, run, devices, dtype)

    def row_products(self, left: Array, right: Array, rows: Array, cols: Array, run: Run) -> Array:
        with self.scope():
            return products.row_products(left, right, rows, cols)

    def solve_definite(
        self, matrix: sp.csr_array, targets: Array, guess: Array, accuracy: float, run: Run
    ) -> Array | None:
        with self.scope():
            return conjugate_gradients.solve_definite(matrix, targets, guess, accuracy, run)

    def dense_sweeps(
        self,
        S: Array,
        penalty: PenaltyForm,
        W: Array,
        coefficients: sp.csr_array,
        cautious: bool,
        run: Run,
    ) -> DenseSweeps:
        with self.scope():
            return columns_dense.DenseSweeps.of(
                S, penalty, W, coefficients, cautious, run, self.scope, self._sweep_type(W.dtype)
            )

    def sparse_sweep(
        self,
        known: sp.csr_array,
        penalty: Array,
        state: SparseState,
        accuracy: float,
        drop: float,
        run: Run,
    ) -> tuple[SparseState, float]:
        """One sweep from the host and back. The solver keeps `sparse_sweeps` instead."""
        form = PenaltyForm(np.inf, np.ones(known.shape[0]), with_values(known, penalty))
        sweeps = self.sparse_sweeps(form, state, run)
        change = sweeps.sweep(known, accuracy, drop)
        return SparseState(sweeps.covariance(), sweeps.snapshot().fetch()), change

    def sparse_sweeps(self, penalty: PenaltyForm, start: SparseState, run: Run) -> SparseSweeps:
        with self.scope():
            narrowest = self._sweep_type(np.float32)
            return columns_sparse.SparseSweeps(penalty, start, run, self.scope, narrowest)

    def solve_small(
        self, problems: SmallProblems, tol: float, max_sweeps: int, run: Run
    ) -> SmallSolutions:
        return self.solve_pooled([problems], tol, max_sweeps, run)[0]

    def solve_pooled(
        self, calls: list[SmallProblems], tol: float, max_sweeps: int, run: Run
    ) -> list[SmallSolutions]:
        with self.scope():
            return columns_small.solve_pooled(calls, tol, max_sweeps, run)

    def approximate_inverse(self, factor: Factor, drop: float, blocked: bool, run: Run) -> Inverse:
        with self.scope():
            return inversion.approximate_inverse(factor, drop, blocked, run)

    def dense_inverse(self, factor: Factor, run: Run) -> Array:
        with self.scope():
            return inversion.dense_inverse(factor, run)

    def newton_direction(
        self,
        model: NewtonModel,
        start: Array,
        accuracy: float,
        max_sweeps: int,
        blocked: bool,
        seed: int,
        run: Run,
    ) -> Direction:
        """All pairs move at once, so there is no order for `blocked` and `seed` to choose."""
        with self.scope():
            return descent.newton_direction(model, start, accuracy, max_sweeps, run)

    def whole_direction(self, model: NewtonModel, accuracy: float, run: Run) -> Direction:
        with self.scope():
            return descent.whole_direction(model, accuracy, self._sweep_type(np.float32), run)

    def sandwich(self, outer: Symmetric, inner: sp.csr_array, run: Run) -> Array:
        with self.scope():
            return sandwich.sandwich(outer, inner, run)

    def pair_sweeps(self, problem: PairProblem, values: Array) -> PairSweeps:
        return concord.PairSweeps(problem, values, self.scope)

    def solve_pairs(
        self, problem: PairProblem, values: Array, accuracy: float, run: Run
    ) -> PairSolution:
        with self.scope():
            return pair_descent.solve_pairs(problem, values, accuracy, run)

    def pair_inverses(
        self, rows: Array, cols: Array, shape: tuple[int, int], run: Run
    ) -> pair_inverses.PairInverses:
        with self.scope():
            return pair_inverses.PairInverses(rows, cols, shape, run, self.scope)

    def evaluate_grid(self, layout: GridLayout, surpluses: Array, points: Array, run: Run) -> Array:
        with self.scope():
            return grids.evaluate_grid(layout, surpluses, points)

    grid_function = staticmethod(grids.grid_function)
