"""A panel of columns, updated one after another against a dense W.

Writing a column of W touches a cache line for every entry, so that is put off: `fresh` holds the
new rows from `first` up to the present column, and W is out of date there.
"""

import numpy as np

from squicx.protocol.types import Array
from squicx_numba.compiler import kernel, leaf
from squicx_numba.joint.descent import (
    DIAGONAL,
    EXPLAINED,
    OWN_ROWS,
    TARGETS,
    VALUES,
    VARIANCE,
    WEIGHT,
    descend,
)
from squicx_numba.joint.minima import MARK_ROWS, ROOM_ROWS, H, X, Z, minimise
from squicx_numba.meter import has_stopped, must_stop
from squicx_numba.vectors import copy_into

_MOST_ROUNDS = 60
# A round admits at most as many rows as are active, or this many.
_FIRST_ADMISSION = 12
# A violation of up to this many times the descent's accuracy can wait for the next sweep.
_PATIENCE = 2.0
# The rows of `line`, which has a number for each variable.
_ALPHA, _QUIET, _EXCESS, _SCORE = range(4)


@kernel
def update_panel(
    first: int,
    resume: int,
    last: int,
    fresh: Array,
    S: Array,
    W: Array,
    spreads: Array,
    weights: Array,
    penalty: tuple[Array, ...],
    beta: float,
    quiet: float,
    coupling: int,
    couples_diagonal: bool,
    state: tuple[Array, ...],
    accuracy: float,
    relaxation: float,
    meter: Array,
) -> tuple[int, float]:
    """Returns the column that it reached, short of `last` at a stop or if that one needs room.

    `spreads` holds `S_kii ** -0.5`. `state` has each column's active rows, their values, their
    count, and its diagonal. `quiet` is the part of beta that a zero's gradient may always use.
    """
    all_active, all_values, counts, diagonals = state
    groups, size, width = len(S), S.shape[1], all_active.shape[1]
    active, marks = (
        np.empty(2 * width + _FIRST_ADMISSION, np.int32),
        np.empty((MARK_ROWS, groups), np.int32),
    )
    room, own = np.empty((ROOM_ROWS, groups)), np.empty((OWN_ROWS, groups))
    line, bounds = np.empty((4, size), W.dtype), np.empty((2, len(active)))
    lines, gram = np.empty((3, groups, len(active))), np.empty((groups, 1, 1))
    units, change = penalty[0], 0.0
    for j in range(resume, last):
        count = counts[j]
        _fill_penalty(j, penalty, quiet, line)
        for k in range(groups):
            own[WEIGHT, k], own[VARIANCE, k], own[DIAGONAL, k] = (
                weights[k],
                S[k, j, j],
                diagonals[k, j],
            )
            for a in range(count):
                active[a], lines[VALUES, k, a] = all_active[j, a], all_values[k, j, a]
        for _ in range(_MOST_ROUNDS):
            if count > gram.shape[1]:
                gram = np.empty((groups, count, count))
            for a in range(count):
                bounds[0, a], bounds[1, a] = (
                    line[_ALPHA, active[a]],
                    beta * units[j] * units[active[a]],
                )
            _gather(j, first, fresh, S, W, active, count, gram, lines)
            on_diagonal = beta * units[j] ** 2 * couples_diagonal
            descend(
                count, gram, lines, bounds, own, on_diagonal, coupling, accuracy, room, marks, meter
            )
            count = _drop_zeros(active, lines, count)
            if count > width or must_stop(meter, groups * (count + 4) * size):
                return j, change
            _combine(j, first, fresh, W, active, count, lines, own)
            _find_excess(j, fresh[j - first], S, weights, active, count, line)
            worst = _score(
                j, fresh[j - first], S, spreads, weights, units, beta, coupling, line, room, marks
            )
            if not worst > _PATIENCE * accuracy:
                break
            count = _admit(line, worst, active, lines, count)
        if count > width or has_stopped(meter):
            return j, change
        for k in range(groups):
            if not own[EXPLAINED, k] >= 0:
                return last, np.inf
            diagonals[k, j] = own[DIAGONAL, k]
            for a in range(count):
                all_active[j, a], all_values[k, j, a] = active[a], lines[VALUES, k, a]
        counts[j] = count
        change = max(change, _settle(j, first, fresh, S, W, spreads, weights, relaxation, line))
    return last, change


@leaf
def _fill_penalty(j: int, penalty: tuple[Array, ...], quiet: float, line: Array) -> None:
    """A pair stays at zero while every group's gradient is under its `_QUIET`."""
    units, roots, indptr, indices, values = penalty
    root, unit = roots[j], units[j] * quiet
    for i in range(units.size):
        line[_ALPHA, i] = root * roots[i]
    for e in range(indptr[j], indptr[j + 1]):
        line[_ALPHA, indices[e]] = values[e]
    for i in range(units.size):
        line[_QUIET, i] = line[_ALPHA, i] + unit * units[i]


@leaf
def _gather(
    j: int,
    first: int,
    fresh: Array,
    S: Array,
    W: Array,
    active: Array,
    count: int,
    gram: Array,
    lines: Array,
) -> None:
    for k in range(len(S)):
        for a in range(count):
            row = np.uint32(active[a])
            lines[TARGETS, k, a] = S[k, j, row]
            for b in range(a + 1):
                gram[k, a, b] = gram[k, b, a] = W[k, row, np.uint32(active[b])]
        for a in range(count):
            if first <= active[a] < j:
                for b in range(count):
                    gram[k, a, b] = gram[k, b, a] = fresh[active[a] - first, k, active[b]]


