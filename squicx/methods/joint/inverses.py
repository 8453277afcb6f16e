"""The inverses of K matrices at their own entries, which is all that a gradient needs.

Each way gives a function from the K x N values to the log determinants and the inverses, or to
None unless all the matrices are definite.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from squicx.backend import missing_calls, required_factor_kernels
from squicx.linalg.cholesky import Plan
from squicx.methods.joint.block import Block, as_matrix
from squicx.protocol.joint import LocalInverse, LocalInverseKernels, PairInverseKernels, Stacked
from squicx.protocol.sparse import scaled
from squicx.protocol.types import Array
from squicx.runtime.run import Stopped

Inverses = Callable[[Array], tuple[Array, Array] | None]
_One = tuple[float, Array] | None
# The first threshold of a local inverse, over the root of the error that is allowed.
_FIRST_DROP = 0.02
_BYTES_PER_LOCAL_ENTRY = 48


def dense_inverses(block: Block, rows: Array, cols: Array) -> Inverses:
    """On the backend's device if it offers that. `rows <= cols`."""
    if not missing_calls(block.backend, (PairInverseKernels,)):
        kernels = cast(PairInverseKernels, block.backend)
        return kernels.pair_inverses(rows, cols, (block.groups, block.size), block.run)

    def invert(values: Array) -> _One:
        matrix = np.zeros((block.size, block.size), order="F")
        matrix[rows, cols] = values
        factor, failed = lapack.dpotrf(matrix, overwrite_a=True, clean=False)
        if failed:
            return None
        logdet = 2 * float(np.log(factor.diagonal()).sum())
        return logdet, lapack.dpotri(factor, overwrite_c=True)[0][rows, cols]

    return lambda values: _stacked(block.run.map(invert, values))


def factor_inverses(block: Block, rows: Array, cols: Array, plan: Plan) -> Inverses:
    """By selected inversion of supernodal factors, of which each thread holds one."""
    nodes, run = plan.supernodes, block.run
    places, spare = nodes.locate(cols, rows), list[Any]()

    def invert(values: Array) -> _One:
        try:
            factor = spare.pop()
        except IndexError:
            factor = nodes.new_factor(np.float64)
        logdet = factor.factorise(places, values, run)
        found = None if logdet is None else (logdet, factor.selected_inverse(run)[places])
        spare.append(factor)
        return found

    if run.fits(plan.memory * min(run.threads, block.groups)) and run.threads <= 2 * block.groups:
        return lambda values: _stacked(run.map(invert, values))
    return lambda values: _stacked([*map(invert, values)])


class LocalInverses:
    """With no factor, to within `error` on the scale of correlations. Determinants are NaN."""

    def __init__(self, block: Block, rows: Array, cols: Array, error: float) -> None:
        self.block, self.rows, self.cols, self.error = block, rows, cols, error
        self._wanted = sp.csr_array((np.arange(len(rows)) + 1.0, (rows, cols)))
        self._drops = np.full(block.groups, _FIRST_DROP * math.sqrt(error))

    def __call__(self, values: Array) -> tuple[Array, Array] | None:
        T, inverses = Stacked(self.rows, self.cols, values), []
        for k in range(self.block.groups):
            if (found := self.of_group(T, k)) is None:
                return None
            inverses.append(found[1])
        return np.full(len(values), np.nan), np.array(inverses)

    def of_group(self, T: Stacked, k: int) -> tuple[LocalInverse, Array] | None:
        """The inverse on the scale of correlations, and its entries on the block's own."""
        block, roots = self.block, np.sqrt(self.block.variances[k])
        kernels = cast(LocalInverseKernels, required_factor_kernels('storage="local"'))
        if not (T.values[k, : block.size] > 0).all():
            return None
        matrix = scaled(as_matrix(T, k, block.size), roots)
        while found := kernels.local_inverse(matrix, self._wanted, self._drops[k], block.run):
            if (error := found.largest * found.residual**2) <= self.error:
                W = np.empty(len(self.rows))
                W[self._wanted.data.astype(int) - 1] = found.values
                return found, W * roots[self.rows] * roots[self.cols]
            if not block.run.fits(4 * _BYTES_PER_LOCAL_ENTRY * found.columns.nnz):
                raise Stopped("max_memory", "The inverse reaches too far. Use a larger alpha.")
            self._drops[k] *= max(0.7 * (self.error / error) ** 0.7, 0.1)
        return None


def _stacked(found: list[_One]) -> tuple[Array, Array] | None:
    if len(definite := [each for each in found if each is not None]) < len(found):
        return None
    logdets, inverses = zip(*definite, strict=True)
    return (np.array(logdets), np.array(inverses)) if np.isfinite(logdets).all() else None
