import pytest

# A data set that tells the tests of its calls, and waits, fails or dies when a file says so.
PARTS = """
import os, signal, time
from pathlib import Path

import squicx

kept = []


def gated(p: int = 8, seed: int = 0):
    with open("calls.txt", "a") as file:
        file.write(f"{seed} {os.getpid()} {os.environ.get('SQUICX_WORKER')}\\n")
    while Path(f"hold-{seed}").exists():
        time.sleep(0.02)
    kept.clear()
    if Path(f"grow-{seed}").exists():
        kept.append(b"x" * 400_000_000)
        time.sleep(1.1)  # joblib looks at a worker's memory once a second.
    for name in ("PJRT_NPROC", "SQUICX_WORKER_CACHE"):
        if Path(name).is_dir():
            Path(name, str(seed)).write_text(os.environ.get(name, ""))
    if Path(f"signal-{seed}").exists():
        signal.raise_signal(signal.SIGINT)
    if Path(f"stall-{seed}").exists():
        Path(f"stall-{seed}").unlink()
        time.sleep(300)
    if Path(f"die-{seed}").exists():
        while [*Path().glob("stall-*")]:
            time.sleep(0.02)
        os._exit(9)
    if Path(f"fail-{seed}").exists():
        raise ZeroDivisionError("a bug")
    if Path(f"refuse-{seed}").exists():
        raise squicx.InputError("No such data.")
    return tuple(squicx.datasets.chain(p, 60, seed=seed))
"""


@pytest.fixture
def sweep_folder(tmp_path, monkeypatch):
    """The current folder, with `sweep_parts.gated` in it."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sweep_parts.py").write_text(PARTS)
    return tmp_path


@pytest.fixture
def no_figure(monkeypatch):
    """Saving a figure three times takes longer than a small sweep."""
    monkeypatch.setattr("squicx.report.sweep._figure", lambda _: None)
