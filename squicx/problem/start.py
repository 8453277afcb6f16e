"""A precision matrix as users give it, to start from or to be judged."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.problem.precomputed import in_order_of, positions_of, real_matrix
from squicx.protocol.sparse import scaled

# On the scale of partial correlations. Solvers that work by columns leave up to about this much.
_ASYMMETRY = 0.05


def given_precision(argument: str, given: Any, names: Sequence[str]) -> sp.csr_array:
    """The matrix of a fit, or the one that was given. Only its shape and type are checked."""
    size = len(names)
    try:
        matrix = real_matrix(in_order_of(names, getattr(given, "precision", given)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument} must be a fit or a precision matrix: {error}.") from error
    if matrix.shape != (size, size):
        raise InputError(f"{argument} has shape {matrix.shape}, but there are {size} variables.")
    matrix, own = sp.csr_array(matrix), given.names if hasattr(given, "kkt") else names
    if own is names or list(own) == list(names) or set(own) != set(names):
        return matrix
    order = positions_of(names, own)
    return matrix[order][:, order]


def may_be_definite(matrix: sp.csr_array) -> bool:
    return bool(np.isfinite(matrix.data).all() and (matrix.diagonal() > 0).all())


def to_judge(given: Any, names: Sequence[str]) -> sp.csr_array | None:
    """The mean of both triangles, or None if it is plainly not positive definite."""
    matrix = given_precision("precision", given, names)
    if not may_be_definite(matrix):
        return None
    if (gap := abs(scaled(matrix - matrix.T, matrix.diagonal() ** -0.5)).max()) > _ASYMMETRY:
        raise InputError(
            f"precision must be symmetric, but two of its partial correlations differ by "
            f"{gap:.2g} across the diagonal. Give both triangles."
        )
    return (matrix + matrix.T) / 2


def check_start(start: Any, names: Sequence[str]) -> sp.csr_array:
    matrix = given_precision("start", start, names)
    if hasattr(start, "precision"):
        return matrix
    if not may_be_definite(matrix):
        raise InputError(
            "start must be positive definite, with finite entries and a positive diagonal."
        )
    if abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
        raise InputError("start must be symmetric, like any precision matrix.")
    return (matrix + matrix.T) / 2
