"""The backend's settings, and the kernel behind each call of the protocol."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from squicx.protocol.types import Array, Entries
from squicx.runtime.run import Run
from squicx_numba import (
    columns_sparse,
    concord,
    conjugate,
    descent,
    grids,
    inversion,
    joint,
    local_inverse,
    nearby,
    ordinal,
    pair_lists,
    products,
    stand_ins,
    supernodal,
)
from squicx_numba.disk_cache import writable_folder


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
        return stand_ins.large_products(left, right, floors, upper, run, self.quantize)

    def cache_folder(self) -> Path | None:
        """Where compiled kernels are kept, or None if they cannot be written anywhere."""
        return writable_folder(products._dots)

    row_products = staticmethod(stand_ins.row_products)
    solve_definite = staticmethod(conjugate.solve_definite)
    dense_sweeps = staticmethod(stand_ins.dense_sweeps)
    sparse_sweep = staticmethod(columns_sparse.sparse_sweep)
    solve_small = staticmethod(stand_ins.solve_small)
    solve_nearby = staticmethod(nearby.solve_nearby)
    approximate_inverse = staticmethod(inversion.approximate_inverse)
    dense_inverse = staticmethod(inversion.dense_inverse)
    newton_direction = staticmethod(descent.newton_direction)
    sandwich = staticmethod(descent.sandwich)
    supernodes = staticmethod(supernodal.Supernodes)
    pair_sandwich = staticmethod(pair_lists.PairSandwich)
    largest_of_rows = staticmethod(pair_lists.largest_of_rows)
    pair_sweeps = staticmethod(concord.PairSweeps)
    joint_sweeps = staticmethod(joint.JointSweeps)
    local_inverse = staticmethod(local_inverse.local_inverse)
    evaluate_grid = staticmethod(grids.evaluate_grid)
    code_levels = staticmethod(ordinal.code_levels)
    latent_correlations = staticmethod(ordinal.latent_correlations)
