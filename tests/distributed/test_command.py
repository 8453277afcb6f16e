"""mpiexec -n N python -m squicx"""

import json

import numpy as np
import scipy.sparse as sp

import squicx
from optimality import chain_samples

FAILING_ALONE = """
import sys
from squicx.cli import mpi

mpi._PATIENCE_SECONDS = 0.1
with mpi.world() as comm:
    if comm.rank == 1:
        raise OSError("the disk of one node is gone")
    comm.barrier()
"""


def results(folder):
    return json.loads((folder / "summary.json").read_text()), sp.load_npz(folder / "precision.npz")


def test_a_file_is_read_in_slices_and_one_rank_speaks(mpiexec, tmp_path):
    samples = chain_samples(50, 101)
    np.save(tmp_path / "X.npy", samples)
    job = mpiexec(2, "-m", "squicx", "X.npy", "alpha=0.5", "tol=1e-7", "out=out", cwd=tmp_path)
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("Results are in") == job.stdout.count("in 2 slices") == 1
    summary, precision = results(tmp_path / "out")
    assert summary["ranks"] == 2
    serial = squicx.glasso(samples, 0.5, standardize=True, tol=1e-7)
    assert abs(precision - serial.precision).max() < 1e-5


def test_a_synthetic_set_is_generated_in_slices(mpiexec, tmp_path):
    words = ["dataset=chain", "dataset.p=51", "method=concord", "alpha=0.4", "tol=1e-7"]
    job = mpiexec(
        2, "-m", "squicx", *words, "solver=obs", "solver.replicate_data=2", f"out={tmp_path}"
    )
    assert job.returncode == 0, job.stderr
    serial = squicx.concord(squicx.datasets.chain(51).samples, 0.4, standardize=True, tol=1e-7)
    assert abs(results(tmp_path)[1] - serial.precision).max() < 1e-5


def test_an_error_on_the_first_rank_alone_is_said_once(mpiexec, tmp_path):
    (tmp_path / "taken").write_text("mine")
    job = mpiexec(2, "-m", "squicx", "dataset=chain", "alpha=0.5", "out=taken", cwd=tmp_path)
    assert job.returncode == 2
    assert job.stderr.count("is not a folder") == 1
    assert "Traceback" not in job.stderr


def test_a_rank_that_fails_while_others_wait_ends_the_job(mpiexec):
    job = mpiexec(2, "-c", FAILING_ALONE)
    assert job.returncode != 0
    assert "the disk of one node is gone" in job.stderr
