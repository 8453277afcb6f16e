import multiprocessing
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from squicx.linalg import cholesky, ordering, symbolic
from squicx.linalg.cholesky import plan_cholesky
from squicx.protocol.newton import WIDEST_SUPERNODE
from squicx.runtime.run import Run


@pytest.fixture(params=["supernodal", "cholmod", "superlu", "dense"])
def engine(request):
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod", reason="scikit-sparse is not installed")
    return request.param


def random_matrix(size, degree, seed=0, hubs=0):
    rng = np.random.default_rng(seed)
    edges = np.triu(rng.uniform(0.5, 1, (size, size)) * (rng.random((size, size)) < degree / size))
    edges[:hubs] = 0.5
    edges = np.triu(edges, 1) + np.triu(edges, 1).T
    return sp.csr_array(np.diag(edges.sum(axis=1) + 0.1) - edges)


def plan(matrix, engine):
    return plan_cholesky(matrix, engine, lambda size: True)


@pytest.mark.parametrize(("size", "degree"), [(1, 0), (40, 0), (150, 2), (400, 20)])
def test_the_factor_multiplies_back(engine, size, degree):
    matrix = random_matrix(size, degree)
    done = plan(matrix, engine).factorise(matrix, Run(1))
    factor = done.factor()
    assert abs(factor.lower @ factor.lower.T - matrix[factor.order][:, factor.order]).max() < 1e-12
    assert done.log_determinant == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])
    widths = np.diff(factor.starts)
    assert widths.sum() == size
    assert 1 <= widths.min() <= widths.max() <= WIDEST_SUPERNODE


@pytest.mark.parametrize(("size", "degree"), [(150, 2), (400, 20)])
def test_two_negative_eigenvalues_do_not_pass_for_none(engine, size, degree):
    matrix = random_matrix(size, degree)
    flipped = sp.csr_array([[1.0, 1.1], [1.1, 1.0]])
    matrix = sp.block_diag([matrix, flipped, flipped], format="csr")
    assert plan(matrix, engine).factorise(matrix, Run(1)) is None


def test_a_singular_matrix_is_not_definite(engine):
    matrix = sp.csr_array(np.ones((3, 3)))
    assert plan(matrix, engine).factorise(matrix, Run(1)) is None


@pytest.mark.parametrize(("size", "degree", "hubs"), [(60, 1, 0), (200, 4, 0), (300, 20, 2)])
@pytest.mark.parametrize("order", [ordering.minimum_degree, ordering.nested_dissection])
def test_column_counts_are_those_of_the_dense_factor(size, degree, hubs, order):
    matrix = random_matrix(size, degree, hubs=hubs)
    analysis = symbolic.analyse(matrix, order)
    lower = np.linalg.cholesky(matrix[analysis.order][:, analysis.order].toarray())
    assert np.array_equal(analysis.counts, np.count_nonzero(lower, axis=0))


def test_an_arrowhead_is_ordered_without_fill(engine):
    assert plan(random_matrix(500, 0, hubs=1), engine).analysis.entries == 999


def test_without_numba_auto_goes_dense_only_where_the_factor_is_nearly_full(monkeypatch):
    assert plan(random_matrix(600, 30), "auto").engine == "supernodal"
    monkeypatch.setattr(cholesky, "factor_kernels", lambda: None)
    assert plan(random_matrix(600, 30), "auto").engine == "dense"
    assert plan(random_matrix(600, 1), "auto").engine != "dense"


def log_determinant(matrix, engine):
    return plan(matrix, engine).factorise(matrix, Run(1)).log_determinant


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_can_factorise_after_its_parent(engine):
    matrix = random_matrix(500, 20)
    expected = log_determinant(matrix, engine)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(log_determinant, (matrix, engine)).get(60) == pytest.approx(
            expected
        )


def test_only_a_graph_whose_neighbourhoods_spread_is_an_expander():
    line = sp.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(50, 50))
    sheet = sp.csr_array(sp.kron(line, line))
    assert ordering.is_expander(random_matrix(2500, 20))
    assert not ordering.is_expander(sheet)
    assert not ordering.is_expander(random_matrix(2500, 2))


SIGTERM_DURING_METIS = """
import os, signal, subprocess, threading
import pymetis, scipy.sparse as sp
from squicx.linalg.ordering import nested_dissection

line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(300, 300))
signal.signal(signal.SIGTERM, lambda *_: print("handled"))
metis = pymetis.nested_dissection

def signalled(*given, **options):
    with subprocess.Popen(f"sleep 0.05; kill {os.getpid()}", shell=True):
        return metis(*given, **options)

pymetis.nested_dissection = signalled
order = lambda: print(len(set(nested_dissection(sp.csr_array(sp.kronsum(line, line))))))
(worker := threading.Thread(target=order)).start()
worker.join()
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_sigterm_during_an_ordering_reaches_the_programs_handler():
    said = subprocess.check_output([sys.executable, "-c", SIGTERM_DURING_METIS], text=True)
    assert sorted(said.split()) == ["90000", "handled"]
