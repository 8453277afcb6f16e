"""A sweep of the column method with a truncated list of W for each column.

A task sees its own new lists and the other tasks' old ones. Tasks have a fixed length, so the
answer does not depend on the number of threads.

Most of a list is tiny, so its few large entries come first: its head. One pass over whole lists
gives the exact gradient at the old coefficients, and heads are enough for the step from there.
"""

import numpy as np
import scipy.sparse as sp
from numba.cpython.unsafe.numbers import trailing_zeros

from squicx.protocol.columns import Regressions, SparseState
from squicx.protocol.types import Array
from squicx.runtime.memory import format_size
from squicx.runtime.run import Run, Stopped, spans
from squicx_numba.compiler import kernel, leaf
from squicx_numba.lasso import admit_worst, drop_zeros, gather_positive, padded, solve_lasso
from squicx_numba.meter import SCATTERED, Meter, has_stopped, must_stop
from squicx_numba.simd import STRIP, bits_over
from squicx_numba.vectors import copy_into, dot, with_room

_COLUMNS_PER_TASK = 256
_MOST_ROUNDS = 60
_PATIENCE = 4.0
_ALWAYS_WHOLE = 24
_SPREAD_SHARE = 0.15
# An index and a value, in the old W, in the tasks' pieces and in the new W.
_BYTES_PER_ENTRY = 3 * 12

Rows = tuple[Array, Array, Array]
# The old lists, the task's fresh ones, its first column and the present one.
Lists = tuple[Rows, Rows, int, int]


def sparse_sweep(
    known: sp.csr_array, penalty: Array, state: SparseState, accuracy: float, drop: float, run: Run
) -> tuple[SparseState, float]:
    size = known.shape[0]
    given = (_rows(known), penalty, _rows(state.W), _rows(state.regressions.coefficients))
    pivots, lengths = np.empty(size), []

    def update(span: tuple[int, int]) -> tuple[Rows, Rows, float]:
        run.check()
        meter = Meter(run)
        W, coefficients, change = _update_task(*span, *given, accuracy, drop, pivots, meter.state)
        meter.raise_if_stopped()
        lengths.append(len(W[1]))
        if not run.fits(needed := sum(lengths) * _BYTES_PER_ENTRY):
            detail = f"The inverse fills in, and needs over {format_size(needed)}."
            raise Stopped("max_memory", f"{detail} Use a larger alpha.")
        return W, coefficients, change

    W, coefficients, changes = zip(*run.map(update, spans(size, _COLUMNS_PER_TASK)), strict=True)
    regressions = Regressions(_stack(coefficients, size, run), pivots)
    return SparseState(_stack(W, size, run), regressions), max(changes)


def _rows(matrix: sp.csr_array) -> Rows:
    indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return matrix.indptr.astype(np.int64), indices, matrix.data.astype(float, copy=False)


def _stack(pieces: tuple[Rows, ...], size: int, run: Run) -> sp.csr_array:
    ends = np.cumsum(np.concatenate([[0], *(np.diff(piece[0]) for piece in pieces)]))
    indices, data = np.empty(ends[-1], np.int32), np.empty(ends[-1])

    def copy(task: int) -> None:
        start = ends[task * _COLUMNS_PER_TASK]
        part = slice(start, start + len(pieces[task][1]))
        indices[part], data[part] = pieces[task][1:]

    run.map(copy, range(len(pieces)))
    indptr = ends.astype(np.int32 if ends[-1] < 2**31 else np.int64)
    return sp.csr_array((data, indices, indptr), shape=(size, size))


