"""This squicx beside another installation of it, such as the last release.

Each repeat of each side is a process of its own, which reads the same samples and warms up off the
clock. The sides alternate, and the median counts. One judge measures both answers, and a side that
misses the tolerance is run again at a tighter one. `ratio` is this side's time over the other's, so
under 1 is faster. Peak memory includes the samples.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx import InputError, registry
from squicx.problem.options import Options
from squicx.runtime.paths import user_path
from squicx_experiments import isolation, plots, stopwatch, workloads
from squicx_experiments.benchmarks import judge
from squicx_experiments.benchmarks.timing import Case, own_process_options, parse_case
from squicx_experiments.findings import columns
from squicx_experiments.study import Study

# The shares of the target that a side's `tol` is set to, until the judge accepts its answer.
_TIGHTENING = (1, 0.3, 0.1)
_COLUMNS = (
    "seconds",
    "peak_gb",
    "certificate",
    "kkt",
    "tol",
    "edges",
    "backend",
    "compile_seconds",
)


@dataclass(frozen=True)
class Settings:
    python: str | None
    cases: list[str]
    repeats: int


class Side(NamedTuple):
    """How one installation runs the stopwatch."""

    command: tuple[str, ...]
    env: dict[str, str]

    @classmethod
    def of(cls, python: str | None) -> "Side":
        if python is None:
            path = os.pathsep.join(sys.path)
            return cls((sys.executable, "-P", stopwatch.__file__), {"PYTHONPATH": path})
        if not (program := shutil.which(user_path(python))):
            raise InputError(f"There is no program {python}. Give the path of a Python.")
        # With -I it cannot find this checkout through PYTHONPATH or the current folder.
        return cls((program, "-I", stopwatch.__file__), {"PYTHONPATH": ""})

    def identify(self) -> dict[str, str]:
        """The `version` and `package` folder of the squicx that it imports."""
        words, env = [*self.command, "identify"], os.environ | self.env
        found = subprocess.run(words, env=env, capture_output=True, text=True)
        try:
            return dict(json.loads(found.stdout.splitlines()[-1]))
        except (IndexError, ValueError, TypeError):
            cause = found.stderr.strip().rpartition("\n")[2] or "it gave no answer"
            raise InputError(
                f"{self.command[0]} cannot run squicx: {cause}. Set python= to the interpreter of "
                "an environment in which squicx is installed."
            ) from None


def run(study: Study, settings: Settings) -> None:
    if settings.repeats < 1:
        raise InputError(f"repeats must be 1 or more, not {settings.repeats}.")
    cases, options = {text: parse_case(text) for text in settings.cases}, _plain_options(study)
    sides = {"this": Side.of(None), "other": Side.of(settings.python)}
    study.summary |= {name: side.identify() for name, side in sides.items()}
    if study.summary["this"] == study.summary["other"]:
        study.notes.append("Both sides are this installation. Set python= to that of another.")
    for text, case in cases.items():
        if reason := workloads.why_missing(case.workload):
            study.add(case=text, alpha=case.alpha, status="skipped", detail=reason)
            continue
        rows = study.once(text, _both, study, case, options, sides, settings.repeats)
        for name, row in rows.items():
            for option in row.get("lacks", ()):
                if (note := f"The {name} side has no option {option}.") not in study.notes:
                    study.notes.append(note)
        study.add(case=text, alpha=case.alpha, **_side_by_side(rows))
        study.converged &= rows["this"]["status"] == "ok"


def _both(
    study: Study, case: Case, options: dict[str, Any], sides: dict[str, Side], repeats: int
) -> dict[str, dict[str, Any]]:
    with tempfile.TemporaryDirectory(prefix="squicx-") as folder:
        return _Trial(study, case, options | case.options, Path(folder)).alternate(sides, repeats)


def _plain_options(study: Study) -> dict[str, Any]:
    """Those that are not at their defaults, which the other side may lack or have changed."""
    usual = vars(Options())
    options = {k: v for k, v in own_process_options(study).items() if k == "tol" or v != usual[k]}
    for name, value in options.items():
        if not isinstance(value, str | int | float):
            raise InputError(
                f"Another installation can be given a {name} only by its name, so "
                f"{name}={registry.name_of(value)} cannot have settings or a _target_."
            )
    return options


class _Trial:
    """One case, whose samples lie in `folder` for both sides."""

    def __init__(self, study: Study, case: Case, options: dict[str, Any], folder: Path) -> None:
        self._config, self._alpha, self._options = study.config, case.alpha, options
        self._files = folder / "samples.npy", folder / "call.json", folder / "answer.npz"
        np.save(self._files[0], np.ascontiguousarray(workloads.load(case.workload).samples))

    def alternate(self, sides: dict[str, Side], repeats: int) -> dict[str, dict[str, Any]]:
        """Each side's row. The side that goes first changes, so that a drift favours neither."""
        runs = {name: [self._judged(side)] for name, side in sides.items()}
        order = [*sides]
        for _ in range(repeats - 1):
            order.reverse()
            for name in order:
                if (last := runs[name][-1])["status"] == "ok":
                    runs[name].append(self._timed(sides[name], last["tol"]))
        return {name: _median(rows) for name, rows in runs.items()}

    def _judged(self, side: Side) -> dict[str, Any]:
        (samples_file, _, answer), target = self._files, self._options["tol"]
        for share in _TIGHTENING:
            if (row := self._timed(side, share * target))["status"] != "ok":
                return row
            samples, precision = np.load(samples_file, "r"), sp.csr_array(sp.load_npz(answer))
            row["kkt"] = max(row["kkt"], judge.kkt(samples, precision, self._alpha))
            if row["kkt"] <= target:
                return row
        return row | {"status": "inexact"}

    def _timed(self, side: Side, tol: float) -> dict[str, Any]:
        _, call, answer = self._files
        call.write_text(json.dumps([self._alpha, self._options | {"tol": tol}]))
        row = isolation.watch(
            [*side.command, *map(str, self._files)],
            max_seconds=self._config.max_seconds,
            max_memory=self._config.max_memory,
            threads=self._config.threads,
            env=side.env,
        )
        if row["status"] == "ok":
            row |= json.loads(answer.with_suffix(".json").read_bytes())
        return row | {"tol": tol}


