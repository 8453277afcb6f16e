"""Every page's examples, run in order in one folder, as a reader would.

Python blocks share their names. In a shell block, each line must exit with 0. A comment on the line
before a block changes that:

    <!-- not run: WHY -->    it cannot run here
    <!-- file: PATH -->      it is saved there, for the blocks that follow

Commands run on small stand-ins for the files that they name, and at small sizes.
"""

import importlib.util
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from squicx import datasets
from squicx.cli import main
from squicx.report import sweep
from squicx_experiments.cases import scans
from squicx_experiments.isolation import find_mpiexec

ROOT = Path(__file__).parents[2]
# architecture.md's recipes have their own test.
PAGES = [ROOT / "README.md", *sorted({*ROOT.glob("docs/*.md")} - {ROOT / "docs/architecture.md"})]
# tests/ddsg runs the first two's Python and checks the answers. The third's is one study, below.
PYTHON_RUNS_ELSEWHERE = ("ddsg.md", "time-iteration.md", "studies.md")
NOT_CODE = ("text", "toml", "yaml")
LARGEST = {"dataset.p": 300, "dimension": 4, "level": 4, "days": 10, "bootstrap": 4}
LARGEST |= {"compare": 4, "stability": 10}
SMALLER = {"size=paper": "size=smoke", "workloads.float32=khan": "workloads.float32=clu100"}
SMALLER_PYTHON = {"p=300, n=700": "p=40, n=700", "20_000": "1_200", "resamples=50": "resamples=5"}
SMALLER_PYTHON |= {"permutations=500": "permutations=5", "resamples=200": "resamples=10"}
SMALLER_PYTHON |= {"resamples=1000, reselect": "resamples=2, reselect"}
SMALLER_PYTHON |= {"answers, choice, resamples=1000": "answers, choice, resamples=10"}
# Other tests run these at smoke size and check the answers, so a bare one is only composed here.
STUDIES_RUN_ELSEWHERE = [
    f"+experiment={name}" for name in ("ddsg", "lda", "forecast", "parcellation", "portfolio")
]
OPTIONAL_PACKAGES = {
    "mpi4py": "mpi4py",
    "mpiexec": "mpi4py",
    "nilearn": "nilearn",
    ".gii": "nibabel",
}

_BLOCK = re.compile(r"^(?:<!-- (not run|file): (.+) -->\n)?```(\w*)\n((?s:.*?))^```$", re.MULTILINE)


class Block(NamedTuple):
    mark: str
    detail: str
    language: str
    text: str


def blocks_of(page):
    text = page.read_text(encoding="utf-8")
    blocks = [Block(*parts) for parts in _BLOCK.findall(text)]
    assert text.count("```") == 2 * len(blocks), "A block is indented or not closed."
    return blocks


def table(p=12, n=120):
    return pd.DataFrame(datasets.chain(p, n).samples, columns=[f"v{k}" for k in range(p)])


def write_survey(path):
    others = {"subject": "s", "id": range(120), "age, years": 30 + np.arange(120) % 7}
    others["1.50"] = np.arange(120) % 5
    table().mask(lambda cells: cells > 3, -99).assign(**others).to_csv(path, index=False)


def write_genes(path):
    genes = table()
    genes.assign(diagnosis=np.where(genes["v0"] > 0, "ill", "well")).to_csv(path, index=False)


def write_scan(path):
    import nibabel

    scan = scans.planted(200, 200, 3, seed=0)
    arrays = [nibabel.gifti.GiftiDataArray(volume.astype("f4")) for volume in scan.series]
    nibabel.save(nibabel.GiftiImage(darrays=arrays), path)
    nibabel.freesurfer.write_geometry("lh.inflated", scan.positions, scan.faces)
    colours = np.array([[9, 0, 0, 0], [0, 9, 0, 0], [0, 0, 9, 0], [9, 9, 0, 0]])
    nibabel.freesurfer.write_annot("lh.aparc.annot", scan.atlas + 1, colours, [*"uabc"])


def write_answers(path):
    items = table(4).round().clip(-2, 3).set_axis(["A1", "A2", "O4", "O5"], axis=1) + 3
    items.assign(gender=1 + np.arange(120) % 2).to_csv(path, index=False)


STAND_INS = {
    "bfi.csv": write_answers,
    "genes.csv": write_genes,
    "survey.csv": write_survey,
    "lh.func.gii": write_scan,
    "data.csv": lambda path: table(5).set_axis([*"abcde"], axis=1).to_csv(path, index=False),
    "counts.txt": lambda path: np.exp(3 + table()).round().T.to_csv(path, sep="\t"),
    "correlations.csv": lambda path: table().corr().to_csv(path),
    "prices.csv": lambda path: np.exp(table().cumsum() / 100).to_csv(path, index=False),
    "sp500_452": lambda name: np.savez(name, X=table(n=200) / 100),
    "nakayama": lambda name: np.savez(name, X=np.exp(table()), labels=np.arange(120) % 2),
}


def smaller(word):
    key, _, value = word.partition("=")
    if key in LARGEST and value.isdigit():
        return f"{key}={min(int(value), LARGEST[key])}"
    return SMALLER.get(word, word)


