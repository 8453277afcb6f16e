"""The map D -> W D W on a fixed pattern, in three layouts for three kinds of sparsity.

Each operator takes and gives the pattern's values on or above the diagonal, padded with zeros.
"""

import weakref
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from scipy.sparse.csgraph import reverse_cuthill_mckee

from squicx.protocol.newton import Symmetric
from squicx.protocol.sparse import row_indices, with_values
from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx_jax.device import is_accelerated
from squicx_jax.memory import fits, require_memory
from squicx_jax.shapes import bucket, fine_bucket, padded, segments
from squicx_jax.tiles import SIDES, Pattern, Plan, tile_capacity, tile_keys, tile_values

_ALWAYS_WHOLE = 256
# From these shares of free entries, a matrix product beats gathering rows: in the second step, and
# in both. A CPU's lie between those measured with AVX-512 and with AVX2.
_PRODUCTS_FROM, _CPU_PRODUCTS_FROM = (0.03, 0.06), (0.055, 0.1)
# Up to this side, the second product costs less than a loop over the rows does by itself.
_ALWAYS_BANDS = 512
_BANDS = 4
_SEGMENT = 16
# An accelerator wants many segments at a time. A CPU is quickest on one that stays in cache.
_LINE, _CPU_LINE = 512, 1
# Nanoseconds of a CPU for one entry of D against one column of a dense W.
_DENSE_COST = 0.5
_OUTSIDE = np.iinfo(np.int32).max


class Places(NamedTuple):
    """The pairs' rows and columns, on or above the diagonal. The padding is out of range."""

    rows: jax.Array
    cols: jax.Array

    def read(self, W: jax.Array, DW: jax.Array) -> jax.Array:
        """These entries of `W @ DW`, by bands that skip most of the lower triangle."""
        height = len(W) // _BANDS if len(W) > _ALWAYS_WHOLE else len(W)
        bands = [
            jnp.pad(W[top : top + height] @ DW[:, top:], ((0, 0), (top, 0)))
            for top in range(0, len(W), height)
        ]
        return jnp.vstack(bands).at[self.rows, self.cols].get(mode="fill", fill_value=0)


class Whole(NamedTuple):
    """Two dense products."""

    W: jax.Array
    upper: Places

    def apply(self, values: jax.Array) -> jax.Array:
        rows, cols = self.upper
        D = jnp.zeros_like(self.W).at[rows, cols].set(values, mode="drop")
        return self.upper.read(self.W, D.at[cols, rows].set(values, mode="drop") @ self.W)


class Segments(NamedTuple):
    """Pieces of a sparse matrix's rows, in lines of which `lines` are in use.

    `pairs` names each entry's place among the values.
    """

    rows: jax.Array
    cols: jax.Array
    pairs: jax.Array
    lines: jax.Array


