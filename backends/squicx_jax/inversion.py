"""The inverse from a Cholesky factor: by the Neumann series on tiles, or whole."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from squicx.protocol.newton import UPDATE_SHARE, Factor, Inverse, SeriesPass
from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx_jax.linalg import lower_inverse
from squicx_jax.memory import require_memory
from squicx_jax.shapes import fine_bucket, padded
from squicx_jax.tiles import Pattern, Plan, multiply, tile_capacity, tile_keys, tile_values

# Larger tiles are taken when they cut the number of tiles by more than these weights.
_WEIGHTS = {2: 1.0, 8: 2.5, 32: 12.0}
# The host's lists while a product is planned.
_BYTES_PER_PRODUCT = 80
_WHOLE_UP_TO = 512


class _Tiled(NamedTuple):
    pattern: Pattern
    values: jax.Array


@partial(jax.jit, static_argnames="blocked")
def split_factor(
    lower: jax.Array, diagonal: jax.Array, col: jax.Array, blocked: bool
) -> tuple[jax.Array, jax.Array]:
    """The inverse root of D, and E. Tile k is in block column `col[k]`, headed by `diagonal`."""
    identity, heads = jnp.eye(lower.shape[1]), lower[diagonal]
    if blocked:
        roots = jax.vmap(lower_inverse)(heads)
    else:
        roots = identity / jnp.diagonal(heads, axis1=1, axis2=2)[:, None]
    E = -lower @ roots[col]
    return roots, E.at[diagonal].multiply(0 if blocked else jnp.tril(1 - identity))


@jax.jit
def series_step(
    product: jax.Array, X: jax.Array, former: jax.Array, is_diagonal: jax.Array, drop: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The new X from X E, its largest change, and each tile's count of entries."""
    old = jnp.where(former[:, None, None] >= 0, X[former], 0)
    new = product + is_diagonal[:, None, None] * jnp.eye(X.shape[1])
    change = jnp.abs(new - old)
    new = jnp.where(change > UPDATE_SHARE * drop, new, old)
    return new, jnp.max(change), jnp.count_nonzero(new, axis=(1, 2))


@jax.jit
def transposed(tiles: jax.Array) -> jax.Array:
    return tiles.mT


def approximate_inverse(factor: Factor, drop: float, blocked: bool, run: Run) -> Inverse:
    size = factor.lower.shape[0]
    roots, E = _split(factor.lower, blocked, run)
    side, diagonal = E.values.shape[1], roots.pattern
    identity = np.broadcast_to(np.eye(side), (diagonal.blocks, side, side))
    X, passes = _Tiled(diagonal, jax.device_put(padded(identity, roots.values.shape))), []
    # E is nilpotent, so the series ends within as many passes as there are variables.
    for _ in range(size + 1):
        product = _product(X, E, run, include=X.pattern.keys)
        pattern, shape = product.pattern, product.values.shape[:1]
        former = padded(X.pattern.find(pattern.keys), shape, -1)
        is_diagonal = padded(pattern.rows == pattern.cols, shape)
        values, change, counts = series_step(product.values, X.values, former, is_diagonal, drop)
        counts = np.asarray(counts)
        X = _Tiled(pattern.select(counts[pattern.slots] > 0), values)
        passes.append(SeriesPass(float(change), int(counts.sum()) - (-size % side)))
        if not passes[-1].change > drop:
            break
    half = _product(roots, X, run)
    W = _product(_Tiled(half.pattern.transposed(), transposed(half.values)), half, run, upper=True)
    return Inverse(_large_entries(W, drop, factor.order), passes)


def _split(lower: sp.csc_array, blocked: bool, run: Run) -> tuple[_Tiled, _Tiled]:
    size, rows, cols = lower.shape[0], lower.indices, row_indices(lower.T)
    counts = {side: _distinct(tile_keys(rows, cols, size, side)) for side in _WEIGHTS}
    side = min(counts, key=lambda side: counts[side] * _WEIGHTS[side])
    blocks = -(-size // side)
    _require_tiles(run, counts[side], side, 0)
    padding = np.arange(size, blocks * side)
    pattern, places = Pattern.covering(
        np.append(rows, padding), np.append(cols, padding), size, side
    )
    capacity = tile_capacity(counts[side], blocks, side)
    values = tile_values(places, np.append(lower.data, np.ones(len(padding))), capacity, side)
    diagonal = Pattern(blocks, np.arange(blocks) * (blocks + 1), np.arange(blocks))
    heads = padded(pattern.find(diagonal.keys), (tile_capacity(blocks, blocks, side),), capacity)
    roots, E = split_factor(values, heads, padded(pattern.cols, (capacity,)), blocked)
    return _Tiled(diagonal, roots), _Tiled(pattern, E)


def _distinct(keys: Array) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(keys))))


