"""Each correlation and each way of storing samples, against pandas, scipy and R's huge."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import stats

from huge_answers import huge_answer
from squicx.problem.prepare import prepare
from squicx.problem.sources import on_demand
from squicx.registry import BUILT_IN
from squicx.runtime.run import Run


def prepared(data, correlation="pearson", missing="raise"):
    with Run(threads=2) as run:
        return prepare(data, correlation, missing, run)


def matrix(result):
    everything = np.arange(result.source.size)
    return result.source.block(everything, everything)


def counts(n=40, p=9, gaps=0, seed=0):
    """Correlated counts with ties and zeros. The first `gaps` columns have missing values."""
    rng = np.random.default_rng(seed)
    values = rng.poisson(np.exp(rng.normal(size=(n, 1)) + rng.normal(size=(n, p)))).astype(float)
    values[:, -1] += 1
    values[:, :gaps][rng.random((n, gaps)) < 0.2] = np.nan
    return values


def expected(values, correlation):
    frame = pd.DataFrame(values)
    if correlation == "clr":
        logs = np.log1p(frame)
        return logs.sub(logs.mean(axis=1), axis=0).corr()
    if correlation == "spearman":
        return frame.rank().corr()
    if correlation == "nonparanormal":
        return (frame.rank() / (frame.count() + 1)).apply(stats.norm.ppf).corr()
    if correlation == "skeptic":
        return np.sin(np.pi / 2 * frame.corr("kendall"))
    return frame.corr(correlation)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize(
    ("correlation", "gaps"),
    [
        (name, gaps)
        for name in BUILT_IN["correlation"]
        for gaps in (0, 3, 9)
        if name != "polychoric" and (name != "clr" or not gaps)  # pandas has no polychoric.
    ],
)
def test_every_view_of_the_source_agrees_with_pandas(correlation, gaps, store, monkeypatch):
    from squicx.backend import find_backend

    values = counts(gaps=gaps)
    truth = expected(values, correlation).to_numpy()
    np.testing.assert_allclose(
        matrix(prepared(store(values), correlation, "pairwise")), truth, atol=1e-12
    )

    monkeypatch.setattr(on_demand, "_LARGEST_HELD", 0)
    source = prepared(store(values), correlation, "pairwise").source
    rows, cols = np.array([[4, 0, 8, 1, 7], [1, 5, 8, 2, 6]], np.int32)
    np.testing.assert_allclose(source.block(rows, cols), truth[np.ix_(rows, cols)], atol=1e-12)
    with Run() as run:
        backend = find_backend("numba")
        entries = source.entries(rows, cols, backend, run)
        large = source.large_entries(np.full(9, 0.5), backend, run)
    np.testing.assert_allclose(entries, truth[rows, cols], atol=1e-12)
    found = sp.coo_array((large.values, (large.rows, large.cols)), shape=(9, 9)).toarray()
    np.testing.assert_allclose(found, np.triu(truth * (abs(truth) > 0.25), 1), atol=1e-12)
    assert source.is_semidefinite == (not gaps and correlation != "skeptic")


def test_spearman_is_scipys():
    values = counts()
    result = prepared(values, "spearman")
    np.testing.assert_allclose(matrix(result), stats.spearmanr(values).statistic, atol=1e-12)
    assert (result.scale == 1).all()


def test_kendall_of_many_samples():
    values = counts(n=3000, p=3, gaps=1)
    result = prepared(values, "kendall", "pairwise")
    np.testing.assert_allclose(matrix(result), expected(values, "kendall"), atol=1e-12)


def test_nonparanormal_is_huges():
    huge = huge_answer("nonparanormal")
    result = prepared(np.array(huge["samples"], float), "nonparanormal")
    np.testing.assert_allclose(matrix(result), huge["correlations"], atol=1e-12)


@pytest.mark.parametrize("store", [np.array, sp.csc_matrix])
def test_log_ratios_do_not_depend_on_row_totals(store):
    amounts = counts() + 0.5
    ratios = np.log(amounts / stats.gmean(amounts, axis=1, keepdims=True))
    result = prepared(store(amounts / amounts.sum(axis=1, keepdims=True)), "clr")
    covariance = matrix(result) * np.outer(result.scale, result.scale)
    np.testing.assert_allclose(covariance, np.cov(ratios.T, bias=True), atol=1e-12)
    assert "adding 1" not in result.notes[0]
    assert "adding 1" in prepared(store(counts()), "clr").notes[0]


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_pairwise_variances_use_each_columns_own_values(store):
    values = counts(gaps=4)
    result = prepared(store(values + 1e9), missing="pairwise")
    np.testing.assert_allclose(result.scale, np.nanstd(values, axis=0))
    np.testing.assert_allclose(matrix(result), expected(values, "pearson"), atol=1e-12)
    assert "indefinite" in result.notes[0]


@pytest.mark.parametrize("correlation", ["pearson", "kendall"])
def test_a_pair_with_no_correlation_to_measure_counts_as_zero(correlation):
    nan = np.nan
    values = [[1, nan, 7], [2, nan, 7], [3, 1, 7], [5, 2, 7], [nan, 4, 1], [nan, 3, 2]]
    result = prepared(values, correlation, "pairwise")
    assert matrix(result)[0].tolist() == [1, 0, 0]
    assert "uncorrelated" in result.notes[1]
    gaps_coincide = np.vstack([counts(n=10), np.full((30, 9), nan)])
    assert "uncorrelated" not in " ".join(prepared(gaps_coincide, correlation, "pairwise").notes)


@pytest.mark.parametrize("correlation", ["pearson", "spearman", "clr"])
def test_sparse_samples_are_never_dense_as_a_whole(correlation):
    n, p = 4000, 4000
    values = sp.random_array((n, p), density=0.005, rng=0, format="csr").ceil()
    tracemalloc.start()
    result = prepared(values, correlation)
    corner = result.source.block(np.arange(50), np.arange(50))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p * 0.75
    if correlation != "clr":
        np.testing.assert_allclose(corner, np.corrcoef(values[:, :50].toarray().T), atol=1e-12)


@pytest.mark.parametrize("store", [np.asarray, sp.csc_array])
def test_the_work_on_gaps_is_linear_in_the_rows(store, monkeypatch):
    """Counts the stored entries that scipy's indexing passes over."""
    monkeypatch.setattr("squicx.problem.sources.pairwise.WORKING_CELLS", 500)
    passed = []
    for kind, axis in [(sp.csr_array, 0), (sp.csc_array, 1)]:

        def index(matrix, key, axis=axis, original=kind.__getitem__):
            part = original(matrix, key)
            is_across = isinstance(key, tuple) and repr(key[axis]) == repr(slice(None))
            passed.append(matrix.nnz if is_across else getattr(part, "nnz", 0))
            return part

        monkeypatch.setattr(kind, "__getitem__", index)

    def work(n):
        rng = np.random.default_rng(0)
        values = np.where(rng.random((n, 10)) < 0.2, np.nan, rng.poisson(1.0, (n, 10)))
        passed.clear()
        source = prepared(store(values), "pearson", "pairwise").source
        np.testing.assert_allclose(source.matrix, pd.DataFrame(values).corr(), atol=1e-12)
        return sum(passed)

    assert 0 < work(5000) < 11 * work(500)


@pytest.mark.parametrize("step", [7, 100, 1000])
def test_sparse_samples_are_made_dense_in_bands_and_chunks(step, monkeypatch):
    monkeypatch.setattr(on_demand, "WORKING_CELLS", 50)
    variables = sp.random_array((5, 333), density=0.4, format="csr", rng=0)
    chunks = [*on_demand.dense_chunks(variables, step)]
    assert np.array_equal(np.hstack(chunks), variables.toarray())
    assert {chunk.shape[1] for chunk in chunks[:-1]} <= {step}
