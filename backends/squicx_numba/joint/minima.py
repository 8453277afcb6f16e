"""One pair's values in all groups: the minimum of `sum_k (h_k x_k^2 / 2 - z_k x_k) + P(x)`.

`room` has a row of K numbers for each name below, and `marks` two rows of K whole numbers.
"""

import numpy as np

from squicx.protocol.joint import CHAIN, NORM
from squicx.protocol.types import Array
from squicx_numba.compiler import leaf

# h and z are given, and z is used up. x is the answer.
H, Z, X, _GAIN = range(4)
ROOM_ROWS, MARK_ROWS = 4, 2
_ORDER, _ENDS = range(2)
_NEWTON_STEPS = 40


@leaf
def minimise(room: Array, marks: Array, alpha: float, beta: float, coupling: int) -> None:
    if coupling == NORM:
        _by_norm(room, alpha, beta)
    elif room.shape[1] == 2:
        _fuse_two(room, alpha, beta)
    else:
        _fuse(room, marks, alpha, beta, coupling == CHAIN)


@leaf
def _soft(value: float, by: float) -> float:
    return max(value - by, 0.0) + min(value + by, 0.0)


@leaf
def _by_norm(room: Array, alpha: float, beta: float) -> None:
    """Newton's method finds the answer's norm from below, at once if all h are equal."""
    count, squares, steepest = room.shape[1], 0.0, 0.0
    for k in range(count):
        room[X, k] = _soft(room[Z, k], alpha)
        squares += room[X, k] ** 2
        steepest = max(steepest, room[H, k] * (room[X, k] != 0))
    if squares <= beta * beta:
        for k in range(count):
            room[X, k] = 0
        return
    norm = (np.sqrt(squares) - beta) / steepest
    for _ in range(_NEWTON_STEPS):
        total, slope = 0.0, 0.0
        for k in range(count):
            inverse = 1 / (room[H, k] * norm + beta)
            term = (room[X, k] * inverse) ** 2
            total += term
            slope += term * inverse * room[H, k]
        step = total * (np.sqrt(total) - 1) / slope
        norm += step
        if not step > 1e-7 * norm:
            break
    for k in range(count):
        room[X, k] *= norm / (room[H, k] * norm + beta)


@leaf
def _fuse_two(room: Array, alpha: float, beta: float) -> None:
    for pull in (beta, -beta):
        room[X, 0] = _soft(room[Z, 0] - pull, alpha) / room[H, 0]
        room[X, 1] = _soft(room[Z, 1] + pull, alpha) / room[H, 1]
        if (room[X, 0] - room[X, 1]) * pull > 0 or beta == 0:
            return
    room[X, 0] = room[X, 1] = _soft(room[Z, 0] + room[Z, 1], 2 * alpha) / (room[H, 0] + room[H, 1])


@leaf
def _fuse(room: Array, marks: Array, alpha: float, beta: float, is_chain: bool) -> None:
    """Pool a set of groups, and split it where a part would rather move (Hochbaum 2001).

    A set is a stretch of the order, and `_ENDS` marks where one ends. Its members get one number,
    so ties are exact.
    """
    count = room.shape[1]
    for k in range(count):
        marks[_ORDER, k], marks[_ENDS, k] = k, 0
    marks[_ENDS, count - 1], first = 1, 0
    while first < count:
        last, pooled, curvature = first, 0.0, 0.0
        while True:
            pooled += room[Z, marks[_ORDER, last]]
            curvature += room[H, marks[_ORDER, last]]
            last += 1
            if marks[_ENDS, last - 1]:
                break
        value, is_split = _soft(pooled, alpha * (last - first)) / curvature, False
        # Away from zero, a part that would rise leaves one that would fall.
        for turn in range(0 if last - first == 1 else 1 + (value == 0)):
            way = -1.0 if turn or value < 0 else 1.0
            for m in range(first, last):
                k = marks[_ORDER, m]
                room[_GAIN, k] = way * (room[Z, k] - room[H, k] * value) - alpha
            if is_chain:
                is_split = _split_chain(room, marks, first, last, beta, way)
            else:
                is_split = _split_clique(room, marks, first, last, beta, way)
            if is_split:
                break
        if not is_split:
            for m in range(first, last):
                room[X, marks[_ORDER, m]] = value
            first = last


@leaf
def _split_chain(room: Array, marks: Array, first: int, last: int, beta: float, way: float) -> bool:
    """Viterbi's algorithm for the groups that move."""
    for k in range(first + 1, last):
        room[_GAIN, k] += min(max(room[_GAIN, k - 1], -beta), beta)
    moves, is_split = room[_GAIN, last - 1] > 0, False
    for k in range(last - 2, first - 1, -1):
        if (room[_GAIN, k] + (beta if moves else -beta) > 0) != moves:
            moves, is_split, marks[_ENDS, k] = not moves, True, 1
            pull = way * beta if moves else -way * beta
            room[Z, k] -= pull
            room[Z, k + 1] += pull
    return is_split


@leaf
def _split_clique(
    room: Array, marks: Array, first: int, last: int, beta: float, way: float
) -> bool:
    """The groups that move are those that gain most."""
    for m in range(first + 1, last):
        k, place = marks[_ORDER, m], m
        while place > first and room[_GAIN, marks[_ORDER, place - 1]] < room[_GAIN, k]:
            marks[_ORDER, place] = marks[_ORDER, place - 1]
            place -= 1
        marks[_ORDER, place] = k
    total, best, cut = 0.0, 0.0, first
    for m in range(first + 1, last):
        total += room[_GAIN, marks[_ORDER, m - 1]]
        gain = total - beta * (m - first) * (last - m)
        if gain > best:
            best, cut = gain, m
    if cut == first:
        return False
    marks[_ENDS, cut - 1] = 1
    for m in range(first, last):
        room[Z, marks[_ORDER, m]] += way * beta * (cut - last if m < cut else cut - first)
    return True
