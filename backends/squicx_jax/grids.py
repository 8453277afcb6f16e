"""Sparse-grid evaluation as one differentiable expression."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from squicx.protocol.grids import GridLayout
from squicx.protocol.types import Array
from squicx.runtime.run import spans
from squicx_jax.shapes import bucket, padded

# The most points times subspaces times outputs that one call gathers.
_GATHERED = 2**22


def evaluate_grid(layout: GridLayout, surpluses: Array, points: Array) -> Array:
    values = np.empty((len(points), surpluses.shape[1]))
    arguments = _on_device(layout, surpluses)
    most = bucket(_GATHERED // (len(arguments[0].starts) * surpluses.shape[1]), 16)
    height = min(most, bucket(len(points), 16, 8))
    for start, stop in spans(len(points), height):
        part = padded(points[start:stop], (height, points.shape[1]))
        values[start:stop] = np.asarray(evaluate(*arguments, part))[: stop - start]
    return values


def grid_function(layout: GridLayout, surpluses: Array) -> Callable[[Any], Any]:
    # Converted at each call, so that the caller's precision at that time holds.
    return lambda points: evaluate(*_on_device(layout, surpluses), points)


def _on_device(layout: GridLayout, surpluses: Array) -> tuple[GridLayout, jax.Array, int]:
    """The arrays padded to a few shapes, and the bisections that the longest search needs.

    The last factor is a spare one, and spare subspaces have no rows.
    """
    n_factors, n_subspaces = bucket(len(layout.anchors) + 1, 8), bucket(len(layout.starts), 8)
    n_rows = bucket(len(surpluses), 64)
    lengths = [n_factors] * 6 + [n_subspaces] * 4 + [n_rows]
    parts = (padded(a, (n, *a.shape[1:])) for a, n in zip(layout, lengths, strict=True))
    bisections = int(layout.counts[~layout.is_full].max(initial=1) - 1).bit_length()
    table = padded(surpluses, (n_rows, surpluses.shape[1]))
    return GridLayout(*map(jnp.asarray, parts)), jnp.asarray(table), bisections  # type: ignore[arg-type]


@partial(jax.jit, static_argnums=2)
def evaluate(layout: GridLayout, surpluses: jax.Array, bisections: int, points: jax.Array) -> Any:
    heights, places = _basis(layout, points.astype(surpluses.dtype))
    weights = jnp.ones((len(layout.starts), len(points)), surpluses.dtype)
    cells = jnp.zeros(weights.shape, places.dtype)
    for factor in layout.factors.T:
        is_used = (factor >= 0)[:, None]
        weights = jnp.where(is_used, weights * heights[factor], weights)
        radix = 2 * layout.divisions[factor][:, None]
        cells = jnp.where(is_used, cells * radix + places[factor], cells)
    rows = _rows(layout, cells, bisections)
    is_there = (layout.cells[rows] == cells) & (layout.counts > 0)[:, None]
    return (jnp.where(is_there, weights, 0)[:, :, None] * surpluses[rows]).sum(axis=0)


def _basis(layout: GridLayout, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each factor's basis function and cell at each point.

    At a kink every level takes its slope from the same side, so the sum is a one-sided
    derivative. With `abs` it would not be.
    """
    below, above = layout.below[:, None], layout.above[:, None]
    divisions = layout.divisions[:, None]
    count = divisions.astype(points.dtype)
    offsets = points.T[layout.coordinates] - layout.anchors[:, None]
    is_above = (below == 0) | ((above > 0) & (offsets >= 0))
    position = offsets * jnp.where(is_above, above, -below) * count
    cell = lax.stop_gradient(jnp.clip(jnp.floor(position), 0, count - 1))
    across = position - cell
    hat = 2 * jnp.where(across < 0.5, across, 1 - across)
    places = cell.astype(divisions.dtype) + jnp.where(is_above, divisions, 0)
    return jnp.where(layout.is_ramp[:, None], across, hat), places


def _rows(layout: GridLayout, cells: jax.Array, bisections: int) -> jax.Array:
    """The row of each cell, or of another one if it holds no grid point."""
    starts, left = layout.starts[:, None], layout.counts[:, None]
    rows = jnp.broadcast_to(starts, cells.shape)
    for _ in range(bisections):
        half = left // 2
        rows = jnp.where(layout.cells[rows + half] <= cells, rows + half, rows)
        left -= half
    return jnp.where(layout.is_full[:, None], starts + cells, rows)
