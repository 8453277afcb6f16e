"""A column's problem on its active rows, by coordinate descent over rows and the diagonal.

`gram` is K x n x n. `lines` is 3 x K x n: the values x, their products `gram @ x`, and S there.
`own` has a row of K numbers for each of the groups' weights, S_jj and d.
"""

import numpy as np

from squicx.protocol.types import Array
from squicx_numba.compiler import leaf
from squicx_numba.joint.minima import H, X, Z, minimise
from squicx_numba.meter import must_stop

VALUES, PRODUCTS, TARGETS = range(3)
WEIGHT, VARIANCE, DIAGONAL, EXPLAINED, _CURVATURE = range(5)
OWN_ROWS = 5
_MOST_PASSES = 1000


@leaf
def descend(
    count: int,
    gram: Array,
    lines: Array,
    bounds: Array,
    own: Array,
    diagonal_beta: float,
    coupling: int,
    accuracy: float,
    room: Array,
    marks: Array,
    meter: Array,
) -> None:
    """`bounds` holds each row's alpha and beta. Leaves x' H x in the row `EXPLAINED` of `own`."""
    groups = own.shape[1]
    for k in range(groups):
        for a in range(count):
            lines[PRODUCTS, k, a] = 0
        for a in range(count):
            if lines[VALUES, k, a] != 0:
                _add_row(lines, gram, k, a, count, lines[VALUES, k, a])
    _move_diagonal(count, lines, own, diagonal_beta, coupling, room, marks)
    for _ in range(_MOST_PASSES):
        worst = 0.0
        for k in range(groups):
            own[_CURVATURE, k] = own[WEIGHT, k] / own[DIAGONAL, k]
        for a in range(count):
            for k in range(groups):
                room[H, k] = own[_CURVATURE, k] * gram[k, a, a]
                room[Z, k] = (
                    room[H, k] * lines[VALUES, k, a]
                    - own[_CURVATURE, k] * lines[PRODUCTS, k, a]
                    - own[WEIGHT, k] * lines[TARGETS, k, a]
                )
            minimise(room, marks, bounds[0, a], bounds[1, a], coupling)
            for k in range(groups):
                step = room[X, k] - lines[VALUES, k, a]
                if step != 0:
                    lines[VALUES, k, a] = room[X, k]
                    worst = max(worst, step * step * gram[k, a, a] / own[DIAGONAL, k])
                    _add_row(lines, gram, k, a, count, step)
        moved = _move_diagonal(count, lines, own, diagonal_beta, coupling, room, marks)
        if must_stop(meter, groups * (count + 30) * count):
            return
        if not max(np.sqrt(worst), moved) > accuracy:
            return


@leaf
def _add_row(lines: Array, gram: Array, k: int, a: int, count: int, weight: float) -> None:
    for b in range(np.uint64(count)):
        lines[PRODUCTS, k, b] += weight * gram[k, a, b]


@leaf
def _move_diagonal(
    count: int, lines: Array, own: Array, beta: float, coupling: int, room: Array, marks: Array
) -> float:
    """To its optimum, or by a Newton step if it is coupled. Returns the largest relative move."""
    groups, moved = own.shape[1], 0.0
    for k in range(groups):
        explained = 0.0
        for a in range(np.uint64(count)):
            explained += lines[VALUES, k, a] * lines[PRODUCTS, k, a]
        own[EXPLAINED, k], variance = explained, own[VARIANCE, k]
        room[X, k] = (1 + np.sqrt(1 + 4 * variance * max(explained, 0.0))) / (2 * variance)
    caution, is_safe = 1.0, beta == 0
    while not is_safe and caution < 1e30:
        for k in range(groups):
            d, ratio = own[DIAGONAL, k], max(own[EXPLAINED, k], 0.0) / own[DIAGONAL, k]
            room[H, k] = caution * own[WEIGHT, k] * (2 * ratio + 1) / (d * d)
            room[Z, k] = room[H, k] * d - own[WEIGHT, k] * (own[VARIANCE, k] - (ratio + 1) / d)
        minimise(room, marks, 0.0, beta, coupling)
        caution, is_safe = 4 * caution, True
        for k in range(groups):
            is_safe &= room[X, k] > own[DIAGONAL, k] / 2
    for k in range(groups):
        moved = max(moved, abs(room[X, k] / own[DIAGONAL, k] - 1))
        own[DIAGONAL, k] = room[X, k]
    return moved
