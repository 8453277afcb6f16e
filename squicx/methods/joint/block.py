"""The joint problem on some of the variables."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.backend import Backend
from squicx.methods.convergence import Iteration
from squicx.methods.joint.couplings import Coupling
from squicx.problem.sources.base import Source
from squicx.protocol.joint import Stacked
from squicx.protocol.sparse import mirrored
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run
from squicx.runtime.status import Status


class Verdict(NamedTuple):
    """The certificate of K matrices. `slopes` are `w_k (W_k - S_k)` at their entries.

    `violators` are pairs outside those that should not be zero, with their S.
    """

    kkt: float
    slopes: Array | None = None
    violators: Stacked | None = None


class Solution(NamedTuple):
    """`T` has the diagonal first, in order, and then pairs with row < col."""

    T: Stacked
    verdict: Verdict
    status: Status
    ran: str
    history: list[Iteration]
    detail: str = ""


@dataclass(frozen=True, eq=False)
class Block:
    """One or several components, on a scale where the groups' variances lie around 1.

    All groups share that scale, since one for each would change the coupling. Group k's S is its
    source times `scales[k, i] * scales[k, j]`, but for the diagonal, which is `variances` and
    includes its alpha. A pair's beta is `beta * alpha.weights[i] * alpha.weights[j]`.

    `known` holds S at the pairs that screening kept, and `is_linked` marks those that break its
    rule. Any other pair is under `1 - margin` times its quiet level in every group.
    """

    sources: tuple[Source, ...]
    variables: Array
    scales: Array
    variances: Array
    weights: Array
    coupling: Coupling
    alpha: PenaltyForm
    beta: float
    couples_diagonal: bool
    known: Stacked
    is_linked: Array
    margin: float
    backend: Backend
    run: Run

    @property
    def size(self) -> int:
        return len(self.variables)

    @property
    def groups(self) -> int:
        return len(self.sources)

    @cached_property
    def quiet(self) -> PenaltyForm:
        """A pair stays at zero while no group's gradient exceeds this."""
        form, extra = self.alpha, self.beta * self.coupling.quiet(self.groups)
        if (own := form.overrides) is not None:
            own = own.copy()
            own.data += PenaltyForm(extra, form.weights).of_stored(own)
        return PenaltyForm(form.level + extra, form.weights, own)

    @cached_property
    def S(self) -> Array:
        """K x p x p."""
        return self.dense(np.float64)

    def dense(self, dtype: type) -> Array:
        S: Array = np.empty((self.groups, self.size, self.size), dtype)
        with self.run.phase("covariance"):
            for k, source in enumerate(self.sources):
                S[k] = source.square(self.variables, self.scales[k], dtype, self.run)
                np.fill_diagonal(S[k], self.variances[k])
        return S

    def entries(self, rows: Array, cols: Array) -> Stacked:
        """Those of every S, off the diagonal."""
        places = self.variables[rows], self.variables[cols]
        with self.run.phase("covariance"):
            values = [source.entries(*places, self.backend, self.run) for source in self.sources]
        return Stacked(rows, cols, np.array(values) * self.scales[:, rows] * self.scales[:, cols])

    def with_diagonal(self, pairs: Stacked, diagonal: Array) -> Stacked:
        own = np.arange(self.size, dtype=np.int32)
        return joined([Stacked(own, own, diagonal), pairs])

    def bounds(self, rows: Array, cols: Array) -> tuple[Array, Array]:
        """The alpha and beta of these entries, which may lie on the diagonal."""
        is_pair, units = rows != cols, self.alpha.weights
        beta = self.beta * units[rows] * units[cols] * (is_pair | self.couples_diagonal)
        return np.where(is_pair, self.alpha.at(rows, cols), 0), beta

    def kkt_units(self, rows: Array, cols: Array) -> Array:
        roots = np.sqrt(self.weights[:, None] * self.variances)
        return roots[:, rows] * roots[:, cols]

    def empty_graph(self) -> Stacked:
        """Its optimum, unless the diagonal is coupled."""
        return self.with_diagonal(taken(self.known, slice(0)), 1 / self.variances)

    def among(self, variables: Array, known: Stacked, is_linked: Array) -> "Block":
        """Some of the variables, ascending if alpha has overrides. `known` numbers them anew."""
        return replace(
            self,
            variables=self.variables[variables],
            scales=self.scales[:, variables],
            variances=self.variances[:, variables],
            alpha=self.alpha.restricted(variables, np.ones(len(variables))),
            known=known,
            is_linked=is_linked,
        )


def taken(entries: Stacked, which: Array | slice) -> Stacked:
    return Stacked(entries.rows[which], entries.cols[which], entries.values[:, which])


def joined(parts: list[Stacked]) -> Stacked:
    return Stacked(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def keys_of(rows: Array, cols: Array, size: int) -> Array:
    """One number for each pair, whichever end comes first."""
    return np.minimum(rows, cols).astype(np.int64) * size + np.maximum(rows, cols)


def distinct(*keys: Array) -> Array:
    """Ascending. `np.unique` hashes, which takes several times as long."""
    ordered = np.sort(np.concatenate(keys))
    return ordered[np.diff(ordered, prepend=-1) > 0]


def pairs_of(keys: Array, size: int) -> tuple[Array, Array]:
    rows, cols = np.divmod(keys, size)
    return rows.astype(np.int32), cols.astype(np.int32)


def values_at(entries: Stacked, rows: Array, cols: Array, size: int) -> Array:
    """Zero where there is no entry."""
    stored, wanted = keys_of(entries.rows, entries.cols, size), keys_of(rows, cols, size)
    if not len(stored):
        return np.zeros((len(entries.values), len(rows)))
    order = np.argsort(stored)
    places = order[np.minimum(np.searchsorted(stored[order], wanted), len(order) - 1)]
    return entries.values[:, places] * (stored[places] == wanted)


def as_matrix(T: Stacked, group: int, size: int) -> sp.csr_array:
    """`T` has the diagonal first."""
    values = T.values[group]
    pairs = size + np.flatnonzero(values[size:])
    return mirrored(T.rows[pairs], T.cols[pairs], values[pairs], size, values[:size])


def from_matrices(matrices: list[sp.csr_array]) -> Stacked:
    size = matrices[0].shape[0]
    upper = [sp.triu(matrix, 1, format="coo") for matrix in matrices]
    keys = [keys_of(half.row, half.col, size) for half in upper]
    union = distinct(*keys)
    values, own = np.zeros((len(matrices), len(union))), np.arange(size, dtype=np.int32)
    for row, half, own_keys in zip(values, upper, keys, strict=True):
        row[np.searchsorted(union, own_keys)] = half.data
    diagonal = Stacked(own, own, np.array([matrix.diagonal() for matrix in matrices]))
    return joined([diagonal, Stacked(*pairs_of(union, size), values)])
