"""W for a Newton iteration: whole, or without its small entries."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.backend import missing_calls
from squicx.methods.glasso.certificate.survey import VARIANCE, reach_of
from squicx.methods.glasso.component import Component
from squicx.methods.glasso.newton.iterate import Iterate
from squicx.methods.glasso.newton.settings import NewtonSettings
from squicx.protocol.newton import Symmetric
from squicx.protocol.sparse import mirrored, row_indices, with_values
from squicx.protocol.supernodal import FactorKernels, SupernodalFactor, Wanted
from squicx.protocol.types import Entries
from squicx.runtime.memory import format_size
from squicx.runtime.run import Stopped, spans

# W, S, the factor in three forms, and the scalar descent's product.
_DENSE_BYTES_PER_ENTRY = 48
# The panels' lists, their join, and both triangles by columns and by rows.
_BYTES_PER_PAIR = 110
_PANEL = 128
# Where the gradient loses nothing, the Hessian can do with a drop tolerance so many times larger.
_COARSER_HESSIAN = 20


class Inverse(NamedTuple):
    """`has_gradient`: whatever W leaves out cannot violate the optimality conditions.

    Then the `kkt` that it gives is right but for rounding, and if it `is_exact`, in float64.
    """

    W: Symmetric
    entries: int
    has_gradient: bool = False
    is_exact: bool = False


def invert(
    component: Component, current: Iterate, settings: NewtonSettings, drop: float, before: int
) -> Inverse:
    """`before` is the number of entries in the last W."""
    backend, run, size = component.backend, component.run, component.size
    blocks, is_double = current.cholesky.blocks, current.dtype is np.float64
    if settings.inversion != "block" or missing_calls(backend, (FactorKernels,)):
        blocks = None

    def is_dense(entries: float) -> bool:
        if settings.dense_above is None or entries < settings.dense_above * size**2:
            return False
        return run.fits(_DENSE_BYTES_PER_ENTRY * size**2)

    blocked = settings.inversion != "scalar"
    # Substitution takes no longer for a filled factor, and a sparse W makes the descent quicker.
    is_filled = (blocks is None or size <= _PANEL) and is_dense(2 * current.plan.analysis.entries)
    if blocked and (is_filled or is_dense(before)):
        W = backend.dense_inverse(current.factor, run) if blocks is None else blocks.inverse(run)
        return Inverse(W, int(np.count_nonzero(W)), True, is_double)
    if blocks is None:
        W, has_gradient = backend.approximate_inverse(current.factor, drop, blocked, run).W, False
    else:
        penalty = component.penalty
        least = component.margin * penalty.level * penalty.weights.min() ** 2
        if settings.tighten:
            drop = max(drop, min(_COARSER_HESSIAN * drop, least))
        W = _by_substitution(component, current, blocks, drop)
        has_gradient = drop <= least and W.diagonal().max() <= VARIANCE
    held = (
        W.astype(np.float64 if blocks is None else current.dtype).toarray()
        if is_dense(W.nnz)
        else W
    )
    return Inverse(held, W.nnz, has_gradient, has_gradient and is_double)


def _by_substitution(
    component: Component, current: Iterate, blocks: SupernodalFactor, drop: float
) -> sp.csr_array:
    """The true entries over `drop`, and those on T's support and where S is known."""
    T, known, run, size = current.precision, component.known, component.run, component.size
    pattern = with_values(known, np.ones(known.nnz, bool)) + with_values(T, np.ones(T.nnz, bool))
    reach, rows = reach_of(T, VARIANCE), row_indices(pattern)
    panel_of, counts = blocks.panels(Wanted(pattern, np.full(size, drop**0.5), reach)), []
    diagonal = np.empty(size)

    def pairs_in(span: tuple[int, int]) -> list[Entries]:
        run.check()
        places, values, large = panel_of(*span)
        counts.append(len(places) + len(large.rows))
        if not run.fits(needed := _BYTES_PER_PAIR * sum(counts)):
            raise Stopped(
                "max_memory",
                f"The approximate inverse needs over {format_size(needed)}, and "
                f'{format_size(run.memory)} is allowed. Raise alpha, or use solver="column".',
            )
        i, j = rows[places], pattern.indices[places]
        diagonal[i[i == j]] = values[i == j]
        return [Entries(i[i != j], j[i != j], values[i != j]), large]

    pairs = Entries.join([part for two in run.map(pairs_in, spans(size, _PANEL)) for part in two])
    return mirrored(*pairs, size, diagonal)
