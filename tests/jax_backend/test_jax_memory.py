"""A device with little memory, and one that runs out in the middle of any call."""

import itertools
import warnings

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import squicx
from judges import true_kkt
from optimality import chain_samples
from squicx.methods.glasso.certificate import survey
from squicx.methods.glasso.column.solver import ColumnSolver
from squicx.runtime.run import Run, Stopped
from squicx_jax import JaxBackend, memory

SMALL, LARGE = chain_samples(200, 12), chain_samples(200, 150)


def test_the_device_is_asked_and_not_the_host(monkeypatch):
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 10**13, "bytes_in_use": 10**12}

    assert memory.free_bytes(Card()) == 9e12 and memory.free_bytes(jax.devices("cpu")[0]) is None
    monkeypatch.setattr(memory, "free_bytes", lambda _: 9e12)
    assert JaxBackend().fits(8e12, Run()) and not JaxBackend().fits(1e13, Run())
    assert not JaxBackend().fits(2e9, Run(max_memory="1GB"))


@pytest.mark.parametrize("solver", [ColumnSolver("dense"), "auto", "block"])
def test_a_small_device_ends_a_fit_at_max_memory(monkeypatch, solver):
    monkeypatch.setattr(memory, "free_bytes", lambda _: 1e5)
    with pytest.warns(squicx.ConvergenceWarning, match="100 kB is allowed on the device"):
        fit = squicx.glasso(LARGE, 0.1, solver=solver, backend="jax")
    assert fit.status == "max_memory" and fit.kkt == pytest.approx(true_kkt(LARGE, fit))


def test_a_real_failure_to_allocate_stops_the_run():
    with pytest.raises(Stopped, match="ran out of memory"), JaxBackend().scope():
        jax.numpy.zeros(2**44).block_until_ready()


def test_certify_names_the_device_that_ran_out_within_a_survey(monkeypatch):
    def run_out(_):
        with JaxBackend().scope():
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

    monkeypatch.setattr(survey, "check_grace", run_out)
    chain = sp.diags_array([-0.2, 1, -0.2], offsets=[-1, 0, 1], shape=(2100, 2100))
    with pytest.raises(squicx.InputError, match=r"The device \S+ ran out"):
        squicx.certify(chain_samples(30, 2100), chain, 0.9)


CALLS = {
    "small": lambda: squicx.glasso(SMALL, 0.2, backend="jax"),
    "dense": lambda: squicx.glasso(LARGE, 0.1, backend="jax"),
    "block": lambda: squicx.glasso(SMALL, 0.05, solver="block", backend="jax"),
    "concord": lambda: squicx.concord(SMALL, 0.2, backend="jax"),
    "select": lambda: squicx.select(SMALL, backend="jax"),
    "cv": lambda: squicx.select(SMALL, "cv", alphas=3, backend="jax"),
    "bootstrap": lambda: squicx.bootstrap(SMALL, 0.2, resamples=3, backend="jax"),
    "edge tests": lambda: squicx.edge_tests(SMALL, backend="jax"),
}


@pytest.mark.parametrize("call", CALLS)
def test_memory_that_runs_out_at_any_call_is_reported(around_kernels, call):
    def failing(kernel, *arguments):
        if next(count) >= fails_at:
            raise jax.errors.JaxRuntimeError(
                "RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes."
            )
        return kernel(*arguments)

    around_kernels(failing)
    count, fails_at = itertools.count(), np.inf
    CALLS[call]()
    total = next(count)
    assert total > 0
    for fails_at in np.unique(np.linspace(0, total - 1, 5, dtype=int)):
        count = itertools.count()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = CALLS[call]()
            except squicx.InputError as error:
                assert "memory" in str(error)
                continue
        if isinstance(result, squicx.Fit):
            assert result.status == "max_memory" or result.converged
            assert result.kkt == pytest.approx(
                true_kkt(LARGE if call == "dense" else SMALL, result)
            )
        if not getattr(result, "converged", False):
            assert any("memory" in str(each.message) for each in caught), fails_at
