"""The Newton kernels of every backend, against dense numpy."""

import numpy as np
import pytest
import scipy.sparse as sp

from squicx.linalg.cholesky import plan_cholesky
from squicx.protocol.newton import NewtonModel
from squicx.protocol.sparse import row_indices, with_values
from squicx.runtime.run import Run, Stopped

BOTH = pytest.mark.parametrize("blocked", [True, False], ids=["block", "scalar"])


@pytest.fixture
def run():
    with Run(threads=2) as run:
        yield run


def precision(size, degree, seed=0):
    """A weak chain with random edges, whose factor has both thin and wide supernodes."""
    rng = np.random.default_rng(seed)
    edges = rng.uniform(-1, 1, (size, size)) * (rng.random((size, size)) < degree / size)
    edges = np.triu(edges, 1) + 0.5 * np.eye(size, k=1)
    edges += edges.T
    unit = (np.abs(edges).sum(axis=1) + 0.5) ** -0.5
    return np.eye(size) + edges * np.outer(unit, unit)


def factor_of(T):
    matrix = sp.csr_array(T)
    return plan_cholesky(matrix, "superlu", lambda size: True).factorise(matrix, Run(1)).factor()


@BOTH
@pytest.mark.parametrize(("size", "degree"), [(1, 0), (300, 0), (300, 8)])
def test_the_series_reaches_the_inverse(backend, run, blocked, size, degree):
    T = precision(size, degree)
    W, passes = backend.approximate_inverse(factor_of(T), 1e-12, blocked, run)
    assert np.abs(W.toarray() - np.linalg.inv(T)).max() < 1e-10
    assert W.has_sorted_indices
    assert passes[-1].change <= 1e-12


@BOTH
def test_dropping_keeps_the_inverse_sparse_and_close(backend, run, blocked):
    T = precision(300, 0.1)
    W = backend.approximate_inverse(factor_of(T), 1e-4, blocked, run).W
    exact = np.linalg.inv(T)
    assert np.abs(W.toarray() - exact).max() < 1e-3
    assert abs(W - W.T).max() < 1e-14
    assert W.nnz <= np.count_nonzero(np.abs(exact) > 5e-5)


def test_an_inverse_that_outgrows_the_memory_stops(backend):
    with Run(max_memory="100kB") as run, pytest.raises(Stopped) as stop:
        backend.approximate_inverse(factor_of(precision(300, 8)), 1e-12, True, run)
    assert stop.value.status == "max_memory"


@pytest.mark.parametrize(("size", "degree"), [(1, 0), (300, 0), (300, 8), (450, 100)])
def test_the_dense_inverse_is_exact(backend, run, size, degree):
    T = precision(size, degree)
    assert np.abs(backend.dense_inverse(factor_of(T), run) - np.linalg.inv(T)).max() < 1e-12


def newton_model(is_dense, size=70):
    rng = np.random.default_rng(1)
    T = precision(size, 1)
    W = np.linalg.inv(T)
    W = np.where(np.abs(W + W.T) > 1e-3, (W + W.T) / 2, 0)
    extra, noise = rng.random((size, size)) < 0.05, rng.normal(0, 0.1, (size, size))
    free = sp.csr_array((T != 0) | extra | extra.T)
    rows, cols = row_indices(free), free.indices
    return NewtonModel(
        W=W if is_dense else sp.csr_array(W),
        precision=with_values(free, T[rows, cols]),
        gradient=(noise + noise.T)[rows, cols],
        penalty=0.15 * (rows != cols),
        mirror=np.lexsort((rows, cols)).astype(np.int32),
    )


def dense_sandwich(model, values):
    W, free = sp.csr_array(model.W).toarray(), model.precision
    return (W @ with_values(free, values).toarray() @ W)[row_indices(free), free.indices]


@BOTH
@pytest.mark.parametrize("is_dense", [True, False], ids=["dense", "sparse"])
def test_the_direction_minimises_the_model(backend, run, blocked, is_dense):
    model = newton_model(is_dense)
    start = 0.1 * model.gradient
    D, residual, _ = backend.newton_direction(model, start, 1e-10, 5000, blocked, 0, run)
    slope, moved = model.gradient + dense_sandwich(model, D), model.precision.data + D
    bound = model.penalty
    target = np.where(moved == 0, np.clip(slope, -bound, bound), -np.sign(moved) * bound)
    assert residual <= 1e-10
    assert np.abs(slope - target).max() < 1e-9
    assert np.array_equal(D, D[model.mirror])
    assert ((moved == 0) & (model.precision.data != 0)).any()
    assert np.array_equal(start, 0.1 * model.gradient)


@pytest.mark.parametrize("is_dense", [True, False], ids=["dense", "sparse"])
def test_the_sandwich_matches_dense_products(backend, run, is_dense):
    model = newton_model(is_dense)
    product = backend.sandwich(model.W, model.precision, run)
    assert np.abs(product - dense_sandwich(model, model.precision.data)).max() < 1e-12
