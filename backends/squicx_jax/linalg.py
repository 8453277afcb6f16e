"""Dense factorisations that are safe under `jax.vmap`. Kernels use no others on a stack.

On a CPU, jaxlib splits a stack of LAPACK problems over XLA's thread pool, and waits for the parts
on a thread of that same pool. Once every thread waits so, none is left to do the work, and the
process hangs. So a CPU takes the problems of a stack one by one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve, solve_triangular


@contextmanager
def plain_arithmetic() -> Iterator[None]:
    """Full-precision products, and numpy's rules for types and ranks."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def one_by_one_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of arrays only, which `jax.vmap` turns into a loop on a CPU."""

    # A `vmap` may trace it again, long after the caller's settings are back in force.
    traced = plain_arithmetic()(function)

    def chosen(*arrays: Any) -> Any:
        return lax.platform_dependent(*arrays, cpu=sequential_vmap(traced), default=traced)

    return chosen


def solve_by_cholesky(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """NaN if `matrix` is not positive definite. Call it within `one_by_one_on_cpu`."""
    return cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), right)


@jax.custom_jvp
@one_by_one_on_cpu
def definite_inverse(matrix: jax.Array) -> jax.Array:
    """NaN if `matrix` is not positive definite."""
    return solve_by_cholesky(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@definite_inverse.defjvp
@plain_arithmetic()
def _inverse_derivative(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> Any:
    inverse = definite_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


@one_by_one_on_cpu
def lower_inverse(lower: jax.Array) -> jax.Array:
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
