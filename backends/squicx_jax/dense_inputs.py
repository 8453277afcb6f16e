"""The forms of S and of the penalty that `squicx.glasso` takes, as dense JAX arrays."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from squicx.errors import DataWarning, InputError

# Two triangles may differ by this share, as after rounding or a finite-difference step.
_ASYMMETRY = 1e-3


def checked_inputs(S: Any, alpha: Any, penalize_diagonal: bool) -> tuple[jax.Array, jax.Array]:
    """The values of a traced argument cannot be checked."""
    S = _in_order(S if hasattr(S, "shape") else getattr(S, "S", S))
    labels = getattr(S, "columns", None)
    S = _as_array(S, "S")
    if S.ndim != 2 or S.shape[0] != S.shape[1] or S.size == 0:
        raise InputError(
            f"S must be a square matrix, not of shape {S.shape}. For a stack, use jax.vmap."
        )
    names = list(map(str, range(len(S)) if labels is None else labels))
    is_narrow = jnp.issubdtype(S.dtype, jnp.floating) and S.dtype != jnp.float64
    dtype = jnp.float32 if is_narrow else jnp.result_type(float)
    alpha = _penalty(alpha, names)
    if not isinstance(alpha, jax.core.Tracer):
        _check_penalty(np.asarray(alpha, float), names, penalize_diagonal)
    if not isinstance(S, jax.core.Tracer):
        added = 1.0 if isinstance(alpha, jax.core.Tracer) else _diagonal(alpha)
        _check_covariance(np.asarray(S, float), added if penalize_diagonal else 0.0)
    return jnp.asarray(S, dtype), jnp.asarray(alpha, dtype)


def symmetric_penalty(alpha: jax.Array) -> jax.Array:
    """One triangle stands for both, and two for their mean. A traced call can refuse nothing."""
    is_whole = _triangles(alpha, jnp)[0] & ~np.eye(len(alpha), dtype=bool)
    return jnp.where(is_whole, alpha + alpha.T, (alpha + alpha.T) / 2)


def _triangles(alpha: Any, xp: Any) -> tuple[Any, Any]:
    """Whether only one triangle is given, and where two that are given disagree."""
    is_one = (xp.triu(alpha, 1) != 0).any() != (xp.tril(alpha, -1) != 0).any()
    low, high = xp.minimum(alpha, alpha.T), xp.maximum(alpha, alpha.T)
    return is_one, ~is_one & (low < (1 - _ASYMMETRY) * high)


def _diagonal(alpha: Any) -> Any:
    return np.diagonal(np.atleast_2d(alpha)).astype(float)


def _in_order(matrix: Any, names: list[str] | None = None) -> Any:
    """A frame's rows as its columns, and both as `names` if those are its labels."""
    if not (hasattr(matrix, "iloc") and matrix.ndim == 2):
        return matrix
    rows, cols = matrix.index, matrix.columns
    if rows.dtype.kind == "O" and rows.is_unique and cols.is_unique and set(rows) == set(cols):
        matrix = matrix.loc[cols]
    labels = list(map(str, cols))
    if names is None or len(matrix) != len(names) or sorted(labels) != sorted(names):
        return matrix
    order = np.argsort(labels)[np.argsort(np.argsort(names))]
    return matrix.iloc[order, order]


def _as_array(given: Any, name: str) -> Any:
    array: Any
    try:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given)):
            array = jnp.asarray(given)
        else:
            array = np.asarray(given.toarray() if sp.issparse(given) else given)
            array = array.astype(float) if array.dtype.kind == "O" and array.ndim else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}.") from error
    if array.dtype.kind in "cOSUMm":
        kind = "complex ones" if array.dtype.kind == "c" else repr(given)[:40]
        raise InputError(f"{name} must hold real numbers, not {kind}.")
    return array


def _penalty(alpha: Any, names: list[str]) -> Any:
    if sp.issparse(alpha):
        raise InputError(
            "A sparse alpha does not say what its other entries are. "
            "Pass squicx.Penalty(default, entries)."
        )
    if hasattr(type(alpha), "_dense"):
        return alpha._dense(names)
    array, square = _as_array(_in_order(alpha, names), "alpha"), (len(names),) * 2
    if array.shape not in ((), square):
        raise InputError(f"alpha must be a number or of shape {square}, not {array.shape}.")
    if array.shape == () and array.dtype.kind == "b":
        raise InputError(f"alpha must be a number, not {alpha!r}.")
    return array


def _check_penalty(alpha: np.ndarray, names: list[str], penalize_diagonal: bool) -> None:
    if not (alpha >= 0).all():
        raise InputError(f"alpha must be zero or more, not {alpha.min()}.")
    if penalize_diagonal and np.isinf(_diagonal(alpha)).any():
        raise InputError("alpha cannot be infinite on the diagonal. Use penalize_diagonal=False.")
    if alpha.ndim and len(places := np.argwhere(_triangles(alpha, np)[1])):
        i, j = places[0]
        raise InputError(
            f"The penalty alpha is not symmetric: between {names[i]!r} and {names[j]!r} it is both "
            f"{alpha[i, j]:g} and {alpha[j, i]:g}. Give one triangle, or two that agree."
        )


def _check_covariance(S: np.ndarray, added: Any) -> None:
    """`added` is what a penalty adds to the diagonal."""
    if not np.isfinite(S).all():
        place = tuple(np.argwhere(~np.isfinite(S))[0].tolist())
        raise InputError(f"S is not finite at {place}. Remove or fill the missing values first.")
    if (flat := np.flatnonzero((variances := np.diagonal(S) + added) <= 0)).size:
        raise InputError(f"Variable {flat[0]} has no positive variance in S. Remove it.")
    if (np.abs(S - S.T) <= _ASYMMETRY * np.sqrt(np.outer(variances, variances))).all():
        return
    if np.triu(S, 1).any() != np.tril(S, -1).any():
        raise InputError("S is not symmetric: it has only one triangle. Fill in both alike.")
    warnings.warn("S is not symmetric. Its symmetric part is used.", DataWarning, stacklevel=4)
