"""Products of tall matrices, which give the covariance and CONCORD's gradient."""

from typing import Protocol

import scipy.sparse as sp

from squicx.protocol.types import Array, Entries
from squicx.runtime.run import Run


class ProductKernels(Protocol):
    def large_products(
        self,
        left: Array,
        right: Array,
        floors: tuple[Array, Array],
        upper: bool,
        run: Run,
    ) -> Entries:
        """Every entry of `left @ right.T` whose size exceeds `floors[0][i] * floors[1][j]`.

        Both factors are float64 with contiguous rows. None is missed and the values are
        exact in float64, so a product in lower precision may only nominate candidates.
        With `upper`, only j > i is looked at. The product is never held whole. Calls
        `run.check` and `run.report` between tiles.
        """

    def row_products(self, left: Array, right: Array, rows: Array, cols: Array, run: Run) -> Array:
        """`left[rows[k]] @ right[cols[k]]` for each k, in float64."""

    def solve_definite(
        self, matrix: sp.csr_array, targets: Array, guess: Array, accuracy: float, run: Run
    ) -> Array | None:
        """Solve `matrix @ X = targets` (p x k, float64) by conjugate gradients from `guess`.

        Ends when each column's residual has a 2-norm of at most `accuracy`. None if it meets
        curvature that is not positive, or does not get there.
        """
