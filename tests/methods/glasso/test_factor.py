"""The factor method, and when the default solver takes it."""

import tracemalloc

import numpy as np
import pytest

import squicx
from optimality import chain_samples, covariance, kkt, sheet_samples
from squicx.methods.glasso import auto
from squicx.methods.glasso.factor import solver as factor

X = sheet_samples(150, 28)
S, ALPHA = covariance(X), 0.5


@pytest.fixture(scope="module")
def fit():
    return squicx.glasso(X, ALPHA, solver="factor", threads=1)


def test_its_certificate_is_the_true_one_and_its_answer_that_of_the_columns(fit):
    assert fit.converged and fit.certificate == "exact" and fit.ran == {"factor": len(S)}
    assert fit.kkt == pytest.approx(kkt(S, fit.precision, ALPHA), abs=1e-10)
    columns = squicx.glasso(X, ALPHA, solver="column")
    assert fit.objective == pytest.approx(columns.objective, abs=1e-3)
    assert abs(fit.precision - columns.precision).max() < 5e-3


def test_threads_change_no_number(fit):
    assert (squicx.glasso(X, ALPHA, solver="factor", threads=3).precision != fit.precision).nnz == 0


def test_a_tight_tolerance_and_a_warm_start(fit):
    tight = squicx.glasso(X, ALPHA, solver="factor", tol=1e-9, start=fit)
    assert tight.converged and kkt(S, tight.precision, ALPHA) <= 1e-9
    near = squicx.glasso(X, 0.99 * ALPHA, solver="factor", start=fit)
    assert near.n_iter < fit.n_iter and kkt(S, near.precision, 0.99 * ALPHA) <= 1e-4


def test_an_edge_where_s_is_far_under_its_penalty_is_found():
    """Two causes of one effect are uncorrelated, yet joined given that effect."""
    rng = np.random.default_rng(0)
    causes = rng.standard_normal((4000, 2))
    samples = np.column_stack([causes, causes.sum(axis=1) + 0.2 * rng.standard_normal(4000)])
    found = squicx.glasso(samples, 0.1, solver="factor")
    assert abs(covariance(samples)[0, 1]) < 0.05 and found.precision[0, 1] > 0
    assert kkt(covariance(samples), found.precision, 0.1) <= 1e-4


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 4}, "max_iter"), ({"tol": 1e-18}, "stalled")]
)
def test_an_early_end_has_its_true_kkt(limit, status):
    with pytest.warns(squicx.ConvergenceWarning):
        short = squicx.glasso(X[:, :200], ALPHA, solver="factor", **limit)
    assert short.status == status
    assert short.kkt == pytest.approx(kkt(S[:200, :200], short.precision, ALPHA), abs=1e-12)


def test_a_factor_too_large_for_memory_is_refused_by_its_size(monkeypatch):
    monkeypatch.setattr(factor.working_set, "_BYTES_PER_ENTRY", 1e6)
    with pytest.warns(squicx.ConvergenceWarning, match="would have .* entries"):
        assert squicx.glasso(X, ALPHA, solver="factor", max_memory="1GB").status == "max_memory"


def test_auto_takes_it_for_a_large_sheet_and_never_holds_the_inverse():
    samples = sheet_samples(100, 75)
    squicx.glasso(X, ALPHA, solver="factor", max_iter=100)  # Kernels load outside the count.
    tracemalloc.start()
    try:
        found = squicx.glasso(samples, 0.65, threads=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.converged and found.certificate == "exact" and found.ran["factor"] > 5500
    assert peak < 0.7 * 4 * found.ran["factor"] ** 2


def test_auto_leaves_a_factor_that_fills_in_to_the_columns(monkeypatch):
    monkeypatch.setattr(auto, "_FACTOR_FROM", 100)
    monkeypatch.setattr(auto, "_STEPS_PER_DENSE_SWEEP", 0.01)
    monkeypatch.setattr(factor.working_set, "_FIRST_QUOTA", 2)
    assert "factor" in squicx.glasso(X, ALPHA).ran
    # The first pattern is cheap enough, and the second is not.
    check = factor.Rounds._check_cost
    monkeypatch.setattr(
        factor.Rounds,
        "_check_cost",
        lambda own, members, _: check(own, members, 1e9 * len(own.history)),
    )
    found = squicx.glasso(X, ALPHA)
    assert found.ran == {"column (dense float32)": len(S)}
    assert found.history[0]["step"] > 0 and kkt(S, found.precision, ALPHA) <= 1e-4
    noise = np.random.default_rng(0).standard_normal((40, 900))
    assert "factor" not in squicx.glasso(noise, 0.33, standardize=True, tol=0.01).ran


def test_auto_does_not_wait_for_slow_steps(monkeypatch):
    monkeypatch.setattr(auto, "_FACTOR_FROM", 100)
    monkeypatch.setattr(auto, "_STEPS_PER_DENSE_SWEEP", 0.01)
    samples = X[:, :200].copy()
    samples[:, 1:20:2] = samples[:, :20:2] + 0.01 * X[:, 500:510]
    alpha = squicx.Penalty.from_pairs(ALPHA, {(k, k + 1): 0 for k in range(0, 20, 2)})
    found = squicx.glasso(samples, alpha)
    steps = sum(line["step"] > 0 for line in found.history)
    assert found.converged and "factor" not in found.ran and 0 < steps < 400


def test_rounding_in_the_objective_is_no_stall():
    samples = chain_samples(100, 30, 0.9)
    found = squicx.glasso(samples, 0.05, solver="factor", tol=1e-11)
    assert found.converged and kkt(covariance(samples), found.precision, 0.05) <= 2e-11
