"""One penalty's problem, on the scale where S plus the diagonal's penalty has a unit diagonal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Array, PenaltyForm


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `-logdet (T - L) + tr S (T - L) + lift @ diag T + |penalty * T| + mu tr metric L`.

    `metric` is a diagonal matrix. Either `mu` is given, or the `rank` of L that it must lead to.
    With both, the rank is a limit.
    """

    S: Array
    lift: Array
    penalty: PenaltyForm
    metric: Array
    is_semidefinite: bool
    mu: float | None
    rank: int | None

    @property
    def size(self) -> int:
        return len(self.S)

    @cached_property
    def bounds(self) -> Array | float:
        """Each pair's penalty. It is one number if all have the same."""
        uniform = self.penalty.uniform
        return self.penalty.dense_rows(np.arange(self.size)) if uniform is None else uniform

    @cached_property
    def _rounded(self) -> Array:
        return self.S.astype(np.float32)

    def S_like(self, other: Array) -> Array:
        """S in the precision of another array."""
        return self._rounded if other.dtype == np.float32 else self.S

    def unexplained(self, common: Array) -> Array:
        """The covariance that the network has to fit, where the factors account for `common`."""
        rest = self.S_like(common) - common
        rest.flat[:: self.size + 1] += self.lift
        return rest

    def within_penalty(self, W: Array, rest: Array) -> Array:
        """The matrix nearest to W that has the diagonal of `rest`, and is within the penalty."""
        clipped = np.clip(W, rest - self.bounds, rest + self.bounds)
        np.fill_diagonal(clipped, rest.diagonal())
        return clipped

    def linear_terms(self, T: sp.csr_array, low_rank: Array, mu: float) -> float:
        """The objective but for its log determinant."""
        rows, cols = row_indices(T), T.indices
        is_edge = (rows != cols) & (T.data != 0)
        penalties = self.penalty.at(rows[is_edge], cols[is_edge]) @ np.abs(T.data[is_edge])
        sparse = self.S[rows, cols] @ T.data + self.lift @ T.diagonal() + penalties
        priced = mu * self.metric[:, None] * low_rank - self.S @ low_rank
        return float(sparse + np.vdot(low_rank, priced))