@kernel
def _update_task(
    first: int,
    last: int,
    known: Rows,
    penalty: Array,
    W: Rows,
    coefficients: Rows,
    accuracy: float,
    drop: float,
    pivots: Array,
    meter: Array,
) -> tuple[Rows, Rows, float]:
    size, cut = pivots.size, max(drop**0.5 / 3, drop)
    w, place = np.zeros(size + STRIP), np.zeros(size, np.int32)
    expected = 2 * (W[0][last] - W[0][first])
    w_indices, w_data = np.empty(expected, np.uint32), np.empty(expected)
    w_ends, b_ends = np.zeros(last - first + 1, np.int64), np.zeros(last - first + 1, np.int64)
    b_indices, b_data = np.empty(0, np.uint32), np.empty(0)
    change = 0.0
    for j in range(first, last):
        row = j - first
        part = slice(known[0][j], known[0][j + 1])
        column = (known[1][part], known[2][part], penalty[part])
        lists = (W, (w_ends, w_indices, w_data), first, j)
        support, beta, touched, is_spread = _solve_column(
            column, coefficients, lists, accuracy, cut, w, place, meter
        )
        if has_stopped(meter):
            break
        pivot = 1.0
        for a in range(beta.size):
            pivot -= beta[a] * w[support[a]]
        pivots[j], w[j] = pivot, 0
        for e in range(W[0][j], W[0][j + 1]):
            change = max(change, abs(w[W[1][e]] - W[2][e]))

        used = w_ends[row]
        most = size if is_spread else touched.size
        w_indices, w_data = with_room(w_indices, used, most), with_room(w_data, used, most)
        if is_spread:
            length = _collect_all(w, drop, cut, w_indices[used:], w_data[used:])
        else:
            length = _collect(w, touched, drop, cut, w_indices[used:], w_data[used:])
        w_ends[row + 1] = used + length

        used = b_ends[row]
        b_indices = with_room(b_indices, used, beta.size)
        b_data = with_room(b_data, used, beta.size)
        copy_into(b_indices[used:], support, beta.size)
        copy_into(b_data[used:], beta, beta.size)
        b_ends[row + 1] = used + beta.size
    new_W = (w_ends, w_indices[: w_ends[-1]], w_data[: w_ends[-1]])
    return new_W, (b_ends, b_indices[: b_ends[-1]], b_data[: b_ends[-1]]), change


@leaf
def _collect(w: Array, touched: Array, drop: float, cut: float, indices: Array, data: Array) -> int:
    """Move the entries over `drop` from `w` to a list, those over `cut` first."""
    length = np.uint64(0)
    for i in touched:
        indices[length], data[length] = i, w[i]
        length += np.uint64(abs(w[i]) > drop)
        w[i] = 0
    head = 0
    for e in range(np.int64(length)):
        if abs(data[e]) > cut:
            indices[head], indices[e] = indices[e], indices[head]
            data[head], data[e] = data[e], data[head]
            head += 1
    return int(np.int64(length))


@leaf
def _collect_all(w: Array, drop: float, cut: float, indices: Array, data: Array) -> int:
    """The same from anywhere in `w`, which ends in a spare strip."""
    length = np.uint64(0)
    for bound in (cut, drop):
        for start in range(0, w.size - STRIP, STRIP):
            bits = bits_over(w, start, bound)
            while bits:
                i = np.uint64(start) + np.uint64(trailing_zeros(bits))  # type: ignore[call-arg]
                indices[length], data[length], w[i] = i, w[i], 0
                bits, length = bits & (bits - np.uint64(1)), length + np.uint64(1)
    for k in range(w.size):
        w[k] = 0
    return int(np.int64(length))


@kernel
def _solve_column(
    column: Rows,
    coefficients: Rows,
    lists: Lists,
    accuracy: float,
    cut: float,
    w: Array,
    place: Array,
    meter: Array,
) -> tuple[Array, Array, Array, bool]:
    """Returns the support, its coefficients, the entries of `w` that were written, and whether
    any others may have been.

    `active` holds positions in `column`, the known entries of S with their penalties. `w` and
    `place` come zeroed, and `place` is left so.
    """
    (indices, s, penalty), j = column, lists[3]
    active, beta = np.empty(s.size + 1, np.int32), np.empty(s.size + 1)
    candidates, excess = np.empty(s.size, np.int32), np.empty(s.size)
    support, touched, written = np.empty(s.size, np.uint32), np.empty(0, np.uint32), 0
    old = slice(coefficients[0][j], coefficients[0][j + 1])
    count = _resume(column, coefficients[1][old], coefficients[2][old], w, active, beta)
    step, is_spread = beta[:count].copy(), False
    for a in range(count):
        support[a] = indices[active[a]]
    for round_number in range(_MOST_ROUNDS + 1):
        least = cut if round_number else 0.0
        length = _total_length(support[:count], lists)
        if must_stop(meter, SCATTERED * (length + s.size + count * count)):
            break
        # Where much of `w` is written, reading all of it costs less than noting each entry.
        is_spread |= length > _SPREAD_SHARE * w.size
        if is_spread:
            _add_lists_unnoted(support[:count], step, lists, least, w)
        else:
            touched = with_room(touched, written, length)
            written = _add_lists(support[:count], step, lists, least, w, touched, written)
        count = drop_zeros(active, beta, count)
        found, worst = _find_violators(column, w, active[:count], candidates, excess)
        count = admit_worst(candidates, excess, found, active, beta, count)
        for a in range(count):
            support[a] = indices[active[a]]
        if round_number == _MOST_ROUNDS or (round_number and not worst > _PATIENCE * accuracy):
            break
        gram = np.zeros((count + 1, padded(count)))
        _gather_gram(support[:count], lists, cut, place, gram)
        target, bound, step = np.zeros(padded(count)), np.empty(count), beta[:count].copy()
        for a in range(count):
            target[a] = s[active[a]] - w[support[a]] + dot(step, gram[a])
            bound[a] = penalty[active[a]]
        solve_lasso(gram, target, bound, beta[:count], accuracy, meter)
        for a in range(count):
            step[a] = beta[a] - step[a]
    return support[:count], beta[:count], touched[:written], is_spread


