"""The backend's settings, and the kernel behind each call of the protocol."""

from dataclasses import dataclass
from typing import ClassVar

from squicx.protocol.types import Array, Entries
from squicx.runtime.run import Run
from squicx_numba import (
    columns_dense,
    columns_small,
    columns_sparse,
    concord,
    conjugate,
    descent,
    grids,
    inversion,
    pair_lists,
    products,
    supernodal,
)


@dataclass(frozen=True)
class NumbaBackend:
    """Threaded CPU kernels.

    Attributes:
        quantize: On processors with AVX-512 VNNI, look for the large entries of the covariance
            with 8-bit products. The entries that are kept are exact either way.
    """

    name: ClassVar[str] = "numba"
    quantize: bool = True

    def large_products(
        self, left: Array, right: Array, floors: tuple[Array, Array], upper: bool, run: Run
    ) -> Entries:
        return products.large_products(left, right, floors, upper, run, self.quantize)

    row_products = staticmethod(products.row_products)
    solve_definite = staticmethod(conjugate.solve_definite)
    dense_sweeps = staticmethod(columns_dense.DenseSweeps)
    sparse_sweep = staticmethod(columns_sparse.sparse_sweep)
    solve_small = staticmethod(columns_small.solve_small)
    approximate_inverse = staticmethod(inversion.approximate_inverse)
    dense_inverse = staticmethod(inversion.dense_inverse)
    newton_direction = staticmethod(descent.newton_direction)
    sandwich = staticmethod(descent.sandwich)
    supernodes = staticmethod(supernodal.Supernodes)
    pair_sandwich = staticmethod(pair_lists.PairSandwich)
    largest_of_rows = staticmethod(pair_lists.largest_of_rows)
    pair_sweeps = staticmethod(concord.PairSweeps)
    evaluate_grid = staticmethod(grids.evaluate_grid)
