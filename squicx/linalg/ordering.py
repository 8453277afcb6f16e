"""Orders of elimination that keep a Cholesky factor sparse, and a sign that none will."""

import os
from contextlib import nullcontext

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from squicx.linalg.loops import COMPILE_FROM
from squicx.linalg.sigterm import own_sigterm
from squicx.protocol.sparse import row_indices, with_values
from squicx.protocol.types import Array

# The second takes three times as long, for 10 to 20% less work in the factor of a scan.
_QUICK, _THOROUGH = {"niter": 1, "no2hop": 1}, {"nseps": 3}
_SAMPLED_ROWS = 64
# Of the paths of two steps, the share that end at distinct variables. It is about 0.2 on a
# cortex or among co-expressed genes, and 0.7 where noise edges join clusters.
_SPREADING = 0.5
# With fewer entries a row, such a graph is nearly a tree.
_TREE_DEGREE = 5


def nested_dissection(pattern: sp.csr_array, thorough: bool = False) -> Array:
    """METIS' ordering, which puts the variables that separate the graph last."""
    import pymetis

    index, rows = pymetis.zero_copy_dtype(), row_indices(pattern)
    is_edge = rows != pattern.indices
    if not is_edge.any():
        return np.arange(pattern.shape[0])
    ends = np.append(0, np.cumsum(np.bincount(rows[is_edge], minlength=pattern.shape[0])))
    graph = pymetis.CSRAdjacency(ends.astype(index), pattern.indices[is_edge].astype(index))
    options = pymetis.Options(compress=0, **(_THOROUGH if thorough else _QUICK))
    with own_sigterm() if pattern.nnz >= COMPILE_FROM and os.name == "posix" else nullcontext():
        return np.asarray(pymetis.nested_dissection(graph, options=options)[0])


def minimum_degree(pattern: sp.csr_array) -> Array:
    """SuperLU's ordering. It has no symbolic step, so ask for a factor that drops everything."""
    size = pattern.shape[0]
    dominant = with_values(pattern, np.ones(pattern.nnz)) + 100 * size * sp.eye_array(size)
    incomplete = spilu(
        sp.csc_array(dominant),
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(incomplete.perm_c)


def is_expander(pattern: sp.csr_array) -> bool:
    """Whether neighbourhoods hardly overlap, so that any factor fills in. Far quicker to ask."""
    size = pattern.shape[0]
    if pattern.nnz < _TREE_DEGREE * size:
        return False
    ones = with_values(pattern, np.ones(pattern.nnz, np.float32))
    paths = ones[:: -(-size // _SAMPLED_ROWS)] @ ones
    # In a small graph, paths must meet by chance.
    each = paths.sum(axis=1)
    return bool(paths.nnz > _SPREADING * (-size * np.expm1(-each / size)).sum())
