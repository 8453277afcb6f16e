import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from squicx import ddsg
from squicx_experiments.papers.irbc import IRBC
from studies import run_study


def states_of(model, count=50):
    return np.random.default_rng(0).uniform(model.lower, model.upper, (count, len(model.lower)))


def test_steady_state_without_risk():
    model = IRBC(4)
    model.volatility = 0.0
    policy = ddsg.time_iteration(model, level=9, grid_tol=0, tol=1e-8).policy([1, 1, 0, 0])
    np.testing.assert_allclose(policy, [1, 1, 1.38793], atol=2e-4)


def test_split_expectation_is_the_tensor_rule():
    model, rule = IRBC(6), ddsg.Quadrature.gauss_hermite(4, 3)
    own = ddsg.time_iteration(model, grid_tol=0, tol=1e-11)
    tensor = ddsg.time_iteration(model, grid_tol=0, tol=1e-10, quadrature=rule, start=own)
    assert own.quadrature == "the model's own" and tensor.quadrature == rule.name
    assert tensor.history[0].change < 1e-11


def test_acceleration_finds_the_stable_solution_of_plain_sweeps():
    model = IRBC(8)
    fast, plain = (ddsg.time_iteration(model, grid_tol=0, accelerate=a) for a in (True, False))
    assert fast.n_sweeps < plain.n_sweeps / 3
    x = states_of(model)
    np.testing.assert_allclose(fast.policy(x), plain.policy(x), atol=3e-4)


def test_irreversible_solution_meets_the_thesis_conditions():
    """Equations (B.3.1) and (B.2.4), written out again, at the grid points."""
    model, rule = IRBC(12, irreversible=True), ddsg.Quadrature.monomial(7)
    solution = ddsg.time_iteration(model, order=2, level=3, grid_tol=0, tol=1e-7, threads=2)

    def unpack(x):
        policy, multiplier = solution.policy(x), solution.multiplier(x)
        price = policy[:, 6:]
        return x[:, :6], x[:, 6:], policy[:, :6], price, 0.5 * price * multiplier[:, :6]

    k, z, k1, price, mu = unpack(solution.approximation.points)
    technology, expected = 0.0558361, 0
    for shocks, weight in zip(rule.nodes, rule.weights, strict=True):
        _, z1, k2, price1, mu1 = unpack(np.hstack([k1, 0.95 * z + 0.01 * (shocks[:6] + shocks[6])]))
        g = k2 / k1 - 1
        returns = 0.36 * technology * np.exp(z1) * k1**-0.64 + 0.99 + 0.25 * g * (g + 2)
        expected += weight * (price1 * returns - 0.99 * mu1)
    g, investment = k1 / k - 1, k1 - 0.99 * k
    consumption = technology * price ** -np.linspace(0.25, 1, 6)
    unused = technology * np.exp(z) * k**0.36 - investment - 0.25 * k * g**2 - consumption
    assert abs(price * (1 + 0.5 * g) - mu - 0.99 * expected).max() < 1e-6
    assert abs(unused.sum(axis=1)).max() < 1e-6
    assert abs(np.minimum(mu, investment)).max() < 1e-12 and mu.max() > 0.01


def test_smooth_study(tmp_path):
    table, summary, out = run_study("irbc", tmp_path, "dimension=20", "samples=1000")
    assert summary["converged"] and summary["n_points"] == 161
    assert summary["euler_mean"] < -3.8 and summary["euler_max"] < -2.8
    assert summary["resources_mean"] < -2.9
    assert summary["solver_quadrature"] not in set(table["quadrature"])
    assert ddsg.load(out / "policy.npz").n_points == 161


def test_irreversible_study_is_accurate_and_stays_in_the_box(tmp_path):
    overrides = "dimension=8", "level=10", "samples=1000"
    _, summary, _ = run_study("irbc_irreversible", tmp_path, *overrides)
    assert summary["euler_mean"] < -2.79 and summary["resources_mean"] < -3.3
    assert summary["path_outside"] < 0.05


def test_unfinished_study_exits_with_3_and_bad_dimension_with_2(tmp_path):
    from squicx.cli import main

    assert run_study("irbc", tmp_path, "max_iter=2", status=3).summary["n_iter"] == 2
    assert main(["+experiment=irbc", "dimension=7", f"out={tmp_path / 'odd'}"]) == 2


def test_ddsg_study(tmp_path):
    table, summary, out = run_study("ddsg", tmp_path)
    assert summary["least_speedup_over_naive"] > 0
    assert len(list(out.glob("*.png"))) == table["quantity"].nunique() == 9
    errors = table.query("case == 'error'").set_index(["series", "x"])["value"]
    assert errors["c = 3", 3] < 1e-3 < errors["c = 3", 2]


def test_two_ranks_give_the_serial_answer(tmp_path):
    pytest.importorskip("mpi4py", reason="the mpi extra is not installed")
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    if not (mpiexec := shutil.which("mpiexec", path=places)):
        pytest.skip("there is no mpiexec")
    script = Path(__file__).with_name("on_two_ranks.py")
    command = [mpiexec, "-n", "2", sys.executable, str(script), str(tmp_path)]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=240, check=False)
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count("agreed") == 2