@leaf
def _resume(
    column: Rows, support: Array, values: Array, w: Array, active: Array, beta: Array
) -> int:
    """Find the last sweep's active set among the known entries, by way of `w`."""
    for a in range(support.size):
        w[support[a]] = a + 1
    count = 0
    for e in range(column[0].size):
        slot = int(w[column[0][e]])
        if slot > 0:
            active[count], beta[count] = e, values[slot - 1]
            count += 1
    for i in support:
        w[i] = 0
    return count


@leaf
def _find_violators(
    column: Rows, w: Array, active: Array, candidates: Array, excess: Array
) -> tuple[int, float]:
    indices, s, penalty = column
    for e in range(s.size):
        excess[e] = abs(s[e] - w[indices[e]]) - penalty[e]
    for e in active:
        excess[e] = 0
    return gather_positive(excess, 0, s.size, candidates, 0, 0.0)


@leaf
def _newest_list(k: int, lists: Lists, least: float) -> tuple[bool, np.uint64, np.uint64]:
    """Whether k's list is fresh, and its range: the head if `least` is positive, else all."""
    W, fresh, first, j = lists
    is_fresh = first <= k < j
    ends, _, data = fresh if is_fresh else W
    row = k - first if is_fresh else k
    low, high = ends[row], ends[row + 1]
    while least > 0 and high - low > _ALWAYS_WHOLE:
        middle = (low + high) // 2
        low, high = (middle, high) if abs(data[middle]) > least else (low, middle)
    return is_fresh, np.uint64(ends[row]), np.uint64(high)


@leaf
def _total_length(support: Array, lists: Lists) -> int:
    total = support.size
    for k in support:
        _, start, stop = _newest_list(np.int64(k), lists, 0.0)
        total += int(np.int64(stop - start))
    return total


@leaf
def _add_lists(
    support: Array, weights: Array, lists: Lists, least: float, w: Array, touched: Array, used: int
) -> int:
    """Add W[:, support] @ weights to `w`. An entry that cancels to zero may be noted twice."""
    count = np.uint64(used)
    for a in range(support.size):
        k, weight = support[a], weights[a]
        if weight == 0:
            continue
        touched[count] = k
        count += np.uint64(w[k] == 0)
        w[k] += weight
        is_fresh, start, stop = _newest_list(np.int64(k), lists, least)
        _, indices, data = lists[1] if is_fresh else lists[0]
        for e in range(start, stop):
            i = indices[e]
            before = w[i]
            touched[count] = i
            count += np.uint64(before == 0)
            w[i] = before + weight * data[e]
    return int(np.int64(count))


@leaf
def _add_lists_unnoted(
    support: Array, weights: Array, lists: Lists, least: float, w: Array
) -> None:
    for a in range(support.size):
        k, weight = support[a], weights[a]
        if weight == 0:
            continue
        w[k] += weight
        is_fresh, start, stop = _newest_list(np.int64(k), lists, least)
        _, indices, data = lists[1] if is_fresh else lists[0]
        for e in range(start, stop):
            w[indices[e]] += weight * data[e]


@leaf
def _gather_gram(support: Array, lists: Lists, cut: float, place: Array, gram: Array) -> None:
    """Entries outside the support land in the spare last row, which saves a branch."""
    size = support.size
    for a in range(size):
        place[support[a]] = size - a
    for a in range(size):
        is_fresh, start, stop = _newest_list(np.int64(support[a]), lists, cut)
        _, indices, data = lists[1] if is_fresh else lists[0]
        for e in range(start, stop):
            gram[np.uint32(size - place[indices[e]]), a] = data[e]
    for a in range(size):
        place[support[a]] = 0
        for b in range(a):
            gram[a, b] = gram[b, a] = (gram[a, b] + gram[b, a]) / 2
        gram[a, a] = 1
