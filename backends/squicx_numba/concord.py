"""CONCORD's coordinate descent."""

import math

import numpy as np

from squicx.protocol.concord import PairProblem
from squicx.protocol.types import Array
from squicx_numba.compiler import kernel


class PairSweeps:
    def __init__(self, problem: PairProblem, values: Array) -> None:
        self._problem = problem
        self._values = np.array(values, np.float64)

    def sweep(self, order: Array) -> float:
        p = self._problem
        # Unsigned indices spare the inner loop numba's test for negative ones.
        layout = (a.view(np.uint64) for a in (p.indptr, p.rows, p.mirror, p.offsets, p.places))
        return _sweep(order, self._values, p.table, *layout, p.curvature, p.penalty, p.weights)

    def values(self) -> Array:
        return self._values.copy()


@kernel
def _sweep(
    order: Array,
    values: Array,
    table: Array,
    indptr: Array,
    rows: Array,
    mirror: Array,
    offsets: Array,
    places: Array,
    curvature: Array,
    penalty: Array,
    weights: Array,
) -> float:
    largest = 0.0
    for entry in order:
        other = mirror[entry]
        i, j = rows[entry], rows[other]
        total = 0.0
        for k in range(indptr[i], indptr[i + np.uint64(1)]):
            total += values[k] * table[offsets[entry] + places[k]]
        for k in range(indptr[j], indptr[j + np.uint64(1)]):
            total += values[k] * table[offsets[other] + places[k]]
        old, bend = values[entry], curvature[entry]
        pull = bend * old - total / 2
        if i == j:
            # The positive root of bend x^2 - pull x - 1, without cancellation.
            root = abs(pull) + math.sqrt(pull * pull + 4 * bend)
            new = root / (2 * bend) if pull > 0 else 2 / root
            bend += 1 / (old * new)
        else:
            new = math.copysign(max(abs(pull) - penalty[entry], 0.0), pull) / bend
        values[entry] = values[other] = new
        largest = max(largest, abs(new - old) * bend * weights[entry])
    return largest
