"""Kernels of the joint graphical lasso. Every family is optional.

For column j, with H_k the rest of W_k, the column method minimises over x_k and d_k

    sum_k w_k (x_k' H_k x_k / d_k + 2 S_kj' x_k + S_kjj d_k - log d_k) + 2 sum_i P(x_1i, ..., x_Ki)

with P(d) added if the diagonal is coupled. Then x_k and d_k are column j of T_k, and
`-H_k x_k / d_k` is that of W_k.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import scipy.sparse as sp

from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run

# How the groups' values t of one pair are coupled: by their norm, by the differences between
# neighbours, or by those between all.
NORM, CHAIN, CLIQUE = range(3)


class Stacked(NamedTuple):
    """Entries of K matrices with one pattern: `values` is K x N, and float64."""

    rows: Array
    cols: Array
    values: Array


class JointProblem(NamedTuple):
    """`S` is K x p x p, in float32 or float64. `beta` has the same weights as `alpha`."""

    S: Array
    weights: Array
    alpha: PenaltyForm
    beta: float
    coupling: int
    couples_diagonal: bool


class JointSweeps(Protocol):
    def sweep(self, accuracy: float, relaxation: float, leading: int | None = None) -> float:
        """Update each column once, or only so many `leading` ones.

        Returns W's largest change on the scale of correlations, or infinity if W is found not to
        be definite. Calls `run.check` as it goes, and stays usable when that raises.
        """

    def columns(self) -> Stacked:
        """The columns of T with their diagonal, which need not agree yet. Ties are exact."""


class JointColumnKernels(Protocol):
    def joint_sweeps(
        self, problem: JointProblem, W: Array, start: Stacked, cautious: bool, run: Run
    ) -> JointSweeps:
        """`W` has the type of S, is definite and within the penalty of S, and may be overwritten.

        `start` guesses T. It has the diagonal, and each other pair once. If `cautious`, columns
        are updated one by one.
        """


class PairInverseKernels(Protocol):
    def pair_inverses(
        self, rows: Array, cols: Array, shape: tuple[int, int], run: Run
    ) -> Callable[[Array], tuple[Array, Array] | None]:
        """For K symmetric matrices of p rows, `shape = (K, p)`, with entries at these pairs.

        The function takes their K x N values. It gives their log determinants and their inverses
        at the same pairs, or None unless all are positive definite.
        """


class LocalInverse(NamedTuple):
    """Row j of `columns` solves `T x = e_j` but for a residual, whose norm is at most `residual`.

    `largest` bounds the inverse's eigenvalues. `values` are the wanted entries, each to within
    `largest * residual ** 2`.
    """

    columns: sp.csr_array
    values: Array
    residual: float
    largest: float


class LocalInverseKernels(Protocol):
    def local_inverse(
        self, T: sp.csr_array, wanted: sp.csr_array, drop: float, run: Run
    ) -> LocalInverse | None:
        """No entry of a residual exceeds `drop`. None if T is found not to be definite."""
