"""Numpy in place of kernels that are not compiled: the same contracts, and when it gives way."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numba.core import config

import squicx

# These run again here, with this file's `backend`.
from kernels.test_columns import (  # noqa: F401
    test_dense_sweeps_reach_the_optimum,
    test_small_problems_report_their_exact_residuals,
)
from kernels.test_products import (  # noqa: F401
    test_a_deadline_ends_the_product,
    test_entries_a_hair_over_the_floor_are_not_lost_to_rounding,
    test_row_products,
    test_two_factors_with_outliers_zero_rows_and_any_scale,
    test_upper_triangle_across_tiles,
)
from optimality import covariance, kkt
from squicx.runtime.run import Run
from squicx_numba import NumbaBackend, compiler, stand_ins


@pytest.fixture
def backend(monkeypatch):
    """Numpy at any size, as if no kernel were compiled, until a test gives a budget seconds."""
    monkeypatch.delenv("SQUICX_COMPILE")
    monkeypatch.setattr(stand_ins, "_MOST_VARIABLES", 1000)
    for call in stand_ins.BUDGETS:
        monkeypatch.setitem(stand_ins.BUDGETS, call, stand_ins.Budget(np.inf))
    return NumbaBackend()


@pytest.fixture
def products(backend):
    return backend


def samples_of(kind, n, p=20):
    noise = np.random.default_rng(0).normal(size=(n, p + 1))
    by_kind = {"noise": noise, "walk": noise.cumsum(axis=1), "factor": 0.2 * noise + noise[:, :1]}
    samples = by_kind[kind][:, 1:]
    return samples / samples.std(axis=0)


@pytest.mark.parametrize(("kind", "n"), [("noise", 10), ("walk", 200), ("factor", 50)])
def test_numpy_and_the_kernels_find_the_same_network(backend, monkeypatch, kind, n):
    plain = squicx.glasso(samples_of(kind, n), 0.1, tol=1e-7)
    assert stand_ins.BUDGETS["solve_small"]._spent
    monkeypatch.setenv("SQUICX_COMPILE", "1")
    compiled = squicx.glasso(samples_of(kind, n), 0.1, tol=1e-7)
    assert plain.converged
    np.testing.assert_array_equal(plain.pairs(), compiled.pairs())
    np.testing.assert_allclose(plain.precision.toarray(), compiled.precision.toarray(), atol=1e-5)


def test_a_stopped_fit_has_a_true_certificate(backend):
    samples = samples_of("noise", 10, p=60)
    with pytest.warns(squicx.ConvergenceWarning):
        fit = squicx.glasso(samples, 1e-4, tol=1e-12, max_seconds=0.05)
    assert fit.status == "max_seconds"
    assert fit.kkt == pytest.approx(kkt(covariance(samples), fit.precision, 1e-4), rel=1e-5)


def test_sweeps_go_on_in_the_kernel_when_the_budget_ends(backend):
    budget = stand_ins.BUDGETS["dense_sweeps"] = stand_ins.Budget(1e-9)
    assert squicx.glasso(samples_of("walk", 200, p=130), 0.3).converged
    assert 0 < budget._spent < 0.1


def triple(x):
    return 3 * x


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    monkeypatch.delenv("SQUICX_COMPILE")
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    return lambda: (stand_ins.Budget(2.0, kernel := compiler.kernel(triple)), kernel)


def test_a_kernel_that_is_loaded_or_on_disk_is_used(new_process):
    budget, kernel = new_process()
    assert budget.allows(Run())
    kernel(1)
    assert not budget.allows(Run()) and not new_process()[0].allows(Run())


@pytest.mark.parametrize(("seconds", "plain_runs"), [(0.25, 9), (1.35, 2)])
def test_runs_that_lose_time_end_in_a_compilation(new_process, seconds, plain_runs):
    runs = 0
    while runs < 9 and (budget := new_process()[0]).allows(Run()):
        budget.spend(seconds)
        runs += 1
    assert runs == plain_runs


def test_ranks_and_the_environment_ask_for_the_kernels(new_process, monkeypatch):
    budget, _ = new_process()
    assert budget.allows(Run()) and not budget.allows(SimpleNamespace(team=SimpleNamespace(size=2)))
    monkeypatch.setenv("SQUICX_COMPILE", "1")
    assert not budget.allows(Run())
    monkeypatch.setenv("SQUICX_COMPILE", "yes")
    with pytest.raises(squicx.InputError, match="SQUICX_COMPILE"):
        budget.allows(Run())


def test_a_folder_that_has_become_read_only_is_still_read(new_process, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    new_process()[1](1)
    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    budget, kernel = new_process()
    assert not budget.allows(Run())
    assert kernel(1) == 3 and kernel.stats.cache_hits


PROGRAM = """
import sys
from squicx.cli import main
for k, words in enumerate([["walk.csv"], ["noise.csv"], ["factor.csv", "alpha=0.1"]]):
    assert main([*words, f"out={k}"]) == 0
"""


def test_small_jobs_with_a_cold_cache_compile_nothing(tmp_path):
    for kind, n, p in [("walk", 200, 20), ("noise", 15, 40), ("factor", 50, 5)]:
        names = ",".join(f"v{i}" for i in range(p))
        table = samples_of(kind, n, p)
        np.savetxt(tmp_path / f"{kind}.csv", table, delimiter=",", header=names, comments="")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "SQUICX_COMPILE": ""}
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "compiling" not in done.stderr, done.stderr
