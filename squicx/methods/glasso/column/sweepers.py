"""A backend's sweeps on a dense or a sparse W, as the iteration sees them."""

from dataclasses import dataclass
from typing import Protocol

import scipy.sparse as sp

from squicx.methods.glasso import costs
from squicx.methods.glasso.component import Component
from squicx.protocol.columns import DenseSweeps, SparseState
from squicx.protocol.resident import Snapshot, SparseSweeps
from squicx.protocol.types import Array

# What one sweep drops shows in the next. At 1, the clusters often need a further sweep.
_DROP_PER_ACCURACY = 0.6


class Failed(Exception):
    """This way of sweeping will not converge. If W `has_settled`, only rounding is to blame."""

    def __init__(self, has_settled: bool = False) -> None:
        self.has_settled = has_settled


class Sweeper(Protocol):
    method: str
    # The smallest change that means anything, and how many sweeps may pass with no progress.
    resolution: float
    patience: int

    @property
    def held(self) -> int:
        """How many entries of W it holds."""

    def sweep(self, accuracy: float, relaxation: float) -> float: ...

    def cost(self, entries: int) -> float:
        """That of a sweep, when the precision matrix has so many entries."""

    def snapshot(self) -> Snapshot: ...

    def covariance(self) -> Array | sp.csr_array: ...

    def widen(self) -> bool:
        """Fetch the entries of S that W may now violate. Returns whether there were any."""

    def sharpen(self) -> None:
        """Leave less out of W, since it has settled and the answer is still not good enough."""


@dataclass
class DenseSweeper:
    sweeps: DenseSweeps
    size: int
    method: str
    resolution: float
    patience: int = 20

    @property
    def held(self) -> int:
        return self.size**2

    def sweep(self, accuracy: float, relaxation: float) -> float:
        return self.sweeps.sweep(accuracy, relaxation)

    def cost(self, entries: int) -> float:
        return costs.dense_sweep(self.size, entries)

    def snapshot(self) -> Snapshot:
        if hasattr(self.sweeps, "snapshot"):
            return self.sweeps.snapshot()
        return Snapshot.of(self.sweeps.regressions())

    def covariance(self) -> Array:
        return self.sweeps.covariance()

    def widen(self) -> bool:
        return False

    def sharpen(self) -> None:
        """A dense W leaves nothing out."""


class SparseSweeper:
    """It fails once W has more than `most` entries."""

    method = "column (sparse)"
    resolution = 1e-15
    patience = 10

    def __init__(self, component: Component, start: SparseState, drop: float, most: float) -> None:
        self._component, self._drop, self._most = component, drop, most
        self._sweeps: SparseSweeps = _OnHost(component, start)
        if hasattr(component.backend, "sparse_sweeps"):
            self._sweeps = component.backend.sparse_sweeps(component.penalty, start, component.run)

    @property
    def held(self) -> int:
        return self._sweeps.entries + self._component.size

    def sweep(self, accuracy: float, relaxation: float) -> float:
        # While W is still far off, its smallest entries are not worth carrying.
        drop = max(self._drop, _DROP_PER_ACCURACY * accuracy)
        change = self._sweeps.sweep(self._component.known, accuracy, drop)
        if self._sweeps.entries > self._most or self.snapshot().has_failed:
            raise Failed
        return change

    def cost(self, entries: int) -> float:
        return costs.sparse_sweep(self._component.size, entries, self.held)

    def snapshot(self) -> Snapshot:
        return self._sweeps.snapshot()

    def covariance(self) -> sp.csr_array:
        return self._sweeps.covariance()

    def sharpen(self) -> None:
        self._drop /= 3

    def widen(self) -> bool:
        return self._component.learn_suspects(self.covariance()) > 0


class _OnHost:
    """`SparseSweeps` by a backend's plain `sparse_sweep`."""

    def __init__(self, component: Component, start: SparseState) -> None:
        self._component, self._state, self.entries = component, start, start.W.nnz

    def sweep(self, known: sp.csr_array, accuracy: float, drop: float) -> float:
        component = self._component
        self._state, change = component.backend.sparse_sweep(
            known, component.known_penalty(), self._state, accuracy, drop, component.run
        )
        self.entries = self._state.W.nnz
        return change

    def snapshot(self) -> Snapshot:
        return Snapshot.of(self._state.regressions)

    def covariance(self) -> sp.csr_array:
        return self._state.W
