"""Sparse matrices as dense square tiles. The host keeps the pattern and the device the values."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from squicx.protocol.types import Array
from squicx_jax.shapes import bucket, padded

# The sides on offer, and about what one product of two such tiles costs, in nanoseconds of a CPU.
SIDES = {2: 100.0, 8: 500.0, 32: 4000.0}
_ENTRIES_PER_LINE = 2**15
_MOST_PER_LINE = 2048


class Plan(NamedTuple):
    """The left, right and target tile of each product, in `lines` lines of equal length."""

    triples: jax.Array
    lines: jax.Array

    @classmethod
    def of(cls, left: Array, right: Array, target: Array, side: int) -> "Plan":
        length = min(_ENTRIES_PER_LINE // side**2, _MOST_PER_LINE)
        count = -(-len(left) // length)
        shape = (3, bucket(count, 128, 4) * length)
        triples = padded(np.stack([left, right, target]), shape, np.iinfo(np.int32).max, np.int32)
        return cls(*jax.device_put((triples.reshape(3, -1, length), np.int32(count))))

    def apply(self, left: jax.Array, right: jax.Array, capacity: int) -> jax.Array:
        def line(number: jax.Array, total: jax.Array) -> jax.Array:
            first, second, target = self.triples[:, number]
            a, b = left.at[first].get(mode="clip"), right.at[second].get(mode="clip")
            # A call to a matrix product costs more than the arithmetic of the smallest tiles.
            is_tiny = a.shape[1] == 2
            products = a[:, :, :1] * b[:, :1] + a[:, :, 1:] * b[:, 1:] if is_tiny else a @ b
            return total.at[target].add(products, mode="drop")

        return lax.fori_loop(0, self.lines, line, jnp.zeros((capacity, *left.shape[1:])))


@partial(jax.jit, static_argnames="capacity")
def multiply(plan: Plan, left: jax.Array, right: jax.Array, capacity: int) -> jax.Array:
    return plan.apply(left, right, capacity)


@dataclass(frozen=True)
class Pattern:
    """Tile (i, j) has the key `i * blocks + j`. `keys` ascend, and `slots` say where each is."""

    blocks: int
    keys: Array
    slots: Array

    @classmethod
    def of(cls, keys: Array, blocks: int) -> tuple["Pattern", Array]:
        """The pattern of keys that may repeat, and the slot of each."""
        distinct, slots = np.unique(keys, return_inverse=True)
        return cls(blocks, distinct, np.arange(len(distinct))), slots

    @classmethod
    def covering(cls, rows: Array, cols: Array, size: int, side: int) -> tuple["Pattern", Array]:
        """The tiles that hold these entries, and each entry's place among the tiles' values."""
        blocks = -(-size // side)
        pattern, slots = cls.of(tile_keys(rows, cols, size, side), blocks)
        return pattern, (slots * side + rows % side) * side + cols % side

    @property
    def rows(self) -> Array:
        return self.keys // self.blocks

    @property
    def cols(self) -> Array:
        return self.keys % self.blocks

    def select(self, chosen: Array) -> "Pattern":
        return Pattern(self.blocks, self.keys[chosen], self.slots[chosen])

    def transposed(self) -> "Pattern":
        keys = self.cols * self.blocks + self.rows
        return Pattern(self.blocks, keys, self.slots).select(np.argsort(keys))

    def find(self, keys: Array) -> Array:
        """The slot of each key, or -1."""
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.slots[places], -1)

    def row_lengths(self) -> Array:
        return np.bincount(self.rows, minlength=self.blocks)

    def along_rows(self, rows: Array) -> tuple[Array, Array]:
        """Every tile in each of `rows`: which of them it is in, and its place in `keys`."""
        lengths = self.row_lengths()
        counts, starts = lengths[rows], (np.cumsum(lengths) - lengths)[rows]
        owners = np.repeat(np.arange(len(rows)), counts)
        return owners, (starts - np.cumsum(counts) + counts)[owners] + np.arange(len(owners))

    def products(self, other: "Pattern") -> tuple[Array, Array, Array]:
        """For `self @ other`: the two slots of each product, and the key that it adds to."""
        first, second = other.along_rows(self.cols)
        keys = self.rows[first] * self.blocks + other.cols[second]
        return self.slots[first], other.slots[second], keys


def tile_keys(rows: Array, cols: Array, size: int, side: int) -> Array:
    return (rows // side).astype(np.int64) * -(-size // side) + cols // side


def tile_capacity(count: int, blocks: int, side: int) -> int:
    """Room for `count` tiles, in steps that grow finer once memory matters."""
    count = max(count, 4 * blocks)
    return bucket(count, 2**16 // side**2, 4 if count * side**2 < 2**21 else 2)


def tile_values(places: Array, values: Array, capacity: int, side: int) -> jax.Array:
    flat = padded(values[:0], (capacity * side**2,), dtype=np.float64)
    flat[places] = values
    return jax.device_put(flat.reshape(capacity, side, side))
