"""Cholesky factors by our supernodal kernels or by a library, with their size known beforehand."""

import importlib
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from squicx.backend import factor_kernels, required_factor_kernels
from squicx.errors import import_optional
from squicx.linalg.ordering import minimum_degree, nested_dissection
from squicx.linalg.symbolic import analyse, analyse_in_order, full_analysis, supernodes
from squicx.protocol.newton import Factor
from squicx.protocol.sparse import row_indices, with_values
from squicx.protocol.supernodal import Analysis, SupernodalFactor, Supernodes
from squicx.protocol.types import Array
from squicx.runtime.run import Run

ENGINES = ("auto", "supernodal", "cholmod", "superlu", "dense")

# What METIS takes for each entry of a pattern, in operations of BLAS on two threads.
ORDERING_COST = 4.5e4
# Factors that cost so many quick orderings in all are worth a thorough one.
_THOROUGH_FROM = 4
# Up to this size a dense factor takes less time than an ordering.
_ALWAYS_DENSE = 200
# How many times more operations a second dense LAPACK does than each engine.
_DENSE_ADVANTAGE = {"supernodal": 1, "cholmod": 2, "superlu": 16}
# CHOLMOD's own rule: supernodes pay from this many operations per entry of the factor.
_SUPERNODAL_FROM = 40
# The engine's own copy and the one by columns, with indices. SuperLU holds both triangles.
_BYTES_PER_ENTRY = {"supernodal": 26, "cholmod": 36, "superlu": 56, "dense": 24}


class Cholesky(NamedTuple):
    """A finished factorisation. Only an accepted step pays for copying out its `factor()`."""

    log_determinant: float
    factor: Callable[[], Factor]
    # Only from the supernodal engine.
    blocks: SupernodalFactor | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """How to factorise the matrices whose pattern lies within the one that was analysed."""

    engine: str
    pattern: sp.csr_array
    analysis: Analysis
    # The work of the factor for which the order was found, if that was an earlier one.
    ordered_flops: float | None = None

    @cached_property
    def supernodes(self) -> Supernodes:
        kernels = required_factor_kernels('cholesky="supernodal"')
        return kernels.supernodes(self.pattern, self.analysis)

    @property
    def memory(self) -> float:
        """Bytes at the peak."""
        square = 9.0 * len(self.analysis.order) ** 2 if self.engine == "dense" else 0.0
        return square + _BYTES_PER_ENTRY[self.engine] * self.analysis.entries

    @property
    def cost(self) -> float:
        """The work, in operations of dense LAPACK."""
        if self.engine == "dense":
            return len(self.analysis.order) ** 3 / 3
        return _DENSE_ADVANTAGE[self.engine] * self.analysis.flops

    def covers(self, matrix: sp.csr_array) -> bool:
        """Whether it serves for every entry that `matrix` stores."""
        outside = (_ones(matrix) > _ones(self.pattern)).tocoo()
        if self.engine == "supernodal":
            return bool((self.supernodes.locate(outside.row, outside.col) >= 0).all())
        return outside.nnz == 0

    def renewed(self, pattern: sp.csr_array, uses: float) -> "Plan":
        """A supernodal plan for another pattern, whose factor is to be paid for `uses` times.

        The order stays, unless the fill that it adds costs more than a new one.
        """
        kept = analyse_in_order(pattern, self.analysis.order)
        best = min(self.ordered_flops or self.analysis.flops, self.analysis.flops)
        if uses * (kept.flops - best) <= ORDERING_COST * pattern.nnz:
            return Plan(self.engine, pattern, kept, best)
        thorough = uses * best > _THOROUGH_FROM * ORDERING_COST * pattern.nnz
        ordering = partial(nested_dissection, thorough=thorough)
        return Plan(self.engine, pattern, analyse(pattern, ordering))

    def factorise(self, matrix: sp.csr_array, run: Run, dtype: type = float) -> Cholesky | None:
        """None unless the symmetric `matrix` is definite. Only our engine heeds `dtype`."""
        if not (np.isfinite(matrix.data).all() and (matrix.diagonal() > 0).all()):
            return None
        if self.engine == "supernodal":
            return _by_supernodes(matrix, self.supernodes, dtype, run)
        engine = {"cholmod": _by_cholmod, "superlu": _by_superlu, "dense": _by_lapack}[self.engine]
        return engine(_permuted(matrix, self.analysis.order), self.analysis)


def plan_cholesky(pattern: sp.csr_array, engine: str, fits: Callable[[float], bool]) -> Plan:
    """Analyse a symmetric pattern. "auto" takes the quickest engine whose memory `fits`."""
    size = pattern.shape[0]
    if engine == "auto" and size <= _ALWAYS_DENSE:
        return Plan("dense", pattern, full_analysis(size))
    if engine == "cholmod":
        import_optional("sksparse.cholmod", "cholmod", 'cholesky="cholmod"')
        return Plan(engine, pattern, analyse(pattern, _approximate_minimum_degree))
    if engine != "auto":
        ordering = minimum_degree if engine == "superlu" else nested_dissection
        return Plan(engine, pattern, analyse(pattern, ordering))
    analysis = analyse(pattern, nested_dissection)
    if factor_kernels() is not None:
        return Plan("supernodal", pattern, analysis)
    plans = [Plan(name, pattern, analysis) for name in ("superlu", "dense")]
    if affordable := [plan for plan in plans if fits(plan.memory)]:
        return min(affordable, key=lambda plan: plan.cost)
    return min(plans, key=lambda plan: plan.memory)


