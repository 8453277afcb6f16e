"""Time limits, on a clock that only work advances."""

import time

import numpy as np
import pytest

from squicx import ConvergenceWarning, ddsg
from squicx.backend import find_backend
from squicx.runtime.run import Run
from squicx_experiments.papers.irbc import IRBC

# Made-up seconds, of about the size of the real ones: for an entry of a point, a row that is
# sorted or searched for, and a multiply-add.
ENTRY, ROW, PRODUCT = 1e-8, 2e-7, 1e-9


class Clock:
    now = checked = longest_gap = 0.0

    def work(self, seconds):
        self.now += seconds
        self.longest_gap = max(self.longest_gap, self.now - self.checked)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()

    def before(owner, name, action):
        original = getattr(owner, name)

        def call(*args, **options):
            action(*args)
            return original(*args, **options)

        monkeypatch.setattr(owner, name, staticmethod(call) if name == "evaluate_grid" else call)

    def charge(owner, name, seconds):
        before(owner, name, lambda *args: clock.work(seconds(*args)))

    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    before(Run, "check", lambda _: setattr(clock, "checked", clock.now))
    charge(np, "lexsort", lambda keys: ROW * len(keys[0]))
    charge(np, "searchsorted", lambda _, keys, *side: ROW * np.size(keys))
    charge(np.linalg, "inv", lambda matrices: PRODUCT * matrices.size * matrices.shape[-1])
    charge(
        type(find_backend("numba")),
        "evaluate_grid",
        lambda layout, table, x, run: PRODUCT * len(layout.starts) * table.shape[1] * len(x),
    )
    return clock


@pytest.mark.parametrize(
    ("dimension", "seconds", "options"),
    [
        (100, 0.05, {}),
        (1, 0.05, {}),
        (10, 0.1, {"anchor": "mean"}),
        (1000, 1000 * ENTRY, {"order": 2}),
        (1000, 1000 * ENTRY, {"level": 14, "tol": 0}),
        (1, ENTRY, {"level": 23, "tol": 0}),
        (20, 1000 * ENTRY, {"order": 4, "level": 6, "tol": 0}),
    ],
)
def test_approximation_ends_in_time_and_keeps_its_work(clock, dimension, seconds, options):
    calls = []

    def f(x):
        calls.append(len(x))
        clock.work(seconds * len(x))
        return np.sin(x[:, 0] + x[:, -1])

    options = {"level": 9, "tol": 1e-9} | options
    with pytest.warns(ConvergenceWarning, match="max_seconds"):
        result = ddsg.approximate(f, 0, np.ones(dimension), max_seconds=2, **options)
    assert clock.longest_gap < 1.5 and 2 < clock.now < 4
    assert result.status == "max_seconds"
    assert "anchor" in options or result.n_points > 0.8 * sum(calls)
    points = result._grid.box.points(result._grid.rows[-20:])
    np.testing.assert_allclose(result(points), f(points), atol=1e-9)


@pytest.mark.parametrize(
    ("dimension", "irreversible", "seconds"), [(20, False, 0.02), (1000, False, 0), (1000, True, 0)]
)
def test_time_iteration_ends_in_time(clock, dimension, irreversible, seconds):
    class Slow(IRBC):
        def conditions(self, today, expected):
            clock.work(seconds * len(expected))
            return super().conditions(today, expected)

    with pytest.warns(ConvergenceWarning, match="max_seconds"):
        ddsg.time_iteration(Slow(dimension, irreversible), max_seconds=2, threads=1)
    assert clock.longest_gap < 1 and 2 < clock.now < 3


def test_large_jacobians_are_inverted_between_checks(clock):
    class Wide(ddsg.Model):
        lower, upper, n_shocks = [0], [1], 0

        def guess(self, state):
            return np.zeros((len(state), 400))

        def transition(self, today, shocks):
            return today.state

        def integrand(self, today, tomorrow):
            return today.state

        def conditions(self, today, expected):
            return today.policy - expected

    with pytest.warns(ConvergenceWarning, match="max_sweeps"):
        ddsg.time_iteration(Wide(), level=6, max_sweeps=1, threads=1)
    assert clock.longest_gap < 0.5 < 2 < clock.now


def test_f_with_a_cost_for_each_call_still_gets_large_batches(clock):
    def f(x):
        clock.work(5)
        return np.exp(x).sum(axis=1)

    result = ddsg.approximate(f, 0, np.ones(100), level=6, tol=0, max_seconds=1000)
    assert result.n_points == 3201 and clock.now < 20 * 5
