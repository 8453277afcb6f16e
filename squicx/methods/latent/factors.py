"""The best low-rank part for a given sparse one, from a few generalised eigenvectors.

Let W be the inverse of the sparse part T. Solve `(S - mu metric) u = d W u` with `u' W u = 1`,
and keep the pairs with d > 1. The best L is the sum of their `(1 - 1/d) u u'`. The inverse of
T - L is then W + F F', where F has the columns `sqrt(d - 1) W u`.

As many d exceed 1 as S - W has eigenvalues above mu. So a rank r stands for a mu just above
eigenvalue r + 1: the least that holds the next factor out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import eigh

from squicx.methods.latent.problem import Problem
from squicx.protocol.types import Array

# A rank's mu keeps this share clear of the next factor, so that the same mu gives the same rank.
_CLEARANCE = 2e-3
# The least mu that a rank may stand for, as a share of the smallest variance.
LEAST_MU = 1e-3
# Vectors beyond those of the factors: they speed the iteration up, and catch a new factor.
_SPARE = 6
# Where the vectors are this share of the variables, a full decomposition is as quick.
_FULL_FROM = 0.2
_FIRST_ROUNDS, _DEPTH = 2, 2


class Factors(NamedTuple):
    """`vectors` are the u for the largest `values` d, including a few that are under 1."""

    values: Array
    vectors: Array
    images: Array
    mu: float
    rank: int

    def common(self, dtype: DTypeLike = float) -> Array:
        """F F', the part of S that the factors account for. `images` are W times the vectors."""
        F = (self.images[:, : self.rank] * np.sqrt(self.values[: self.rank] - 1)).astype(dtype)
        return F @ F.T

    @property
    def low_rank(self) -> Array:
        """L is this times its transpose."""
        return self.vectors[:, : self.rank] * np.sqrt(1 - 1 / self.values[: self.rank])


class FactorFinder:
    """Follows the leading eigenvectors as W moves, by a preconditioned block Krylov method."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.latest: Factors | None = None
        self.least_mu = LEAST_MU / problem.metric.max()
        # The same numbers every time, so that the answer depends on the data alone.
        self._random = np.random.default_rng(0)

    def exact(self, W: Array, least_mu: float = 0.0) -> Factors:
        """By a full decomposition. Raises `LinAlgError` unless W is positive definite."""
        problem = self.problem
        mu = self._mu(problem.S - W, np.diag(problem.metric), least_mu)
        values, vectors = eigh(problem.S - np.diag(mu * problem.metric), W, check_finite=False)
        rank, width = self._counts(values)
        vectors = np.ascontiguousarray(vectors[:, : -width - 1 : -1])
        self.latest = Factors(values[::-1][:width], vectors, W @ vectors, mu, rank)
        return self.latest

    def improved(
        self, W: Array, solve: Callable[[Array], Array], rounds: int = 1, least_mu: float = 0.0
    ) -> Factors:
        """From the latest vectors. `solve` multiplies by roughly the inverse of W."""
        size, known = self.problem.size, self.latest
        while rounds > 0:
            rank = self.problem.rank or (known.rank if known else _SPARE)
            vectors = known.vectors if known else np.empty((size, 0))
            if rank + _SPARE > _FULL_FROM * size:
                return self.exact(W, least_mu)
            if (lacking := rank + _SPARE - vectors.shape[1]) > 0:
                vectors = np.hstack([vectors, self._random.standard_normal((size, lacking))])
            known = self._round(W, solve, vectors, least_mu)
            is_new = lacking > _SPARE or known.rank >= vectors.shape[1]
            rounds = max(rounds - 1, _FIRST_ROUNDS if is_new else 0)
            self.latest = known
        assert known is not None
        return known

    def _round(
        self, W: Array, solve: Callable[[Array], Array], block: Array, least_mu: float
    ) -> Factors:
        S, metric = self.problem.S_like(W), self.problem.metric[:, None]
        basis = by_W = by_S = np.empty((len(W), 0))
        for depth in range(_DEPTH + 1):
            new, new_by_W = _orthonormal(block, basis, by_W, W)
            basis, by_W = np.hstack([basis, new]), np.hstack([by_W, new_by_W])
            by_S = np.hstack([by_S, S @ new.astype(S.dtype)])
            inner, price = basis.T @ by_S, basis.T @ (metric * basis)
            mu = self._mu(inner - np.eye(len(inner)), price, least_mu)
            values, rotation = np.linalg.eigh(inner - mu * price)
            rank, width = self._counts(values)
            values, rotation = values[::-1][:width], rotation[:, ::-1][:, :width].copy()
            found = Factors(values, basis @ rotation, by_W @ rotation, mu, rank)
            if depth < _DEPTH:
                block = by_S @ rotation - mu * metric * found.vectors - found.images * values
                # The matrix to invert is about (d - 1) W + mu metric. One term stands for both.
                is_strong = values - 1 > mu * np.median(metric)
                block[:, ~is_strong] /= metric
                block[:, is_strong] = solve(block[:, is_strong])
        return found

    def _mu(self, excess: Array, metric: Array, least: float) -> float:
        """`excess` is S - W, and both matrices are in one basis."""
        if self.problem.mu is not None:
            return self.problem.mu
        rank = self.problem.rank or 0
        values = eigh(excess, metric, eigvals_only=True, check_finite=False)[::-1]
        mu = values[rank] * (1 + _CLEARANCE)
        if rank:
            mu = min(mu, (values[rank - 1] + values[rank]) / 2)
        return float(max(mu, least, self.least_mu))

    def _counts(self, values: Array) -> tuple[int, int]:
        """How many are factors, and how many to keep."""
        rank, most = int(np.count_nonzero(values > 1)), self.problem.rank
        rank = rank if most is None else min(rank, most)
        return rank, min((rank if most is None else most) + _SPARE, len(values))


def _orthonormal(block: Array, basis: Array, basis_by_W: Array, W: Array) -> tuple[Array, Array]:
    """What `block` adds to a basis, orthonormal under W, and W times that."""
    for _ in range(2 if basis.shape[1] else 0):  # The second pass removes what rounding left.
        block = block - basis @ (basis_by_W.T @ block)
    block = block / np.maximum(np.linalg.norm(block, axis=0), np.finfo(float).tiny)
    by_W = W @ block.astype(W.dtype)
    lengths, rotation = np.linalg.eigh(block.T @ by_W)
    is_kept = lengths > 1e-6 * max(lengths[-1], 0)
    rotation = rotation[:, is_kept] / np.sqrt(lengths[is_kept])
    return block @ rotation, by_W @ rotation
