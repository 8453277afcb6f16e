"""The backend's settings, the caller's own, and how often it compiles."""

import jax
import numpy as np
import pytest

import squicx
from optimality import chain_samples, covariance, kkt
from squicx.protocol.columns import SmallProblems
from squicx.runtime.run import Run
from squicx_jax import JaxBackend


@pytest.mark.parametrize("device", ["quantum", "cpu:99", "cpu:x", "cpu:-1", ""])
def test_a_missing_device_is_refused_with_those_that_exist(device):
    with pytest.raises(squicx.InputError, match=r"no device .* It has: \w+:0"):
        JaxBackend(device=device)


@pytest.mark.parametrize("bad", [{"precision": "half"}, {"device": 0}, {"compilation_cache": 1}])
def test_a_bad_setting_is_named(bad):
    with pytest.raises(squicx.InputError, match=next(iter(bad))):
        JaxBackend(**bad)


def test_a_cache_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(squicx.InputError, match="compilation_cache"):
        JaxBackend(compilation_cache=tmp_path / "taken")


@pytest.mark.parametrize("precision", ["mixed", "float32", "float64"])
def test_no_precision_misses_an_entry_at_the_threshold(precision):
    rng = np.random.default_rng(0)
    # Nearly parallel rows: all the products lie within a narrow type's rounding of the floor.
    rows = rng.normal(size=20) + 1e-8 * rng.normal(size=(60, 20))
    products = rows @ rows.T
    floors = np.full(60, np.sqrt(products.mean()))
    backend = JaxBackend(device="cpu:0", precision=precision)
    found = backend.large_products(rows, rows, (floors, floors), True, Run())
    expected = np.argwhere(np.triu(products > np.outer(floors, floors), 1))
    assert sorted(zip(found.rows, found.cols, strict=True)) == list(map(tuple, expected))


def test_the_compilation_cache_is_filled_and_the_callers_is_restored(tmp_path):
    before, rows, first = dict(jax.config.values), np.ones((2, 700)), np.zeros(1, np.int32)
    backend = JaxBackend(compilation_cache=str(tmp_path))
    assert backend.row_products(rows, rows, first, first, Run()) == [700]
    assert list(tmp_path.glob("*paired_rows*"))
    assert dict(jax.config.values) == before


@pytest.mark.parametrize("owner", ["sweep", "backend", "caller"])
def test_a_workers_cache_gives_way_to_the_users(owner, tmp_path, monkeypatch):
    monkeypatch.setenv("SQUICX_WORKER_CACHE", str(tmp_path / "sweep"))
    backend = JaxBackend(compilation_cache=str(tmp_path / owner) if owner == "backend" else None)
    name = "jax_compilation_cache_dir"
    before, callers = jax.config.values[name], str(tmp_path / owner) if owner == "caller" else None
    jax.config.update(name, callers)
    try:
        with backend.scope(), backend.scope():
            assert jax.config.values[name] == str(tmp_path / owner)
        assert jax.config.values[name] == callers
    finally:
        jax.config.update(name, before)


def test_a_fit_is_float64_under_a_strict_caller_who_stays_in_float32():
    samples = chain_samples(80, 7)
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        fit = squicx.glasso(samples, 0.1, backend="jax", tol=1e-10)
        assert jax.numpy.ones(1).dtype == np.float32
    assert kkt(covariance(samples), fit.precision, 0.1) <= 1e-10


@pytest.mark.parametrize("solver", ["column", "block"])
def test_a_path_compiles_a_few_times_and_a_like_one_not_at_all(solver):
    compiled = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details["fun_name"])

    def solve(size):
        compiled.clear()
        alphas = np.geomspace(0.3, 0.1, 8)
        fits = squicx.path(chain_samples(300, size), alphas, solver=solver, backend="jax")
        assert all(fit.converged for fit in fits)
        return list(compiled)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert len(solve(150)) <= 12
        assert solve(153) == []
        jax.jit(lambda x: x + 1)(0)
        assert compiled, "the listener hears no compilation at all"
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_small_problem_whose_inverse_is_lost_is_handed_on_at_once():
    identity = np.eye(12)
    sound, indefinite = np.corrcoef(chain_samples(200, 12).T), 1.5 * identity - 0.5
    S, penalty = np.ravel([sound, indefinite]), np.ravel([0.05 * (1 - identity)] * 2)
    problems = SmallProblems(np.array([12, 12]), S, penalty, S, np.zeros_like(S))
    solved = JaxBackend().solve_small(problems, 1e-8, 300, Run())
    assert solved.kkt[0] <= 1e-8 and solved.kkt[1] == np.inf and solved.sweeps[1] < 10
