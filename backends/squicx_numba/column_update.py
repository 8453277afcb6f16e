"""One column's update against a dense W.

Writing a column of W touches a cache line for every entry, so callers put that off: `fresh`
holds the new rows from `first` up to the present column, and W is out of date there.
"""

import numpy as np

from squicx.protocol.types import Array
from squicx_numba.compiler import kernel, leaf
from squicx_numba.lasso import (
    admit_worst,
    aligned_rows,
    drop_zeros,
    gather_positive,
    padded,
    solve_lasso,
)
from squicx_numba.meter import must_stop
from squicx_numba.simd import LANES, STRIP, add_to_strip, any_positive, combine_strip, prefetch

_MOST_ROUNDS = 60
_ROWS_AT_ONCE = 12
_CACHE_BYTES = 2**21
# A violation of up to this many times the lasso's accuracy can wait for the next sweep.
_PATIENCE = 4.0
# From this size, writing down the columns of a Gram matrix costs more than fetching them again.
_LONG_ROWS = 64
# A further round costs most where this share of a column is active. So there, the entries that
# were near their bounds join at once.
_CROWDED, _NEAR = 0.15, 0.8


@kernel
def update_column(
    j: int,
    s: Array,
    penalty: Array,
    W: Array,
    fresh: Array,
    first: int,
    active: Array,
    beta: Array,
    count: int,
    accuracy: float,
    w: Array,
    candidates: Array,
    excess: Array,
    meter: Array,
) -> tuple[int, float]:
    """Solve column j from the first `count` entries of `active` and `beta`, and fill `w`.

    `s` and `penalty` are the column's own, with `penalty[j]` infinite. Returns the new count
    and the pivot. After a stop they go with `w`, but are not the optimum.
    """
    if count > _CROWDED * w.size:
        found, _ = _find_violators(s, penalty, W[j], active[:count], _NEAR, candidates, excess)
        count = admit_worst(candidates, excess, found, active, beta, count)
    for _ in range(_MOST_ROUNDS):
        _solve_active(j, s, penalty, W, fresh, first, active, beta[:count], accuracy, meter)
        count = drop_zeros(active, beta, count)
        _combine_rows(j, W, fresh, first, active, beta[:count], w, (candidates, excess))
        found, worst = _find_violators(s, penalty, w, active[:count], 1.0, candidates, excess)
        count = admit_worst(candidates, excess, found, active, beta, count)
        if must_stop(meter, (count + 1) * w.size) or not worst > _PATIENCE * accuracy:
            break
    pivot = 1.0
    for a in range(count):
        pivot -= beta[a] * w[active[a]]
    w[j] = 1
    return count, pivot


@kernel
def _solve_active(
    j: int,
    s: Array,
    penalty: Array,
    W: Array,
    fresh: Array,
    first: int,
    active: Array,
    beta: Array,
    accuracy: float,
    meter: Array,
) -> None:
    size = beta.size
    room = aligned_rows(size + 2, padded(size), W)
    gram, target, bound = room[:size], room[size], room[size + 1]
    _gather(j, s, penalty, W, fresh, first, active[:size], gram, target, bound)
    solve_lasso(gram, target, bound, beta, accuracy, meter)


@leaf
def _gather(
    j: int,
    s: Array,
    penalty: Array,
    W: Array,
    fresh: Array,
    first: int,
    active: Array,
    gram: Array,
    target: Array,
    bound: Array,
) -> None:
    """The lasso's terms on the active set. From a large W, only one triangle is fetched."""
    size, is_large = active.size, W.size * W.itemsize > _CACHE_BYTES
    for a in range(size if is_large else 0):
        for b in range(a):
            prefetch(W, active[a], active[b])
    for a in range(size):
        k = np.uint32(active[a])
        target[a], bound[a], row, into = s[k], penalty[k], W[k], gram[a]
        if is_large or size < _LONG_ROWS:
            for b in range(a + 1):
                into[b] = gram[b, a] = row[np.uint32(active[b])]
        else:
            for b in range(size):
                into[b] = row[np.uint32(active[b])]
        for b in range(size, len(into)):
            into[b] = 0
    for b in range(size, len(target)):
        target[b] = 0
    for a in range(size):
        if first <= active[a] < j:
            for b in range(size):
                gram[a, b] = gram[b, a] = fresh[active[a] - first, np.uint32(active[b])]


@leaf
def _combine_rows(
    j: int,
    W: Array,
    fresh: Array,
    first: int,
    active: Array,
    beta: Array,
    w: Array,
    spare: tuple[Array, Array],
) -> None:
    """w = W[:, active] @ beta. `spare` is room for the stale rows' numbers and weights."""
    (rows, weights), stale = spare, 0
    for a in range(beta.size):
        rows[stale], weights[stale] = active[a], beta[a]
        stale += not first <= active[a] < j
    # Many rows at once keep many loads from memory in flight.
    whole = w.size - w.size % STRIP
    groups = max(-(-stale // _ROWS_AT_ONCE), 1)
    for group in range(groups):
        span = stale * group // groups, stale * (group + 1) // groups
        for column in range(0, whole, STRIP):
            if group:
                add_to_strip(w, column, W, column, rows, weights, span)
            else:
                combine_strip(w, column, W, column, rows, weights, span)
    for i in range(whole, w.size):
        w[i] = 0
    for a in range(stale):
        _add_row(w[whole:], W[rows[a], whole:], weights[a])
    for a in range(beta.size):
        if first <= active[a] < j:
            _add_row(w, fresh[active[a] - first], beta[a])
    for i in range(first, j):
        w[i] = _sparse_dot(fresh, i - first, active, beta)


@leaf
def prefetch_part(W: Array, row: int, first: int, last: int) -> None:
    for column in range(first, last, LANES):
        prefetch(W, row, column)
    prefetch(W, row, last - 1)


@leaf
def _add_row(w: Array, row: Array, weight: float) -> None:
    for i in range(w.size):
        w[i] += weight * row[i]


@leaf
def _sparse_dot(rows: Array, row: int, active: Array, beta: Array) -> float:
    total = beta.dtype.type(0)
    for a in range(beta.size):
        total += beta[a] * rows[row, np.uint32(active[a])]
    return total


@leaf
def _find_violators(
    s: Array,
    penalty: Array,
    w: Array,
    active: Array,
    share: float,
    candidates: Array,
    excess: Array,
) -> tuple[int, float]:
    """The entries outside `active` that use more than this `share` of their penalty."""
    weight = w.dtype.type(share)
    for i in range(w.size):
        excess[i] = abs(s[i] - w[i]) - weight * penalty[i]
    for k in active:
        excess[k] = 0
    found, worst = 0, 0.0
    for start in range(0, w.size, STRIP):
        stop = min(start + STRIP, w.size)
        if stop - start < STRIP or any_positive(excess, start):
            found, worst = gather_positive(excess, start, stop, candidates, found, worst)
    return found, worst


@leaf
def relax(w: Array, old: Array, s: Array, penalty: Array, relaxation: float) -> float:
    """Move `w` on, away from `old` and within the penalty of `s`. Returns their distance before."""
    weight = w.dtype.type(relaxation - 1)
    # The bits of a float's size order like the size, and an integer maximum vectorises.
    largest = np.int32(0)
    for i in range(w.size):
        step = w[i] - old[i]
        largest = max(largest, np.float32(abs(step)).view(np.int32))
        low, high = min(s[i] - penalty[i], w[i]), max(s[i] + penalty[i], w[i])
        w[i] = min(max(w[i] + weight * step, low), high)
    return float(np.int32(largest).view(np.float32))
