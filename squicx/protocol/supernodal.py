"""Kernels of the supernodal Cholesky factor, and of the parts of the inverse that it gives.

T is a symmetric matrix and W its inverse. Rows and columns have T's own numbers, except where a
method speaks of the factor's order. No result depends on the number of threads.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import scipy.sparse as sp

from squicx.protocol.newton import Factor
from squicx.protocol.types import Array, Entries
from squicx.runtime.run import Run


class Analysis(NamedTuple):
    """The factor of `T[order][:, order]`: each column's count of entries, and its parent.

    The columns are in a postorder of the elimination tree, where a root's parent is the size.
    """

    order: Array
    counts: Array
    parent: Array

    @property
    def entries(self) -> int:
        return int(self.counts.sum())

    @property
    def flops(self) -> float:
        return float((self.counts.astype(float) ** 2).sum())


class Wanted(NamedTuple):
    """The entries of W that `pattern` stores, and any other over `floor[i] * floor[j]` in size.

    `reach` is at least the largest eigenvalue of T times the largest diagonal entry of W. With it,
    parts of W can be shown to lie under their floors without being computed.
    """

    pattern: sp.csr_array
    floor: Array
    reach: float


class Panel(NamedTuple):
    """`values` go with these `places` in the wanted pattern. `large` are the entries outside it."""

    places: Array
    values: Array
    large: Entries


class SupernodalFactor(Protocol):
    """Room for one factor at a time. The other calls concern the last matrix that was definite,
    and are valid only if it was the last one given."""

    def factorise(self, places: Array, values: Array, run: Run) -> float | None:
        """The log determinant, or None unless definite. Each pair comes once, by `locate`."""

    def selected_inverse(self, run: Run) -> Array:
        """W at every place, in an array that the next call overwrites."""

    def panels(self, wanted: Wanted) -> Callable[[int, int], Panel]:
        """A function for columns `first:last` of W in the factor's order, from the diagonal down.

        Several threads may call it at once.
        """

    def inverse(self, run: Run) -> Array:
        """All of W, in the factor's precision."""

    def by_columns(self) -> Factor: ...


class Supernodes(Protocol):
    """The layout of the factors of all matrices within one filled pattern."""

    @property
    def rank(self) -> Array:
        """Each variable's number in the factor's order."""

    @property
    def entries(self) -> int:
        """The number of places, padding included."""

    @property
    def panel_flops(self) -> tuple[float, float]:
        """The least and the most operations in all the panels of W."""

    def locate(self, rows: Array, cols: Array) -> Array:
        """The place of each pair, or -1 for one outside the filled pattern."""

    def new_factor(self, dtype: type) -> SupernodalFactor: ...


Sandwich = Callable[[Array, Run], Array]


class FactorKernels(Protocol):
    def supernodes(self, pattern: sp.csr_array, analysis: Analysis) -> Supernodes: ...

    def pair_sandwich(self, rows: Array, cols: Array, outer: Array, numbers: Array) -> Sandwich:
        """`inner -> outer @ inner @ outer` on a list of pairs, roughly: float32 will do.

        Both matrices are symmetric, and have a value for each pair, which comes once. `numbers`
        is a permutation under which variables with the same neighbours are near, as in a factor.
        """

    def largest_of_rows(self, rows: Array, cols: Array, values: Array, quota: int) -> Array:
        """Whether each pair is among the `quota` largest of its row or column, first come first."""
