"""The largest violation of the optimality conditions, from the two matrices alone.

With W the inverse of T - L, T must meet the graphical lasso's conditions on W - S. The matrix
Z = W - S + mu I must be positive semidefinite, with Z L = 0. Its violation is the spectral norm
of the part of Z that breaks this, over mu.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, eigvalsh

from squicx.linalg import dense
from squicx.methods.latent.problem import Problem
from squicx.protocol.sparse import row_indices, scaled
from squicx.protocol.types import Array
from squicx.runtime.grace import check_grace
from squicx.runtime.run import Run

# An eigenvalue of L under this share of T's largest entry is no factor.
_NEGLIGIBLE = 1e-9


def principal(problem: Problem, T: sp.csr_array, low_rank: Array) -> Array:
    """The same L with orthogonal columns on the penalty's scale, the longest first."""
    root = np.sqrt(problem.metric)
    axes, lengths, _ = np.linalg.svd(low_rank * root[:, None], full_matrices=False)
    is_factor = lengths**2 > _NEGLIGIBLE * np.abs(scaled(T, root).data).max()
    columns = axes[:, is_factor] * lengths[is_factor]
    return columns * np.where(columns.sum(axis=0) < 0, -1, 1) / root[:, None]


def residuals(
    problem: Problem, T: sp.csr_array, low_rank: Array, mu: float, run: Run
) -> tuple[float, float]:
    """Those of T and of L, whose columns are `principal`. Infinite unless T - L is definite."""
    W = dense.inverse(T.toarray() - low_rank @ low_rank.T, run)
    if W is None:
        return math.inf, math.inf
    W -= problem.S
    check_grace(run)
    return _sparse_residual(problem, T, W), _low_rank_residual(problem, low_rank, mu, W, run)


def _sparse_residual(problem: Problem, T: sp.csr_array, slope: Array) -> float:
    excess = np.abs(slope) - problem.bounds
    is_edge = T.data != 0
    rows, cols, values = row_indices(T)[is_edge], T.indices[is_edge], T.data[is_edge]
    pulls = np.copysign(problem.penalty.at(rows, cols), values)
    excess[rows, cols] = np.abs(slope[rows, cols] - pulls)
    np.fill_diagonal(excess, np.abs(slope.diagonal() - problem.lift))
    return float(excess.max())


def _low_rank_residual(
    problem: Problem, low_rank: Array, mu: float, slope: Array, run: Run
) -> float:
    root = np.sqrt(problem.metric)
    Z = slope / np.outer(mu * root, root)
    Z.flat[:: len(Z) + 1] += 1
    axes = low_rank * root[:, None]
    axes /= np.linalg.norm(axes, axis=0)
    along = Z @ axes
    inner = axes.T @ along
    across = along - axes @ inner
    # Z off the range of L, and the identity on it.
    mixed = axes @ (across + axes @ (inner - np.eye(len(inner))) / 2).T
    Z -= mixed + mixed.T
    values, vectors = np.empty(0), np.empty((len(Z), 0))
    if not dense.is_definite(Z, 0.0, run):
        values, vectors = eigh(Z, subset_by_value=(-np.inf, 0), check_finite=False)
    # What breaks the conditions lies in the span of these few columns.
    rank, columns = len(inner), np.hstack([axes, across, vectors])
    if not columns.shape[1]:
        return 0.0
    weights = np.diag(np.append(np.zeros(2 * rank), values))
    weights[:rank, :rank] = inner
    weights[:rank, rank : 2 * rank] = weights[rank : 2 * rank, :rank] = np.eye(rank)
    triangle = np.linalg.qr(columns)[1]
    return float(np.abs(eigvalsh(triangle @ weights @ triangle.T)).max())