def _median(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """The first row, which was judged, with the medians of all. A failure stands for them all."""
    if rows[-1]["status"] != "ok":
        return rows[-1]
    measured = ("seconds", "peak_gb")
    medians = {key: statistics.median(row[key] for row in rows) for key in measured}
    return rows[0] | medians | {"times": [row["seconds"] for row in rows]}


def _side_by_side(rows: dict[str, dict[str, Any]]) -> dict[str, Any]:
    this, other = rows["this"], rows["other"]
    both: dict[str, Any] = {"status": this["status"], "other_status": other["status"]}
    if this["status"] == other["status"] == "ok":
        both["ratio"] = this["seconds"] / other["seconds"]
        both["ratio_least"] = min(this["times"]) / max(other["times"])
        both["ratio_most"] = max(this["times"]) / min(other["times"])
    for key in (*_COLUMNS, "detail"):
        if key in this or key in other:
            both |= {key: this.get(key), f"other_{key}": other.get(key)}
    return both


def draw(study: Study, settings: Settings) -> None:
    ratios = {row["case"]: row["ratio"] for row in study.rows if "ratio" in row}
    if left_out := [row["case"] for row in study.rows if "ratio" not in row]:
        study.notes.append(f"These have no ratio, and are not in the mean: {', '.join(left_out)}.")
    if not ratios:
        return
    mean = statistics.geometric_mean(ratios.values())
    study.summary |= {"ratios": ratios, "geometric_mean_ratio": mean}
    said = f"This side takes {mean:.3g} times the other's time, as a geometric mean of the cases."
    shown = columns(study.rows, "case status seconds other_seconds ratio peak_gb other_peak_gb")
    study.conclude(said, shown, repeats=settings.repeats)
    caption = "This side's time over the other's, and its range: left is faster."
    axes = study.figure("ratios", caption, figsize=(6.4, 1.5 + 0.3 * len(ratios))).subplots()
    plots.dots(axes, {row["case"]: row for row in study.rows if "ratio" in row}, "ratio")
    axes.axvline(1, color="0.4", linestyle="--", linewidth=1)
    axes.set_xlabel("ratio of times")
    plots.log_axis(axes, "x")
