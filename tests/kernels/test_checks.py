"""How much work the numba kernels do between two checks of the run, and how they stop.

To count work apart from the kernels' own estimates, they run here as plain Python on small
problems, with checks as much closer together, and every line that they execute is counted.
"""

import ctypes
import signal
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats

import squicx
import squicx_numba
from optimality import covariance, kkt
from squicx.linalg.cholesky import plan_cholesky
from squicx.protocol import concord
from squicx.protocol.columns import Regressions, SmallProblems, SparseState
from squicx.protocol.newton import NewtonModel
from squicx.protocol.types import PenaltyForm
from squicx.runtime.run import Run, Stopped
from squicx_numba import meter
from squicx_numba.simd import LANES, STRIP

BACKEND = squicx_numba.NumbaBackend()
WORK_PER_CHECK = 2**10
SIZE, PENALTY = 16, 1e-4


def correlation(size, n):
    """Singular, so that with a small penalty each lasso is hard."""
    return np.corrcoef(np.random.default_rng(0).normal(size=(size, n)))


def dense_sweep(run, size=SIZE):
    S, empty = correlation(size, size // 2), sp.csr_array((size, size))
    W = (1 - PENALTY) * S + PENALTY * np.eye(size)
    sweeps = BACKEND.dense_sweeps(S, PenaltyForm(PENALTY, np.ones(size)), W, empty, True, run)
    sweeps.sweep(1e-6, 1.0)
    return sweeps.covariance()


def sparse_sweep(run, size=SIZE):
    known = sp.csr_array(np.where(np.eye(size), 0, correlation(size, size // 2)))
    state = SparseState(known * (1 - PENALTY), Regressions(known[:, :] * 0, np.ones(size)))
    state.regressions.coefficients.eliminate_zeros()
    state, _ = BACKEND.sparse_sweep(known, np.full(known.nnz, PENALTY), state, 1e-6, 1e-9, run)
    return state.W.toarray()


def small_problem(run, size=SIZE, sweeps=1):
    S, penalty = correlation(size, size // 2), PENALTY * (1 - np.eye(size))
    W = (1 - PENALTY) * S + PENALTY * np.eye(size)
    arrays = S.ravel(), penalty.ravel(), W.ravel(), np.zeros(size**2)
    return BACKEND.solve_small(SmallProblems(np.array([size]), *arrays), 1e-9, sweeps, run)


def full(size):
    return sp.csr_array(correlation(size, 4 * size))


def descent(run, size, blocked):
    T = full(size)
    mirror = np.arange(size**2).reshape(size, size).T.ravel()
    model = NewtonModel(T, T, T.data, np.zeros(T.nnz), mirror)
    return BACKEND.newton_direction(model, np.zeros(T.nnz), 0, 1, blocked, 0, run).values


def factor(size, widest):
    T = sp.csr_array(0.01 * full(size) + sp.eye_array(size))
    whole = plan_cholesky(T, "superlu", lambda _: True).factorise(T, Run(1)).factor()
    return type(whole)(whole.lower, whole.order, np.arange(0, size + 1, widest))


CALLS = {
    "dense sweep": dense_sweep,
    "sparse sweep": sparse_sweep,
    "small problem": small_problem,
    "descent by columns": lambda run: descent(run, 48, blocked=True),
    "descent by entries": lambda run: descent(run, 24, blocked=False),
    "sandwich": lambda run: BACKEND.sandwich(full(48), full(48), run),
    "series": lambda run: BACKEND.approximate_inverse(factor(48, 1), 1e-9, False, run),
    "dense inverse": lambda run: BACKEND.dense_inverse(factor(48, 1), run),
}


class Counting(Run):
    """Notes how many lines of the backend ran before each check."""

    def __init__(self):
        super().__init__(threads=1)
        self.gaps = [0]

    def check(self):
        self.gaps.append(0)

    def trace(self, frame, event, _):
        if event == "call" and not frame.f_globals["__name__"].startswith("squicx_numba"):
            return None
        self.gaps[-1] += 1
        return self.trace


@pytest.fixture
def interpreted(monkeypatch):
    def add_lanes(out, matrix, row, column, weight):
        out[column : column + LANES] += weight * matrix[row, column : column + LANES]

    def combiner(width, kept=0):
        def combine(out, at, matrix, column, rows, weights, span):
            part, old = slice(*span), out.flat[at : at + width] if kept else 0
            out.flat[at : at + width] = old + weights[part] @ matrix[rows[part], column:][:, :width]

        return combine

    def bits_over(values, start, bound):
        return np.packbits(abs(values[start:][:STRIP]) > bound, bitorder="little").view("<u8")[0]

    plain = {
        "add_lanes": add_lanes,
        "combine_lanes": combiner(LANES),
        "combine_two": combiner(2 * LANES),
        "combine_strip": combiner(STRIP),
        "add_to_strip": combiner(STRIP, kept=1),
        "any_positive": lambda values, start: (values[start:][:STRIP] > 0).any(),
        "bits_over": bits_over,
        "prefetch": lambda *_: None,
        "trailing_zeros": lambda bits: (int(bits) & -int(bits)).bit_length() - 1,
    }
    plain["_call"] = lambda address: ctypes.CFUNCTYPE(None)(int(address))()
    for module in [sys.modules[name] for name in sys.modules if name.startswith("squicx_numba.")]:
        for name, value in list(vars(module).items()):
            if name in plain or hasattr(value, "py_func"):
                monkeypatch.setattr(module, name, plain.get(name) or value.py_func)


@pytest.fixture
def close_checks(monkeypatch):
    monkeypatch.setattr(meter, "WORK_PER_CHECK", WORK_PER_CHECK)
    monkeypatch.setattr(meter, "_FIRST_WORK", WORK_PER_CHECK)


@pytest.mark.parametrize("call", CALLS)
def test_the_longest_gap_between_checks(interpreted, close_checks, call):
    run, before = Counting(), sys.gettrace()
    sys.settrace(run.trace)
    try:
        CALLS[call](run)
    finally:
        sys.settrace(before)
    assert max(run.gaps) < 32 * WORK_PER_CHECK < sum(run.gaps) / 6


class Ending(Run):
    """Time is up after so many checks."""

    def __init__(self, at):
        super().__init__(threads=1)
        self.left = at

    def check(self):
        self.left -= 1
        if self.left < 0:
            raise Stopped("max_seconds")


@pytest.mark.parametrize("call", sorted(CALLS.keys() - {"small problem"}))
def test_a_stop_at_any_check_is_raised_and_no_check_follows(close_checks, call):
    CALLS[call](counting := Counting())
    for at in np.linspace(0, len(counting.gaps) - 2, 12, dtype=int):
        with pytest.raises(Stopped):
            CALLS[call](run := Ending(at))
        assert run.left == -1


@pytest.mark.parametrize("call", [dense_sweep, sparse_sweep])
def test_checks_change_no_number(request, call):
    expected = call(Run(threads=1))
    request.getfixturevalue("close_checks")
    np.testing.assert_array_equal(call(Run(threads=1)), expected)


def test_a_stopped_small_problem_has_its_exact_residual(close_checks):
    small_problem(counting := Counting(), sweeps=3)
    solved = small_problem(Ending(len(counting.gaps)), sweeps=300)
    assert solved.sweeps[0] == 4
    true = kkt(correlation(SIZE, SIZE // 2), solved.precision.reshape(SIZE, SIZE), PENALTY)
    assert solved.kkt[0] == pytest.approx(true, rel=1e-6)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends a signal")
def test_what_a_signal_handler_raises_comes_out_of_a_kernel():
    def handler(*_):
        raise TimeoutError

    dense_sweep(Run(threads=1))
    before = signal.signal(signal.SIGVTALRM, handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)
    try:
        with pytest.raises(TimeoutError):
            dense_sweep(Run(threads=1), size=600)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def test_a_fit_that_is_stopped_inside_a_lasso_has_a_true_certificate():
    samples = scipy.stats.zscore(np.random.default_rng(0).normal(size=(40, 300)))
    with pytest.warns(squicx.ConvergenceWarning):
        fit = squicx.glasso(samples, 1e-5, max_seconds=0.2)
    assert fit.status == "max_seconds"
    assert fit.kkt == pytest.approx(kkt(covariance(samples), fit.precision, 1e-5), rel=1e-6)


def test_pair_sweeps_in_pieces_equal_whole_ones(backend, monkeypatch):
    size = 20
    S, (rows, cols) = correlation(size, 50), np.divmod(np.arange(size**2), size)
    layout = np.arange(0, size**2 + 1, size), rows, cols * size + rows, cols * size, cols
    ones = np.ones(size**2)
    problem = concord.PairProblem(S.ravel(), *layout, ones, 0.05 * (rows != cols), ones)
    whole, pieces = (backend.pair_sweeps(problem, np.eye(size).ravel()) for _ in range(2))
    order, run = np.flatnonzero(rows <= cols), Counting()
    monkeypatch.setattr(concord, "WORK_PER_CHECK", 10 * 2 * size)
    assert concord.checked_sweep(pieces, problem, order, run) == whole.sweep(order) > 0
    assert len(run.gaps) - 1 == len(order) / 10
    np.testing.assert_array_equal(pieces.values(), whole.values())


def test_jax_goes_on_with_a_hard_batch_after_a_check(monkeypatch):
    from squicx_jax import JaxBackend, columns_dense

    def sweeps(steps_per_call):
        monkeypatch.setattr(columns_dense, "steps_per_call", lambda _: steps_per_call)
        S, empty, run = correlation(60, 20), sp.csr_array((60, 60)), Counting()
        W, form = 0.999 * S + 0.001 * np.eye(60), PenaltyForm(0.001, np.ones(60))
        sweeps = JaxBackend().dense_sweeps(S, form, W, empty, True, run)
        sweeps.sweep(1e-9, 1.0)
        return sweeps.covariance(), len(run.gaps)

    (whole, few), (pieces, many) = sweeps(10**9), sweeps(1)
    np.testing.assert_allclose(pieces, whole, atol=1e-6)
    assert few < 10 < many
