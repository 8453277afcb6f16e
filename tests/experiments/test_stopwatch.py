import sys
import time

import numba
import pytest

from squicx_experiments import stopwatch


def uncompiled(backend):
    if backend == "numba":
        return numba.njit(lambda x: x + 1)
    import jax

    return jax.jit(lambda x: x + 1)


@pytest.mark.parametrize("backend", ["numba", "jax"])
@pytest.mark.parametrize("retries", [0, 2])
def test_compiling_has_its_own_column(backend, retries):
    stopwatch.load(backend)
    stopwatch.timed(int)  # It reports what earlier tests loaded.
    kernel, walls = uncompiled(backend), []

    def work():
        started = time.perf_counter()
        kernel(1.0)
        walls.append(time.perf_counter() - started)

    row = stopwatch.timed(work, retries=retries).row()
    assert len(walls) == (2 if retries else 1)
    assert row["seconds"] < row["compile_seconds"] <= walls[0] + 1e-3
    assert stopwatch.timed(work).compile_seconds == 0


def test_a_call_that_imports_a_compiler_is_charged_only_its_excess(monkeypatch):
    stopwatch.timed(int)
    monkeypatch.setattr(stopwatch, "_COMPILERS", {"late_compiler"})
    monkeypatch.setattr(stopwatch._Loading, "watch", lambda _: None)
    monkeypatch.setattr(stopwatch.time, "perf_counter", iter([0, 35, 40, 70]).__next__)
    timing = stopwatch.timed(lambda: monkeypatch.setitem(sys.modules, "late_compiler", sys))
    monkeypatch.undo()
    assert (timing.seconds, timing.compile_seconds) == (30, 5)


def test_a_row_has_the_parts_of_the_median_call_and_the_range(monkeypatch):
    clock = iter([0, 5, 10, 11, 20, 23]).__next__
    monkeypatch.setattr(stopwatch.time, "perf_counter", clock)
    timing = stopwatch.timed(iter("abc").__next__, 3, parts=lambda letter: {"part": letter})
    monkeypatch.undo()
    expected = {"seconds": 3, "part": "c", "seconds_least": 1, "seconds_most": 5, "repeats": 3}
    assert expected.items() <= timing.row().items()
