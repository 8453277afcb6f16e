"""The portfolios use the past alone, and their risk is what plain numpy finds."""

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import LedoitWolf

from squicx import InputError
from squicx_experiments.cases import portfolio
from studies import run_study

RETURNS = portfolio.planted(100, 5, seed=0)
SETTINGS = portfolio.Settings([], ["equal"], 60, 20, None, None, None, 0.4, 252)


@pytest.mark.parametrize("estimator", ["ledoit_wolf", "time_cv", "latent"])
def test_nothing_is_chosen_or_cleaned_on_future_rows(estimator):
    future = RETURNS.copy()
    future[70:] = 0.5
    future[75, 0], future[:10] = np.nan, 0.01
    found = [
        portfolio.weights_at(returns, 70, estimator, SETTINGS, {"standardize": True})[0]
        for returns in (RETURNS, future)
    ]
    assert found[0].tolist() == found[1].tolist() and found[0].sum() == pytest.approx(1)


def test_a_file_of_returns_with_a_split_and_a_late_listing(tmp_path):
    returns = RETURNS.copy()
    returns[70, 0], returns[:10, 4] = -0.69, np.nan
    pd.DataFrame(returns, columns=[*"abcde"]).to_csv(tmp_path / "returns.csv", index=False)
    words = str(tmp_path / "returns.csv"), "split=0.4", "periods=null", "estimators=[ledoit_wolf]"
    results = run_study("portfolio", tmp_path, *words)
    returns[70, 0], earned = 0, []
    for first, assets in ((60, 4), (80, 5)):
        sums = LedoitWolf().fit(returns[first - 60 : first, :assets]).precision_.sum(axis=1)
        earned += [*returns[first : first + 20, :assets] @ sums / sums.sum()]
    assert results.table.assets.tolist() == [4, 5]
    assert pd.read_csv(results.out / "returns.csv")["return"].tolist() == pytest.approx(earned)
    expected = 100 * np.sqrt(252 * np.mean(np.square(earned)))
    assert results.summary["volatilities"][0]["volatility"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("returns", "message"), [(RETURNS[:70], "has 70 rows"), (np.exp(RETURNS), "hold prices")]
)
def test_returns_that_cannot_serve_are_refused(returns, message):
    with pytest.raises(InputError, match=message):
        portfolio.starts(returns, "file", SETTINGS)
