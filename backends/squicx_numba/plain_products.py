"""Products in numpy, for small problems."""

import numpy as np

from squicx.protocol.types import Array, Entries
from squicx.runtime.run import Run, spans

_ENTRIES_PER_PIECE = 2**16


def large_products(
    left: Array, right: Array, floors: tuple[Array, Array], upper: bool, run: Run
) -> Entries:
    parts = []
    for a, b in spans(len(left), max(_ENTRIES_PER_PIECE // max(len(right), 1), 1)):
        run.check()
        run.report("covariance", a / len(left))
        start = a if upper else 0
        with np.errstate(over="ignore", invalid="ignore"):
            band = left[a:b] @ right[start:].T
            is_large = np.abs(band) > np.outer(floors[0][a:b], floors[1][start:])
        i, j = np.nonzero(np.triu(is_large, 1) if upper else is_large)
        parts.append(Entries((i + a).astype(np.int32), (j + start).astype(np.int32), band[i, j]))
    return Entries.join(parts)


def row_products(left: Array, right: Array, rows: Array, cols: Array) -> Array:
    values = np.empty(len(rows))
    for a, b in spans(len(rows), max(_ENTRIES_PER_PIECE // max(left.shape[1], 1), 1)):
        values[a:b] = np.einsum("ij,ij->i", left[rows[a:b]], right[cols[a:b]])
    return values
