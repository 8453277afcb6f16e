"""Whatever ends a run, its folder holds a whole result with the right status and exit code."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import squicx
from judges import true_kkt
from optimality import chain_samples
from squicx.cli import main
from squicx.io.atomic import MANIFEST
from squicx.runtime.interrupts import SIGNALS
from squicx.runtime.run import Run

X = chain_samples(60, 135, rho=0.8)
JOBS = {
    "fit": ["alpha=0.3", "tol=1e-10"],
    "block": ["alpha=0.3", "solver=block"],
    "concord": ["alpha=0.4", "method=concord", "solver=cov"],
    "search": ["select=cv", "selection.alphas=[0.7,0.5,0.4]", "selection.extend=false"],
    "bootstrap": ["alpha=0.5", "bootstrap=10"],
    "sweep": ["-m", "alpha=0.5,0.4", "bootstrap=5"],
}


@pytest.fixture(autouse=True)
def in_a_folder_with_data(tmp_path, monkeypatch, no_figure):
    monkeypatch.chdir(tmp_path)
    np.save("X.npy", X)


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def run_with_a_signal(words, number=None, moment=None):
    """The exit status and the count of calls in squicx. The signal comes at that `moment` of them.

    Counting makes a failure repeatable, as a timer would not.
    """
    calls, home = 0, str(Path(squicx.__file__).parent)

    def count(frame, event, _):
        nonlocal calls
        if not frame.f_code.co_filename.startswith(home):
            return
        calls += 1
        if number is not None and calls >= moment and signal.getsignal(number) is not before:
            sys.settrace(None)
            signal.raise_signal(number)

    before = signal.getsignal(signal.SIGINT if number is None else number)
    sys.settrace(count)
    try:
        return main(["X.npy", "threads=1", *words]), calls
    finally:
        sys.settrace(None)


def assert_whole_fit(folder, cause):
    """Returns the run's status, which is "done" or the cause."""
    fit, facts = squicx.load(folder), summary(folder)
    recorded = json.loads(Path(folder, MANIFEST).read_text())["files"]
    assert {file.name for file in Path(folder).iterdir()} == {MANIFEST, *recorded}
    assert len(pd.read_csv(Path(folder, "edges.csv"))) == fit.n_edges == facts["edges"]
    assert Path(folder, "report.html").read_text("utf-8").rstrip().endswith("</html>")
    assert fit.kkt == pytest.approx(true_kkt(X, fit), rel=1e-4, abs=1e-10)
    assert fit.status == facts["status"] == ("converged" if fit.kkt <= fit.tol else cause)
    # Resamples share the memory, so they may all be refused where the fit was not.
    is_refused = cause == "max_memory" and facts["run_status"] == "no_resample"
    assert facts["run_status"] in ("done", cause) or is_refused
    if facts["run_status"] == "done":
        assert fit.converged and facts.get("resamples", 5) in (5, 10)
    return facts["run_status"]


def assert_whole(folder, cause, code):
    if "jobs" not in summary(folder):
        statuses = {assert_whole_fit(folder, cause)}
    else:
        table = pd.read_csv(Path(folder, "results.csv"))
        statuses = {*table.status.replace("converged", "done")}
        for row in table.dropna(subset="edges").itertuples():
            assert assert_whole_fit(Path(folder, str(row.job)), cause) in statuses
        assert summary(folder)["status"] in (statuses - {"done"} or {"done"})
        assert "interrupted" not in [*table.status[:-1]]
    assert code == (0 if statuses == {"done"} else 3)


@pytest.fixture
def usual_handlers():
    """Whatever started the tests may have had some signals ignored."""
    before = {number: signal.signal(number, signal.SIG_DFL) for number in SIGNALS[1:]}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture(scope="module")
def earlier_result(tmp_path_factory):
    """Puts one in the folder `out`, and returns its files."""
    folder = tmp_path_factory.mktemp("earlier")

    def put(job):
        is_sweep = job == "sweep"
        if not (earlier := folder / ("sweep" if is_sweep else "fit")).exists():
            assert main(["X.npy", *["-m"] * is_sweep, "alpha=0.9", f"out={earlier}"]) == 0
        shutil.rmtree("out", ignore_errors=True)
        return contents(shutil.copytree(earlier, "out"))

    return put


@pytest.mark.parametrize("job", JOBS)
def test_each_signal_at_random_moments(job, earlier_result, usual_handlers):
    earlier_result(job)
    code, calls = run_with_a_signal([*JOBS[job], "out=out"])
    assert code == 0
    rng, codes, count = np.random.default_rng([*job.encode()]), set(), len(SIGNALS)
    # One moment early, one in the middle and one late, where most calls only write the report.
    moments = (((np.arange(count) + rng.random(count)) / count) ** 2 * calls).astype(int) + 1
    for moment, number in zip(moments, rng.permutation(SIGNALS), strict=True):
        old = earlier_result(job)
        code, _ = run_with_a_signal([*JOBS[job], "out=out"], number, moment)
        codes.add(code)
        assert (contents("out") == old) == (code == 130), moment
        if code != 130:
            assert_whole("out", "interrupted", code)
    assert codes != {0}


