"""Polychoric and polyserial correlations by Newton's method (Olsson 1979; Olsson et al. 1982).

The unknown is the angle whose sine is the correlation. The bivariate normal distribution function
has a closed derivative in it, so a step integrates only over the stretch that it moves.
"""

import math

import numpy as np

from squicx.protocol.ordinal import BOUND, GAP, MixedColumns
from squicx.protocol.types import Array
from squicx_numba.compiler import kernel

_WIDEST = math.asin(BOUND)
# Newton's error after a step this short is about its square.
_LAST_STEP, _MOST_STEPS = 1e-7, 200
# As in lavaan, a cell less likely than this has no say: one stray answer would else decide.
_LEAST_CELL = 2.0**-26
_LEAST_ROW = 1e-280
# Shares of the angle's cosine: the stretch that six Gauss nodes integrate to 1e-12, and two.
_LONG, _SHORT = 0.3, 0.01
_NODES, _WEIGHTS = np.hstack([np.polynomial.legendre.leggauss(count) for count in (6, 2)])


def latent_correlations(columns: MixedColumns, rows: Array, cols: Array, fewest: int) -> Array:
    values = np.empty(len(rows))
    _each_pair(*columns, rows, cols, fewest, values)
    return values


@kernel
def code_levels(column: Array, codes: Array, shares: Array) -> int:
    levels, counts, count = np.empty(len(shares)), np.zeros(len(shares), np.int64), 0
    for row in range(len(column)):
        is_known = math.isnan(column[row])
        for level in range(count):
            is_known |= levels[level] == column[row]
        if not is_known and count < len(levels):
            levels[count] = column[row]
            count += 1
    for row in range(len(column)):
        # A count of the lower levels has no branch to guess, unlike a search.
        lower = 0
        for level in range(count):
            lower += levels[level] < column[row]
        is_gap = math.isnan(column[row])
        codes[row] = GAP if is_gap else lower
        counts[lower] += not is_gap
    under, observed = 0, 0
    for level in range(count):
        observed += counts[level]
    for level in range(count):
        shares[level] = under / observed
        under += counts[level]
    return count


@kernel
def _each_pair(
    levels: Array,
    places: Array,
    codes: Array,
    shares: Array,
    cuts: Array,
    scores: Array,
    rows: Array,
    cols: Array,
    fewest: int,
    values: Array,
) -> None:
    for k in range(len(rows)):
        # One order for a pair, so that both triangles round alike.
        i, j = min(rows[k], cols[k]), max(rows[k], cols[k])
        if levels[i] == 0:
            i, j = j, i
        a, b, height, width = places[i], places[j], levels[i] + 1, levels[j] + 1
        if levels[j] == 0:
            values[k] = _polyserial(codes[a], cuts[a, :height], scores[b], fewest)
        else:
            table = _table(codes[a], codes[b], levels[i], levels[j])
            margins = shares[a, :height], shares[b, :width]
            values[k] = _polychoric(table, margins, cuts[a, :height], cuts[b, :width], fewest)


@kernel
def _table(left: Array, right: Array, height: int, width: int) -> Array:
    """Counts by the two levels. A last row and column count the gaps."""
    counts = np.zeros((height + 1) * (width + 1), np.int64)
    for row in range(len(left)):
        cell = min(int(left[row]), height) * (width + 1) + min(int(right[row]), width)
        counts[np.uint64(cell)] += 1
    table = np.empty((height + 1, width + 1))
    for a in range(height + 1):
        for b in range(width + 1):
            table[a, b] = counts[a * (width + 1) + b]
    return table


@kernel
def _polychoric(
    table: Array, margins: tuple[Array, Array], down: Array, across: Array, fewest: int
) -> float:
    height, width = len(down) - 1, len(across) - 1
    sums = np.zeros(6)
    for a in range(height):
        for b in range(width):
            _add_to_sums(sums, table[a, b], float(a), float(b))
    start = _start(sums, fewest)
    if math.isnan(start):
        return 0.0
    if height == 2 and width == 2:
        _fill_empty_cell(table)
    sign = _perfect_sign(table)
    if sign:
        return sign * BOUND

    # At each corner of the cells: the distribution function, and its two derivatives.
    corners = np.zeros((3, height + 1, width + 1))
    for a in range(height + 1):
        for b in range(width + 1):
            corners[0, a, b] = margins[0][a] * margins[1][b]
    angle, target, low, high = 0.0, start, -2.0, 2.0
    for _ in range(_MOST_STEPS):
        _move(corners, down, across, angle, target)
        angle, slope, bend, spread = target, 0.0, 0.0, 0.0
        for a in range(height):
            for b in range(width):
                chance = _cell(corners, 0, a, b)
                if table[a, b] > 0 and chance > _LEAST_CELL:
                    rate = _cell(corners, 1, a, b) / chance
                    slope += table[a, b] * rate
                    spread += table[a, b] * rate * rate
                    bend += table[a, b] * _cell(corners, 2, a, b) / chance
        target, low, high = _step(angle, slope, bend, spread, low, high)
        if abs(target - angle) < _LAST_STEP:
            break
    return math.sin(target)


@kernel
def _cell(corners: Array, order: int, a: int, b: int) -> float:
    upper = corners[order, a + 1, b + 1] - corners[order, a + 1, b]
    return upper - corners[order, a, b + 1] + corners[order, a, b]


