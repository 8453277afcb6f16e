import numpy as np
import pytest

from squicx_experiments.benchmarks.calibration import graphs, nulls
from studies import run_study


@pytest.mark.parametrize("family", graphs.FAMILIES)
def test_samples_have_the_inverse_of_their_precision_as_covariance(family):
    samples, precision = graphs.draw(family, 25, 40_000, np.random.default_rng(0))
    assert np.abs(np.linalg.inv(np.cov(samples.T)) - precision).max() < 0.04 * precision.max()
    assert 20 <= np.count_nonzero(np.triu(precision, 1)) <= 80


def test_random_phases_keep_each_spectrum():
    rng = np.random.default_rng(0)
    series = nulls.autocorrelated(rng.normal(size=(101, 3)), 0.8)
    before, after = (
        np.abs(np.fft.rfft(X, axis=0))[1:] for X in (series, nulls.rephased(series, rng))
    )
    assert np.allclose(before, after)


def test_the_study_tells_the_finders_apart(tmp_path):
    table, summary, out = run_study("calibration", tmp_path)
    assert summary["most_noise_edges_auto"] <= 1 and summary["most_noise_edges_ebic"] > 10
    assert summary["f1_graphs_auto"] > 0.9 > summary["f1_graphs_sklearn_cv"]
    assert summary["f1_batches_removed_auto"] > 0.9 > summary["f1_batches_ignored_auto"]
    assert 0.01 < summary["type_1_gaussian"] < 0.1
    assert table.finder.nunique() == 5 and (out / "noise.png").is_file()
