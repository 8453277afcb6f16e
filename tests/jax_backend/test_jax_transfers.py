"""How many numbers pass between the host and the device, and in how many calls."""

from collections import Counter

import jax
import numpy as np
import pytest

import concord_optimality
import squicx
from optimality import chain_samples, covariance, kkt
from squicx.methods.glasso.column.iteration import Sweeping
from squicx.methods.glasso.column.solver import ColumnSolver
from squicx_jax import JaxBackend, columns_dense, columns_filled, descent, pair_descent


@pytest.fixture
def moved(monkeypatch, around_kernels):
    """The size of each array that has crossed, in either direction."""
    sizes = []

    def counting(function, kind):
        def call(*arguments, **options):
            leaves = jax.tree.leaves(arguments)
            sizes.extend(leaf.size for leaf in leaves if isinstance(leaf, kind))
            return function(*arguments, **options)

        return call

    on_host, on_device = np.ndarray | np.generic, type(jax.numpy.zeros(()))
    around_kernels(lambda kernel, *arguments: counting(kernel, on_host)(*arguments))
    monkeypatch.setattr(jax, "device_put", counting(jax.device_put, on_host))
    for owner, name in (
        (jax, "device_get"),
        (np, "asarray"),
        (np, "array"),
        (on_device, "__float__"),
        (on_device, "__int__"),
    ):
        monkeypatch.setattr(owner, name, counting(getattr(owner, name), on_device))
    return sizes


@pytest.mark.parametrize(
    ("storage", "size", "alpha", "fills_in"),
    [("dense", 150, 0.1, False), ("sparse", 520, 0.2, False), ("sparse", 520, 0.2, True)],
    ids=["dense", "lists", "lists that fill in"],
)
def test_a_sweep_moves_a_few_numbers_a_column(moved, monkeypatch, storage, size, alpha, fills_in):
    sweep, by_sweep, known, filled = Sweeping._sweep, [], set(), []

    def watched(sweeping, sweeper, *rest):
        before, entries = len(moved), sweeping.component.known.nnz
        change = sweep(sweeping, sweeper, *rest)
        filled.append(
            isinstance(
                getattr(getattr(sweeper, "_sweeps", 0), "_sweeps", 0), columns_filled.FilledSweeps
            )
        )
        # Entries of S go up when they are new, and once more to be laid out in whole rows.
        if (entries, filled[-1]) in known:
            by_sweep.append(sum(moved[before:]))
        known.add((entries, filled[-1]))
        if fills_in:
            monkeypatch.setattr(columns_filled, "_FILLED_FROM", 0)
        return change

    monkeypatch.setattr(Sweeping, "_sweep", watched)
    monkeypatch.setattr(columns_filled, "_FILLED_FROM", np.inf)
    monkeypatch.setattr(columns_dense, "_FEW_PANELS", 0)  # So that a small problem regroups.
    samples, solver = chain_samples(200, size), ColumnSolver(storage, screen=False, drop=1e-6)
    fit = squicx.glasso(samples, alpha, solver=solver, backend="jax")
    assert kkt(covariance(samples), fit.precision, alpha) <= 1e-4
    assert (filled[0], filled[-1]) == (False, fills_in)
    assert len(by_sweep) >= 2 and 0 < max(by_sweep) <= (8 if storage == "dense" else 12) * size
    assert sum(moved) > 10 * max(by_sweep), "the count does not see the uploads"


@pytest.mark.parametrize("size", [12, 150], ids=["whole", "tiles"])
def test_concord_moves_all_entries_in_a_step_and_reads_back_once(around_kernels, size):
    calls, samples = Counter(), chain_samples(200, size)
    around_kernels(lambda kernel, *given: calls.update([kernel]) or kernel(*given))
    fit = squicx.concord(samples, 0.2, backend="jax", tol=1e-9, ridge=0.1)
    assert concord_optimality.kkt(covariance(samples), fit.omega, 0.2, 0.1) <= 1e-9
    assert [k.__module__ for k in calls] == [pair_descent.__name__] and calls.total() == fit.n_iter


def test_a_newton_direction_reads_single_numbers_until_its_end(moved, monkeypatch):
    direction, large = descent.whole_direction, []

    def watched(*arguments):
        before, found = len(moved), direction(*arguments)
        large.append((sum(size > 1 for size in moved[before:]), found.sweeps))
        return found

    monkeypatch.setattr(descent, "whole_direction", watched)
    samples = chain_samples(100, 12) + chain_samples(100, 1, seed=1)
    fit = squicx.glasso(samples, 0.05, solver="block", backend="jax", tol=1e-9)
    assert kkt(covariance(samples), fit.precision, 0.05) <= 1e-9
    arrays, sweeps = zip(*large, strict=True)
    assert max(arrays) <= 12 and max(sweeps) > 4


RESAMPLED = {
    "bootstrap": lambda X, **given: squicx.bootstrap(X, 0.2, resamples=20, **given).frequency,
    "cv": lambda X, **given: squicx.select(X, "cv", alphas=4, **given).scores,
    "stars": lambda X, **given: squicx.select(X, "stars", alphas=4, **given).scores,
}


@pytest.mark.parametrize(("task", "resamples"), [("bootstrap", 20), ("cv", 5), ("stars", 20)])
def test_resamples_go_as_one_call_on_any_number_of_threads(monkeypatch, task, resamples):
    solve, pools, X = JaxBackend.solve_pooled, [], chain_samples(200, 12)
    monkeypatch.setattr(
        JaxBackend, "solve_pooled", lambda *given: pools.append(len(given[1])) or solve(*given)
    )
    one, three = (RESAMPLED[task](X, backend="jax", threads=n, tol=1e-8) for n in (1, 3))
    # The whole data have fits of their own, and a resample with only singles and pairs needs none.
    assert max(pools) == resamples and 2 * pools.count(resamples) >= sum(k > 1 for k in pools)
    np.testing.assert_array_equal(one, three)
    np.testing.assert_allclose(one, RESAMPLED[task](X, tol=1e-8), atol=1e-6)