@kernel
def _move(corners: Array, down: Array, across: Array, angle: float, target: float) -> None:
    """Bring the corners from one angle to another. Those at infinity never change."""
    while angle != target:
        reach = _LONG * math.cos(angle)
        end = (
            target if abs(target - angle) <= reach else angle + math.copysign(reach, target - angle)
        )
        half = (end - angle) / 2
        is_short = abs(end - angle) < _SHORT * math.cos(angle)
        for node in range(6 if is_short else 0, 8 if is_short else 6):
            sine, weight = math.sin(angle + half * (1 + _NODES[node])), half * _WEIGHTS[node]
            for a in range(1, len(down) - 1):
                for b in range(1, len(across) - 1):
                    corners[0, a, b] += weight * _density(down[a], across[b], sine)
        angle = end
    sine, cosine = math.sin(angle), math.cos(angle)
    for a in range(1, len(down) - 1):
        for b in range(1, len(across) - 1):
            h, k = down[a], across[b]
            corners[1, a, b] = _density(h, k, sine)
            corners[2, a, b] = corners[1, a, b] * (h - k * sine) * (k - h * sine) / cosine**3


@kernel
def _density(h: float, k: float, sine: float) -> float:
    """The derivative of the bivariate normal distribution function in the angle."""
    return math.exp((h * k * sine - (h * h + k * k) / 2) / (1 - sine * sine)) / (2 * math.pi)


@kernel
def _fill_empty_cell(table: Array) -> None:
    """A 2 x 2 table's only empty cell gets half a count, and the margins stay."""
    empty, change = 0, 0.0
    for a in range(2):
        for b in range(2):
            if table[a, b] == 0:
                empty, change = empty + 1, 0.5 if a == b else -0.5
    if empty == 1:
        for a in range(2):
            for b in range(2):
                table[a, b] += change if a == b else -change


@kernel
def _perfect_sign(table: Array) -> int:
    """1 or -1 if that correlation gives this very table, or 0. The likelihood is flat there."""
    height, width = table.shape[0] - 1, table.shape[1] - 1
    rises, falls, highest, lowest = True, True, 0, width
    for a in range(height + 1):
        above, below = highest, lowest
        for b in range(width + 1):
            if table[a, b] > 0 and (a == height) != (b == width):
                return 0
            if table[a, b] > 0 and a < height:
                rises, falls = rises and b >= above, falls and b <= below
                highest, lowest = max(highest, b), min(lowest, b)
    return int(rises) - int(falls)


@kernel
def _polyserial(codes: Array, cuts: Array, scores: Array, fewest: int) -> float:
    sums, top = np.zeros(6), len(cuts) - 1
    for row in range(len(codes)):
        if codes[row] != GAP and not math.isnan(scores[row]):
            _add_to_sums(sums, 1.0, float(codes[row]), scores[row])
    start = _start(sums, fewest)
    if math.isnan(start):
        return 0.0
    target, low, high = start, -2.0, 2.0
    for _ in range(_MOST_STEPS):
        angle, slope, bend, spread = target, 0.0, 0.0, 0.0
        sine, cosine = math.sin(angle), math.cos(angle)
        for row in range(len(codes)):
            level, z = np.int64(codes[row]), scores[row]
            if level == GAP or math.isnan(z):
                continue
            # Chances are taken in the nearer tail, where they keep their digits.
            side = -1.0 if cuts[level] > sine * z else 1.0
            chance, first, second = 0.0, 0.0, 0.0
            for end in range(level, level + 2):
                sign = 1.0 if end > level else -1.0
                if end == 0 or end == top:
                    chance += 1.0 if sign == side else 0.0
                    continue
                u, rate = (cuts[end] - sine * z) / cosine, (cuts[end] * sine - z) / cosine**2
                density = sign * math.exp(-u * u / 2) / math.sqrt(2 * math.pi)
                chance += sign * side * math.erfc(-side * u / math.sqrt(2)) / 2
                first += density * rate
                second += density * ((cuts[end] + 2 * sine * rate) / cosine - u * rate * rate)
            if chance > _LEAST_ROW:
                slope += first / chance
                spread += (first / chance) ** 2
                bend += second / chance
        target, low, high = _step(angle, slope, bend, spread, low, high)
        if abs(target - angle) < _LAST_STEP:
            break
    return math.sin(target)


@kernel
def _add_to_sums(sums: Array, count: float, x: float, y: float) -> None:
    sums[0] += count
    sums[1] += count * x
    sums[2] += count * y
    sums[3] += count * x * x
    sums[4] += count * y * y
    sums[5] += count * x * y


@kernel
def _start(sums: Array, fewest: int) -> float:
    """The angle of Pearson's correlation, or NaN if there is none."""
    count, x, y, xx, yy, xy = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    spread_x, spread_y = count * xx - x * x, count * yy - y * y
    if count < fewest or spread_x <= 1e-12 * count * xx or spread_y <= 1e-12 * count * yy:
        return math.nan
    return math.asin(min(max((count * xy - x * y) / math.sqrt(spread_x * spread_y), -0.95), 0.95))


@kernel
def _step(
    angle: float, slope: float, bend: float, spread: float, low: float, high: float
) -> tuple[float, float, float]:
    """The next angle, and the bracket of a maximum. The likelihood curves by `bend - spread`."""
    if slope == 0:  # Every observation is certain, which only a stronger correlation keeps so.
        return math.copysign(_WIDEST, angle) if spread == 0 and angle != 0 else angle, low, high
    low, high = (angle, high) if slope > 0 else (low, angle)
    reach = _LONG * math.cos(angle)
    step = slope / (spread - bend) if spread > bend else math.copysign(reach, slope)
    target = angle + min(max(step, -reach), reach)
    if not low <= target <= high:
        target = (low + high) / 2
    return min(max(target, -_WIDEST), _WIDEST), low, high
