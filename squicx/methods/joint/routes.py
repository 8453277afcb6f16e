"""The three ways to the inverses of a block's matrices, and what each costs.

Costs are in the unit of the graphical lasso's `costs`, for one group, and right to a few times.
"""

from typing import NamedTuple

import numpy as np

from squicx.backend import factor_kernels, fits_on
from squicx.linalg.cholesky import Plan, plan_cholesky
from squicx.linalg.iterative import spectral_radius
from squicx.methods.joint.block import Block, taken
from squicx.methods.joint.couplings import soft
from squicx.protocol.sparse import mirrored
from squicx.protocol.types import Array

# Up to this size, dense inverses take less time than sparse factors and their ordering.
DENSE_UP_TO = 1200
_PER_PAIR, _PER_LOCAL_PAIR = 1e4, 2e5


class Route(NamedTuple):
    """Inverses that are "dense", by the "factor" of a `plan`, or "local". `cost` is that of one."""

    storage: str
    cost: float = 0.0
    plan: Plan | None = None

    def memory(self, block: Block) -> float:
        """Dense, it is S, the inverses, and the temporaries of the threads that make them."""
        if self.storage == "dense":
            return (
                8.0 * block.size**2 * (3 * block.groups + 2 * min(block.run.threads, block.groups))
            )
        return 0.0 if self.plan is None else self.plan.memory


DENSE = Route("dense")


def is_small(block: Block) -> bool:
    return block.size <= DENSE_UP_TO and fits_on(block.backend, DENSE.memory(block), block.run)


def route_for(block: Block, rows: Array, cols: Array, storage: str = "auto") -> Route:
    """For matrices with these pairs off the diagonal."""
    size = block.size
    dense = DENSE._replace(cost=2.0 * size**3)
    if storage == "dense" or (storage == "auto" and (is_small(block) or factor_kernels() is None)):
        return dense
    local = Route("local", _PER_LOCAL_PAIR * (len(rows) + size) * (1 + hardness(block)) ** 2)
    if storage == "local":
        return local
    pattern = mirrored(rows, cols, np.ones(len(rows)), size, np.ones(size))
    with block.run.phase("ordering"):
        plan = plan_cholesky(pattern, "supernodal", block.run.fits)
    factor = Route("factor", 5 * plan.analysis.flops + _PER_PAIR * (len(rows) + size), plan)
    routes = [factor, dense, local] if block.quiet.level > 0 else [factor, dense]
    affordable = [route for route in routes if block.run.fits(route.memory(block))]
    return (
        min(affordable, key=lambda route: route.cost)
        if storage == "auto" and affordable
        else factor
    )


def hardness(block: Block) -> float:
    """The spectral radius of S beyond its penalty. Under 1, W dies away along the graph."""
    rows, cols, S = taken(block.known, block.is_linked)
    beyond = soft(block.weights[:, None] * S, block.quiet.at(rows, cols)) / block.kkt_units(
        rows, cols
    )
    return max(spectral_radius(mirrored(rows, cols, own, block.size)) for own in beyond)
