import json
import subprocess
import sys

import pytest

import squicx
from squicx import datasets
from squicx_experiments.isolation import find_mpiexec


def test_the_command_chooses_the_serial_penalty_from_slices(tmp_path):
    pytest.importorskip("mpi4py", reason="the mpi extra is not installed")
    if not (program := find_mpiexec()):
        pytest.skip("there is no mpiexec")
    choice = squicx.select(datasets.tridiagonal(31, 200).samples, standardize=True)
    settings = ["dataset=tridiagonal", "dataset.p=31", "dataset.n=200", f"out={tmp_path}"]
    subprocess.run([program, "-n", "2", sys.executable, "-m", "squicx", *settings], check=True)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["alpha"] == pytest.approx(choice.alpha)
    assert summary["edges"] == choice.fit.n_edges
