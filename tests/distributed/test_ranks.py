"""Real mpiexec jobs against the serial answer."""

from functools import cache

import numpy as np
import pytest

import concord_optimality
import squicx
from optimality import covariance
from rank_programs import LARGE, cases, small_samples, solve
from squicx.runtime.team import share_out


@cache
def serial():
    return {name: solve(case) for name, case in cases().items()}


def assert_same(fit, expected):
    assert fit.converged
    assert fit.names == expected.names
    assert abs(fit.precision - expected.precision).max() < 2e-5
    assert fit.n_edges == expected.n_edges
    assert fit.objective == pytest.approx(expected.objective, rel=1e-9)


def check_answers(found, ranks):
    for name, expected in serial().items():
        assert_same(found[name], expected)
        assert found[name].ranks == ranks
    assert_same(found["slices"], serial()["glasso"])
    assert_same(found["first only"], serial()["glasso small"])
    # That job's backend cannot multiply at all.
    assert_same(found["resumed"], serial()["glasso"])
    with pytest.warns(squicx.ConvergenceWarning):
        three_steps = solve(cases()["obs"], max_iter=3)
    assert abs(found["panels"].omega - three_steps.omega).max() < 1e-12


def check_errors(found, ranks):
    assert isinstance(found["broken"], OSError)
    assert "lost its disk" in str(found["broken"])
    expected = {"other data": "other data", "constant": "46", "impossible": "(1, 1)"}
    if ranks > 1:
        expected |= {"unlike data": "differ in their data", "unlike alpha": "different penalties"}
        assert f"({ranks}, 1)" in str(found["impossible"])
    for name, words in expected.items():
        assert isinstance(found[name], squicx.InputError)
        assert words in str(found[name])


def check_limits(found):
    assert found["late glasso"].status == "max_seconds"
    for name in ("column", "cov", "obs"):
        fit = found[f"late {name}"]
        assert fit.status == "max_seconds"
        true = concord_optimality.kkt(covariance(small_samples()), fit.omega, 0.4)
        assert fit.kkt == pytest.approx(true)


@pytest.mark.parametrize("ranks", [1, 3, 4])
def test_every_rank_gets_the_serial_answer_or_the_same_error(on_ranks, ranks):
    serial()  # First, so that the ranks find the kernels compiled.
    results = on_ranks(ranks, "fits")
    for found in results:
        check_answers(found, ranks)
        check_errors(found, ranks)
        check_limits(found)
    # For one triangle, a slice goes half way round; opposite ranks send a slice and a half.
    slices_sent = {1: 0, 2: 0.75, 3: 1, 4: 1.75}[ranks]
    words = sum(found["ring words"] for found in results)
    assert words == pytest.approx(slices_sent * 120 * LARGE, rel=0.01)


def test_components_go_largest_first_to_the_least_loaded_rank():
    owners = share_out(np.array([30, 1, 50, 40, 20, 2]), 2)
    assert owners[[2, 3, 0, 4]].tolist() == [0, 1, 1, 0]


def test_comm_must_be_a_communicator():
    pytest.importorskip("mpi4py", reason="the mpi extra is not installed")
    with pytest.raises(squicx.InputError, match="COMM_WORLD"):
        squicx.concord(small_samples(), 0.4, comm=4)
