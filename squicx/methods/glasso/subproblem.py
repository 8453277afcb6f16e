"""The graphical lasso on some of the variables, on a scale that has no units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.backend import Backend
from squicx.linalg.cholesky import Plan
from squicx.problem.sources.base import PRODUCTS_PER_CHECK, Source
from squicx.protocol.sparse import mirrored, with_values
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run, spans

# Entries whose temporaries stay in the cache.
_PIECE = 2**16


class Pairs(NamedTuple):
    """Entries of one triangle, each once, with their S and their penalty."""

    rows: Array
    cols: Array
    S: Array
    penalty: Array

    @classmethod
    def join(cls, parts: list["Pairs"]) -> "Pairs":
        none = cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), np.empty(0))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def select(self, chosen: Array | slice) -> "Pairs":
        return Pairs(*(values[chosen] for values in self))


@dataclass(eq=False)
class Subproblem:
    """A part of the problem that can be solved alone, scaled so that W has a unit diagonal.

    The diagonal penalty is added to S before scaling. So S has a unit diagonal too, only
    off-diagonal entries are penalised, and `kkt` is the plain largest violation.

    `known` (symmetric, sorted, no diagonal) holds the entries of S met so far. Any other one
    has no override and is at most `1 - margin` times its penalty, so it cannot violate the
    optimality conditions unless |W_ij| exceeds `margin` times that penalty.
    """

    source: Source
    variables: Array
    shrink: Array
    penalty: PenaltyForm
    known: sp.csr_array
    margin: float
    backend: Backend
    run: Run
    # If not, `margin` says nothing, and any entry of S may be large.
    is_screened: bool = field(default=True, init=False)
    _known_penalty: Array = field(default_factory=lambda: np.empty(0), init=False)
    # The last supernodal plan that was made for it, whose order may serve again.
    plan: Plan | None = field(default=None, init=False)
    # Tells the other MPI ranks of a survey, if they wait to share it.
    crew: Callable[[Any], Any] | None = field(default=None, init=False)

    @property
    def size(self) -> int:
        """The number of its variables."""
        return len(self.variables)

    def known_penalty(self) -> Array:
        """The penalty of each entry in `known.data`."""
        if len(self._known_penalty) != self.known.nnz:  # Entries are only ever added.
            self._known_penalty = self.penalty.of_stored(self.known)
        return self._known_penalty

    def entries(self, rows: Array, cols: Array) -> Array:
        """Off-diagonal entries of S."""
        places = self.variables[rows], self.variables[cols]
        with self.run.phase("covariance"):
            values = self.source.entries(*places, self.backend, self.run)
        return values * (self.shrink[rows] * self.shrink[cols])

    def block(self, rows: Array, cols: Array) -> Array:
        """A block of S, right off the diagonal."""
        block = self.source.block(self.variables[rows], self.variables[cols])
        block *= self.shrink[cols]
        block *= self.shrink[rows, None]
        return block

    def dense_rows(self, rows: Array) -> Array:
        """Whole rows of S."""
        if len(rows) == self.size and self.size**2 * self.source.depth > 4 * PRODUCTS_PER_CHECK:
            return self.dense()[rows]
        block = self.block(rows, np.arange(self.size))
        block[np.arange(len(rows)), rows] = 1
        return block

    def dense(self, dtype: type = np.float64) -> Array:
        """All of S, with its unit diagonal."""
        with self.run.phase("covariance"):
            S = self.source.square(self.variables, self.shrink, dtype, self.run)
        np.fill_diagonal(S, 1)
        return S

    def learn(self, rows: Array, cols: Array) -> int:
        """Add these entries and their mirror images to `known`. Returns how many were new."""
        if len(rows) == 0:
            return 0
        is_new = (rows != cols) & ~with_values(self.known, np.ones(self.known.nnz, bool))[
            rows, cols
        ]
        low, high = np.minimum(rows, cols)[is_new], np.maximum(rows, cols)[is_new]
        if low.size == 0:
            return 0
        keys = np.unique(low.astype(np.int64) * self.size + high)
        low, high = (part.astype(np.int32) for part in np.divmod(keys, self.size))
        # A sum of matrices would drop the zeros among the values, so it is one of their places.
        count, values = self.known.nnz, self.entries(low, high)
        new = mirrored(low, high, np.arange(count, count + len(keys)) + 1, self.size)
        places = with_values(self.known, np.arange(count) + 1) + new
        self.known = with_values(places, np.append(self.known.data, values).take(places.data - 1))
        return len(keys)

    def learn_suspects(self, W: sp.csr_array) -> int:
        """Learn the entries of S where W is large enough to violate the conditions."""
        if math.isinf(self.penalty.level):
            return 0
        weights, bound = self.penalty.weights, self.margin * self.penalty.level
        least = bound * weights.min() ** 2

        def large(span: tuple[int, int]) -> Array:
            return span[0] + np.flatnonzero(np.abs(W.data[slice(*span)]) > least)

        places = np.concatenate(self.run.map(large, spans(W.nnz + 1, _PIECE)))
        counts = np.diff(np.searchsorted(places, W.indptr))
        rows, cols = np.repeat(np.arange(self.size, dtype=np.int32), counts), W.indices[places]
        is_suspect = np.abs(W.data[places]) > bound * weights[rows] * weights[cols]
        return self.learn(rows[is_suspect], cols[is_suspect])