def _ones(matrix: sp.csr_array) -> sp.csr_array:
    return with_values(matrix, np.ones(matrix.nnz, bool))


def _by_supernodes(
    matrix: sp.csr_array, nodes: Supernodes, dtype: type, run: Run
) -> Cholesky | None:
    rows = row_indices(matrix)
    lower = np.flatnonzero((rows >= matrix.indices) & (matrix.data != 0))
    places, blocks = nodes.locate(rows[lower], matrix.indices[lower]), nodes.new_factor(dtype)
    if (places < 0).any():
        raise ValueError("The matrix has entries outside the pattern that was analysed.")
    log_determinant = blocks.factorise(places, matrix.data[lower], run)
    return None if log_determinant is None else Cholesky(log_determinant, blocks.by_columns, blocks)


def _permuted(matrix: sp.csr_array, order: Array) -> sp.csc_array:
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    rows = matrix[order]
    parts = rows.data, rank[rows.indices], rows.indptr.astype(np.int32)
    return sp.csr_array(parts, shape=matrix.shape).tocsc()


def _factor(lower: Any, order: Array) -> Factor:
    lower = sp.csc_array(lower)
    lower.sort_indices()
    return Factor(lower, order, supernodes(lower))


def _by_lapack(matrix: sp.csc_array, analysis: Analysis) -> Cholesky | None:
    lower, failed_at = lapack.dpotrf(matrix.toarray(order="F"), lower=True, overwrite_a=True)
    if failed_at:
        return None

    def factor() -> Factor:
        is_stored = lower.T != 0
        indptr = np.append(0, np.cumsum(np.count_nonzero(is_stored, axis=1)))
        rows = np.broadcast_to(np.arange(len(lower), dtype=np.int32), lower.shape)[is_stored]
        indptr = indptr.astype(sp.get_index_dtype(maxval=len(rows)))
        stored = sp.csc_array((lower.T[is_stored], rows, indptr), shape=lower.shape)
        return _factor(stored, analysis.order)

    return Cholesky(2 * float(np.log(lower.diagonal()).sum()), factor)


def _by_superlu(matrix: sp.csc_array, analysis: Analysis) -> Cholesky | None:
    options = {"SymmetricMode": True, "Equil": False}
    try:
        lu = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, options=options)
    except RuntimeError:  # Exactly singular.
        return None
    pivots = lu.U.diagonal()
    # Rows are exchanged only at a zero pivot.
    if not (np.array_equal(lu.perm_r, lu.perm_c) and (pivots > 0).all()):
        return None

    def factor() -> Factor:
        lower = lu.L
        values = lower.data * np.repeat(np.sqrt(pivots), np.diff(lower.indptr))
        rooted = sp.csc_array((values, lower.indices, lower.indptr), shape=lower.shape)
        return _factor(rooted, analysis.order[np.argsort(lu.perm_c)])

    return Cholesky(float(np.log(pivots).sum()), factor)


@cache
def _cholmod() -> Any:
    try:
        return importlib.import_module("sksparse.cholmod")
    except ImportError:
        return None


def _has_new_interface() -> bool:
    """scikit-sparse 0.5 renamed most of what 0.4 has."""
    return hasattr(_cholmod(), "cho_factor")


def _approximate_minimum_degree(pattern: sp.csr_array) -> Array:
    parts = np.ones(pattern.nnz), pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    matrix = sp.csc_matrix(parts, shape=pattern.shape)
    if _has_new_interface():
        return importlib.import_module("sksparse.amd").amd(sp.csc_array(matrix))
    return _cholmod().analyze(matrix, mode="simplicial", ordering_method="amd").P()


def _by_cholmod(matrix: sp.csc_array, analysis: Analysis) -> Cholesky | None:
    if analysis.flops < _SUPERNODAL_FROM * analysis.entries:
        return _call_cholmod(matrix, analysis.order, "simplicial")
    # Supernodal CHOLMOD starts an OpenMP team that lives as long as the calling thread. A child
    # forked from that thread would wait for the team for ever.
    with ThreadPoolExecutor(1) as short_lived:
        return short_lived.submit(_call_cholmod, matrix, analysis.order, "supernodal").result()


def _call_cholmod(matrix: sp.csc_array, order: Array, mode: str) -> Cholesky | None:
    cholmod, is_new = _cholmod(), _has_new_interface()
    try:
        if is_new:
            done = cholmod.cho_factor(matrix, lower=True, order="natural", supernodal_mode=mode)
        else:
            done = cholmod.cholesky(sp.csc_matrix(matrix), mode=mode, ordering_method="natural")
    except cholmod.CholmodNotPositiveDefiniteError:
        return None
    # A simplicial LDL' factor accepts negative pivots, which show only as a NaN here.
    with np.errstate(invalid="ignore", divide="ignore"):
        log_determinant = float(done.logdet())
    if not math.isfinite(log_determinant):
        return None

    def factor() -> Factor:
        lower, own_order = (done.L, done.perm) if is_new else (done.L(), done.P())
        return _factor(lower, order[own_order])

    return Cholesky(log_determinant, factor)
