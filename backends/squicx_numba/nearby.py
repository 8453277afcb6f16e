"""The column method by plain coordinate descent, for a small problem whose answer is near.

It has none of the safeguards of `columns_small`, and on well-conditioned data takes a third of
its time. What it cannot certify, it gives up.
"""

import math

import numpy as np

from squicx.protocol.nearby import DenseFit
from squicx.protocol.types import Array
from squicx_numba.compiler import leaf
from squicx_numba.lasso import factorize_row

# Passes over a column, on average, after which exact steps would have been quicker.
_MOST_PASSES = 150
# A column is solved to this share of the last sweep's change.
_INNER_SHARE = 0.1
# Sweeps aim at this share of the tolerance, so that few edges are in doubt.
_AIM = 0.3


def solve_nearby(S: Array, penalty: Array, start: DenseFit, tol: float) -> DenseFit | None:
    T, W, work = start.T.copy(), start.W.copy(), np.empty((4, *S.shape))
    kkt, loss, n_edges = _solve(S, penalty, T, W, float(tol), *work)
    return DenseFit(T, work[3], loss, kkt, n_edges) if kkt <= tol else None


@leaf
def _solve(
    S: Array,
    penalty: Array,
    T: Array,
    W: Array,
    tol: float,
    beta: Array,
    factor: Array,
    root: Array,
    inverse: Array,
) -> tuple[float, float, int]:
    size, change = len(S), 0.0
    for j in range(size):
        for i in range(size):
            beta[j, i] = 0.0 if i == j else -T[j, i] / T[j, j]
            inside = min(max(W[j, i], S[j, i] - penalty[j, i]), S[j, i] + penalty[j, i])
            change, W[j, i] = max(change, abs(inside - W[j, i])), inside
    passes, aim = 0, _AIM * tol
    while passes < _MOST_PASSES * size:
        accuracy, change = _INNER_SHARE * max(change, aim), 0.0
        for j in range(size):
            w = root[0]
            passes += _descend(j, S[j], penalty[j], W, beta[j], accuracy, w)
            pivot, w[j] = 1.0, 1.0
            for i in range(size):
                pivot -= beta[j, i] * w[i]
                change = max(change, abs(w[i] - W[j, i]))
                W[i, j] = W[j, i] = w[i]
            if not pivot > 0:
                return np.inf, np.inf, 0
            T[j, j] = 1 / pivot
        if change <= aim:
            for j in range(size):
                for i in range(j):
                    T[i, j] = T[j, i] = -(beta[j, i] * T[j, j] + beta[i, j] * T[i, i]) / 2
            kkt, loss, n_edges = _measure(S, penalty, T, factor, root, inverse)
            if kkt <= tol:
                return kkt, loss, n_edges
            aim = change / 4
    return np.inf, np.inf, 0


@leaf
def _descend(
    j: int, s: Array, penalty: Array, W: Array, beta: Array, accuracy: float, w: Array
) -> int:
    """Solve column j's lasso, and leave W beta in `w`. Returns the number of passes."""
    size = len(s)
    for k in range(size):
        w[k] = 0.0
    for i in range(size):
        weight = beta[i]
        if weight != 0:
            for k in range(size):
                w[k] += weight * W[i, k]
    for done in range(_MOST_PASSES):
        largest = 0.0
        for i in range(size):
            target = beta[i] + s[i] - w[i]
            moved = target - min(max(target, -penalty[i]), penalty[i])
            step = moved - beta[i]
            if i != j and step != 0:
                beta[i], largest = moved, max(largest, abs(step))
                for k in range(size):
                    w[k] += step * W[i, k]
        if largest <= accuracy:
            return done + 1
    return _MOST_PASSES


@leaf
def _measure(
    S: Array, penalty: Array, T: Array, factor: Array, root: Array, inverse: Array
) -> tuple[float, float, int]:
    """T's exact `kkt`, loss and edges. `root` gets the factor's inverse, transposed."""
    size, kkt, loss, n_edges = len(T), 0.0, 0.0, 0
    for j in range(size):
        for i in range(size):
            factor[j, i], root[j, i] = T[j, i], 0.0
            loss += S[j, i] * T[j, i]
        if not factorize_row(factor, j):
            return np.inf, np.inf, 0
        loss -= 2 * math.log(factor[j, j])
    for j in range(size - 1, -1, -1):
        for i in range(j, size):
            total = 1.0 if i == j else 0.0
            for k in range(i):
                total -= factor[i, k] * root[j, k]
            root[j, i] = total / factor[i, i]
        for i in range(j, size):
            total = 0.0
            for k in range(size):
                total += root[i, k] * root[j, k]
            inverse[i, j] = inverse[j, i] = total
            if T[j, i] == 0:
                kkt = max(kkt, abs(total - S[j, i]) - penalty[j, i])
            else:
                kkt = max(kkt, abs(total - S[j, i] - math.copysign(penalty[j, i], T[j, i])))
                n_edges += i != j
    return kkt, loss, n_edges
