"""Threads stand for ranks. on_two_ranks.py makes the same calls under MPI."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from squicx import InputError, ddsg
from squicx_experiments.papers.irbc import IRBC


def on_ranks(call, size=2):
    """What `call(comm)` returns or raises on each rank. A hang breaks the barrier."""
    barrier, posted = threading.Barrier(size, timeout=30), [None] * size

    def run(rank):
        def allgather(item):
            posted[rank] = pickle.dumps(item)
            barrier.wait()
            items = [pickle.loads(each) for each in posted]
            barrier.wait()
            return items

        return call(SimpleNamespace(rank=rank, size=size, allgather=allgather))

    with ThreadPoolExecutor(size) as pool:
        jobs = [pool.submit(run, rank) for rank in range(size)]
        return [job.exception() or job.result() for job in jobs]


def wave(x):
    return np.sin(4 * np.pi * x[:, 0]) ** 2 + x[:, 1] * x[:, 2]


def approximate(comm, **changes):
    arguments = {"f": wave, "lower": 0, "upper": np.ones(3), "order": 2, "level": 12}
    return ddsg.approximate(**arguments | changes, comm=comm)


def test_any_object_with_rank_size_and_allgather_is_a_communicator():
    x = np.random.default_rng(0).random((50, 3))
    for result in on_ranks(approximate, 3):
        np.testing.assert_array_equal(result(x), approximate(None)(x))


def assert_refused(outcomes, message):
    for outcome in outcomes:
        assert isinstance(outcome, InputError) and message in str(outcome), outcome


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x: wave(x) + 1e-4 * (x - 0.5).prod(axis=1)}, "differ in their f"),
        ({"f": lambda x: np.where(x[:, 0] > 0.8, np.nan, wave(x))}, "differ in their f"),
        ({"f": lambda x: np.c_[wave(x), wave(x)]}, "number of outputs"),
        ({"upper": [1, 1, 2]}, "differ in their upper"),
        ({"anchor": "mean"}, "differ in their anchor"),
        ({"tol": 1e-3}, "differ in their surplus_tol"),
        ({"seed": 1}, "differ in their seed"),
        ({"level": 0}, "level must be"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_ranks_with_different_approximations_are_refused(changes, message):
    outcomes = on_ranks(lambda comm: approximate(comm, **(changes if comm.rank else {})))
    assert_refused(outcomes, message)


@pytest.mark.parametrize(("noise", "rounding"), [(1e-5, 0), (0, 1e-14)])
def test_noise_and_rounding_are_no_difference(noise, rounding):
    def call(comm):
        generator = np.random.default_rng(comm.rank)
        return approximate(
            comm,
            f=lambda x: wave(x) * (1 + rounding * comm.rank) + noise * generator.random(len(x)),
            threads=1 + comm.rank,
        )

    assert [result.status for result in on_ranks(call)] == ["complete"] * 2


def test_limit_on_one_rank_stops_all():
    with pytest.warns(UserWarning, match="max_seconds"):
        results = on_ranks(lambda comm: approximate(comm, max_seconds=0 if comm.rank else None))
    assert [(each.status, each([0, 0, 0]).shape) for each in results] == [("max_seconds", ())] * 2


def changed(**attributes):
    model = IRBC(4)
    vars(model).update(attributes)
    return model


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"model": changed(discount=0.98)}, "model"),
        ({"model": changed(volatility=0.011)}, "model"),
        ({"model": changed(irreversible=True)}, "model"),
        ({"model": IRBC(6)}, "lower"),
        ({"tol": 1e-3}, "tol"),
        ({"quadrature": ddsg.Quadrature.monomial(3)}, "quadrature"),
        ({"start": ddsg.approximate(IRBC(4).guess, IRBC(4).lower, IRBC(4).upper, tol=0)}, "start"),
    ],
)
def test_ranks_with_different_time_iterations_are_refused(changes, name):
    def call(comm):
        return ddsg.time_iteration(**{"model": IRBC(4)} | (changes if comm.rank else {}), comm=comm)

    assert_refused(on_ranks(call), f"differ in their {name}")


def test_starts_with_different_values_on_one_grid_are_refused():
    def call(comm):
        model = IRBC(4)
        scale = 1 + 0.01 * comm.rank
        start = ddsg.approximate(lambda x: scale * model.guess(x), model.lower, model.upper, tol=0)
        return ddsg.time_iteration(model, start=start, comm=comm)

    assert_refused(on_ranks(call), "differ in their model or start")


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("max_sweeps", [2, 100])
def test_callback_that_raises_on_one_rank_ends_all(rank, max_sweeps, tmp_path):
    def callback(solution):
        if solution.n_sweeps == 2:
            second.append(solution)
            raise KeyError("mine")

    def call(comm):
        own = callback if comm.rank == rank else None
        return ddsg.time_iteration(IRBC(4), **options, callback=own, comm=comm)

    second, options = [], {"max_sweeps": max_sweeps, "checkpoint": tmp_path / "policy.npz"}
    assert [(type(error), error.args) for error in on_ranks(call)] == [(KeyError, ("mine",))] * 2
    state = [0.9, 1.1, 0.1, 0]
    np.testing.assert_array_equal(ddsg.load(options["checkpoint"])(state), second[0].policy(state))
