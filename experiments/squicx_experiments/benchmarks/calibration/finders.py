"""The ways to find a graph that the study compares."""

import time
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

import squicx
from squicx.fit import pairs_in
from squicx.problem.samples import numbered
from squicx.protocol.types import Array

FINDERS = ("auto", "tests", "ebic", "stars", "sklearn_cv")


def find(finder: str, samples: Array, fdr: float, options: dict[str, Any]) -> dict[str, Any]:
    """The `graph` and what else is known of it, or only a `status` if there is none."""
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            found = _found(finder, samples, fdr, options | {"missing": "pairwise"})
    except (ValueError, FloatingPointError) as error:
        return {"status": "refused", "detail": str(error).splitlines()[0][:200]}
    seconds, graph = time.perf_counter() - started, found["graph"]
    return {"status": "ok", "edges": sp.triu(graph, 1).count_nonzero(), "seconds": seconds} | found


def _found(finder: str, samples: Array, fdr: float, options: dict[str, Any]) -> dict[str, Any]:
    if finder == "sklearn_cv":
        from sklearn.covariance import GraphicalLassoCV
        from sklearn.preprocessing import scale

        return {"graph": sp.csr_array(GraphicalLassoCV().fit(scale(samples)).precision_)}
    if finder == "tests":
        table, p = squicx.edge_tests(samples, fdr=fdr, **options), samples.shape[1]
        _raise_if_stopped(table.attrs["status"])
        pairs = pairs_in(table, numbered(p))
        return {"graph": sp.csr_array((np.ones(len(table)), pairs), shape=(p, p))}
    choice = squicx.select(samples, finder, standardize=True, **options)
    _raise_if_stopped(choice.status)
    return {"graph": choice.fit.precision, "noise_edges": choice.noise_edges}


def _raise_if_stopped(status: str) -> None:
    if status == "interrupted":
        raise KeyboardInterrupt
