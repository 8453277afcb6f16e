"""A column's small lasso on its Gram matrix, which has a unit diagonal."""

import math

import numpy as np

from squicx.protocol.types import Array
from squicx_numba.compiler import kernel

_MOST_ROUNDS = 12


@kernel
def solve_lasso(gram: Array, target: Array, penalty: Array, beta: Array, accuracy: float) -> None:
    """Minimise `beta' gram beta / 2 - beta' target + penalty' |beta|` in place.

    The rows of `gram`, and `target`, are padded with zeros to whole vectors. `target` is
    overwritten. Coordinate descent crawls where `gram` is badly conditioned, so once it has
    cost as much as a factorisation would, the support's linear system is solved outright.
    """
    residual = target
    for a in range(beta.size):
        if beta[a] != 0:
            _subtract_row(residual, gram, a, beta[a])
    for _ in range(_MOST_ROUNDS):
        for _ in range(16 + beta.size // 2):
            moved = 0.0
            for a in range(beta.size):
                pull = residual[a] + beta[a]
                step = pull - min(max(pull, -penalty[a]), penalty[a]) - beta[a]
                if step != 0:
                    beta[a] += step
                    moved = max(moved, abs(step))
                    _subtract_row(residual, gram, a, step)
            if not accuracy < moved < 1e9:
                return
        _solve_on_support(gram, residual, penalty, beta)


@kernel
def _subtract_row(residual: Array, gram: Array, row: int, weight: float) -> None:
    for b in range(gram.shape[1]):
        residual[b] -= gram[row, b] * weight


@kernel
def _solve_on_support(gram: Array, residual: Array, penalty: Array, beta: Array) -> None:
    """Newton steps with the signs held, each cut short where a coefficient reaches zero."""
    support = np.empty(beta.size, np.int64)
    for _ in range(8):
        size = 0
        for a in range(beta.size):
            support[size] = a
            size += beta[a] != 0
        factor, step = np.empty((size, size)), np.empty(size)
        for s in range(size):
            a = support[s]
            step[s] = residual[a] - math.copysign(penalty[a], beta[a])
            for t in range(s + 1):
                factor[s, t] = gram[a, support[t]]
        if not factorize(factor):
            return
        _substitute(factor, step)
        length, blocker = 1.0, -1
        for s in range(size):
            a = support[s]
            if penalty[a] > 0 and (beta[a] + length * step[s]) * beta[a] < 0:
                length, blocker = -beta[a] / step[s], a
        for s in range(size):
            a, before = support[s], beta[support[s]]
            beta[a] = 0.0 if a == blocker else before + length * step[s]
            _subtract_row(residual, gram, a, beta[a] - before)
        if blocker < 0:
            return


@kernel
def factorize(matrix: Array) -> bool:
    """Overwrite the lower triangle with its Cholesky factor. False unless positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            elif rest > 1e-14 * matrix[i, i] and rest > 0:
                matrix[i, i] = math.sqrt(rest)
            else:
                return False
    return True


@kernel
def _substitute(factor: Array, values: Array) -> None:
    for i in range(values.size):
        rest = values[i]
        for k in range(i):
            rest -= factor[i, k] * values[k]
        values[i] = rest / factor[i, i]
    for i in range(values.size - 1, -1, -1):
        values[i] /= factor[i, i]
        solved = values[i]
        for k in range(i):
            values[k] -= factor[i, k] * solved


@kernel
def padded(size: int) -> int:
    return (size + 7) // 8 * 8


@kernel
def admit_worst(
    candidates: Array, excess: Array, found: int, active: Array, beta: Array, count: int
) -> int:
    """Append the candidates of largest excess to the active set, at most doubling it."""
    room, cut = max(count, 16), 0.0
    if found > room:
        high = 0.0
        for k in range(found):
            high = max(high, excess[k])
        for _ in range(12):
            middle, above = (cut + high) / 2, 0
            for k in range(found):
                above += excess[k] > middle
            if above >= room:
                cut = middle
            else:
                high = middle
    limit = count + 2 * room
    for k in range(found):
        if excess[k] > cut and count < limit:
            active[count], beta[count] = candidates[k], 0
            count += 1
    return count


@kernel
def drop_zeros(active: Array, beta: Array, count: int) -> int:
    kept = 0
    for a in range(count):
        active[kept], beta[kept] = active[a], beta[a]
        kept += beta[a] != 0
    return kept
