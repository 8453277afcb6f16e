"""Synthetic data with a known graph, three real examples, and scores against the truth.

Every generator is `generator(p, n, *, seed=0, variables=None, dtype=np.float64)` and returns
`(samples, precision)`. With `variables=slice(a, b)` it returns only those columns of the
samples, and exactly the numbers that the whole call has there.
"""

from squicx.datasets.examples import Example, khan, nitime_roi, sachs
from squicx.datasets.scores import Errors, Recovery, average_precision, errors, recovery
from squicx.datasets.synthetic import (
    Synthetic,
    arrowhead,
    chain,
    clusters,
    random_graph,
    tridiagonal,
    unstructured,
)

__all__ = [
    "Errors",
    "Example",
    "Recovery",
    "Synthetic",
    "arrowhead",
    "average_precision",
    "chain",
    "clusters",
    "errors",
    "khan",
    "nitime_roi",
    "random_graph",
    "recovery",
    "sachs",
    "tridiagonal",
    "unstructured",
]