class Rows(NamedTuple):
    """A dense W and a sparse D, by whole rows of W. `upper` has each pair once."""

    W: jax.Array
    both: Segments
    upper: Segments | Places

    def apply(self, values: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        """Also gives the matrices on the way, each the size of W."""
        W, both, upper = self
        weights = values.at[both.pairs].get(mode="fill", fill_value=0)

        def add_line(k: jax.Array, DW: jax.Array) -> jax.Array:
            cols, weight = both.cols[k], weights[k]
            sums = sum(weight[:, e, None] * W[cols[:, e]] for e in range(_SEGMENT))
            if len(cols) > 1:
                return DW.at[both.rows[k]].add(sums)
            # The same as above, but the CPU does this one in place and vectorised.
            before = lax.dynamic_slice_in_dim(DW, both.rows[k, 0], 1)
            return lax.dynamic_update_slice_in_dim(DW, before + sums, both.rows[k, 0], 0)

        DW = lax.fori_loop(0, both.lines, add_line, jnp.zeros_like(W))
        if isinstance(upper, Places):
            return upper.read(W, DW), [DW]
        WD = lax.optimization_barrier(DW.T)

        def read_line(k: jax.Array, read: jax.Array) -> jax.Array:
            line = jnp.einsum("sep,sp->se", W[upper.cols[k]], WD[upper.rows[k]])
            return lax.dynamic_update_index_in_dim(read, line, k, 0)

        read = lax.fori_loop(0, upper.lines, read_line, jnp.zeros(upper.cols.shape, W.dtype))
        return jnp.zeros_like(values).at[upper.pairs].set(read, mode="drop"), [DW, WD]


class Tiles(NamedTuple):
    """A sparse W and D as tiles. `places` are each pair's two places among D's tiles."""

    W: jax.Array
    inner: Plan
    outer: Plan
    places: jax.Array

    def apply(self, values: jax.Array) -> jax.Array:
        D = jnp.zeros(self.W.size).at[self.places].set(values, mode="drop").reshape(self.W.shape)
        product = self.outer.apply(self.W, self.inner.apply(D, self.W, len(D)), len(D))
        return product.ravel().at[self.places[0]].get(mode="fill", fill_value=0)


Operator = Whole | Rows | Tiles


@dataclass(frozen=True)
class Sandwich:
    """`upper` picks the pairs out of the pattern's data, and `pair_of` goes the other way."""

    operator: Operator
    upper: Array
    pair_of: Array
    capacity: int

    def pack(self, values: Array, fill: float = 0) -> Array:
        return padded(values[self.upper], (self.capacity,), fill)

    def unpack(self, values: jax.Array) -> Array:
        return jax.device_get(values)[self.pair_of]


@jax.jit
def apply_operator(operator: Whole | Tiles, values: jax.Array) -> jax.Array:
    return operator.apply(values.astype(operator.W.dtype)).astype(values.dtype)


# A CPU would share each segment among its threads, which takes up to twice as long as one alone.
@partial(
    jax.jit,
    donate_argnames="spare",
    keep_unused=True,
    compiler_options={"xla_disable_hlo_passes": "cpu-parallel-task-assigner"},
)
def apply_rows(
    operator: Rows, values: jax.Array, spare: list[jax.Array]
) -> tuple[jax.Array, list[jax.Array]]:
    """The matrices that it gives back take the memory of the `spare` ones."""
    product, used = operator.apply(values.astype(operator.W.dtype))
    return product.astype(values.dtype), used


class Workspace:
    """Memory for the operators of one pattern and type. On a CPU, fresh pages would take a third
    of each call's time."""

    def __init__(self) -> None:
        self._spare: list[jax.Array] = []

    def apply(self, operator: Operator, values: Any) -> jax.Array:
        """In the precision of the operator's W."""
        if not isinstance(operator, Rows):
            return apply_operator(operator, values)
        count = 1 if isinstance(operator.upper, Places) else 2
        spare = self._spare or [jnp.empty_like(operator.W) for _ in range(count)]
        product, self._spare = apply_rows(operator, values, spare)
        return product


def sandwich(outer: Symmetric, inner: sp.csr_array, run: Run) -> Array:
    run.check()
    prepared = _remembered(outer, inner, run)
    return prepared.unpack(Workspace().apply(prepared.operator, prepared.pack(inner.data)))


# Conjugate gradients ask for the same sandwich many times. It is kept while its W lives.
_prepared: dict[int, tuple[list[Array], Sandwich]] = {}


def _remembered(W: Symmetric, pattern: sp.csr_array, run: Run) -> Sandwich:
    contents = [W.data, W.indices, W.indptr] if isinstance(W, sp.csr_array) else [W.sum(axis=1)]
    contents += [
        pattern.indices,
        pattern.indptr,
        np.array(str(jax.config.values["jax_default_device"])),
    ]
    seen, prepared = _prepared.get(id(W), ([], None))
    if prepared is None or not all(map(np.array_equal, seen, contents)):
        if prepared is None:
            weakref.finalize(W, _prepared.pop, id(W), None)
        prepared = prepare(W, pattern, run, np.float64)
        _prepared[id(W)] = [part.copy() for part in contents], prepared
    return prepared


def prepare(W: Symmetric, pattern: sp.csr_array, run: Run, dtype: Any) -> Sandwich:
    """`dtype` is that of a dense W. Tiles are always in float64."""
    size, rows = pattern.shape[0], row_indices(pattern)
    upper = np.flatnonzero(rows <= pattern.indices)
    mirror = with_values(pattern, np.arange(pattern.nnz)).tocsc().data
    pair_of = np.empty(pattern.nnz, np.int32)
    pair_of[upper] = pair_of[mirror[upper]] = np.arange(len(upper))
    pairs, side = np.stack([rows[upper], pattern.indices[upper]]), fine_bucket(size, 128)
    capacity = bucket(
        max(len(upper), side**2 // 2 + side if side <= _ALWAYS_WHOLE else 0), 2**14, 4
    )
    if isinstance(W, sp.csr_array):
        can_be_dense = fits(4 * 8 * side**2, run)
        if side > _ALWAYS_WHOLE or not can_be_dense:
            cost, tile, places = _best_tiling(W, pattern)
            if cost < _DENSE_COST * pattern.nnz * side or not can_be_dense:
                tiles = _tiles(W, places[pairs], places, tile, capacity, run)
                return Sandwich(tiles, upper, pair_of, capacity)
        W = W.astype(dtype).toarray()
    require_memory(run, 4 * np.dtype(dtype).itemsize * side**2, "The Newton direction")
    whole = jax.device_put(padded(W, (side, side), dtype=dtype))
    operator: Operator
    share, wanted = pattern.nnz / size**2, None
    bands_from, whole_from = _PRODUCTS_FROM if is_accelerated() else _CPU_PRODUCTS_FROM
    if side <= _ALWAYS_BANDS or share > bands_from:
        wanted = Places(*jax.device_put(tuple(padded(pairs, (2, capacity), side, np.int32))))
    if wanted is not None and (side <= _ALWAYS_WHOLE or share > whole_from):
        operator = Whole(whole, wanted)
    else:
        operator = _rows(whole, with_values(pattern, pair_of + 1.0), capacity, wanted)
    return Sandwich(operator, upper, pair_of, capacity)


def _rows(whole: jax.Array, numbered: sp.csr_array, capacity: int, wanted: Places | None) -> Rows:
    side, line = len(whole), _LINE if is_accelerated() else _CPU_LINE

    def cut(pattern: sp.csr_array, most: int) -> Segments:
        rows, cols, numbers = segments(pattern, _SEGMENT)
        room = -(-(most // _SEGMENT + side) // line) * line
        pairs = np.where(numbers, numbers - 1, capacity)
        arrays = (
            padded(rows, (room,)).reshape(-1, line),
            padded(cols, (room, _SEGMENT)).reshape(-1, line, _SEGMENT),
            padded(pairs, (room, _SEGMENT), capacity, np.int32).reshape(-1, line, _SEGMENT),
            np.int64(-(-len(rows) // line)),
        )
        return Segments(*jax.device_put(arrays))

    return Rows(
        whole, cut(numbered, 2 * capacity), wanted or cut(sp.triu(numbered, format="csr"), capacity)
    )


def _best_tiling(W: sp.csr_array, pattern: sp.csr_array) -> tuple[float, int, Array]:
    """The cost, the tiles' side and each variable's place: as given, or in a banded order."""
    size = W.shape[0]
    banded = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True)).astype(np.int32)
    choices = []
    for places in (np.arange(size, dtype=np.int32), banded):
        entries = [(places[row_indices(part)], places[part.indices]) for part in (W, pattern)]
        finer = 1
        for side, cost in SIDES.items():
            entries = [_coarser(*part, -(-size // finer), side // finer) for part in entries]
            lengths = [np.bincount(rows, minlength=-(-size // side)) for rows, _ in entries]
            choices.append((2 * cost * float(lengths[0] @ lengths[1]), side, places))
            finer = side
    return min(choices, key=lambda choice: choice[0])


def _coarser(rows: Array, cols: Array, size: int, side: int) -> tuple[Array, Array]:
    keys = np.sort(tile_keys(rows, cols, size, side))
    return np.divmod(keys[np.diff(keys, prepend=-1) > 0], -(-size // side))


def _tiles(W: sp.csr_array, pairs: Array, places: Array, side: int, room: int, run: Run) -> Tiles:
    size = W.shape[0]
    outer, spots = Pattern.covering(places[row_indices(W)], places[W.indices], size, side)
    pairs = np.sort(pairs, axis=0)
    inner, pair_spots = Pattern.covering(pairs.ravel(), pairs[::-1].ravel(), size, side)
    count = outer.row_lengths() @ inner.row_lengths()
    require_memory(run, count * (100 + 16 * side**2), "The Newton direction")
    first, second, keys = inner.products(outer)
    # Only the tiles of D W that some wanted tile of W D W reads are computed.
    wanted = inner.select(inner.rows <= inner.cols)
    owners, along = outer.along_rows(wanted.rows)
    read = outer.cols[along] * outer.blocks + wanted.cols[owners]
    is_read = np.isin(keys, read)
    middle, slots = Pattern.of(keys[is_read], outer.blocks)
    found = middle.find(read)
    exists = found >= 0
    tiles = max(len(part.keys) for part in (outer, inner, middle))
    return Tiles(
        tile_values(spots, W.data, tile_capacity(tiles, outer.blocks, side), side),
        Plan.of(first[is_read], second[is_read], slots, side),
        Plan.of(outer.slots[along[exists]], found[exists], wanted.slots[owners[exists]], side),
        jax.device_put(padded(pair_spots.reshape(2, -1), (2, room), _OUTSIDE)),
    )
