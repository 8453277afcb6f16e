"""What a run says when a limit ends it, and how long it goes without looking at the clock."""

import itertools
import math
import sys
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import concord_optimality
import optimality
import squicx
from optimality import chain_samples, covariance
from squicx.linalg import dense
from squicx.methods.concord import estimate
from squicx.methods.concord.engine import ConcordEngine
from squicx.methods.convergence import Certificate
from squicx.methods.glasso import merging
from squicx.methods.glasso.certificate import exact, sampled
from squicx.problem.sources import base, on_demand
from squicx.runtime import grace
from squicx.runtime.run import Run
from squicx.runtime.status import Status

pytestmark = pytest.mark.filterwarnings("ignore::squicx.ConvergenceWarning")
METHODS = ["glasso", "concord"]
PAIRWISE = {"missing": "pairwise"}


def true_kkt(fit, S, alpha):
    if fit.method == "concord":
        return concord_optimality.kkt(S, fit.omega, alpha, fit.ridge)
    return optimality.kkt(S, fit.precision, alpha, fit.penalize_diagonal)


def with_gaps(samples):
    return np.where(np.random.default_rng(1).random(samples.shape) < 0.1, np.nan, samples)


def counts(n, p):
    return sp.csc_array((chain_samples(n, p) - 1).clip(0))


def indefinite(p):
    return squicx.Covariance(np.sin(np.pi / 2 * np.corrcoef(chain_samples(60, p).T)), 60)


@pytest.fixture(scope="module")
def near_copy():
    samples = np.random.default_rng(0).standard_normal((200, 2100))
    samples[:, 1777] = samples[:, 404] + 0.01 * samples[:, 1777]
    return samples


@pytest.mark.parametrize("method", METHODS)
def test_a_stop_before_the_first_pass_sees_one_strong_pair(method, near_copy, monkeypatch):
    monkeypatch.setattr(grace, "GRACE_SECONDS", math.inf)
    fit = getattr(squicx, method)(near_copy, 0.5, max_seconds=0)
    assert (fit.status, fit.certificate) == ("max_seconds", "exact")
    assert fit.kkt == pytest.approx(true_kkt(fit, covariance(near_copy), 0.5))
    assert fit.kkt > 0.4


@pytest.mark.parametrize("method", METHODS)
def test_with_no_time_to_measure_it_kkt_is_infinite(method, near_copy, monkeypatch, tmp_path):
    monkeypatch.setattr(grace, "GRACE_SECONDS", 0)
    with pytest.warns(squicx.ConvergenceWarning, match="before its kkt could be measured"):
        fit = getattr(squicx, method)(near_copy, 0.5, max_seconds=0)
    assert (fit.status, fit.kkt) == ("max_seconds", math.inf)
    fit.save(tmp_path)
    assert squicx.load(tmp_path).kkt == math.inf


@pytest.mark.parametrize(
    ("method", "options"), [("glasso", {"penalize_diagonal": True}), ("concord", {"ridge": 0.5})]
)
@pytest.mark.parametrize("own", [0.1, 5.0])
def test_a_stopped_kkt_heeds_units_and_single_penalties(method, options, own, monkeypatch):
    monkeypatch.setattr(grace, "GRACE_SECONDS", math.inf)
    monkeypatch.setattr(base, "_TILE", 256)
    X = chain_samples(100, 1100, rho=0.3) * np.geomspace(0.7, 1.4, 1100)
    X[:, 900] = X[:, 300] + 0.1 * X[:, 900]
    alpha = np.full((1100, 1100), 0.4)
    alpha[300, 900] = alpha[900, 300] = own
    penalty = squicx.Penalty.from_pairs(0.4, {(300, 900): own})
    fit = getattr(squicx, method)(X, penalty, max_seconds=0, **options)
    assert fit.status == "max_seconds"
    assert fit.kkt == pytest.approx(true_kkt(fit, covariance(X), alpha))


@pytest.mark.parametrize("most_to_invert", [0, 5000])
def test_a_small_sampled_kkt_does_not_stand_for_a_stopped_run(most_to_invert, monkeypatch):
    """The sample is made to miss every violation."""
    monkeypatch.setattr(exact, "EXACT_UP_TO", 0)
    monkeypatch.setattr(sampled, "sampled", lambda *_: Certificate(1e-16, is_exact=False))
    monkeypatch.setattr(merging, "_MOST_TO_INVERT", most_to_invert)
    X = chain_samples(40, 30)
    fit = squicx.glasso(X, 0.2, solver="scalar", max_iter=0, certificate="sampled")
    assert fit.status == "max_iter"
    truth = true_kkt(fit, covariance(X), 0.2)
    assert fit.kkt == (pytest.approx(truth) if most_to_invert else math.inf)


