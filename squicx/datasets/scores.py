"""How well an estimated graph matches the true one."""

from typing import Any, NamedTuple

import scipy.sparse as sp

from squicx.errors import InputError


class Recovery(NamedTuple):
    """`precision` is the share of found edges that are true; `recall`, of true edges found."""

    f1: float
    precision: float
    recall: float


def recovery(estimate: Any, truth: Any) -> Recovery:
    """Compare the edges of a fit or matrix with those of `truth`. The diagonal does not count.

    A share of no edges is 1: an empty estimate has precision 1 and recall 0.
    """
    found, true = _edges(estimate), _edges(truth)
    if found.shape != true.shape:
        raise InputError(
            f"The estimate has {found.shape[0]} variables and the truth has {true.shape[0]}. "
            "Compare graphs on the same variables."
        )
    shared = found.multiply(true).nnz
    return Recovery(
        _share(2 * shared, found.nnz + true.nnz),
        _share(shared, found.nnz),
        _share(shared, true.nnz),
    )


def _edges(graph: Any) -> sp.csr_array:
    pattern = sp.csr_array(getattr(graph, "precision", graph)) != 0
    if pattern.ndim != 2 or pattern.shape[0] != pattern.shape[1]:
        raise InputError(f"A graph is a square matrix, but this one has shape {pattern.shape}.")
    return sp.triu(pattern + pattern.T, 1, format="csr")


def _share(part: int, whole: int) -> float:
    return part / whole if whole else 1.0
