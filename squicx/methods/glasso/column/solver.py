"""The column method: block coordinate ascent on the dual, with active sets."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx import arguments
from squicx.backend import fits_on
from squicx.linalg.dense import is_definite
from squicx.linalg.iterative import spectral_radius
from squicx.methods.convergence import UNMEASURED, Goal
from squicx.methods.glasso import batches, existence
from squicx.methods.glasso.certificate.exact import DENSE_BYTES_PER_ENTRY, EXACT_IF_NEEDED_UP_TO
from squicx.methods.glasso.column import initial
from squicx.methods.glasso.column.iteration import Sweeping
from squicx.methods.glasso.column.sweepers import DenseSweeper, Failed, SparseSweeper
from squicx.methods.glasso.component import Component, Solution
from squicx.methods.glasso.merging import Part
from squicx.methods.glasso.screening import Screened
from squicx.protocol.columns import ColumnKernels, SparseState
from squicx.protocol.resident import Snapshot
from squicx.protocol.sparse import row_indices, with_values
from squicx.protocol.types import Array
from squicx.runtime.memory import format_size
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

_STORAGES = ("auto", "dense", "sparse")
# Under this spectral radius of the soft-thresholded S, W dies away along the graph.
_DECAY = 0.9
# Under this one, it is also a good guess of the coefficients.
_FIRST_ORDER = 0.7
# A sparse W pays under a spectral radius and from a size.
_SPARSE_WHEN = ((_DECAY, 1500), (3.0, 5000))
# Beyond this spectral radius, its value decides nothing.
_FAR_FROM_SPARSE = 4.0
# A sparse W that is fuller than this costs several times as much as a dense one.
_FULL_SHARE = 0.25
# First guesses of `kkt` over the change in W. Where W dies away, the change overstates `kkt`.
_KKT_PER_CHANGE, _KKT_PER_CHANGE_IF_W_DECAYS = 3.0, 0.15


class Outlook(NamedTuple):
    """What the soft-thresholded S and its spectral radius foretell of W."""

    soft: sp.csr_array
    radius: float
    prefers_sparse: bool
    can_be_dense: bool

    @property
    def decays(self) -> bool:
        return self.radius < _DECAY


@dataclass(frozen=True)
class ColumnSolver:
    """The column method. It moves from sparse to dense W and from float32 to float64 as needed.

    Attributes:
        storage: How W is held at first: "dense", "sparse", or "auto" to choose by component.
        float32: Begin dense sweeps in float32.
        drop: Entries of a sparse W under this are left out at first. By default, 0.6 `tol`.
        relaxation: How far a dense column moves past its optimum, from 1 (not at all) up to 2.
            By default it follows the rate of convergence.
        screen: Split the problem into connected components.
    """

    name: ClassVar[str] = "column"
    needs: ClassVar[tuple[type, ...]] = (ColumnKernels,)
    storage: str = "auto"
    float32: bool = True
    drop: float | None = None
    relaxation: float | None = None
    screen: bool = True

    def __post_init__(self) -> None:
        arguments.choice("storage", self.storage, _STORAGES)
        if self.drop is not None:
            arguments.number("drop", self.drop, 0, to_high=True)
        if self.relaxation is not None:
            arguments.number("relaxation", self.relaxation, 1, 2, from_low=True)

    def solve_batch(
        self, screened: Screened, is_small: Array, start: sp.csr_array | None, goal: Goal
    ) -> tuple[list[Part], list[Array]]:
        if self.storage == "sparse":
            return batches.as_one_problem(is_small)
        return batches.solve_all(screened, is_small, start, goal)

    def solve(self, component: Component, start: sp.csr_array | None, goal: Goal) -> Solution:
        return self.solve_with(self.outlook(component), component, start, goal)

    def outlook(self, component: Component) -> Outlook:
        soft = initial.soft_threshold(component)
        radius = spectral_radius(soft, enough=_FAR_FROM_SPARSE)
        is_sparse = any(radius < most and component.size >= least for most, least in _SPARSE_WHEN)
        can_be_dense = fits_on(
            component.backend, _dense_bytes(component, np.float32), component.run
        )
        return Outlook(soft, radius, is_sparse, can_be_dense)

    def solve_with(
        self, outlook: Outlook, component: Component, start: sp.csr_array | None, goal: Goal
    ) -> Solution:
        sweeping = Sweeping(component, goal, Snapshot.of(initial.regressions_of(start, component)))
        status, detail = Status.STALLED, ""
        try:
            return self._converge(sweeping, outlook, start)
        except Failed:
            detail = "The column method made no more progress."
        except Stopped as stop:
            status, detail = stop.status, stop.detail
        precision = _made_definite(component, initial.assemble(sweeping.regressions), goal.seed)
        status = component.certify(precision).verdict(status, goal.tol)
        return Solution(precision, status, "column", sweeping.history, detail)

    def _converge(
        self, sweeping: Sweeping, outlook: Outlook, start: sp.csr_array | None
    ) -> Solution:
        component = sweeping.component
        component.run.check()
        soft, radius, prefers_sparse, can_be_dense = outlook
        if start is None and radius < _FIRST_ORDER:
            sweeping.regressions = sweeping.regressions._replace(coefficients=soft)
        if self.storage == "sparse" or (
            self.storage == "auto" and (prefers_sparse or not can_be_dense)
        ):
            with suppress(Failed):
                return self._sweep_sparse(sweeping, soft, can_be_dense)
            sweeping.regressions = initial.regressions_of(start, component)
        return self._sweep_dense(sweeping, soft if outlook.decays else None)

    def _sweep_sparse(self, sweeping: Sweeping, soft: sp.csr_array, can_be_dense: bool) -> Solution:
        component, gives_way = sweeping.component, can_be_dense and self.storage == "auto"
        most = _FULL_SHARE * component.size**2 if gives_way else math.inf
        drop = self.drop or 0.6 * sweeping.goal.tol
        sweeper = SparseSweeper(component, SparseState(soft, sweeping.regressions), drop, most)
        return sweeping.run(sweeper, relaxation=1.0, kkt_per_change=_KKT_PER_CHANGE_IF_W_DECAYS)

    def _sweep_dense(self, sweeping: Sweeping, soft: sp.csr_array | None) -> Solution:
        """Try the quick way first and the safe way last, each from the best W that is left."""
        component, carried, decays = sweeping.component, None, soft is not None
        relaxation = (self.relaxation or 1.0) if decays else self.relaxation
        kkt_per_change = _KKT_PER_CHANGE_IF_W_DECAYS if decays else _KKT_PER_CHANGE
        cautious = False
        for dtype in (np.float32, np.float64) if self.float32 else (np.float64,):
            S = _dense_covariance(component, dtype)
            sweeper = _sweeper(sweeping, S, _quick_start(component, S, soft, carried), cautious)
            try:
                return sweeping.run(sweeper, relaxation, kkt_per_change)
            except Failed as failure:
                carried, soft, cautious = sweeper.covariance(), None, False
                if not failure.has_settled:
                    carried, cautious = None, True
                    sweeping.regressions = initial.regressions_of(None, component)
            del sweeper
        sweeper = _sweeper(sweeping, S, _definite_start(component, S, carried), cautious=True)
        sweeping.coarsest /= 100
        return sweeping.run(replace(sweeper, patience=200), 1.0, kkt_per_change)


def _made_definite(component: Component, precision: sp.csr_array, seed: int) -> sp.csr_array:
    """Shrink the off-diagonal of a symmetric matrix until it is certified positive definite."""
    is_diagonal, size = row_indices(precision) == precision.indices, component.size
    exact = size <= EXACT_IF_NEEDED_UP_TO and component.run.fits(DENSE_BYTES_PER_ENTRY * size**2)
    for share in (1, 0.98, 0.9, 0.7, 0.4, 0):
        shrunk = with_values(precision, precision.data * np.where(is_diagonal, 1, share)).copy()
        shrunk.eliminate_zeros()
        if (found := component.certify(shrunk, seed, exact=exact)) == UNMEASURED:
            return shrunk
        if math.isfinite(kkt := found.kkt):
            break
    if kkt > 2 and (precision.data != 1).any():  # The identity does better.
        return _made_definite(component, sp.eye_array(size, format="csr"), seed)
    return shrunk


def _sweeper(sweeping: Sweeping, S: Array, W: Array, cautious: bool) -> DenseSweeper:
    component = sweeping.component
    sweeps = component.backend.dense_sweeps(
        S, component.penalty, W, sweeping.regressions.coefficients, cautious, component.run
    )
    resolution = getattr(sweeps, "resolution", 2 * float(np.finfo(S.dtype).eps))
    return DenseSweeper(sweeps, len(S), f"column (dense {S.dtype})", resolution)


def _dense_bytes(component: Component, dtype: type) -> float:
    return 2.2 * component.size**2 * np.dtype(dtype).itemsize


def _dense_covariance(component: Component, dtype: type) -> Array:
    if not component.run.fits(needed := _dense_bytes(component, dtype)):
        raise Stopped(
            "max_memory",
            f"A component of {component.size:,} variables has a dense inverse, which needs "
            f"{format_size(needed)} of the {format_size(component.run.memory)} allowed. "
            "Use a larger alpha.",
        )
    return component.dense(dtype)


def _quick_start(
    component: Component, S: Array, soft: sp.csr_array | None, carried: Array | None
) -> Array:
    if carried is not None:
        return carried.astype(S.dtype)
    if soft is None:
        return initial.shrunk_covariance(component, S)
    W = np.eye(component.size, dtype=S.dtype)
    W[row_indices(soft), soft.indices] = soft.data
    return W


def _definite_start(component: Component, S: Array, carried: Array | None) -> Array:
    if carried is not None:
        W = initial.clip_to_box(carried, S, component.penalty.dense_rows(np.arange(component.size)))
        if is_definite(W, run=component.run):
            return W
    if existence.is_guaranteed(component):
        return initial.shrunk_covariance(component, S)
    return existence.feasible_covariance(component)
