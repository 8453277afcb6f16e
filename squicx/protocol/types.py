"""Types that cross the boundary between solvers and backends."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from squicx.protocol.sparse import locate, row_indices, scaled, submatrix

Array = NDArray[Any]

# Multiplications between two calls of `run.check`: at most a few tenths of a second.
WORK_PER_CHECK = 2**27


class Entries(NamedTuple):
    """Some entries of a matrix, each once and in any order: int32, int32 and float64."""

    rows: Array
    cols: Array
    values: Array

    @classmethod
    def join(cls, parts: list["Entries"]) -> "Entries":
        if not parts:
            return cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True)
class PenaltyForm:
    """The off-diagonal penalty `level * weights[i] * weights[j]`, but for stored `overrides`.

    `overrides` is symmetric with sorted indices and no diagonal. Its stored zeros count.
    `level` and the overrides may be infinite; the weights are positive and finite.
    """

    level: float
    weights: Array
    overrides: sp.csr_array | None = None

    @property
    def uniform(self) -> float | None:
        """The penalty of every pair, if all have the same."""
        if self.overrides is not None or self.weights.min() != self.weights.max():
            return None
        return float(self.level * self.weights[0] * self.weights[0])

    def at(self, rows: Array, cols: Array) -> Array:
        if self.weights.min() == self.weights.max():
            values = np.full(len(rows), self.level * self.weights[0] * self.weights[0])
        else:
            values = self.level * (self.weights.take(rows) * self.weights.take(cols))
        if self.overrides is not None and len(rows):
            places = locate(self.overrides, rows, cols)
            values[places >= 0] = self.overrides.data[places[places >= 0]]
        return values

    def of_stored(self, matrix: sp.csr_array) -> Array:
        """The penalty of each entry that `matrix` stores."""
        if (uniform := self.uniform) is not None:
            return np.full(matrix.nnz, uniform)
        if self.overrides is not None:
            return self.at(row_indices(matrix), matrix.indices)
        own = np.repeat(self.weights, np.diff(matrix.indptr))
        return self.level * (own * self.weights.take(matrix.indices))

    def dense_rows(self, rows: Array) -> Array:
        """Whole rows of the penalty matrix, with zeros on its diagonal."""
        values = np.outer(self.level * self.weights[rows], self.weights)
        if self.overrides is not None:
            stored = self.overrides[rows].tocoo()
            values[stored.row, stored.col] = stored.data
        values[np.arange(len(rows)), rows] = 0
        return values

    def restricted(self, variables: Array, scale: Array) -> "PenaltyForm":
        """The penalty among some variables (ascending), times `scale[i] * scale[j]`."""
        overrides = None
        if self.overrides is not None:
            overrides = scaled(submatrix(self.overrides, variables), scale)
        has_overrides = overrides is not None and overrides.nnz > 0
        weights = self.weights[variables] * scale
        return PenaltyForm(self.level, weights, overrides if has_overrides else None)
