"""The entries of O S on the pattern of CONCORD's O, for all of them at once.

Row i of the product is that row of O times S among the row's own variables.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from squicx.protocol.concord import PairProblem
from squicx.protocol.types import Array
from squicx.runtime.run import Run, spans
from squicx_jax.device import is_accelerated
from squicx_jax.memory import fits, require_memory
from squicx_jax.shapes import bucket, fine_bucket, padded

# A whole product does about this many multiplications in the time that the tiles take for one.
_WHOLE_IS_QUICKER = 30
_ALWAYS_WHOLE = 64
# The entries of the tiles that are multiplied together, on a CPU and on an accelerator.
_LINE_ON_CPU, _LINE_ON_ACCELERATOR = 2**15, 2**21
_LONG_ROWS = 6


class Whole(NamedTuple):
    """One dense product. The padding's rows are out of range."""

    S: jax.Array
    rows: jax.Array
    cols: jax.Array

    def apply(self, values: jax.Array) -> jax.Array:
        omega = jnp.zeros_like(self.S).at[self.rows, self.cols].set(values, mode="drop")
        return (omega @ self.S).at[self.rows, self.cols].get(mode="fill", fill_value=0)


class Tiles(NamedTuple):
    """Rows are cut into segments, and S between two segments of a row is a tile.

    The tiles come in lines, of which `lines` are in use. One adds its `source` to its `target`.
    """

    S: jax.Array
    source: jax.Array
    target: jax.Array
    lines: jax.Array

    def apply(self, values: jax.Array) -> jax.Array:
        segments = values.reshape(-1, self.S.shape[-1])

        def add(k: jax.Array, total: jax.Array) -> jax.Array:
            tiles, given = self.S[k], segments[self.source[k]]
            # A call to a matrix product costs more than the arithmetic of such small tiles.
            first, *others = (tiles[:, b] * given[:, b, None] for b in range(given.shape[1]))
            return total.at[self.target[k]].add(sum(others, first), indices_are_sorted=True)

        return lax.fori_loop(0, self.lines, add, jnp.zeros_like(segments)).ravel()


Operator = Whole | Tiles


class Layout(NamedTuple):
    """Each entry's place in an operator's vectors, whose last is padding, and a product's work."""

    places: Array
    capacity: int
    work: float

    def spread(self, values: Array, fill: float = 0) -> Array:
        result = padded(values[:0], (self.capacity,), fill)
        result[self.places] = values
        return result


def lay_out(problem: PairProblem, run: Run) -> tuple[Operator, Layout]:
    counts = np.diff(problem.indptr)
    size, side = len(counts), 8 if counts.mean() > _LONG_ROWS else 4
    pieces, cols = -(-counts // side), problem.rows[problem.mirror]
    work = float(pieces @ pieces) * side**2
    is_better = size <= _ALWAYS_WHOLE or _WHOLE_IS_QUICKER * work > size**3
    has_all = len(problem.table) == size**2 and np.array_equal(problem.offsets, cols * size)
    # Where S is held whole, the tiles may not add much to it.
    if has_all and (is_better or not (fits(32 * work, run) and run.fits(32 * work))):
        return _whole(problem, cols, run)
    require_memory(run, 16 * work, "The graph has become so dense that the next step")
    firsts = np.cumsum(pieces) - pieces
    places = np.arange(len(cols)) + (side * firsts - problem.indptr[:-1])[problem.rows]
    layout = Layout(places, bucket(side * (int(pieces.sum()) + 1), 2**13), work)
    return _tiles(problem, layout, pieces, side), layout


def _whole(problem: PairProblem, cols: Array, run: Run) -> tuple[Whole, Layout]:
    size, count = len(problem.indptr) - 1, len(cols)
    side = fine_bucket(size, _ALWAYS_WHOLE)
    require_memory(run, 3 * 8 * side**2, "A step on so dense a graph")
    capacity = bucket(count + 1, 2**11, 4)
    layout = Layout(np.arange(count), capacity, side**3 / _WHOLE_IS_QUICKER)
    S = padded(problem.table.reshape(size, size), (side, side))
    return Whole(
        *jax.device_put((S, layout.spread(problem.rows, side), layout.spread(cols)))
    ), layout


def _tiles(problem: PairProblem, layout: Layout, pieces: Array, side: int) -> Tiles:
    """The padding of a segment reads some entry of the table, which then meets a zero."""
    in_row, firsts = np.repeat(pieces, pieces), np.repeat(np.cumsum(pieces) - pieces, pieces)
    target = np.repeat(np.arange(len(in_row), dtype=np.int32), in_row)
    source = np.arange(len(target)) + (firsts - (np.cumsum(in_row) - in_row))[target]
    offsets, places = (
        layout.spread(x).reshape(-1, side) for x in (problem.offsets, problem.places)
    )
    length = (_LINE_ON_ACCELERATOR if is_accelerated() else _LINE_ON_CPU) // side**2
    lines = -(-len(target) // length)
    room = bucket(lines, 2, 4 if layout.work < 2**22 else 2) * length
    S = padded(problem.table[:0, None, None], (room, side, side))
    for span in spans(len(target), _LINE_ON_CPU // side**2):
        part = slice(*span)
        wanted = offsets[target[part], None, :] + places[source[part], :, None]
        problem.table.take(wanted, out=S[part], mode="clip")
    ends = padded(source, (room,), dtype=np.int32), padded(target, (room,), len(offsets) - 1)
    parts = S.reshape(-1, length, side, side), *(each.reshape(-1, length) for each in ends)
    return Tiles(*jax.device_put((*parts, np.int32(lines))))
