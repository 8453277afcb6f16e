import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import squicx
from squicx import InputError, datasets

GENERATORS = [
    datasets.tridiagonal,
    datasets.chain,
    datasets.arrowhead,
    datasets.clusters,
    datasets.unstructured,
    datasets.random_graph,
]


@pytest.mark.parametrize("generator", GENERATORS)
@pytest.mark.parametrize("p", [1, 2, 13, 107])
def test_samples_have_the_stated_precision(generator, p):
    n = 8000
    samples, precision = generator(p, n)
    white = samples @ np.linalg.cholesky(precision.toarray())
    assert abs(precision - precision.T).max() == 0
    assert np.abs(white.T @ white / n - np.eye(p)).max() < 5 * np.sqrt(2 / n)


@pytest.mark.parametrize("generator", [datasets.tridiagonal, datasets.arrowhead])
def test_dependence_carries_across_noise_blocks(generator):
    window = slice(1990, 2010)
    samples, precision = generator(2017, 4000, variables=window)
    truth = np.linalg.inv(precision[1900:, 1900:].toarray())[90:110, 90:110]
    scale = np.sqrt(np.outer(truth.diagonal(), truth.diagonal()))
    assert np.abs((samples.T @ samples / 4000 - truth) / scale).max() < 0.09


@pytest.mark.parametrize("generator", GENERATORS)
def test_slices_equal_the_whole_and_seeds_differ(generator):
    whole = generator(4103, 35, seed=3).samples
    cuts = [slice(0, 1999), slice(1999, 1999), slice(1999, None)]
    parts = [generator(4103, 35, seed=3, variables=cut).samples for cut in cuts]
    assert np.array_equal(np.hstack(parts), whole)
    assert not np.allclose(generator(50, 5, seed=3).samples, generator(50, 5, seed=4).samples)


def test_the_graphs_are_the_papers():
    assert datasets.tridiagonal(3).precision.toarray()[1].tolist() == [-0.5, 1.25, -0.5]
    hub = datasets.arrowhead(20).precision.toarray()[19]
    assert np.allclose(hub, [0] * 10 + [1 / (11 - j) for j in range(1, 11)])
    rows, cols = sp.triu(datasets.clusters(2000, 1).precision, 1).nonzero()
    assert rows.size / 1000 == pytest.approx(20, abs=0.2)
    assert np.mean(rows // 100 == cols // 100) == pytest.approx(0.9, abs=0.01)
    for generator, degree in ((datasets.unstructured, 5), (datasets.random_graph, 60)):
        precision = generator(500, 1).precision
        assert precision.nnz == 500 * (degree + 1)
        assert np.allclose(2 * precision.diagonal() - abs(precision).sum(axis=1), 1)


def test_a_long_chain_needs_no_second_copy(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    tracemalloc.start()
    samples = datasets.tridiagonal(60_000, 100).samples
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * samples.nbytes


def test_recovery_counts_edges_and_not_the_diagonal():
    truth = datasets.tridiagonal(5).precision
    estimate = np.eye(5)
    assert datasets.recovery(estimate, truth) == (0, 1, 0)
    estimate[0, 1] = estimate[1, 0] = estimate[4, 0] = 0.1
    assert datasets.recovery(estimate, truth) == pytest.approx((1 / 3, 1 / 2, 1 / 4))
    with pytest.raises(InputError, match="same variables"):
        datasets.recovery(np.eye(4), truth)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"p": 0}, "p must"),
        ({"n": 2.5}, "n must"),
        ({"seed": -1}, "seed must"),
        ({"strength": 0.5}, "positive definite"),
        ({"variables": slice(0, 9, 2)}, "slice"),
        ({"p": 10**9, "n": 10**6}, "smaller p or n"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        datasets.chain(**arguments)


def test_the_shipped_examples():
    assert datasets.khan().samples.shape == (83, 2308)
    assert sorted(np.unique(datasets.khan().labels, return_counts=True)[1]) == [11, 18, 25, 29]
    assert datasets.sachs().frame()["praf"].size == 7466
    assert datasets.nitime_roi().samples.shape == (250, 31)


@pytest.mark.parametrize(("generator", "p"), [("chain", 12), ("clusters", 300), ("apart", 450)])
def test_errors_match_their_dense_definitions(generator, p):
    from sklearn.metrics import matthews_corrcoef

    rng = np.random.default_rng(0)
    if generator == "apart":
        parts = [datasets.chain(size, 5).precision for size in (210, *[8] * 30)]
        order = rng.permutation(p)
        truth = sp.block_diag(parts).toarray()[np.ix_(order, order)]
    else:
        truth = getattr(datasets, generator)(p, 5).precision.toarray()
    changes = np.triu(-truth * (rng.random((p, p)) < 0.3), 1)
    changes[0, -1] += 0.1
    estimate = truth + changes + changes.T + np.eye(p)
    found, upper = datasets.errors(sp.csr_array(estimate), truth), np.triu_indices(p, 1)
    ratio = np.linalg.solve(truth, estimate)
    assert found == pytest.approx(
        (
            np.linalg.norm(estimate - truth) / np.linalg.norm(truth),
            np.linalg.norm(estimate - truth, 2) / np.linalg.norm(truth, 2),
            (ratio.trace() - np.linalg.slogdet(ratio)[1] - p) / 2,
            matthews_corrcoef(truth[upper] != 0, estimate[upper] != 0),
        )
    )
    assert datasets.errors(truth, truth) == pytest.approx((0, 0, 0, 1), abs=1e-10)
    assert (
        datasets.errors(-truth, truth).kl == np.inf and datasets.errors(np.eye(p), truth).mcc == 0
    )


def test_average_precision_ranks_pairs_by_where_they_enter():
    from sklearn.metrics import average_precision_score

    samples, truth = datasets.chain(20, 40)
    path = squicx.path(samples, [0.4, 0.9, 0.3, 0.55], standardize=True)
    upper = np.triu_indices(20, 1)
    levels = [
        a * (fit.precision.toarray()[upper] != 0) for a, fit in zip(path.alphas, path, strict=True)
    ]
    expected = average_precision_score(truth.toarray()[upper] != 0, np.max(levels, axis=0))
    assert 0.3 < expected < 1
    assert datasets.average_precision(path, truth) == pytest.approx(expected)
    assert datasets.average_precision([fit.precision for fit in path], truth) == pytest.approx(
        expected
    )
    for wrong, message in (
        ([], "no estimates"),
        (path[0], "several"),
        ([np.eye(3)], "3 variables"),
    ):
        with pytest.raises(squicx.InputError, match=message):
            datasets.average_precision(wrong, truth)
