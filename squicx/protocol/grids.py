"""Evaluation of a sparse grid with the hierarchical piecewise-linear basis."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from squicx.protocol.types import Array
from squicx.runtime.run import Run


class GridLayout(NamedTuple):
    """Where a grid's surpluses are, by subspace. Integers are int64, and the rest float64.

    A *factor* is one coordinate at one level. It cuts each side of the anchor into `n` cells,
    numbered outwards: from 0 below the anchor and from `n` above it. Let `r` run from 0 to 1
    across a cell. The factor's basis function is the ramp `r` at the coarsest level, and the hat
    `1 - |2r - 1|` at the others. Beyond the box, the outermost cell goes on.

    A *subspace* is a product of factors. Its cell is the mixed-radix number of their cells,
    the first factor leading, and holds at most one grid point.
    """

    coordinates: Array  # For each factor: its column of the points,
    anchors: Array  # the anchor's place there,
    below: Array  # one over the width of each side, or 0 if the anchor is at that end,
    above: Array
    divisions: Array  # n,
    is_ramp: Array  # and whether it is the coarsest level.
    factors: Array  # For each subspace: its factors, padded at the end with -1,
    starts: Array  # its first row of the surpluses,
    counts: Array  # its number of rows,
    is_full: Array  # and whether every cell has a row.
    cells: Array  # For each row: its cell, ascending within a subspace.


class GridKernels(Protocol):
    def evaluate_grid(self, layout: GridLayout, surpluses: Array, points: Array, run: Run) -> Array:
        """The sum over the layout's subspaces of basis function times surplus, as m x k.

        `surpluses` (rows x k) and `points` (m x d) are contiguous float64. Points may hold NaN.
        """


class TraceableGridKernels(Protocol):
    """What a backend with automatic differentiation adds."""

    def grid_function(self, layout: GridLayout, surpluses: Array) -> Callable[[Any], Any]:
        """`evaluate_grid` as a function of the backend's own arrays, from m x d to m x k."""
