"""What holds for all shipped studies. Each runs on a backend that counts its calls."""

import json
from dataclasses import dataclass
from importlib.resources import files
from inspect import getattr_static
from typing import ClassVar

import pandas as pd
import pytest
import yaml

from squicx.cli import main
from squicx_experiments import isolation, runner
from squicx_numba import NumbaBackend
from studies import hurried

CONFIGS = {
    path.name.removesuffix(".yaml"): yaml.safe_load(path.read_text())
    for path in (files("squicx_conf") / "experiment").iterdir()
    if path.name.endswith(".yaml")
}
STUDIES = sorted(name for name, config in CONFIGS.items() if "study" in config)
# `release` can hand another installation only a backend's name.
REFUSING = ("backends", "cholesky", "file_speed", "release")
ON_RANKS = ("ranks", "concord_replication")
# One long step, which `checkpoint` resumes.
WITHOUT_STEPS = ("irbc", "irbc_irreversible")
SMALLER = {
    "ablation": "repeats=1 parts=[block_descent,warm_starts,quantizing]",
    "calibration": "finders=[auto,tests] real=[] noise=[] shapes=[100x10]",
    "concord": "long_chain=100 table_sizes=[100]",
    "concord_crossover": "p=30 sample_sizes=[20]",
    "ddsg": "parts=[evaluation,speedup]",
    "forecast": "days=2",
    "irbc": "samples=5 box_samples=5 tol=1e-2",
    "irbc_irreversible": "samples=5 box_samples=5 tol=1e-2 level=3",
    "joint_peers": "peers=[]",
    "latent_peers": "peers=[]",
    "lda": "splits=1 tols=[0.1] scales=[3]",
    "parcellation": "vertices=40 time_points=60 degree=4 alphas.glasso=0.4",
    "peers": "peers=[]",
    "ranks": "rank_counts=[1] p=300",
    "recovery": "cases=[tridiagonal] points=2",
    "runtime": "peers=[]",
    "selection": "stars_alphas=[0.3] cutoff=0.01",
}
KERNELS = {
    name: getattr_static(NumbaBackend, name)
    for name in vars(NumbaBackend)
    if callable(getattr(NumbaBackend, name)) and not name.startswith("_")
}
# Sparse factors and polychoric correlations are numba's on any backend.
ON_THE_HOST = ("supernodes", "code_levels", "latent_correlations", "cache_folder")
calls = []


@dataclass(frozen=True)
class Counting:
    name: ClassVar[str] = "counting"

    def __getattr__(self, kernel):
        if kernel not in KERNELS:
            raise AttributeError(kernel)

        def call(*given, **named):
            calls.append(self.name)
            return KERNELS[kernel].__get__(NumbaBackend())(*given, **named)

        return call


@pytest.fixture
def run(name, tmp_path, monkeypatch):
    for kernel in KERNELS.keys() - {*ON_THE_HOST}:
        monkeypatch.setattr(NumbaBackend, kernel, lambda *_, **__: pytest.fail("numba ran"))
    monkeypatch.setattr(runner, "_finish", lambda study, *_: study.save_unfinished("done"))
    words = [f"+experiment={name}", "size=smoke", f"out={tmp_path}", *SMALLER.get(name, "").split()]

    def run(*more):
        calls.clear()
        with hurried():
            return main([*words, f"backend._target_={__name__}.Counting", *more])

    return run


@pytest.mark.parametrize("name", REFUSING)
def test_a_study_that_cannot_use_the_backend_says_so(name, run, capsys):
    assert run() == 2 and not calls
    assert "backend=counting" in capsys.readouterr().err


@pytest.mark.parametrize("name", [name for name in STUDIES if name not in REFUSING])
def test_a_study_uses_the_backend_and_a_resume_computes_nothing(name, run, tmp_path, monkeypatch):
    if name in ON_RANKS:
        pytest.importorskip("mpi4py", reason="the mpi extra is not installed")
        if not isolation.find_mpiexec():
            pytest.skip("there is no mpiexec")
    assert run() == 0
    assert {*calls} == {"counting"} or (name in ON_RANKS and not calls)
    table = pd.read_csv(tmp_path / "results.csv")
    assert {*table.backend.dropna()} == {"counting"}
    if "seconds" in table:
        assert table.compile_seconds.notna().any()
    if name in WITHOUT_STEPS:
        return
    before = json.loads((tmp_path / "summary.json").read_text())
    (tmp_path / "results.csv").unlink()
    monkeypatch.setattr(isolation, "watch", None)
    assert run("resume=true") == 0 and not calls
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "results.csv"), table)
    after = json.loads((tmp_path / "summary.json").read_text())
    assert after.pop("resumed_steps") > 0 and after | {"seconds": 0} == before | {"seconds": 0}
