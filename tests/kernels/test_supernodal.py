"""The supernodal factor and the kernels on lists of pairs, against dense numpy."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

from squicx.backend import factor_kernels
from squicx.linalg.cholesky import plan_cholesky
from squicx.protocol.supernodal import Wanted
from squicx.runtime.run import Run, spans


def from_edges(edges, slack):
    edges = sp.csr_array(sp.triu(edges, 1))
    edges = edges + edges.T
    return sp.csr_array(sp.diags_array(abs(edges).sum(axis=1) + slack) - edges)


@cache
def matrix(kind):
    rng = np.random.default_rng(0)
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(30, 30))
    random = lambda size, density: sp.random_array((size, size), density=density, rng=rng)  # noqa: E731
    return {
        "one": lambda: sp.csr_array([[2.0]]),
        "forest": lambda: from_edges(random(400, 0.004), 0.5),
        "sheet": lambda: from_edges(sp.kronsum(line, line), 0.5),
        "hubs": lambda: from_edges(
            sp.vstack([np.ones((2, 300)), random(300, 0.01).tocsr()[2:]]), 1
        ),
        # Its top is cut into several supernodes, whose rows and columns threads share.
        "filled": lambda: from_edges(random(1000, 0.02) - random(1000, 0.02), 0.1),
    }[kind]()


def factorised(T, dtype, run):
    plan = plan_cholesky(T, "supernodal", run.fits)
    return plan.supernodes, plan.factorise(T, run, dtype)


KINDS = ["one", "forest", "sheet", "hubs", "filled"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dtype", "close"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_the_determinant_and_every_form_of_the_inverse(kind, dtype, close):
    T = matrix(kind)
    W, size = np.linalg.inv(T.toarray()), T.shape[0]
    rows, cols = np.tril_indices(size)
    with Run(2) as run:
        nodes, done = factorised(T, dtype, run)
        assert done.log_determinant == pytest.approx(-np.linalg.slogdet(W)[1], rel=close)
        places = nodes.locate(rows, cols)
        assert (places[T.toarray()[rows, cols] != 0] >= 0).all()
        selected = done.blocks.selected_inverse(run)[places[places >= 0]]
        np.testing.assert_allclose(selected, W[rows, cols][places >= 0], atol=close)
        np.testing.assert_allclose(done.blocks.inverse(run), W, atol=close)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("level", [0, 1e-4, 1e-2, np.inf])
def test_panels_give_each_wanted_and_each_large_entry_once(kind, level):
    T, rng = matrix(kind), np.random.default_rng(1)
    W, size = np.linalg.inv(T.toarray()), T.shape[0]
    far = sp.random_array(T.shape, density=min(0.5 / size, 1), rng=rng)
    pattern, floor = sp.csr_array(abs(T) + far + far.T), level**0.5 * rng.uniform(0.5, 2, size)
    reach = W.diagonal().max() * abs(T).sum(axis=1).max()
    with Run(1) as run:
        panel = factorised(T, np.float64, run)[1].blocks.panels(Wanted(pattern, floor, reach))
    seen, stored = np.zeros(T.shape, int), pattern.tocoo()
    for places, values, large in (panel(*span) for span in spans(size, 100)):
        for i, j, found in ((stored.row[places], stored.col[places], values), large):
            np.testing.assert_allclose(found, W[i, j], atol=1e-12)
            np.add.at(seen, (np.maximum(i, j), np.minimum(i, j)), 1)
    is_large = np.abs(W) > np.outer(floor, floor) + 1e-12
    assert seen.max() == 1 and seen[np.tril(is_large | (pattern.toarray() != 0))].all()
    assert (np.abs(W) >= np.outer(floor, floor))[(seen > 0) & (pattern.toarray() == 0)].all()


def test_threads_change_no_number():
    T, found = matrix("filled"), []
    for threads in (1, 3):
        with Run(threads) as run:
            nodes, done = factorised(T, np.float32, run)
            assert max(map(len, nodes.elimination_stages)) > 2
            places = nodes.locate(*T.tocoo().coords)
            found.append((done.log_determinant, done.blocks.selected_inverse(run)[places].tolist()))
    assert found[0] == found[1]


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_sandwich_on_a_list_of_pairs(kind):
    T, rng = matrix(kind), np.random.default_rng(2)
    rows, cols = sp.tril(T).tocoo().coords
    inner = np.zeros(T.shape)
    inner[rows, cols] = inner[cols, rows] = rng.standard_normal(len(rows))
    sandwich = factor_kernels().pair_sandwich(
        rows, cols, T[rows, cols], rng.permutation(len(inner))
    )
    wanted = (T @ inner @ T)[rows, cols]
    with Run(2) as run:
        found = sandwich(inner[rows, cols], run)
    np.testing.assert_allclose(found, wanted, atol=1e-5 * np.abs(wanted).max())


def test_the_largest_of_each_row():
    rows, cols = np.tril_indices(30, -1)
    table = np.full((30, 30), -np.inf)
    table[rows, cols] = table[cols, rows] = np.random.default_rng(3).standard_normal(len(rows))
    is_top = table >= np.sort(table, axis=1)[:, [-3]]
    found = factor_kernels().largest_of_rows(rows, cols, table[rows, cols], 3)
    assert np.array_equal(found, (is_top | is_top.T)[rows, cols])
