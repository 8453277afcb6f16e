"""A column's working set: the fixed number of coefficients that its lasso may move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from squicx.protocol.types import Array


class WorkingSets(NamedTuple):
    """One row for each column. Unused places have a coefficient of zero and a member of -1."""

    members: jax.Array
    beta: jax.Array

    def violators(self, excess: jax.Array, accuracy: jax.Array) -> jax.Array:
        """Which columns have a candidate outside their set whose `excess` is above `accuracy`."""
        return jnp.max(self._with(excess, self.members >= 0, -jnp.inf), axis=1) > accuracy

    def renewed(self, excess: jax.Array) -> "WorkingSets":
        """The nonzero coefficients first, then the candidates with the largest `excess`."""
        is_active = self.beta != 0
        scores = self._with(excess, is_active, jnp.inf).astype(jnp.float32)
        best, members = lax.top_k(scores, self.members.shape[1])
        members = jnp.where(best > -jnp.inf, members, -1)
        is_same = (members[:, :, None] == self.members[:, None, :]) & is_active[:, None, :]
        return WorkingSets(members, jnp.sum(jnp.where(is_same, self.beta[:, None, :], 0), axis=2))

    def is_crowded(self) -> jax.Array:
        """Which columns have too little room left to take in violators at a useful rate."""
        width = self.beta.shape[1]
        return jnp.sum(self.beta != 0, axis=1) > width - max(1, width // 8)

    def take(self, values: jax.Array, fill: float) -> jax.Array:
        """Each column's `values` at its members."""
        taken = jnp.take_along_axis(values, jnp.maximum(self.members, 0), axis=1, mode="clip")
        return jnp.where(self.members >= 0, taken, fill)

    def _with(self, values: jax.Array, where: jax.Array, value: float) -> jax.Array:
        places = jnp.where(where, self.members, values.shape[1])
        return values.at[jnp.arange(len(values))[:, None], places].set(value, mode="drop")


def coefficient_matrix(parts: list[tuple[Array, Array, Array]], size: int) -> sp.csr_array:
    """The float64 matrix of several batches of (columns, their variables, their coefficients)."""
    rows, cols, values = [], [], []
    for columns, variables, beta in parts:
        i, k = np.nonzero(beta)
        rows.append(columns[i])
        cols.append(variables[i, k])
        values.append(beta[i, k])
    places = np.concatenate(rows, dtype=np.int32), np.concatenate(cols, dtype=np.int32)
    return sp.csr_array((np.concatenate(values, dtype=float), places), shape=(size, size))