def stop_at(monkeypatch, look):
    """Time is up, with no grace, from this look at the clock on. Returns the count of looks."""
    looks = itertools.count()
    status = property(lambda run: Status.MAX_SECONDS if next(looks) >= look else None)
    monkeypatch.setattr(Run, "stop_status", status)
    monkeypatch.setattr(grace, "GRACE_SECONDS", 0)
    return looks


def stops(monkeypatch, call, count):
    """The results of stops that are spread over the whole of a call."""
    looks = stop_at(monkeypatch, math.inf)
    call()
    for look in np.unique(np.geomspace(1, next(looks), count).astype(int) - 1):
        stop_at(monkeypatch, look)
        yield call()


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(on_demand, "_LARGEST_HELD", 0)
    monkeypatch.setattr("squicx.methods.glasso.engine._HELD_UP_TO", 0)
    monkeypatch.setattr(ConcordEngine, "can_hold_covariance", lambda engine: False)
    monkeypatch.setattr(dense, "_FACTOR_AT_ONCE", 0)
    monkeypatch.setattr(estimate, "_MOST_DENSE", 0)


SMALL = chain_samples(40, 150)
KINDS = {
    "skeptic": (SMALL, {"correlation": "skeptic"}),
    "spearman": (SMALL, {"correlation": "spearman"}),
    "gaps": (with_gaps(SMALL), PAIRWISE),
    "sparse": (counts(80, 150), {}),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("method", "own"),
    [("glasso", {}), ("glasso", {"solver": "block"}), ("concord", {"ridge": 2.0})],
)
def test_a_stop_anywhere_gives_a_true_kkt_or_none(kind, method, own, as_if_large, monkeypatch):
    data, options = KINDS[kind]
    options = options | {"standardize": True, "threads": 1}
    call = partial(getattr(squicx, method), data, 0.35, **options, **own)
    fits = list(stops(monkeypatch, call, 14))
    stop_at(monkeypatch, math.inf)
    assert fits[0].status == "max_seconds"
    for fit in fits:
        assert fit.status in ("max_seconds", "converged")
        truth = squicx.certify(data, fit, 0.35, method=method, **options, **own)
        assert math.isfinite(truth)
        assert truth <= fit.tol or not fit.converged
        assert fit.kkt in (math.inf, pytest.approx(truth, abs=1e-7))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("task", ["path", "ebic", "cv", "stars", "bootstrap"])
def test_a_stop_anywhere_in_many_fits_is_flagged(task, method, as_if_large, monkeypatch):
    options = {"method": method, "correlation": "kendall", "threads": 1}
    X = SMALL[:, :12]

    def call():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if task == "path":
                squicx.path(X, 3, **options)
            elif task == "bootstrap":
                squicx.bootstrap(X, 0.3, resamples=2, **options)
            else:
                squicx.select(X, task, alphas=2, folds=2, subsamples=2, extend=False, **options)
        return " ".join(str(warning.message) for warning in caught)

    # The last look may come after all the work.
    *early, _ = stops(monkeypatch, call, 10)
    assert len(early) > 5 and all("max_seconds" in words for words in early)


@pytest.mark.parametrize("method", METHODS)
def test_certify_says_that_a_limit_ended_it(method, monkeypatch):
    stop_at(monkeypatch, 0)
    with pytest.raises(squicx.InputError, match="Raise max_seconds"):
        squicx.certify(SMALL, np.eye(150), 0.3, method=method, correlation="kendall")


def test_a_minimum_that_was_not_shown_to_exist_is_not_called_converged(as_if_large, monkeypatch):
    monkeypatch.setattr(dense, "_TILE", 16)
    stop_at(monkeypatch, 0)
    fit = squicx.concord(indefinite(80), 2.0, ridge=1)
    assert fit.kkt < fit.tol and fit.status == "max_seconds"
    assert "A minimum may not exist." in fit.notes


