"""A column's small lasso on its Gram matrix, which has a unit diagonal."""

import math

import numpy as np

from squicx.protocol.types import Array
from squicx_numba.compiler import kernel, leaf
from squicx_numba.meter import must_stop
from squicx_numba.simd import LANES, STRIP, add_lanes, combine_lanes, combine_strip, combine_two

_MOST_ROUNDS = 150
_ROUNDS_PER_FACTORIZATION = 8
_MOST_CONJUGATE_STEPS = 12
# The most products with the Gram matrix in a round: one pass, those steps and four trials.
_PRODUCTS_PER_ROUND = _MOST_CONJUGATE_STEPS + 5


@kernel
def solve_lasso(
    gram: Array, target: Array, penalty: Array, beta: Array, accuracy: float, meter: Array
) -> None:
    """Minimise `beta' gram beta / 2 - beta' target + penalty' |beta|` in place.

    The rows of `gram`, and `target`, are padded with zeros to whole vectors. `target` is
    overwritten. Coordinate descent finds the support but crawls where the variables are
    correlated, so it alternates with conjugate gradients on the support, and now and then with
    an exact solve. After a stop, `beta` is as far as it got.
    """
    size, residual = beta.size, target
    work, everything = aligned_rows(5, target.size, gram), np.arange(size)
    for row in range(5):
        for a in range(size, target.size):
            work[row, a] = 0
    _multiply(gram, everything, beta, work[0])
    for a in range(size):
        residual[a] -= work[0, a]
    before = np.inf
    for round_number in range(1, _MOST_ROUNDS):
        moved = 0.0
        for a in range(size):
            pull = residual[a] + beta[a]
            step = pull - min(max(pull, -penalty[a]), penalty[a]) - beta[a]
            if step != 0:
                beta[a] += step
                moved = max(moved, abs(step))
                _subtract_row(residual, gram, a, step)
        if not accuracy < moved < 1e9 or must_stop(meter, _PRODUCTS_PER_ROUND * gram.size):
            return
        if round_number % _ROUNDS_PER_FACTORIZATION == 0 and moved > before / 2:
            _solve_on_support(gram, residual, penalty, beta, meter)
        else:
            _descend_on_support(gram, residual, penalty, beta, accuracy, work, everything)
        before = moved


@leaf
def _subtract_row(residual: Array, gram: Array, row: int, weight: float) -> None:
    for column in range(0, gram.shape[1], LANES):
        add_lanes(residual, gram, row, column, -weight)


@leaf
def _multiply(gram: Array, everything: Array, vector: Array, out: Array) -> None:
    column, width, span = 0, gram.shape[1], (0, everything.size)
    while column + STRIP <= width:
        combine_strip(out, column, gram, column, everything, vector, span)
        column += STRIP
    if column + 2 * LANES <= width:
        combine_two(out, column, gram, column, everything, vector, span)
        column += 2 * LANES
    if column < width:
        combine_lanes(out, column, gram, column, everything, vector, span)


@leaf
def _inner(first: Array, second: Array) -> float:
    # A sum inside a loop that also writes is vectorised or not by where the arrays happen to
    # lie, and would round differently from run to run.
    total = first.dtype.type(0)
    for a in range(first.size):
        total += first[a] * second[a]
    return total


@leaf
def _descend_on_support(
    gram: Array,
    residual: Array,
    penalty: Array,
    beta: Array,
    accuracy: float,
    work: Array,
    everything: Array,
) -> None:
    """Conjugate gradients with the signs held. A coefficient that would cross zero stops there."""
    size, number = beta.size, gram.dtype.type
    slope, left, direction, product, step = work[0], work[1], work[2], work[3], work[4]
    for a in range(size):
        slope[a] = residual[a] - math.copysign(penalty[a], beta[a]) if beta[a] != 0 else 0
        left[a], direction[a], step[a] = slope[a], slope[a], 0
    energy = _inner(left, left)
    for _ in range(_MOST_CONJUGATE_STEPS):
        if not energy > accuracy * accuracy:
            break
        _multiply(gram, everything, direction, product)
        curvature = _inner(direction, product)
        if not curvature > 0:
            return
        length = energy / curvature
        for a in range(size):
            step[a] += length * direction[a]
            left[a] -= length * product[a] * number(beta[a] != 0)
        new_energy = _inner(left, left)
        ratio, energy = new_energy / energy, new_energy
        for a in range(size):
            direction[a] = left[a] + ratio * direction[a]
    for _ in range(4):
        for a in range(size):
            direction[a] = -beta[a] if (beta[a] + step[a]) * beta[a] < 0 else step[a]
            step[a] /= number(3)
        _multiply(gram, everything, direction, product)
        if 2 * _inner(direction, slope) > _inner(direction, product):
            for a in range(size):
                beta[a] += direction[a]
                residual[a] -= product[a]
            return


@kernel
def _solve_on_support(
    gram: Array, residual: Array, penalty: Array, beta: Array, meter: Array
) -> None:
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
        for s in range(size):
            if must_stop(meter, s * s // 2) or not factorize_row(factor, s):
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


@leaf
def factorize_row(matrix: Array, i: int) -> bool:
    """Extend the Cholesky factor in the lower triangle to row i. False unless positive definite."""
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


@leaf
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
def aligned_rows(count: int, width: int, like: Array) -> Array:
    """An empty array that starts on a cache line."""
    room = np.empty(count * width + LANES, like.dtype)
    start = -(np.int64(room.ctypes.data) // room.itemsize) % LANES
    return room[start : start + count * width].reshape(count, width)


@leaf
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@leaf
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


@leaf
def drop_zeros(active: Array, beta: Array, count: int) -> int:
    kept = 0
    for a in range(count):
        active[kept], beta[kept] = active[a], beta[a]
        kept += beta[a] != 0
    return kept


@leaf
def gather_positive(
    excess: Array, start: int, stop: int, candidates: Array, found: int, worst: float
) -> tuple[int, float]:
    """Move the positive entries of a range to the front, after the `found` that are there."""
    for i in range(start, stop):
        if excess[i] > 0:
            worst = max(worst, excess[i])
            candidates[found], excess[found] = i, excess[i]
            found += 1
    return found, worst
