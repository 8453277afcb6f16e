"""The inverses of K matrices at their own entries, which is all that a gradient needs."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from squicx.linalg.cholesky import Plan
from squicx.methods.joint.block import Block
from squicx.protocol.types import Array

# From the K x N values: the log determinants and the inverses, or None unless all are definite.
Inverses = Callable[[Array], tuple[Array, Array] | None]
_One = tuple[float, Array] | None


def dense_inverses(block: Block, rows: Array, cols: Array) -> Inverses:
    """On the backend's device if it offers that. `rows <= cols`."""
    if own := getattr(block.backend, "pair_inverses", None):
        return own(rows, cols, (block.groups, block.size), block.run)

    def invert(values: Array) -> _One:
        matrix = np.zeros((block.size, block.size), order="F")
        matrix[rows, cols] = values
        factor, failed = lapack.dpotrf(matrix, overwrite_a=True, clean=False)
        if failed:
            return None
        logdet = 2 * float(np.log(factor.diagonal()).sum())
        return logdet, lapack.dpotri(factor, overwrite_c=True)[0][rows, cols]

    return lambda values: _stacked(block.run.map(invert, values))


def sparse_inverses(block: Block, rows: Array, cols: Array, plan: Plan, dtype: type) -> Inverses:
    """By selected inversion of supernodal factors, of which each thread holds one."""
    nodes, run = plan.supernodes, block.run
    places, spare = nodes.locate(cols, rows), []

    def invert(values: Array) -> _One:
        try:
            factor = spare.pop()
        except IndexError:
            factor = nodes.new_factor(dtype)
        logdet = factor.factorise(places, values, run)
        found = None if logdet is None else (logdet, factor.selected_inverse(run)[places])
        spare.append(factor)
        return found

    if run.fits(plan.memory * min(run.threads, block.groups)) and run.threads <= 2 * block.groups:
        return lambda values: _stacked(run.map(invert, values))
    return lambda values: _stacked([*map(invert, values)])


def _stacked(found: list[_One]) -> tuple[Array, Array] | None:
    if len(definite := [each for each in found if each is not None]) < len(found):
        return None
    logdets, inverses = zip(*definite, strict=True)
    return (np.array(logdets), np.array(inverses, float)) if np.isfinite(logdets).all() else None
