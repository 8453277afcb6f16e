"""Move a dense sweep's state to another order of the variables, without leaving the device."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from squicx_jax.panels import Panel, gathered
from squicx_jax.working_sets import WorkingSets, along_rows


@partial(jax.jit, static_argnames="count")
def joined(panels: list[Panel], count: int) -> tuple[WorkingSets, jax.Array]:
    """The first `count` columns' sets, with the nonzero coefficients first, and their degrees."""
    members, beta = jax.tree.map(
        lambda *parts: jnp.vstack(parts)[:count], *(p.sets for p in panels)
    )
    places = lax.top_k((beta != 0).astype(jnp.float32), beta.shape[1])[1]
    members, beta = along_rows(members, places), along_rows(beta, places)
    return WorkingSets(jnp.where(beta != 0, members, -1), beta), jnp.count_nonzero(beta, axis=1)


@partial(jax.jit, static_argnames="width")
def taken(sets: WorkingSets, columns: jax.Array, places: jax.Array, width: int) -> Panel:
    """A panel of these `columns`, with each member at its new place. Padding is out of range."""
    members = sets.members[:, :width].at[columns].get(mode="fill", fill_value=-1)
    beta = sets.beta[:, :width].at[columns].get(mode="fill", fill_value=0)
    sets = WorkingSets(jnp.where(members >= 0, places[members], -1), beta)
    return Panel(sets, jnp.ones_like(beta[:, 0]), jnp.zeros(len(beta), bool))


@jax.jit
def reordered(values: jax.Array, order: jax.Array) -> jax.Array:
    """A vector, or both sides of a matrix."""
    return gathered(values, *jnp.ix_(*[order] * values.ndim))
