"""The ways to find a graph that the study compares."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import squicx
from squicx import registry
from squicx.fit import pairs_in
from squicx.problem.samples import numbered
from squicx.protocol.types import Array
from squicx_experiments import stopwatch

FINDERS = ("auto", "tests", "ebic", "stars", "sklearn_cv")


def find(finder: str, samples: Array, fdr: float, options: dict[str, Any]) -> dict[str, Any]:
    """The `graph` and what else is known of it, or only a `status` if there is none."""
    work = partial(_found, finder, samples, fdr, options | {"missing": "pairwise"})
    ran = {} if finder == "sklearn_cv" else {"backend": registry.name_of(options["backend"])}
    try:
        with warnings.catch_warnings(action="ignore"):
            timing = stopwatch.timed(work)
    except (ValueError, FloatingPointError) as error:
        return ran | {"status": "refused", "detail": str(error).splitlines()[0][:200]}
    edges = sp.triu(timing.result["graph"], 1).count_nonzero()
    return ran | {"status": "ok", "edges": edges} | timing.row() | timing.result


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
