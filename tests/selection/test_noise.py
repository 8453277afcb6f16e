"""The default criterion, and every choice's count of chance edges."""

from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats
from scipy.signal import lfilter

import squicx
from optimality import chain_samples
from squicx import DataWarning, InputError
from squicx.problem.autocorrelation import measure
from squicx_experiments.benchmarks.calibration import graphs, nulls

pytestmark = pytest.mark.filterwarnings("ignore::squicx.DataWarning")
OPTIONS = {"standardize": True, "missing": "pairwise"}
SHAPES = {
    "gaussian": (15, 1500),
    "counts": (60, 700),
    "heavy_tails": (300, 250),
    "half_missing": (300, 25),
    "autocorrelated": (500, 60),
}


@pytest.mark.parametrize("kind", SHAPES)
def test_noise_that_misleads_ebic_gives_next_to_no_edges(kind):
    X = nulls.NOISE[kind](*SHAPES[kind], np.random.default_rng(1))
    with pytest.warns(DataWarning, match="Many edges may be chance"):
        ebic = squicx.select(X, "ebic", **OPTIONS)
    auto = squicx.select(X, **OPTIONS)
    assert ebic.fit.n_edges > 5 and ebic.noise_edges > ebic.fit.n_edges / 2
    assert auto.criterion == "auto" and auto.fit.n_edges <= 1 and auto.fit.converged
    assert auto.fit.n_edges or "cannot be told from noise" in auto.reason


@pytest.mark.parametrize("method", ["glasso", "concord"])
@pytest.mark.parametrize("correlation", ["pearson", "spearman", "kendall", "clr"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_independent_counts_have_no_network_in_any_form(method, correlation, form):
    X = nulls.NOISE["counts"](40, 150, np.random.default_rng(2))
    X = form(X[:, np.ptp(X, axis=0) > 0])
    assert squicx.select(X, method=method, correlation=correlation, **OPTIONS).fit.n_edges <= 2


def test_a_clear_network_keeps_the_choice_of_ebic(backend):
    X = chain_samples(400, 40)
    auto, ebic = (squicx.select(X, name, backend=backend, threads=1) for name in ("auto", "ebic"))
    assert auto.alpha == ebic.alpha and auto.fit.n_edges == 39
    assert "Chance would give" in auto.reason and not auto.fit.warnings


def test_planted_edges_survive_in_wide_noise():
    X = np.random.default_rng(0).normal(size=(30, 3000))
    X[:, 1:40:2] += 4 * X[:, :40:2]
    auto, ebic = (squicx.select(X, name, standardize=True) for name in ("auto", "ebic"))
    found = set(zip(*auto.fit.pairs(), strict=True))
    assert {(k, k + 1) for k in range(0, 40, 2)} <= found and len(found) <= 23 < ebic.fit.n_edges
    assert auto.noise_edges <= 0.05 * len(found) and "was raised from" in auto.reason
    assert squicx.select(X, noise=1, standardize=True).alpha == ebic.alpha


@pytest.mark.parametrize("as_covariance", [False, True])
def test_the_count_is_that_of_students_t_on_gaussian_data(as_covariance):
    n, p, alpha = 100, 200, 0.33
    X = chain_samples(n, p)
    data = squicx.Covariance(np.cov(X.T), n) if as_covariance else X
    choice = squicx.select(data, "ebic", alphas=[alpha], extend=False, standardize=True)
    rate = 2 * stats.t.sf(alpha * np.sqrt((n - 2) / (1 - alpha**2)), n - 2)
    assert choice.noise_edges == pytest.approx(rate * p * (p - 1) / 2, rel=0.35)


@pytest.mark.parametrize("criterion", ["cv", "time_cv", "stars", "degree"])
def test_every_criterion_owns_up_to_its_chance_edges(criterion):
    X = chain_samples(150, 40)
    own = {"degree": 8} if criterion == "degree" else {"subsamples": 8}
    choice = squicx.select(X, criterion, standardize=True, **own)
    shuffles = (nulls.shuffled(X, np.random.default_rng(seed)) for seed in range(30))
    counts = [np.triu(np.abs(np.corrcoef(Y.T)) > choice.alpha, 1).sum() for Y in shuffles]
    assert choice.noise_edges == pytest.approx(min(np.mean(counts), choice.fit.n_edges), 0.35, 1.5)
    assert "Chance would give" in choice.reason


def test_a_setting_of_another_criterion_keeps_ebic_as_the_default():
    X = chain_samples(100, 8)
    assert squicx.select(X, gamma=0.5).criterion == "ebic"
    assert squicx.select(X, gamma=0.5, noise=0.1).criterion == "auto"
    with pytest.raises(InputError, match='noise is for the criterion "auto"'):
        squicx.select(X, "cv", noise=0.1)
    with pytest.raises(InputError, match="noise"):
        squicx.select(X, noise=5)


def test_surrogates_follow_the_seed_and_not_the_threads():
    X = nulls.NOISE["heavy_tails"](80, 700, np.random.default_rng(0))
    one, two, other = (
        squicx.select(X, "ebic", standardize=True, **own).noise_edges
        for own in ({"threads": 1}, {"threads": 2}, {"seed": 1, "alphas": [0.7], "extend": False})
    )
    assert one == two != other


@pytest.mark.parametrize("rho", [0.5, 0.8])
def test_the_inflation_of_ar1_rows_is_bartletts(rho):
    series = lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(60, 2000)))
    assert measure(series).inflation == pytest.approx((1 + rho**2) / (1 - rho**2), rel=0.08)