def longest_gap(monkeypatch, call, seconds):
    """The most CPU time between two looks at the clock, and where, in a call that is cut off."""
    started = last = time.thread_time()
    longest = (0.0, "")

    def look(run):
        nonlocal last, longest
        now, caller = time.thread_time(), sys._getframe(1).f_back.f_code.co_name
        last, longest = now, max(longest, (now - last, caller))
        return Status.MAX_SECONDS if now - started > seconds else None

    monkeypatch.setattr(Run, "stop_status", property(look))
    monkeypatch.setattr(grace, "GRACE_SECONDS", 0.1)
    result = call()
    look(None)
    return result, longest, last - started


# With no checks inside it, the slow phase of each takes from several seconds to hours.
SLOW = {
    "Kendall by sorting": (
        "glasso",
        lambda: chain_samples(20_000, 200),
        {"correlation": "kendall"},
    ),
    "Kendall by signs": ("concord", lambda: chain_samples(2000, 600), {"correlation": "skeptic"}),
    "Kendall, wide": ("glasso", lambda: chain_samples(400, 6000), {"correlation": "kendall"}),
    "ranks": (
        "glasso",
        lambda: sp.random_array(
            (40_000, 5000), density=2e-3, random_state=np.random.default_rng(0)
        ),
        {"correlation": "nonparanormal"},
    ),
    "sparse": ("concord", lambda: sp.hstack([counts(20_000, 100)] * 20), {}),
    "gaps, tall": ("glasso", lambda: with_gaps(chain_samples(3000, 2000)), PAIRWISE),
    "gaps, wide": ("concord", lambda: with_gaps(chain_samples(400, 8000)), PAIRWISE),
    "definiteness": (
        "concord",
        lambda: chain_samples(20, 6000),
        {"correlation": "skeptic", "ridge": 50},
    ),
    "definiteness in little memory": (
        "concord",
        lambda: chain_samples(20, 6000),
        {"correlation": "skeptic", "ridge": 50, "max_memory": "50MB"},
    ),
}


@pytest.mark.parametrize("case", SLOW)
def test_no_phase_goes_long_without_a_look_at_the_clock(case, monkeypatch):
    import scipy.stats  # noqa: F401  (An import is no work of the run's.)

    method, make, options = SLOW[case]
    call = partial(getattr(squicx, method), make(), 0.3, threads=1, **options)
    getattr(squicx, method)(SMALL, 0.5)
    fit, longest, total = longest_gap(monkeypatch, call, 0.7)
    assert fit.status == "max_seconds"
    assert longest[0] < 2, longest
    assert total < 3.7


@pytest.mark.parametrize("solver", ["column", "proximal", "obs", "cov"])
@pytest.mark.parametrize("p", [600, 2500])
def test_concord_keeps_to_twice_its_memory(solver, p):
    X, limit = chain_samples(40, p), 12e6
    squicx.concord(X[:, :1100], 0.8, solver=solver, max_iter=1)
    call = partial(squicx.concord, X, 0.01, solver=solver, max_memory=limit)
    if (solver, p) == ("cov", 2500):
        with pytest.raises(squicx.InputError, match="holds p x p arrays"):
            call()
        return
    tracemalloc.start()
    fit = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.status == "max_memory" and fit.n_edges > p
    assert peak < 2 * limit + X.nbytes
    truth = true_kkt(fit, covariance(X), 0.01)
    assert fit.kkt == pytest.approx(truth, rel=1e-6 if fit.certificate == "exact" else 0.1)


def is_advised(fit):
    return any("standardize=True" in note for note in fit.notes)


@pytest.mark.parametrize("method", METHODS)
def test_advice_to_standardise_is_only_for_unlike_scales_that_do_harm(method):
    fit, X = getattr(squicx, method), chain_samples(60, 20)
    unlike = X * np.geomspace(1, 300, 20)
    with pytest.warns(squicx.ConvergenceWarning, match="standardize=True"):
        assert is_advised(fit(unlike, 0.3, max_iter=0))
    assert not is_advised(fit(unlike, 0.3, max_iter=0, standardize=True))
    assert not is_advised(fit(300 * X, 0.3, max_iter=0))
    ordinary = fit(unlike, 50.0)
    assert ordinary.converged and not is_advised(ordinary)


def test_an_ill_posed_fit_is_advised_even_if_it_converges():
    fit = squicx.glasso(chain_samples(6, 6) * np.geomspace(1, 100, 6), 0.05, tol=1e-2)
    assert fit.converged and is_advised(fit)


def test_raw_expression_levels_draw_the_advice(shared_data):
    X = np.load(shared_data / "nakayama.npz")["X"][:, :900]
    assert is_advised(squicx.glasso(X, 0.5, max_seconds=0))
