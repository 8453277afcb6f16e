"""Tiled products that keep their large entries, and single entries on demand.

A narrow product nominates entries, with a margin that covers its rounding, and sends them to
the host as bits. The nominees are then computed in float64.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from squicx.protocol.types import Array, Entries
from squicx.runtime.run import Run, spans
from squicx_jax.placement import Device
from squicx_jax.shapes import bucket, fine_bucket, padded

_TILE = 1024
_BITS = 32
_TILES_PER_STRIPE = 8
_CALLS_IN_FLIGHT = 3
# Above this share of nominees, a whole float64 tile costs less than their separate products.
_CROWDED = 1 / 32
_PAIRS = (64, 128)


class _Panel(NamedTuple):
    """A tile's side: rows of unit length, and their floors on that scale."""

    rows: jax.Array
    floors: jax.Array


@jax.jit
def nominate(left: _Panel, stripe: _Panel, span: jax.Array, margin: jax.Array) -> jax.Array:
    """Bit b of word (k, i, j) is set if entry (32 i + b, j) of the k-th tile may be large.

    `stripe` is a stack of panels, of which those in the range `span` are looked at.
    """
    count, side = stripe.floors.shape

    def scan(k: jax.Array, words: jax.Array) -> jax.Array:
        tile = jnp.matmul(left.rows, stripe.rows[k].T, preferred_element_type=margin.dtype)
        # Written so that a floor of zero times one of infinity nominates nothing.
        is_large = jnp.abs(tile) + margin > left.floors[:, None] * stripe.floors[k]
        bits = is_large.reshape(-1, _BITS, side).astype(jnp.uint32)
        return words.at[k].set(sum((bits[:, b] << b for b in range(1, _BITS)), bits[:, 0]))

    empty = jnp.zeros((count, side // _BITS, side), jnp.uint32)
    return lax.fori_loop(span[0], span[1], scan, empty)


@jax.jit
def exact_tile(left: jax.Array, right: jax.Array) -> jax.Array:
    return left @ right.T


@jax.jit
def paired_rows(left: jax.Array, right: jax.Array, pairs: jax.Array, steps: jax.Array) -> jax.Array:
    """The products of the rows `pairs[0]` and `pairs[1]`, for the first `steps` lines of each."""

    def line(k: jax.Array, values: jax.Array) -> jax.Array:
        return values.at[k].set(jnp.sum(left[pairs[0, k]] * right[pairs[1, k]], axis=1))

    return lax.fori_loop(0, steps, line, jnp.zeros(pairs.shape[1:], left.dtype))


def large_products(
    left: Array,
    right: Array,
    floors: tuple[Array, Array],
    upper: bool,
    run: Run,
    devices: list[Device],
    dtype: Any,
) -> Entries:
    side = min(_TILE, bucket(max(len(left), len(right)), 64, 4))
    scattered, crowded = [], []
    for top, start, words in _tiles(left, right, floors, upper, run, devices, dtype, side):
        i, j = _set_bits(words)
        if upper and top == start:
            i, j = i[j > i], j[j > i]
        if len(i) > _CROWDED * side**2:
            shape = (side, fine_bucket(left.shape[1], 32))
            sides = padded(left[top : top + side], shape), padded(right[start:][:side], shape)
            values = np.asarray(exact_tile(*jax.device_put(sides)))[i, j]
            crowded.append(_above(floors, Entries(i + top, j + start, values)))
        elif len(i):
            scattered.append(Entries(i + top, j + start, np.empty(0)))
    rows, cols, _ = Entries.join(scattered)
    values = row_products(left, right, rows, cols)
    return Entries.join([_above(floors, Entries(rows, cols, values)), *crowded])


def _tiles(
    left: Array,
    right: Array,
    floors: tuple[Array, Array],
    upper: bool,
    run: Run,
    devices: list[Device],
    dtype: Any,
    side: int,
) -> Iterator[tuple[int, int, Array]]:
    """Each tile's corner and nominations. The stripes of `right` are sharded over the devices."""
    panels = [_panel(right, floors[1], start, side, dtype) for start in range(0, len(right), side)]
    count = _TILES_PER_STRIPE if len(panels) >= _TILES_PER_STRIPE * len(devices) else 1
    ranges = spans(len(panels), count)
    stripes = [
        jax.device_put(_stacked(panels[slice(*span)], count), devices[k % len(devices)])
        for k, span in enumerate(ranges)
    ]
    is_square = left is right and floors[0] is floors[1]
    margin, height = _margin(dtype, left.shape[1]), -(-len(left) // side)
    pending: deque[tuple[int, int, range, jax.Array]] = deque()
    for row in range(height):
        panel = panels[row] if is_square else _panel(left, floors[0], row * side, side, dtype)
        copies, skipped = [jax.device_put(panel, device) for device in devices], row * upper
        for k, (first, stop) in list(enumerate(ranges))[skipped // count :]:
            tiles = range(max(skipped - first, 0), stop - first)
            span = np.array([tiles.start, tiles.stop])
            words = nominate(copies[k % len(devices)], stripes[k], span, margin)
            pending.append((row, first, tiles, words))
            if len(pending) > _CALLS_IN_FLIGHT * len(devices):
                yield from _fetch(*pending.popleft(), side)
            if height > 1 or len(ranges) > 1:
                run.check()
                run.report("covariance", 1 - (1 - row / height) ** (1 + upper))
    for call in pending:
        yield from _fetch(*call, side)


def _fetch(
    row: int, first: int, tiles: range, words: jax.Array, side: int
) -> list[tuple[int, int, Array]]:
    return [(row * side, (first + k) * side, np.asarray(words)[k]) for k in tiles]


def _stacked(panels: list[_Panel], count: int) -> _Panel:
    stacks = [padded(part[None], (count, *part.shape)) for part in panels[0]]  # type: ignore[arg-type]
    for k, panel in enumerate(panels):
        stacks[0][k], stacks[1][k] = panel
    return _Panel(*stacks)  # type: ignore[arg-type]


def _panel(factor: Array, floors: Array, start: int, side: int, dtype: Any) -> _Panel:
    rows, floors = factor[start : start + side], floors[start : start + side]
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    lengths[lengths == 0] = 1
    wide = np.promote_types(dtype, np.float32)
    unit = np.multiply(rows, 1 / lengths[:, None], out=np.empty(rows.shape, wide))
    # Lowering a floor is safe, and this keeps the product of two within float32's range.
    scaled = np.minimum(floors / lengths, 1e18)
    shape = (side, fine_bucket(factor.shape[1], 32))
    return _Panel(padded(unit, shape, dtype=dtype), padded(scaled, (side,), np.inf, wide))  # type: ignore[arg-type]


def _margin(dtype: Any, length: int) -> Array:
    """A bound on the error in the product of two unit rows: rounding them, then their sum."""
    wide = np.promote_types(dtype, np.float32)
    return np.array(1.01 * float(jnp.finfo(dtype).eps) + (length + 8) * np.finfo(wide).eps, wide)


def _set_bits(words: Array) -> tuple[Array, Array]:
    places = np.flatnonzero(words != 0).astype(np.int32)
    octets = words.ravel()[places].astype("<u4").view(np.uint8)
    found = np.flatnonzero(np.unpackbits(octets, bitorder="little").view(bool)).astype(np.int32)
    i, j = np.divmod(places[found // _BITS], words.shape[1])
    return i * _BITS + found % _BITS, j


def _above(floors: tuple[Array, Array], entries: Entries) -> Entries:
    is_large = np.abs(entries.values) > floors[0][entries.rows] * floors[1][entries.cols]
    return Entries(*(part[is_large] for part in entries))


def row_products(left: Array, right: Array, rows: Array, cols: Array) -> Array:
    values = np.empty(len(rows))
    if len(rows) == 0:
        return values
    if left is right:
        table, places = _table(left, np.concatenate([rows, cols]))
        tables, pairs = (table, table), places.reshape(2, -1)
    else:
        (first, rows), (second, cols) = _table(left, rows), _table(right, cols)
        tables, pairs = (first, second), np.stack([rows, cols])
    lines, width = _PAIRS
    for start, stop in spans(len(values), lines * width):
        part = padded(pairs[:, start:stop], (2, lines * width)).reshape(2, lines, width)
        products = paired_rows(*tables, part, np.int32(-(-(stop - start) // width)))
        values[start:stop] = np.asarray(products).ravel()[: stop - start]
    return values


def _table(factor: Array, wanted: Array) -> tuple[jax.Array, Array]:
    """The rows of `factor` that are wanted, on the device, and where each one is."""
    is_wanted = np.zeros(len(factor), bool)
    is_wanted[wanted] = True
    rows = np.flatnonzero(is_wanted)
    height = min(bucket(len(rows), 1024, 8), bucket(len(factor), 1024))
    table = padded(factor[:0], (height, fine_bucket(factor.shape[1], 32)))
    for start, stop in spans(len(rows), 256):
        table[start:stop, : factor.shape[1]] = factor[rows[start:stop]]
    return jax.device_put(table), (np.cumsum(is_wanted, dtype=np.int32) - 1)[wanted]