def run_process(words):
    """mpiexec starts only two ranks, unless replication needs those that the page names."""
    if words[0] == "mpiexec":
        ranks = words[2] if any("replicate" in word for word in words) else "2"
        words = [find_mpiexec(), "-n", ranks, *words[3:]]
    words = [sys.executable if word == "python" else word for word in words]
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    with subprocess.Popen(words, env=env) as process:
        try:
            return process.wait(timeout=400)
        finally:
            process.terminate()  # Unlike a kill, this lets mpiexec end its ranks.


def run_command(line):
    words = [smaller(word) for word in shlex.split(line, comments=True)]
    if any(word.startswith("+experiment=") for word in words):
        words.append("size=smoke")
    if "+experiment=solvers" in words:  # Workers would each import and compile JAX anew.
        words.append("hydra.launcher.n_jobs=1")
    for program in (["squicx"], ["python", "-m", "squicx"]):
        if words[: len(program)] == program:
            own = words[len(program) :]
            is_bare = {*own} - {"size=smoke"} in ({study} for study in STUDIES_RUN_ELSEWHERE)
            return main([*own, "--cfg", "job"] if is_bare else own)
    return run_process(words)


def run_example(text, language, names, page):
    for name, write in STAND_INS.items():
        if name in text and not Path(name).exists():
            write(name)
    if language != "python":
        assert run_command(text) == 0, text
        return
    for large, small in SMALLER_PYTHON.items():
        text = text.replace(large, small)
    if "mpi4py" in text:
        assert run_process(["mpiexec", "-n", "2", "python", "-c", text]) == 0, text
    else:
        exec(compile(text, f"an example in {page.name}", "exec"), names)


def lacking(text):
    needed = {package for sign, package in OPTIONAL_PACKAGES.items() if sign in text}
    return {package for package in needed if importlib.util.find_spec(package) is None}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("SQUICX_DATA", str(tmp_path))
    monkeypatch.setenv("MPLBACKEND", "Agg")
    yield tmp_path
    for module in tmp_path.glob("*.py"):
        sys.modules.pop(module.stem, None)


def save(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    importlib.invalidate_caches()


@pytest.mark.filterwarnings("error::squicx.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, folder, monkeypatch):
    def figure(overview, draw=sweep._figure):
        """A figure takes longer than a small sweep, so only one of each kind is drawn."""
        is_ablation = page.name == "studies.md" and overview.summary["resumed"]
        return draw(overview) if is_ablation or overview.is_search else None

    monkeypatch.setattr(sweep, "_figure", figure)
    run_page(page, folder)
    if page.name == "studies.md":
        check_the_ablation(folder / "solvers")
    if page.name == "sweeps.md":
        assert (folder / "search/figure.pdf").is_file()


def check_the_ablation(out):
    rows, means = (pd.read_csv(out / f"{name}.csv") for name in ("results", "aggregate"))
    assert len(rows) == 16 and (rows.status == "converged").all()
    assert len(means) == 8 and (means.runs == 2).all() and (means.kl_se > 0).all()
    # Each solver and backend reaches the same optimum.
    assert (means.groupby("dataset.p").kl_mean.std() < 1e-3).all()
    assert (out / "aggregate.tex").read_text().split("bottomrule")[0].count(r"\pm") == 3 * 8
    assert all((out / f"figure.{kind}").stat().st_size > 5000 for kind in ("png", "svg", "pdf"))
    assert json.loads((out / "summary.json").read_text())["resumed"] == 16


def run_page(page, folder):
    names, missing = {"__name__": "__main__"}, set()
    for mark, detail, language, text in blocks_of(page):
        if mark == "file":
            save(folder / detail, text)
        is_elsewhere = language == "python" and page.name in PYTHON_RUNS_ELSEWHERE
        if mark or language in NOT_CODE or is_elsewhere:
            continue
        assert language in ("python", "sh", ""), f"Mark this block as not run:\n{text}"
        for example in [text] if language == "python" else text.replace("\\\n", "").splitlines():
            missing |= lacking(example)
            if example.strip() and not lacking(example):
                run_example(example, language, names, page)
    if missing:
        pytest.skip(f"The other examples ran, but some need {', '.join(sorted(missing))}")


# What the page leaves out of its study, around its module and its line on `measure`.
STUDY = """
from dataclasses import dataclass
from functools import partial

import squicx
from squicx_experiments.study import Study

{module}
run_as_shown = run

def make_samples(p):
    return squicx.datasets.chain(p).samples

def solve(samples, alpha):
    return dict(edges=squicx.glasso(samples, alpha).n_edges)

def run(study, settings):
    run_as_shown(study, settings)
    p, alpha = 10, settings.alpha
    {measure}
"""


def test_the_study_that_is_shown(folder):
    blocks = blocks_of(ROOT / "docs/studies.md")
    module, measure = (block.text for block in blocks if block.language == "python")
    (config,) = (block.text for block in blocks if block.language == "yaml" and not block.mark)
    save(folder / "shown.py", STUDY.format(module=module, measure=measure))
    save(folder / "experiment/shown.yaml", config)
    assert run_command("squicx +experiment=shown study=shown --config-dir . out=out") == 0
    rows = pd.read_csv("out/results.csv")
    assert (rows.kkt[:2] <= [1e-2, 1e-6]).all() and rows.edges[2] > 0
    assert Path("out/time.png").is_file()
