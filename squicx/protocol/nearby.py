"""An optional kernel for the searches that resamples repeat: one small fit, from a nearby one."""

from typing import NamedTuple, Protocol

from squicx.protocol.types import Array


class DenseFit(NamedTuple):
    """`T` and its inverse `W`, the `loss` tr(S T) - logdet T, and the exact `kkt`."""

    T: Array
    W: Array
    loss: float
    kkt: float
    n_edges: int


class NearbyKernels(Protocol):
    def solve_nearby(
        self, S: Array, penalty: Array, start: DenseFit, tol: float
    ) -> DenseFit | None:
        """The graphical lasso of a correlation matrix, with a free diagonal, in float64.

        It does a bounded amount of work, and gives None if `kkt` is then above `tol`.
        """
