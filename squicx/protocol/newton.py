"""Kernels of block and scalar SQUIC: the approximate inverse and the Newton direction.

T is the precision matrix and W its inverse. Everything is float64, with int32 indices, except that
a backend with `FactorKernels` may be given its own dense W back in float32. No call changes its
arguments, and each calls `run.check` as it goes.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import scipy.sparse as sp

from squicx.protocol.types import Array
from squicx.runtime.run import Run

# Both triangles and the diagonal, with sorted indices; or a C-ordered array when nearly full.
Symmetric: TypeAlias = sp.csr_array | Array

# The series updates an entry only if it changes by more than this share of the drop tolerance.
UPDATE_SHARE = 0.1
WIDEST_SUPERNODE = 128


@dataclass(frozen=True)
class Factor:
    """`T[order][:, order] = lower @ lower.T`, where `lower` has sorted indices.

    Supernode b is the columns `starts[b]:starts[b + 1]`, at most `WIDEST_SUPERNODE` of them.
    Their patterns are alike but need not be equal, so a block takes the union of their rows. Any
    other partition, such as tiles of one size, gives the same inverse up to what is dropped.
    """

    lower: sp.csc_array
    order: Array
    starts: Array


class SeriesPass(NamedTuple):
    """One pass of the Neumann series: its largest change, and the entries it then holds."""

    change: float
    entries: int


class Inverse(NamedTuple):
    """`W` is symmetric up to rounding, with sorted indices, and in T's own order."""

    W: sp.csr_array
    passes: list[SeriesPass]


@dataclass(frozen=True, eq=False)
class NewtonModel:
    """The model `sum(gradient * D) + tr(W D W D) / 2 + sum(penalty * |precision + D|)`.

    D is symmetric and lives on the free set, which is the pattern of `precision`: symmetric and
    sorted, with the whole diagonal and with stored zeros. `gradient` (S - W), `penalty` (finite)
    and every D line up with `precision.data`, and the sums run over both triangles.
    `mirror[k]` is where the transpose of entry k is stored.
    """

    W: Symmetric
    precision: sp.csr_array
    gradient: Array
    penalty: Array
    mirror: Array


class Direction(NamedTuple):
    """D is exactly symmetric, and exactly `-precision` where their sum is thresholded to zero.

    `residual` is the largest violation of the model's optimality conditions, as met during the
    last sweep or after it. It is not finite if the descent diverged, as on an indefinite W.
    """

    values: Array
    residual: float
    sweeps: int


class NewtonKernels(Protocol):
    def approximate_inverse(self, factor: Factor, drop: float, blocked: bool, run: Run) -> Inverse:
        """W by the Neumann series, over supernodes if `blocked` and else entry by entry.

        With `T = L D L'`, L unit (block) lower triangular and `E = I - L`, repeat
        `X <- X E + I` until no entry changes by more than `drop`. Then `W = X' inv(D) X`, less
        the entries with `W_ij ** 2 <= drop ** 2 * W_ii * W_jj`.
        Raises `Stopped("max_memory")` if what it holds outgrows `run.fits`.
        """

    def dense_inverse(self, factor: Factor, run: Run) -> Array:
        """All of W with nothing dropped, in T's own order."""

    def newton_direction(
        self,
        model: NewtonModel,
        start: Array,
        accuracy: float,
        max_sweeps: int,
        blocked: bool,
        seed: int,
        run: Run,
    ) -> Direction:
        """Lower the model from D = `start`, until `residual <= accuracy` or for `max_sweeps`.

        A sweep of coordinate descent visits each free pair once: column by column if `blocked`,
        else in random order. The curvature is `W_ij ** 2 + W_ii * W_jj` off the diagonal and
        `W_ii ** 2` on it. A backend may update many pairs at a time if the model never rises.
        """

    def sandwich(self, outer: Symmetric, inner: sp.csr_array, run: Run) -> Array:
        """The entries of `outer @ inner @ outer` that line up with `inner.data`.

        `inner` is symmetric and sorted, and its stored zeros count.
        """
