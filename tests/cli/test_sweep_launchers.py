"""Sweeps on Hydra's real launchers, and on MPI ranks."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

from squicx.cli import main
from squicx.cli.sweeps.worker import next_job
from squicx.runtime.threads import default_threads
from sweeps import GATED, calls, contents, seeds_since, summary, table, timeless

pytestmark = pytest.mark.usefixtures("sweep_folder", "no_figure")

JOBLIB = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
SUBMITIT = ["hydra/launcher=submitit_local"]
OPTUNA = ["hydra/sweeper=optuna", "alpha=interval(0.1,0.6)", "objective=kl"]
# The command, without importing matplotlib for the sweep's figure.
WITHOUT_PAGE = """
import sys, types
from squicx.cli import main
page = types.SimpleNamespace(Overview=lambda *_: None, sweep_files=lambda _: {})
sys.modules["squicx.report.sweep"] = page
sys.exit(main())
"""


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.skipif(os.name != "posix", reason="it signals a group of processes")
def test_a_parallel_sweep_that_is_killed_resumes_to_the_same_table():
    words = ["-m", *GATED, "seed=range(3)"]
    assert main([*words, "out=serial"]) == 0
    Path("calls.txt").unlink()
    holds = [Path("hold-0"), Path("hold-2")]
    for hold in holds:
        hold.touch()
    command = [sys.executable, "-m", "squicx", *words, *JOBLIB, "out=out"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as sweep:
        try:
            wait_until(lambda: {0, 2} <= {*seeds_since(0)} or sweep.poll() is not None)
        finally:
            sweep.send_signal(signal.SIGKILL)
    assert {worker for _, _, worker in calls()} == {"0", "1"}
    wait_until(lambda: all(is_gone(pid) for _, pid, _ in calls()))
    for hold in holds:
        hold.unlink()
    finished = contents("out/1")
    assert main([*words, *JOBLIB, "out=out", "resume=true"]) == 0
    assert seeds_since(3) == [0, 2] and finished and finished.items() <= contents().items()
    for name in ("results.csv", "aggregate.csv"):
        pd.testing.assert_frame_equal(timeless(name=name), timeless("serial", name))
    assert table().parallel.all() and not [*Path("out").glob(".squicx-sweep-*")]
    job = summary("out/2")
    assert job["threads"] == max(1, default_threads() // 2)
    assert job["max_memory"] <= psutil.virtual_memory().total / 2


# submitit starts two processes for each job, so its sweep resumes on another launcher.
@pytest.mark.parametrize(
    ("first", "then"), [(JOBLIB, JOBLIB), (SUBMITIT, [])], ids=["joblib", "submitit"]
)
def test_ctrl_c_reaches_the_workers_and_a_resume_finishes(first, then, capsys):
    words = ["-m", *GATED, "method=glasso,concord", "solver=scalar", "seed=0,1", "out=out"]
    Path("hold-1").touch()

    def interrupt():
        wait_until(lambda: Path("out/results.csv").exists() and 1 in seeds_since(0))
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    assert main([*words, *first]) == 3
    assert table().status.tolist() == ["converged", "interrupted", "skipped", "skipped"]
    assert os.getpid() not in {int(pid) for _, pid, _ in calls()}
    Path("hold-1").rename("refuse-1")
    assert main([*words, *then, "resume=true"]) == 2
    assert table().status.tolist() == ["converged", "refused", "skipped", "skipped"]
    assert seeds_since(2) == [1] and "No such data" in capsys.readouterr().err


def test_optuna_runs_its_trials_on_a_launcher_and_keeps_its_storage():
    words = ["hydra.sweeper.n_trials=2", "hydra.sweeper.storage=sqlite:///study.db"]
    assert main(["-m", GATED[0], *OPTUNA, *JOBLIB, *words, "out=out"]) == 0
    rows = table()
    assert rows.parallel.all() and summary()["best"]["job"] == rows.kl.idxmin()
    assert Path("study.db").is_file() and os.getpid() not in {int(pid) for _, pid, _ in calls()}


def test_a_worker_that_dies_costs_only_its_own_job():
    Path("stall-0").touch()  # So that the death takes this job's first run with it.
    Path("die-1").touch()
    assert main(["-m", *GATED, "seed=0,1", *JOBLIB, "out=out"]) == 1
    assert table().status.tolist() == ["converged", "failed"] and seeds_since(0) == [0, 0, 1, 1]
    assert "worker ended without a result" in table().detail[1]


def test_a_worker_that_grows_is_kept_with_its_kernels():
    Path("grow-2").touch()
    assert main(["-m", *GATED, "seed=range(4)", *JOBLIB, "out=out"]) == 0
    time.sleep(1)  # A worker that is being replaced takes a moment to end.
    assert not any(is_gone(pid) for _, pid, _ in calls())


@pytest.mark.skipif(bool({"NPROC", "PJRT_NPROC"} & {*os.environ}), reason="the user's would win")
def test_workers_share_the_cores_and_the_kernels_of_jax():
    folders = Path("PJRT_NPROC"), Path("SQUICX_WORKER_CACHE")
    for folder in folders:
        folder.mkdir()
    assert main(["-m", *GATED, "seed=0,1", *JOBLIB, "out=out"]) == 0
    threads, (cache,) = ({file.read_text() for file in each.iterdir()} for each in folders)
    assert threads == {str(max(1, default_threads() // 2))}
    assert Path(cache).is_relative_to(Path("out").absolute()) and not Path(cache).parent.exists()


def test_slurm_that_is_not_there_is_a_message(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    assert main(["-m", *GATED, "seed=0,1", "hydra/launcher=submitit_slurm", "out=out"]) == 2
    assert "srun" in capsys.readouterr().err and not calls()


def test_ranks_resume_a_search_together(mpiexec, sweep_folder):
    words = ["-m", "dataset=chain", "dataset.p=8", *OPTUNA, "out=out"]
    assert main([*words, "hydra.sweeper.n_trials=2"]) == 0
    first = contents("out/1")
    more = ["hydra.sweeper.n_trials=3", "resume=true"]
    job = mpiexec(2, "-c", WITHOUT_PAGE, *words, *more, cwd=sweep_folder)
    assert job.returncode == 0, job.stderr
    assert [summary(f"out/{k}")["ranks"] for k in range(3)] == [1, 1, 2]
    assert contents("out/1") == first and summary()["best"]["job"] == table().kl.idxmin()
    assert len(table(name="aggregate.csv")) == 3


def test_a_worker_keeps_to_the_kernels_that_it_has_compiled():
    labels = dict(enumerate(((name,), (size,)) for name in "ab" for size in "12" for _ in range(2)))
    assert next_job(labels, [*range(1, 8)], {0}, None) == 4
    assert next_job(labels, [1, 2, 3, 5, 6, 7], {0, 4}, labels[4]) == 5
    assert next_job(labels, [2, 3, 6, 7], {0, 1, 4, 5}, labels[4]) == 6
    assert next_job(labels, [1, 2, 3], {0, 4, 5, 6, 7}, labels[7]) == 2