def test_independent_rows_are_seldom_called_autocorrelated():
    draws = (graphs.draw("modules", 40, 120, np.random.default_rng(k))[0] for k in range(40))
    assert sum(measure(X.T) is not None for X in draws) <= 1


def test_autocorrelated_rows_are_announced_and_keep_their_true_edges():
    X = nulls.autocorrelated(chain_samples(1500, 30), 0.8)
    choice = squicx.select(X, standardize=True)
    assert "rows are autocorrelated" in choice.reason and 29 <= choice.fit.n_edges <= 32
    assert "autocorrelated" not in squicx.select(X, autocorrelation=False).reason


@pytest.mark.parametrize("criterion", ["auto", "ebic", "cv", "time_cv"])
@pytest.mark.parametrize(
    ("method", "shape"), [("glasso", (500, 30)), ("glasso", (2000, 20)), ("concord", (500, 16))]
)
def test_the_sum_of_log_ratios_makes_no_edges(criterion, method, shape):
    X = np.exp(np.random.default_rng(0).normal(size=shape))
    # The fault gives the whole graph on any grid, and CONCORD's small penalties are slow.
    grid = {"folds": 2, "alphas": 6} if criterion.endswith("cv") else {}
    choice = squicx.select(X, criterion, method=method, correlation="clr", standardize=True, **grid)
    assert choice.fit.n_edges <= 3


@pytest.mark.parametrize(
    ("rho", "gaps", "n"), [(0.85, 0.3, 600), (0.95, 0.6, 600), (1, 0, 300), (1, 0, 20)]
)
def test_time_series_with_gaps_or_trends_are_noise_too(rho, gaps, n):
    def edges(rng):
        X = nulls.autocorrelated(rng.normal(size=(n, 60)), rho)
        return squicx.select(np.where(rng.random(X.shape) < gaps, np.nan, X), **OPTIONS).fit.n_edges

    # The median of three draws, of which two may settle it.
    few = (seed for seed in range(3) if edges(np.random.default_rng(seed)) <= 2)
    assert len([*islice(few, 2)]) == 2


def test_a_table_sorted_by_its_totals_is_no_time_series_but_one_with_a_clock_is():
    X = chain_samples(100, 5, rho=0.7)
    ranked = squicx.select(X[np.argsort(X.sum(axis=1))], standardize=True)
    assert "autocorrelated" not in ranked.reason and ranked.fit.n_edges >= 4
    timed = np.column_stack([nulls.autocorrelated(X, 0.8), 1000 * np.arange(100)])
    assert "are autocorrelated" in squicx.select(timed, standardize=True).reason