@pytest.mark.parametrize("limit", ["max_seconds", "max_iter", "max_memory"])
@pytest.mark.parametrize("job", JOBS)
def test_a_limit_at_a_random_point(job, limit, earlier_result):
    rng = np.random.default_rng([len(limit), len(job)])
    values = {
        "max_seconds": [0, 10 ** rng.uniform(-2, -1)],
        "max_iter": [rng.integers(0, 4)],
        "max_memory": 10 ** rng.uniform([4, 6], [6, 7]) // 1,
    }
    for value in values[limit]:
        old = earlier_result(job)
        code = main(["X.npy", *JOBS[job], f"{limit}={value}", "out=out"])
        if code == 2:
            assert limit == "max_memory" and (job == "sweep" or contents("out") == old)
        else:
            assert_whole("out", limit, code)


@pytest.mark.skipif(os.name != "posix", reason="Windows ends a process without a signal")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_from_outside_and_its_repeat_end_a_background_job(name):
    words = ["X.npy", "alpha=0.5", "bootstrap=1000000", "progress=true", "out=out"]
    with subprocess.Popen(
        [sys.executable, "-m", "squicx", *words],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: (
            signal.signal(signal.SIGINT, signal.SIG_IGN),
            signal.signal(signal.SIGHUP, signal.SIG_DFL),
        ),
    ) as job:
        job.stderr.readline()
        job.stderr.close()  # As a closed terminal does.
        while job.poll() is None:
            job.send_signal(getattr(signal, name))
            time.sleep(0.02)
    assert job.returncode == 3
    assert assert_whole_fit("out", "interrupted") == "interrupted"


def test_a_bootstrap_that_a_limit_cuts_short_exits_with_3():
    assert (
        main(["dataset=sachs", "alpha=0.2", "bootstrap=100000", "max_seconds=0.5", "out=out"]) == 3
    )
    assert summary("out")["run_status"] == "max_seconds" and summary("out")["resamples"] < 100000


def test_a_signal_that_a_job_outran_still_ends_the_sweep(monkeypatch):
    from squicx.cli import fitting

    monkeypatch.setattr(fitting, "_show", lambda *_: signal.raise_signal(signal.SIGINT))
    assert main(["-m", "X.npy", "alpha=0.5,0.4,0.3", "out=out"]) == 3
    assert [*pd.read_csv("out/results.csv").status] == ["converged", "interrupted"]
    assert not Path("out/1").exists()


def test_the_library_leaves_sigterm_to_its_program():
    with Run():
        assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EINVAL, errno.EIO, errno.EPIPE, None])
def test_results_are_written_when_nothing_can_be_printed(code, monkeypatch):
    with Path("sink").open("w") as sink:

        def fail(_):
            raise OSError(code, os.strerror(code))

        sink.write = fail
        with monkeypatch.context() as patch:
            for stream in ("stdout", "stderr"):
                patch.setattr(sys, stream, code and sink)
            assert main(["X.npy", "alpha=0.3", f"progress={code is not None}", "out=out"]) == 0
    assert assert_whole_fit("out", None) == "done"


@pytest.mark.parametrize(
    "wrong", ["resampling.level=95", "resampling.n_jobs=0", "resampling.block=60"]
)
def test_a_bootstraps_settings_are_refused_before_the_fit(wrong, monkeypatch, capsys):
    monkeypatch.delattr("squicx.session.Session.fit")
    assert main(["X.npy", "alpha=0.3", "bootstrap=5", wrong]) == 2
    assert wrong[11:].partition("=")[0] in capsys.readouterr().err
    assert not Path("outputs").exists()


def test_a_fit_is_kept_when_no_resample_has_one(capsys):
    np.save("few.npy", X[:12, :10])
    assert main(["few.npy", "alpha=0", "bootstrap=3", "out=out"]) == 3
    assert "No resample" in capsys.readouterr().err and squicx.load("out").converged


def test_runs_that_start_in_the_same_second_get_a_folder_each(monkeypatch):
    from squicx.cli import fitting

    monkeypatch.setattr(time, "strftime", lambda *_: "now")
    load, alphas = fitting.data.load, iter([0.4, 0.5])

    def start_another_first(config):
        if alpha := next(alphas, None):
            assert main(["X.npy", f"alpha={alpha}"]) == 0
        return load(config)

    monkeypatch.setattr(fitting.data, "load", start_another_first)
    assert main(["X.npy", "alpha=0.3"]) == 0
    assert sorted(summary(folder)["alpha"] for folder in Path("outputs").iterdir()) == [
        0.3,
        0.4,
        0.5,
    ]


@pytest.mark.parametrize("job", ["fit", "bootstrap"])
def test_a_thread_that_cannot_start_is_a_message(job, monkeypatch, capsys):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    np.save("X.npy", X[:, : 135 if job == "fit" else 20])
    assert main(["X.npy", *JOBS[job], "threads=2", "out=out"]) == 0
    assert capsys.readouterr().err.count("would not start another thread") == 1
    monkeypatch.setattr("squicx.cli.data.load", lambda _: ThreadPoolExecutor().submit(int))
    assert main(["X.npy", *JOBS[job], "out=out"]) == 2
    assert "would not start another thread" in capsys.readouterr().err
