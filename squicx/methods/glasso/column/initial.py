"""Where the column method starts, and the precision matrix that its state stands for.

A start for W must be positive semidefinite and within the penalty of S. A soft-thresholded S
is within the penalty but can be indefinite, and then the method diverges.
"""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from squicx.methods.glasso.component import Component
from squicx.protocol.columns import Regressions
from squicx.protocol.sparse import row_indices, with_values
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import spans


def soft_threshold(component: Component) -> sp.csr_array:
    """S, each entry moved towards zero by its penalty, without the diagonal."""
    S, penalty = component.known.data, component.known_penalty()
    result = with_values(component.known, S - np.clip(S, -penalty, penalty)).copy()
    result.eliminate_zeros()
    return result


def shrunk_covariance(component: Component, S: Array) -> Array:
    """D S D with a unit diagonal, for the smallest diagonal D that keeps it within the penalty."""
    known, room = component.known, np.ones(component.size)
    has_entries = np.diff(known.indptr) > 0
    ratios = _room(known.data, component.known_penalty())
    room[has_entries] = np.minimum.reduceat(ratios, known.indptr[:-1][has_entries])
    weights, W = np.sqrt(1 - room).astype(S.dtype), np.empty_like(S)

    def fill(span: tuple[int, int]) -> None:
        rows = slice(*span)
        np.multiply(S[rows], weights, out=W[rows])
        W[rows] *= weights[rows, None]

    component.run.map(fill, spans(len(S), 128))
    np.fill_diagonal(W, 1)
    return W


def shrunk_stack(S: Array, penalty: Array) -> Array:
    """The same start for a stack of small problems, whose penalties have a zero diagonal."""
    identity = np.eye(S.shape[-1])
    weights = np.sqrt(1 - _room(S - identity, penalty).min(axis=-1))
    return np.where(identity, 1, S * weights[..., None] * weights[..., None, :])


def _room(S: Array, penalty: Array) -> Array:
    """The share of each entry that its penalty could remove."""
    size = np.abs(S)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmin(penalty / size, 1)


def clip_to_box(W: Array, S: Array, penalty: Array) -> Array:
    """The nearest to W's correlations that is within the penalty of S. Takes stacks too."""
    scale = np.diagonal(W, axis1=-2, axis2=-1) ** -0.5
    return np.clip(W * scale[..., None] * scale[..., None, :], S - penalty, S + penalty)


class Penalised(Protocol):
    @property
    def size(self) -> int: ...

    @property
    def penalty(self) -> PenaltyForm: ...


def regressions_of(precision: sp.csr_array | None, component: Penalised) -> Regressions:
    """What `assemble` would turn into `precision`, less the entries that are forced to zero."""
    size = component.size
    if precision is None:
        return Regressions(sp.csr_array((size, size)), np.ones(size))
    rows, pivots = row_indices(precision), 1 / precision.diagonal()
    is_free = (rows != precision.indices) & np.isfinite(
        component.penalty.at(rows, precision.indices)
    )
    coefficients = with_values(precision, -precision.data * pivots[rows] * is_free).copy()
    coefficients.eliminate_zeros()
    return Regressions(coefficients, pivots)


def assemble(regressions: Regressions) -> sp.csr_array:
    """The symmetric precision matrix of the columns' regressions. A failed one counts as empty."""
    coefficients, pivots = regressions
    has_failed = ~(pivots > 0)
    diagonal = 1 / np.where(has_failed, 1, pivots)
    counts = np.diff(coefficients.indptr)
    halves = np.where(np.repeat(has_failed, counts), 0, coefficients.data)
    half = with_values(coefficients, halves * np.repeat(-diagonal / 2, counts)).T.tocsr()
    return half + half.T.tocsr() + sp.diags_array(diagonal, format="csr")
