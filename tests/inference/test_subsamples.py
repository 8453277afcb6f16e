"""The bootstrap of a fit or choice, of wide data, and of time series."""

import numpy as np
import pandas as pd
import pytest

import squicx
from optimality import chain_samples
from squicx import DataWarning, InputError
from squicx.inference.subsamples import half_of_rows
from squicx_experiments.benchmarks.calibration import nulls

WIDE = np.random.default_rng(0).normal(size=(40, 1200))
WIDE[:, 1:20:2] += 5 * WIDE[:, :20:2]


@pytest.mark.parametrize("method", ["glasso", "concord"])
def test_a_choice_or_a_saved_fit_gives_its_settings(method, tmp_path):
    frame = pd.DataFrame(chain_samples(120, 7) * np.arange(1, 8), columns=list("abcdefg"))
    own = {"method": method, "correlation": "spearman", "covariates": ["g"], "seed": 3}
    choice = squicx.select(frame, **own)
    choice.fit.save(tmp_path)
    expected = squicx.bootstrap(frame, choice.alpha, resamples=6, **own)
    for given in (choice, choice.fit, squicx.load(tmp_path)):
        pd.testing.assert_frame_equal(squicx.bootstrap(frame, given, resamples=6), expected)
    assert not squicx.bootstrap(frame, choice, resamples=6, seed=4).equals(expected)


def test_another_method_than_the_fits_is_refused():
    with pytest.raises(InputError, match="Leave method out"):
        squicx.bootstrap(WIDE, squicx.glasso(WIDE, 2.0), method="concord")


@pytest.mark.parametrize("method", [squicx.glasso, squicx.concord])
@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
def test_wide_data_keep_their_density_and_noise_stays_under_real_edges(method, correlation):
    fit = method(WIDE, 0.58, standardize=True, correlation=correlation)
    table = squicx.bootstrap(WIDE, fit, resamples=20)
    is_real = table.source.astype(int).lt(20) & (
        table.source.astype(int) // 2 == table.target.astype(int) // 2
    )
    assert table.attrs["subsamples"] and fit.n_edges > 50
    assert table.frequency.sum() == pytest.approx(fit.n_edges, rel=0.15)
    assert table.frequency[is_real].min() >= 0.9 and table.frequency[~is_real].max() <= 0.5
    assert table.attrs["chance_frequency"] == pytest.approx(
        table.frequency[~is_real].max(), abs=0.25
    )


def test_replacement_is_still_to_be_had_and_threads_change_nothing():
    fit = squicx.glasso(WIDE, 0.58, standardize=True)
    plain = squicx.bootstrap(WIDE, fit, resamples=4, subsample=False)
    assert not plain.attrs["subsamples"] and plain.frequency.sum() > 5 * fit.n_edges
    assert "subsample=True" in plain.attrs["notes"][0]
    one, two = (squicx.bootstrap(WIDE, fit, resamples=4, threads=k) for k in (1, 2))
    assert one.equals(two) and one.attrs == two.attrs


def test_the_chance_frequency_is_the_highest_that_noise_reaches():
    draws = (np.random.default_rng(seed).normal(size=(200, 15)) for seed in range(9))
    tables = [squicx.bootstrap(X, 0.15, resamples=30, standardize=True) for X in draws]
    reached = np.median([table.frequency.max() for table in tables])
    foretold = np.median([table.attrs["chance_frequency"] for table in tables])
    assert foretold == pytest.approx(reached, abs=0.12)


@pytest.mark.parametrize(("n", "block"), [(5, 1), (41, 1), (100, 7), (10, 9), (6, 4)])
def test_a_subsample_repeats_no_row(n, block):
    rows = half_of_rows(n, block, np.random.default_rng(0))
    assert len(set(rows)) == len(rows) == max(n // 2, 4)
    assert (np.diff(rows[:block]) % n == 1).all()


def test_a_time_series_is_advised_a_block_length_until_it_has_one():
    X = nulls.autocorrelated(chain_samples(400, 10), 0.8)
    with pytest.warns(DataWarning, match=r"block=(1\d|2\d) "):
        squicx.bootstrap(X, 0.3, resamples=2, standardize=True)
    assert not squicx.bootstrap(X, 0.3, resamples=2, standardize=True, block=20).attrs["warnings"]
