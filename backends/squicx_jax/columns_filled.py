"""Sparse sweeps of a W that fills in, done on whole rows while those fit in memory.

Following a list costs a scatter for each entry. Once a column's neighbours list about as many
entries as there are variables, streaming their whole rows is quicker.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.protocol.columns import SparseState
from squicx.protocol.sparse import with_values
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run
from squicx_jax.columns_dense import DenseSweeps

# The listed entries that a sweep visits, as a share of a dense W, from which it counts as filled.
_FILLED_FROM = 0.125
_SMALLEST = 512
# Float32 is used while the accuracy and the drop tolerance are both above this.
_FLOAT32_FLOOR = 5e-7


@dataclass(frozen=True)
class _FilledState(SparseState):
    """A state that also carries the dense W on the device, and what it was made for."""

    sweeps: DenseSweeps
    known: sp.csr_array
    penalty: Array


def is_filled(state: SparseState, run: Run) -> bool:
    size, lengths = state.W.shape[0], np.diff(state.W.indptr)
    coefficients = state.regressions.coefficients
    visits = lengths[coefficients.indices if coefficients.nnz else state.W.indices].sum()
    return size >= _SMALLEST and visits > _FILLED_FROM * size**2 and run.fits(5 * 8 * size**2)


def sparse_sweep(
    known: sp.csr_array,
    penalty: Array,
    state: SparseState,
    accuracy: float,
    drop: float,
    run: Run,
    scope: Callable[[], AbstractContextManager[None]],
    narrowest: Any,
) -> tuple[SparseState, float]:
    dtype = narrowest if min(accuracy, drop) > _FLOAT32_FLOOR else np.dtype(np.float64)
    if (
        isinstance(state, _FilledState)
        and state.known is known
        and state.penalty is penalty
        and state.sweeps.dtype.itemsize >= dtype.itemsize
    ):
        sweeps = state.sweeps
    else:
        size = known.shape[0]
        # An entry of S that is not known may not enter, which an infinite penalty says.
        limits = PenaltyForm(np.inf, np.ones(size), with_values(known, penalty))
        W = (state.W + state.W.T) / 2 + sp.eye_array(size, format="csr")
        coefficients = state.regressions.coefficients
        sweeps = DenseSweeps(known, limits, W, coefficients, False, run, scope, dtype)
    change = sweeps.sweep(accuracy, 1.0)
    return _FilledState(sweeps.lists(drop), sweeps.regressions(), sweeps, known, penalty), change
