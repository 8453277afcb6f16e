"""The graphical lasso as a JAX function of a dense S and the penalty.

At the optimum, `inv(T) = S + penalty * sign(T)` on the support of T. The support does not change
under a small step, so there `W dT W = -(dS + dpenalty * sign(T))` with W = inv(T), and dT is
zero elsewhere. That linear system is the derivative; the sweeps are never differentiated.
"""

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg

from squicx.errors import ConvergenceWarning, InputError
from squicx_jax.dense_inputs import checked_inputs, symmetric_penalty
from squicx_jax.linalg import definite_inverse, plain_arithmetic
from squicx_jax.small_problems import Sweeps, sweep_until

_GRADIENT_STEPS = 1000


class Outcome(NamedTuple):
    """How a solve ended. `kkt` is inf where no positive definite answer was found."""

    kkt: jax.Array
    converged: jax.Array
    n_iter: jax.Array


def glasso(
    S: Any,
    alpha: Any,
    *,
    penalize_diagonal: bool = False,
    tol: float | None = None,
    max_iter: int = 1000,
    full_output: bool = False,
) -> Any:
    """The precision matrix that minimises `-logdet T + tr(S T) + sum(alpha * |T|)`.

    It works under `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jvp`, in the precision of its input.

    Args:
        S: A positive semidefinite p x p covariance matrix, as an array, a frame or a
            `squicx.Covariance`. Its symmetric part is used.
        alpha: The penalty, as for `squicx.glasso`: a number, a `squicx.Penalty`, or a p x p array
            that is symmetric or has only one triangle. Infinity forces a zero.
        penalize_diagonal: Whether the penalty applies to the diagonal too.
        tol: The `kkt` to reach: by default 1e-4 in float32 and 1e-9 in float64.
        max_iter: The most sweeps over the columns.
        full_output: Also return `kkt`, `converged` and `n_iter`, as a named tuple.

    Returns:
        The dense p x p precision matrix, or with `full_output` that and the outcome. A traced
        call cannot raise or warn: bad values give NaN, and only the outcome shows an early stop.
    """
    S, alpha = checked_inputs(S, alpha, penalize_diagonal)
    if tol is None:
        tol = 1e-9 if S.dtype == jnp.float64 else 1e-4
    for name, value in (("tol", tol), ("max_iter", max_iter)):
        if not isinstance(value, jax.core.Tracer) and not value > 0:
            raise InputError(f"{name} must be positive, not {value!r}.")
    precision, outcome = solve_dense(S, alpha, tol, max_iter, bool(penalize_diagonal))
    if not isinstance(outcome.kkt, jax.core.Tracer) and not outcome.converged:
        warnings.warn(
            f"glasso stopped at kkt {outcome.kkt:.2g} after {outcome.n_iter} sweeps, above "
            f"tol={tol:g}. Check that S is positive semidefinite, or raise alpha or max_iter, "
            "or use float64.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return (precision, outcome) if full_output else precision


@partial(jax.jit, static_argnames="penalize_diagonal")
def solve_dense(
    S: jax.Array, alpha: jax.Array, tol: jax.Array, max_iter: jax.Array, penalize_diagonal: bool
) -> tuple[jax.Array, Outcome]:
    is_diagonal = np.eye(len(S), dtype=bool)
    alpha, S = symmetric_penalty(jnp.broadcast_to(alpha, S.shape)), (S + S.T) / 2
    if penalize_diagonal:
        S += jnp.where(is_diagonal, alpha, 0)
    is_valid = jnp.all(alpha >= 0)
    penalty = jnp.where(is_valid, jnp.where(is_diagonal, 0, alpha), jnp.nan)
    tol = jnp.asarray(tol, S.dtype)
    precision, kkt, count = _optimum(S, penalty, tol, jnp.asarray(max_iter, S.dtype))
    kkt = lax.stop_gradient(kkt)
    return precision, Outcome(kkt, kkt <= tol, count.astype(int))


@jax.custom_jvp
@plain_arithmetic()
def _optimum(
    S: jax.Array, penalty: jax.Array, tol: jax.Array, max_iter: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    identity, roots = jnp.eye(len(S), dtype=S.dtype), jnp.sqrt(jnp.diagonal(S))
    units = jnp.outer(roots, roots)
    S, penalty = jnp.where(identity == 1, 1, S / units), penalty / units
    # The start is S moved towards the identity as far as the penalty allows.
    share = jnp.min(jnp.where((identity == 1) | (S == 0), 1, penalty / jnp.abs(S)))
    is_valid = jnp.isfinite(S).all() & (penalty >= 0).all() & (roots > 0).all()
    kkt, W = jnp.array(jnp.inf, S.dtype), (1 - share) * S + share * identity
    first = Sweeps(W, jnp.zeros_like(S), identity, kkt, jnp.array(0), jnp.zeros(1, S.dtype))
    stack = jax.tree.map(lambda part: part[None], first)
    last = sweep_until(S[None], penalty[None], stack, tol, jnp.where(is_valid, max_iter, 0), len(S))
    last = jax.tree.map(lambda part: part[0], last)
    # A small residual proves that a minimum exists only if W stays definite within it.
    reach = last.kkt * len(S) * jnp.abs(last.precision).sum(axis=1).max()
    kkt = jnp.where((share > 0) | (reach < 1) | (last.kkt > tol), last.kkt, jnp.inf)
    precision = jnp.where(jnp.isfinite(kkt), last.precision / units, jnp.nan)
    return precision, kkt, last.done.astype(S.dtype)


@_optimum.defjvp
@plain_arithmetic()
def _derivative(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> Any:
    precision, kkt, count = _optimum(*primals)
    roots = lax.stop_gradient(jnp.sqrt(jnp.diagonal(primals[0])))
    units = jnp.outer(roots, roots)
    T, support = precision * units, precision != 0
    W = definite_inverse(T)
    push = -(tangents[0] + tangents[1] * jnp.sign(precision)) / units

    def sandwich(outer: jax.Array, inner: jax.Array) -> jax.Array:
        return jnp.where(support, outer @ jnp.where(support, inner, 0) @ outer, 0)

    def solve(hessian: Any, right: jax.Array) -> jax.Array:
        # T . T is the exact inverse on a full support, and a good preconditioner on a part.
        accuracy, smooth = 100 * jnp.finfo(T.dtype).eps, partial(sandwich, T)
        right = jnp.where(support, right, 0)
        found = cg(hessian, right, tol=accuracy, maxiter=_GRADIENT_STEPS, M=smooth)[0]
        return jnp.where(jnp.isfinite(kkt), found, jnp.nan)

    step = lax.custom_linear_solve(
        partial(sandwich, W), jnp.where(support, push, 0), solve, symmetric=True
    )
    return (precision, kkt, count), (step / units, jnp.zeros_like(kkt), jnp.zeros_like(count))