def _product(
    left: _Tiled, right: _Tiled, run: Run, include: Array | None = None, upper: bool = False
) -> _Tiled:
    run.check()
    side, blocks = left.values.shape[1], left.pattern.blocks
    count = right.pattern.row_lengths()[left.pattern.cols].sum()
    _require_tiles(run, len(left.pattern.keys), side, count)
    first, second, keys = left.pattern.products(right.pattern)
    if upper:
        is_upper = keys // blocks <= keys % blocks
        first, second, keys = first[is_upper], second[is_upper], keys[is_upper]
    pattern, slots = Pattern.of(keys if include is None else np.append(keys, include), blocks)
    _require_tiles(run, len(pattern.keys), side, count)
    plan = Plan.of(first, second, slots[: len(keys)], side)
    capacity = tile_capacity(len(pattern.keys), blocks, side)
    return _Tiled(pattern, multiply(plan, left.values, right.values, capacity))


def _require_tiles(run: Run, tiles: int, side: int, products: int) -> None:
    """E, X, their product and the new X are held at once, each with room to spare."""
    needed = 6 * 8 * tiles * side**2 + _BYTES_PER_PRODUCT * products
    require_memory(run, needed, "The approximate inverse")


def _large_entries(upper: _Tiled, drop: float, order: Array) -> sp.csr_array:
    pattern, size = upper.pattern, len(order)
    values = np.asarray(upper.values)[: len(pattern.keys)]
    side = values.shape[1]
    roots = np.sqrt(np.diagonal(values[pattern.rows == pattern.cols], axis1=1, axis2=2))
    bounds = drop * roots[pattern.rows, :, None] * roots[pattern.cols, None, :]
    places = np.flatnonzero(np.abs(values) > bounds)
    tile, inside = np.divmod(places, side**2)
    i, j = pattern.rows[tile] * side + inside // side, pattern.cols[tile] * side + inside % side
    is_kept = (i <= j) & (j < size)
    i, j, entries = order[i[is_kept]], order[j[is_kept]], values.ravel()[places[is_kept]]
    rows, cols = np.append(i, j[i != j]).astype(np.int32), np.append(j, i[i != j]).astype(np.int32)
    return sp.csr_array((np.append(entries, entries[i != j]), (rows, cols)), shape=(size, size))


def _inverse_root(lower: jax.Array) -> jax.Array:
    """By halves, which skips the zeros that one triangular solve would work through."""
    if len(lower) <= _WHOLE_UP_TO:
        return lower_inverse(lower)
    half = len(lower) // 2
    top, bottom = _inverse_root(lower[:half, :half]), _inverse_root(lower[half:, half:])
    corner = -bottom @ (lower[half:, :half] @ top)
    return jnp.block([[top, jnp.zeros_like(corner.T)], [corner, bottom]])


def _gram(root: jax.Array) -> jax.Array:
    """`root.T @ root` for a lower triangular `root`."""
    if len(root) <= _WHOLE_UP_TO:
        return root.T @ root
    half = len(root) // 2
    corner, bottom = root[half:, :half], root[half:, half:]
    side = bottom.T @ corner
    return jnp.block(
        [[_gram(root[:half, :half]) + corner.T @ corner, side.T], [side, _gram(bottom)]]
    )


@jax.jit
def whole_inverse(lower: jax.Array, places: jax.Array) -> jax.Array:
    return lax.optimization_barrier(_gram(_inverse_root(lower)))[places][:, places]


def dense_inverse(factor: Factor, run: Run) -> Array:
    run.check()
    size = len(factor.order)
    side = fine_bucket(size, 128)
    require_memory(run, 4 * 8 * side**2, "A dense inverse")
    lower = padded(factor.lower.toarray(order="C"), (side, side))
    lower[np.arange(size, side), np.arange(size, side)] = 1
    W = whole_inverse(lower, padded(np.argsort(factor.order), (side,), dtype=np.int32))
    return np.array(np.asarray(W)[:size, :size])
