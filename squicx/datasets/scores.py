"""How well an estimate matches the true graph and the true precision matrix."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError

# Up to this many variables, LAPACK finds a norm sooner than Lanczos' method does.
_DENSE_NORM_UP_TO = 200


class Recovery(NamedTuple):
    """`precision` is the share of found edges that are true; `recall`, of true edges found."""

    f1: float
    precision: float
    recall: float


class Errors(NamedTuple):
    """How far an estimate T is from the true precision matrix O.

    Attributes:
        frobenius, spectral: `|T - O| / |O|` in that norm.
        kl: The Kullback-Leibler divergence of the estimated Gaussian from the true one, which is
            `(tr(T inv(O)) - logdet(T inv(O)) - p) / 2`. Infinite unless T is positive definite.
        mcc: Matthews' correlation of the edges. It is 0 if either graph is empty or complete.
    """

    frobenius: float
    spectral: float
    kl: float
    mcc: float


def recovery(estimate: Any, truth: Any) -> Recovery:
    """Compare the edges of a fit or matrix with those of `truth`. The diagonal does not count.

    A share of no edges is 1: an empty estimate has precision 1 and recall 0.
    """
    found, true = map(_edges, _matrices(estimate, truth))
    shared = found.multiply(true).nnz
    return Recovery(
        _share(2 * shared, found.nnz + true.nnz),
        _share(shared, found.nnz),
        _share(shared, true.nnz),
    )


def errors(estimate: Any, truth: Any) -> Errors:
    """Compare a fit or a precision matrix with the true one, in the data's own units.

    `kl` is exact, and takes two dense factors of each connected part of the two graphs together.
    It is NaN if `truth` is not positive definite.
    """
    return Errors(**some_errors(estimate, truth, is_whole=True))


def average_precision(path: Iterable[Any], truth: Any) -> float:
    """The area under the curve of precision against recall, along a path of fits or matrices.

    Pairs are ranked by the first estimate that has them, and those in none come last, all equal.
    The result is scikit-learn's `average_precision_score` of that ranking. A `squicx.Path` is
    read from its largest penalty down, and anything else from its sparsest estimate.
    """
    if hasattr(path, "precision") or sp.issparse(path) or getattr(path, "ndim", 3) != 3:
        raise InputError("average_precision takes several estimates, such as a squicx.path.")
    graphs = [_edges(_matrices(estimate, truth)[0]) for estimate in path]
    if not graphs:
        raise InputError("The path has no estimates.")
    order = -path.alphas if hasattr(path, "alphas") else [graph.nnz for graph in graphs]
    true = _edges(_matrix(truth))
    seen, area, recalled = sp.csr_array(true.shape, dtype=bool), 0.0, 0
    for place in np.argsort(order, kind="stable"):
        seen = seen + graphs[place]
        hits = seen.multiply(true).nnz
        area, recalled = area + (hits - recalled) * _share(hits, seen.nnz), hits
    area += (true.nnz - recalled) * _share(true.nnz, math.comb(true.shape[0], 2))
    return area / true.nnz if true.nnz else 0.0


def some_errors(estimate: Any, truth: Any, *, is_whole: bool) -> dict[str, float]:
    """The fields of `Errors`. Unless `is_whole`, only those that take linear time."""
    found, true = (matrix.astype(float) for matrix in _matrices(estimate, truth))
    if not (np.isfinite(found.data).all() and np.isfinite(true.data).all()):
        raise InputError("A precision matrix has entries that are NaN or infinite.")
    if not true.count_nonzero():
        raise InputError("The true matrix is all zeros, so there is no error relative to it.")
    difference = found - true
    values = {"frobenius": float(np.linalg.norm(difference.data) / np.linalg.norm(true.data))}
    if is_whole:
        values["spectral"] = _spectral_norm(difference) / _spectral_norm(true)
        values["kl"] = _divergence(found, true)
    return values | {"mcc": _matthews(_edges(found), _edges(true))}


def _spectral_norm(matrix: sp.csr_array) -> float:
    from scipy.sparse.linalg import eigsh

    if (size := matrix.shape[0]) <= _DENSE_NORM_UP_TO or not matrix.count_nonzero():
        return float(np.linalg.norm(matrix.toarray(), 2)) if matrix.count_nonzero() else 0.0
    is_symmetric = (matrix != matrix.T).nnz == 0
    start = np.random.default_rng(0).standard_normal(size)
    square = matrix if is_symmetric else matrix.T @ matrix
    (value,) = eigsh(square, 1, v0=start, ncv=40, tol=1e-6, return_eigenvectors=False)
    return float(abs(value) if is_symmetric else math.sqrt(value))


def _divergence(found: sp.csr_array, true: sp.csr_array) -> float:
    from scipy.linalg import lapack, solve_triangular
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(abs(found) + abs(true), directed=False)[1]
    order = np.argsort(labels, kind="stable")
    found, true = found[order][:, order], true[order][:, order]
    # Small parts go together, since each call has its price.
    ends = np.cumsum(np.bincount(labels))
    ends = ends[np.append(np.diff(ends // _DENSE_NORM_UP_TO) > 0, True)]
    total = 0.0
    for start, stop in zip([0, *ends[:-1]], ends, strict=True):
        (left, is_indefinite), (right, is_no_truth) = (
            lapack.dpotrf(matrix[start:stop, start:stop].toarray().T, lower=True, overwrite_a=True)
            for matrix in (found, true)
        )
        if is_indefinite or is_no_truth:
            return math.nan if is_no_truth else math.inf
        ratio = solve_triangular(right, left, lower=True, overwrite_b=True, check_finite=False)
        total += np.einsum("ij,ij", ratio, ratio) - 2 * np.log(ratio.diagonal()).sum() - len(ratio)
    return max(0.0, float(total) / 2)


def _matthews(found: sp.csr_array, true: sp.csr_array) -> float:
    pairs, shared = math.comb(true.shape[0], 2), int(found.multiply(true).nnz)
    # Python's integers, since these products pass 64 bits.
    ours, theirs = int(found.nnz), int(true.nnz)
    spread = ours * theirs * (pairs - ours) * (pairs - theirs)
    return (shared * pairs - ours * theirs) / math.sqrt(spread) if spread else 0.0


def _matrices(estimate: Any, truth: Any) -> tuple[sp.csr_array, sp.csr_array]:
    found, true = _matrix(estimate), _matrix(truth)
    if found.shape != true.shape:
        raise InputError(
            f"The estimate has {found.shape[0]} variables and the truth has {true.shape[0]}. "
            "Compare graphs on the same variables."
        )
    return found, true


def _matrix(given: Any) -> sp.csr_array:
    matrix = sp.csr_array(getattr(given, "precision", given))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"A graph is a square matrix, but this one has shape {matrix.shape}.")
    return matrix


def _edges(matrix: sp.csr_array) -> sp.csr_array:
    pattern = matrix != 0
    return sp.triu(pattern + pattern.T, 1, format="csr")


def _share(part: int, whole: int) -> float:
    return part / whole if whole else 1.0
