"""Run by test_irbc.py under mpiexec."""

import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from mpi4py.util import pkl5

from squicx import InputError, ddsg
from squicx.distributed import Team
from squicx_experiments.papers.irbc import IRBC

comm, calls = MPI.COMM_WORLD, []
x = np.random.default_rng(0).random((20, 5))


def f(points):
    calls.append(len(points))
    return np.exp(points[:, 0] * points[:, 1]) + abs(points[:, 2] - 0.3)


shared = ddsg.approximate(f, 0, np.ones(5), order=3, level=6, comm=comm)
assert comm.allreduce(sum(calls)) == shared.n_evaluations > 1.5 * sum(calls)
np.testing.assert_array_equal(shared(x), ddsg.approximate(f, 0, np.ones(5), order=3, level=6)(x))
for other in (Team(comm), MPI.Comm(comm), pkl5.Intracomm(comm), MPI.COMM_SELF):
    again = ddsg.approximate(f, 0, np.ones(5), order=3, level=6, comm=other)
    np.testing.assert_array_equal(again(x), shared(x))

# Only the last rank meets this point, and both must hear of it.
with pytest.raises(InputError, match="nan at the point"):
    ddsg.approximate(lambda x: np.where(x[:, 4] == 1, np.nan, 0), 0, np.ones(5), comm=comm)

with pytest.raises(InputError, match="differ in their f"):
    ddsg.approximate(lambda x: comm.rank * x[:, 0] ** 2, 0, np.ones(5), comm=comm)
with pytest.raises(ZeroDivisionError):
    ddsg.time_iteration(IRBC(4), callback=lambda _: 1 / comm.rank, comm=comm)

model, checkpoint = IRBC(4, irreversible=True), Path(sys.argv[1]) / "policy.npz"
options = {"order": 2, "tol": 1e-4, "threads": 1}
serial = ddsg.time_iteration(model, **options)
parallel = ddsg.time_iteration(model, **options, comm=comm, checkpoint=checkpoint)
points = serial.approximation.points
assert parallel.converged and parallel.n_sweeps == serial.n_sweeps
for approximation in (parallel.approximation, ddsg.load(checkpoint)):
    np.testing.assert_allclose(approximation(points), serial.approximation(points), atol=1e-9)
rule = ddsg.Quadrature.monomial(3)
errors = [serial.errors("box", samples=20, quadrature=rule, comm=c)["mean"] for c in (None, comm)]
np.testing.assert_allclose(*errors)
print("agreed")
