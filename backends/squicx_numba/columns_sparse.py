"""A sweep of the column method with a truncated list of W for each column.

A task sees its own new lists and the other tasks' old ones. Tasks have a fixed length, so the
answer does not depend on the number of threads.
"""

import numpy as np
import scipy.sparse as sp

from squicx.protocol.columns import Regressions, SparseState
from squicx.protocol.types import Array
from squicx.runtime.memory import format_size
from squicx.runtime.run import Run, Stopped, spans
from squicx_numba.compiler import kernel
from squicx_numba.lasso import admit_worst, drop_zeros, padded, solve_lasso
from squicx_numba.vectors import copy_into, with_room

_COLUMNS_PER_TASK = 256
_MOST_ROUNDS = 60
_PATIENCE = 4.0
# An index and a value, in the old W, in the tasks' pieces and in the new W.
_BYTES_PER_ENTRY = 3 * 12

Rows = tuple[Array, Array, Array]


def sparse_sweep(
    known: sp.csr_array, penalty: Array, state: SparseState, accuracy: float, drop: float, run: Run
) -> tuple[SparseState, float]:
    size = known.shape[0]
    given = (_rows(known), penalty, _rows(state.W), _rows(state.regressions.coefficients))
    pivots, lengths = np.empty(size), []

    def update(span: tuple[int, int]) -> tuple[Rows, Rows, float]:
        run.check()
        W, coefficients, change = _update_task(*span, *given, accuracy, drop, pivots)
        lengths.append(len(W[1]))
        if not run.fits(needed := sum(lengths) * _BYTES_PER_ENTRY):
            detail = f"The inverse fills in, and needs over {format_size(needed)}."
            raise Stopped("max_memory", f"{detail} Use a larger alpha.")
        return W, coefficients, change

    W, coefficients, changes = zip(*run.map(update, spans(size, _COLUMNS_PER_TASK)), strict=True)
    regressions = Regressions(_stack(coefficients, size), pivots)
    return SparseState(_stack(W, size), regressions), max(changes)


def _rows(matrix: sp.csr_array) -> Rows:
    indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return matrix.indptr.astype(np.int64), indices, matrix.data.astype(float, copy=False)


def _stack(pieces: tuple[Rows, ...], size: int) -> sp.csr_array:
    ends = np.cumsum(np.concatenate([[0], *(np.diff(piece[0]) for piece in pieces)]))
    indices = np.concatenate([piece[1] for piece in pieces]).view(np.int32)
    data = np.concatenate([piece[2] for piece in pieces])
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
) -> tuple[Rows, Rows, float]:
    size = pivots.size
    w, place = np.zeros(size), np.zeros(size, np.int32)
    w_ends, w_indices, w_data = np.zeros(last - first + 1, np.int64), W[1][:0], W[2][:0]
    b_ends, b_indices, b_data = w_ends.copy(), W[1][:0], W[2][:0]
    change = 0.0
    for j in range(first, last):
        row = j - first
        part = slice(known[0][j], known[0][j + 1])
        column = (known[1][part], known[2][part], penalty[part])
        support, beta, touched = _solve_column(
            j, column, coefficients, W, (w_ends, w_indices, w_data), first, accuracy, w, place
        )
        pivot = 1.0
        for a in range(beta.size):
            pivot -= beta[a] * w[support[a]]
        pivots[j], w[j] = pivot, 0
        for e in range(W[0][j], W[0][j + 1]):
            if w[W[1][e]] != 0:
                change = max(change, abs(w[W[1][e]] - W[2][e]))
                place[W[1][e]] = 1

        used = w_ends[row]
        w_indices = with_room(w_indices, used, touched.size)
        w_data = with_room(w_data, used, touched.size)
        for i in touched:
            change = max(change, (abs(w[i]) - drop) * (1 - place[i]))
            w_indices[used], w_data[used] = i, w[i]
            used += abs(w[i]) > drop
            w[i], place[i] = 0, 0
        w_ends[row + 1] = used

        used = b_ends[row]
        b_indices = with_room(b_indices, used, beta.size)
        b_data = with_room(b_data, used, beta.size)
        copy_into(b_indices[used:], support, beta.size)
        copy_into(b_data[used:], beta, beta.size)
        b_ends[row + 1] = used + beta.size
    new_W = (w_ends, w_indices[: w_ends[-1]].copy(), w_data[: w_ends[-1]].copy())
    return new_W, (b_ends, b_indices[: b_ends[-1]], b_data[: b_ends[-1]]), change


