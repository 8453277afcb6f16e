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

    def outside(self, excess: jax.Array) -> jax.Array:
        """`excess`, which has a column for each variable, with minus infinity at the members."""
        places = jnp.where(self.members >= 0, self.members, excess.shape[1])
        return excess.at[jnp.arange(len(excess))[:, None], places].set(-jnp.inf, mode="drop")

    def renewed(
        self, inside: jax.Array, candidates: "Candidates", near: float, step: int
    ) -> "WorkingSets":
        """The nonzero coefficients first, then whatever is nearest to violating its bound.

        `inside` is the members' own excess. Places are filled `step` at a time, and only as far as
        some column has a variable that is so `near` its bound.
        """
        width = self.beta.shape[1]
        scores = jnp.hstack([jnp.where(self.beta != 0, jnp.inf, inside), candidates.excess])
        best, places = lax.top_k(scores.astype(jnp.float32), width)
        variables = jnp.hstack([self.members, candidates.variables])
        used = jnp.sum(best > -near, axis=1).max()
        is_member = (best > -jnp.inf) & (jnp.arange(width) // step * step < used)
        members = jnp.where(is_member, along_rows(variables, places), -1)
        return WorkingSets(members, jnp.where(places < width, along_rows(self.beta, places), 0))

    def is_crowded(self) -> jax.Array:
        """Which columns have too little room left to take in violators at a useful rate."""
        width = self.beta.shape[1]
        return jnp.sum(self.beta != 0, axis=1) > width - max(1, width // 16)

    def take(self, values: jax.Array, fill: float) -> jax.Array:
        """Each column's `values` at its members."""
        return jnp.where(self.members >= 0, along_rows(values, self.members), fill)


class Candidates(NamedTuple):
    """For each column, some variables outside its working set. The worst violator is one."""

    variables: jax.Array
    excess: jax.Array

    @classmethod
    def best_of(cls, excess: jax.Array, count: int) -> "Candidates":
        """The best of each of `count` classes of variables, which is far cheaper than a sort."""
        more = ((0, 0), (0, -excess.shape[1] % count))
        classes = jnp.pad(excess, more, constant_values=-jnp.inf).reshape(len(excess), -1, count)
        best, variables = classes.max(axis=1), jnp.arange(classes[0].size, dtype=jnp.int32)
        is_best = classes == best[:, None]
        return cls(jnp.where(is_best, variables.reshape(-1, count), -1).max(axis=1), best)


def along_rows(values: jax.Array, places: jax.Array) -> jax.Array:
    return jnp.take_along_axis(values, places, axis=1, mode="clip", wrap_negative_indices=False)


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