@leaf
def _drop_zeros(active: Array, lines: Array, count: int) -> int:
    kept = 0
    for a in range(count):
        active[kept], is_used = active[a], False
        for k in range(lines.shape[1]):
            lines[VALUES, k, kept] = lines[VALUES, k, a]
            is_used |= lines[VALUES, k, a] != 0
        kept += is_used
    return kept


@leaf
def _combine(
    j: int, first: int, fresh: Array, W: Array, active: Array, count: int, lines: Array, own: Array
) -> None:
    """The new row of each W."""
    for k in range(len(W)):
        w, scale = fresh[j - first, k], -1 / own[DIAGONAL, k]
        for i in range(w.size):
            w[i] = 0
        held, held_weight = w, 0.0
        for a in range(count):
            weight = scale * lines[VALUES, k, a]
            if weight == 0:
                continue
            row = fresh[active[a] - first, k] if first <= active[a] < j else W[k, active[a]]
            if held_weight == 0:  # Two rows at a time halve the traffic on w.
                held, held_weight = row, weight
            else:
                _add_two(w, held, held_weight, row, weight)
                held_weight = 0.0
        if held_weight != 0:
            _add_two(w, held, held_weight, held, 0.0)
        for i in range(first, j):
            total = 0.0
            for a in range(count):
                total += lines[VALUES, k, a] * fresh[i - first, k, np.uint32(active[a])]
            w[i] = scale * total
        w[j] = (own[EXPLAINED, k] * scale - 1) * scale


@leaf
def _add_two(w: Array, one: Array, weight: float, other: Array, other_weight: float) -> None:
    a, b = w.dtype.type(weight), w.dtype.type(other_weight)
    for i in range(w.size):
        w[i] += a * one[i] + b * other[i]


@leaf
def _find_excess(
    j: int, w: Array, S: Array, weights: Array, active: Array, count: int, line: Array
) -> None:
    """By how much the largest gradient of each inactive row exceeds the quiet level."""
    for i in range(line.shape[1]):
        line[_EXCESS, i] = 0
    for k in range(len(S)):
        weight = w.dtype.type(weights[k])
        for i in range(line.shape[1]):
            excess = weight * abs(w[k, i] - S[k, j, i]) - line[_QUIET, i]
            line[_EXCESS, i] = excess if excess > line[_EXCESS, i] else line[_EXCESS, i]
    line[_EXCESS, j] = -1
    for a in range(count):
        line[_EXCESS, active[a]] = -1


@leaf
def _score(
    j: int,
    w: Array,
    S: Array,
    spreads: Array,
    weights: Array,
    units: Array,
    beta: float,
    coupling: int,
    line: Array,
    room: Array,
    marks: Array,
) -> float:
    """How far each inactive row would move if it were let in. Returns the largest."""
    worst = 0.0
    for i in range(units.size):
        score = 0.0
        if line[_EXCESS, i] > 0:
            for k in range(len(S)):
                room[H, k] = weights[k] / (spreads[k, i] * spreads[k, j])
                room[Z, k] = weights[k] * (w[k, i] - S[k, j, i])
            minimise(room, marks, line[_ALPHA, i], beta * units[j] * units[i], coupling)
            for k in range(len(S)):
                score = max(score, abs(room[X, k]))
            worst = max(worst, score)
        line[_SCORE, i] = score
    return worst


@leaf
def _admit(line: Array, worst: float, active: Array, lines: Array, count: int) -> int:
    """The rows that would move most join, at zero."""
    quota, low, high, least = max(count, _FIRST_ADMISSION), 0.0, worst, 0.0
    for _ in range(12):
        above = 0
        for i in range(line.shape[1]):
            above += line[_SCORE, i] > least
        if above <= quota and (least == 0 or 2 * above > quota):
            break
        low, high = (least, high) if above > quota else (low, least)
        least = (low + high) / 2
    most = count + quota
    for i in range(line.shape[1]):
        if line[_SCORE, i] > least and count < most:
            active[count] = i
            for k in range(lines.shape[1]):
                lines[VALUES, k, count] = 0
            count += 1
    return count


@leaf
def _settle(
    j: int,
    first: int,
    fresh: Array,
    S: Array,
    W: Array,
    spreads: Array,
    weights: Array,
    relaxation: float,
    line: Array,
) -> float:
    """Over-relax the entries that stay quiet, and return the largest change before that."""
    w, size, change = fresh[j - first], line.shape[1], 0.0
    for k in range(len(S)):
        old = line[_SCORE]  # Other lanes are reading W.
        copy_into(old, W[k, j], size)
        for i in range(first, j):
            old[i] = fresh[i - first, k, j]
        # The bits of a float's size order like the size, and an integer maximum vectorises.
        largest, weight, extra = np.int32(0), w.dtype.type(weights[k]), w.dtype.type(relaxation - 1)
        for i in range(size):
            step = w[k, i] - old[i]
            largest = max(largest, np.float32(abs(step) * spreads[k, i]).view(np.int32))
            beyond = w[k, i] + extra * step
            is_quiet = (line[_EXCESS, i] == 0) & (
                weight * abs(beyond - S[k, j, i]) <= line[_QUIET, i]
            )
            w[k, i] = beyond if is_quiet else w[k, i]
        change = max(change, np.int32(largest).view(np.float32) * spreads[k, j])
        if np.isnan(np.int32(largest).view(np.float32)):
            return np.inf
        for i in range(first, j):
            fresh[i - first, k, j] = w[k, i]
    return change
