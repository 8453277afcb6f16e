"""Selected inversion: W on the filled pattern, from the root down (Takahashi et al. 1973).

For a supernode with the block `[R; B]` and the rows r below it, let `M = B inv(R)`. Then
`W[r, own] = -W[r, r] M`, and `W[own, own] = inv(R)' (inv(R) - B' W[r, own])`. The ancestors
already hold all of `W[r, r]`. Each column of the result is found apart from the others.
"""

import numpy as np

from squicx.protocol.types import Array
from squicx_numba.blas import GEMM, LEFT, LOWER, NOT_UNIT, PLAIN, TRANSPOSED, TRMM, fortran
from squicx_numba.compiler import leaf
from squicx_numba.supernodal import schedule
from squicx_numba.supernodal.elimination import BAND, NARROW, flush
from squicx_numba.supernodal.layout import WIDEST, Links, Tree, is_run, shape_of


def stages(tree: Tree) -> list[schedule.Stage]:
    """Jobs are (supernode, first column, last column)."""
    heights, widths = np.diff(tree.row_starts), np.diff(tree.starts)
    work = heights**2 * (2.0 * widths + 10) + 3e4
    levels, grain = schedule.levels(tree.parent, work)
    found = []
    for groups in levels[::-1]:
        tasks = []
        for group in groups:
            s = group[0]
            if work[s] <= grain or len(groups) > 8:
                group = group[::-1]
                tasks.append(np.column_stack([group, np.zeros_like(group), widths[group]]))
            else:
                spans = schedule.cuts(0, widths[s], work[s] / grain, least=48)
                tasks += [np.array([[s, *span]]) for span in spans]
        found.append(tasks)
    return schedule.joined(found)


@leaf
def invert(
    jobs: Array,
    tree: Tree,
    links: Links,
    L: Array,
    pivots: Array,
    W: Array,
    tiny: float,
    blas: Array,
    scratch: Array,
) -> bool:
    gathered, M = scratch[: BAND * WIDEST], scratch[BAND * WIDEST :]
    for job in range(len(jobs)):
        s, left, count = jobs[job, 0], jobs[job, 1], jobs[job, 2] - jobs[job, 1]
        height, width = shape_of(tree, s)
        at, pivot, below = tree.value_starts[s], tree.pivot_starts[s], height - width
        out = W[at + left * height : at + (left + count) * height]
        for j in range(count):
            column, inverse = out[j * height :], pivots[pivot + (left + j) * width :]
            for i in range(height):
                column[i] = inverse[i] if i < width else 0
        if below:
            fortran(
                blas[GEMM],
                (PLAIN, PLAIN, below, count, width - left, 1.0, (L, at + left * height + width),
                 height, (pivots, pivot + left * width + left), width, 0.0, (M, width), height),
            )  # fmt: skip
            for e in range(links.out_starts[s], links.out_starts[s + 1]):
                _apply(e, tree, links, W, M, out, count, blas, gathered)
            flush(out, tiny)
            fortran(
                blas[GEMM],
                (TRANSPOSED, PLAIN, width, count, below, -1.0, (L, at + width), height,
                 (out, width), height, 1.0, (out, 0), height),
            )  # fmt: skip
        fortran(
            blas[TRMM],
            (LEFT, LOWER, TRANSPOSED, NOT_UNIT, width, count, 1.0, (pivots, pivot), width, (out, 0),
             height),
        )  # fmt: skip
    return True


@leaf
def _apply(
    e: int,
    tree: Tree,
    links: Links,
    W: Array,
    M: Array,
    out: Array,
    count: int,
    blas: Array,
    gathered: Array,
) -> None:
    """`out -= G M`, for the columns G of `W[r, r]` that one ancestor holds, and their mirror."""
    places = links.places[links.place_starts[e] : links.place_starts[e + 1]]
    height, _ = shape_of(tree, links.source[e])
    stride, _ = shape_of(tree, np.int64(links.target[e]))
    low, columns = links.low[e], links.high[e] - links.low[e]
    held = W[tree.value_starts[links.target[e]] :]
    if count <= NARROW:
        for t in range(count):
            weights, into = M[t * height + low :], out[t * height + low :]
            for j in range(columns):
                column, weight = held[places[j] * stride :], weights[j]
                total = column[places[j]] * weight
                for i in range(np.uint64(j + 1), np.uint64(len(places))):
                    into[i] -= column[places[i]] * weight
                for i in range(np.uint64(j + 1), np.uint64(len(places))):
                    total += column[places[i]] * weights[i]
                into[j] -= total
        return
    start = 0
    while start < len(places):
        rows = len(places) - start
        if is_run(places, 0, columns) and is_run(places, start, len(places)):
            G, corner, step = held, places[0] * stride + places[start], stride
        else:
            rows = min(rows, BAND)
            G, corner, step, some = gathered, 0, rows, places[start:]
            for j in range(columns):
                column, into = held[places[j] * stride :], gathered[j * rows :]
                for i in range(rows):
                    into[i] = column[some[i]]
        fortran(
            blas[GEMM],
            (PLAIN, PLAIN, rows, count, columns, -1.0, (G, corner), step, (M, low), height, 1.0,
             (out, low + start), height),
        )  # fmt: skip
        skipped = max(columns - start, 0)
        if rows > skipped:
            fortran(
                blas[GEMM],
                (TRANSPOSED, PLAIN, columns, count, rows - skipped, -1.0, (G, corner + skipped),
                 step, (M, low + start + skipped), height, 1.0, (out, low), height),
            )  # fmt: skip
        start += rows