@kernel
def _solve_column(
    j: int,
    column: Rows,
    coefficients: Rows,
    W: Rows,
    fresh: Rows,
    first: int,
    accuracy: float,
    w: Array,
    place: Array,
) -> tuple[Array, Array, Array]:
    """Returns the support, its coefficients, and the entries of `w` that were written.

    `active` holds positions in `column`, the known entries of S with their penalties. `w` and
    `place` come zeroed, and `place` is left so.
    """
    indices, s, penalty = column
    active, beta = np.empty(s.size + 1, np.int32), np.empty(s.size + 1)
    candidates, excess = np.empty(s.size, np.int32), np.empty(s.size)
    support, touched = np.empty(s.size, np.uint32), indices[:0]
    old = slice(coefficients[0][j], coefficients[0][j + 1])
    count = _resume(column, coefficients[1][old], coefficients[2][old], w, active, beta)
    for _ in range(_MOST_ROUNDS):
        for i in touched:
            w[i] = 0
        target, bound = np.zeros(padded(count)), np.empty(count)
        for a in range(count):
            support[a], target[a], bound[a] = indices[active[a]], s[active[a]], penalty[active[a]]
        gram = _gather_gram(support[:count], W, fresh, first, j, place)
        solve_lasso(gram, target, bound, beta[:count], accuracy)
        count = drop_zeros(active, beta, count)
        for a in range(count):
            support[a] = indices[active[a]]
        touched = _combine_lists(support[:count], beta, W, fresh, first, j, w)
        for e in range(s.size):
            excess[e] = abs(s[e] - w[indices[e]]) - penalty[e]
        for a in range(count):
            excess[active[a]] = 0
        found, worst = 0, 0.0
        for e in range(s.size):
            if excess[e] > 0:
                worst = max(worst, excess[e])
                candidates[found], excess[found] = e, excess[e]
                found += 1
        count = admit_worst(candidates, excess, found, active, beta, count)
        if not worst > _PATIENCE * accuracy:
            break
    for a in range(count):
        support[a] = indices[active[a]]
    return support[:count], beta[:count], touched


@kernel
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


@kernel
def _newest_list(k: int, W: Rows, fresh: Rows, first: int, j: int) -> tuple[Array, Array]:
    ends, indices, data = fresh if first <= k < j else W
    row = k - first if first <= k < j else k
    return indices[ends[row] : ends[row + 1]], data[ends[row] : ends[row + 1]]


@kernel
def _gather_gram(support: Array, W: Rows, fresh: Rows, first: int, j: int, place: Array) -> Array:
    size = support.size
    for a in range(size):
        place[support[a]] = a + 1
    # Entries outside the support land in column 0, which saves a branch that is hard to predict.
    listed = np.zeros((size, size + 1))
    for a in range(size):
        indices, data = _newest_list(np.int64(support[a]), W, fresh, first, j)
        for e in range(indices.size):
            listed[a, np.uint32(place[indices[e]])] = data[e]
    gram = np.zeros((size, padded(size)))
    for a in range(size):
        place[support[a]] = 0
        for b in range(size):
            gram[a, b] = (listed[a, b + 1] + listed[b, a + 1]) / 2
        gram[a, a] = 1
    return gram


@kernel
def _combine_lists(
    support: Array, beta: Array, W: Rows, fresh: Rows, first: int, j: int, w: Array
) -> Array:
    """Add W[:, support] @ beta to `w`. An entry that cancels to zero may be returned twice."""
    most = support.size
    for k in support:
        most += _newest_list(np.int64(k), W, fresh, first, j)[0].size
    touched = np.empty(most, np.uint32)
    for a in range(support.size):
        touched[a], w[support[a]] = support[a], beta[a]
    count = np.uint64(support.size)
    for a in range(support.size):
        indices, data = _newest_list(np.int64(support[a]), W, fresh, first, j)
        weight = beta[a]
        for e in range(indices.size):
            i = indices[e]
            before = w[i]
            touched[count] = i
            count += np.uint64(before == 0)
            w[i] = before + weight * data[e]
    return touched[:count]
