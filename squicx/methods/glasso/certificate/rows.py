"""Whole rows of the true inverse, and their violations."""

import math

import numpy as np
import scipy.sparse as sp

from squicx.methods.convergence import Certificate
from squicx.methods.glasso.subproblem import Subproblem
from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Array
from squicx.runtime.run import Stopped

INDEFINITE = Certificate(math.inf, is_exact=True)
PROBES = 16


class Unread(Stopped):
    """The matrix is positive definite, but the run ended before S could be compared with it."""


def violations(component: Subproblem, precision: sp.csr_array, rows: Array, W: Array) -> Array:
    """The violation of each entry in these rows of the true inverse `W`; negative if none."""
    try:
        gap = component.dense_rows(rows)
    except Stopped as stop:
        raise Unread(stop.status, stop.detail) from None
    np.subtract(W, gap, out=gap)
    penalty = component.penalty.dense_rows(rows)
    stored = precision if len(rows) == component.size else precision[rows]
    is_nonzero = stored.data != 0
    support = row_indices(stored)[is_nonzero], stored.indices[is_nonzero]
    on_support = np.abs(gap[support] - np.copysign(penalty[support], stored.data[is_nonzero]))
    np.abs(gap, out=gap)
    gap -= penalty
    gap[support] = on_support
    return gap


def inverse_rows(
    component: Subproblem,
    precision: sp.csr_array,
    W: Array | sp.csr_array | None,
    rows: Array,
    accuracy: float,
) -> Array | None:
    """By conjugate gradients, from the rows of `W` if there is one. None if they fail."""
    units = np.zeros((component.size, len(rows)))
    guess = units.copy() if W is None else (W[rows].toarray() if sp.issparse(W) else W[rows]).T  # type: ignore[union-attr]
    units[rows, np.arange(len(rows))] = guess[rows, np.arange(len(rows))] = 1
    solved = component.backend.solve_definite(
        precision, units, guess.astype(float), max(accuracy, 1e-13), component.run
    )
    return None if solved is None else solved.T


def random_probes(size: int, rng: np.random.Generator) -> Array:
    """A solve for these shows that a matrix is positive definite.

    While every curvature is positive, conjugate gradients cannot shrink a residual's part along a
    negative eigenvector, and that part starts at about 1 in each probe.
    """
    return rng.choice([-1.0, 1.0], (size, PROBES))
