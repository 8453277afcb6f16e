"""How the time to read a table and to write a fit's results grows with the number of genes.

The table is a CSV file with a row for each gene. The results are all the files of a fit, for the
clusters generator's true graph: no problem is solved at these sizes. Each time is the best of the
repeats, and `growth` is the ratio of the times at the largest and smallest size.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import squicx
from squicx import datasets
from squicx.protocol.types import Array
from squicx_experiments import stopwatch
from squicx_experiments.findings import columns
from squicx_experiments.study import Study


@dataclass(frozen=True)
class Settings:
    genes: list[int]
    samples: int
    repeats: int


def run(study: Study, settings: Settings) -> None:
    study.require_backend("numba", because="it times only reading and writing")
    for size in sorted(settings.genes):
        with TemporaryDirectory() as folder:
            row = study.once(size, _measure, Path(folder), size, settings, study.seed)
        study.add(genes=size, **row)
    first, last = study.rows[0], study.rows[-1]
    study.summary["size_ratio"] = last["genes"] / first["genes"]
    for step in ("read", "write"):
        study.summary[f"{step}_growth"] = last[f"{step}_seconds"] / first[f"{step}_seconds"]


def _measure(folder: Path, size: int, settings: Settings, seed: int) -> dict[str, float]:
    samples, truth = datasets.clusters(size, settings.samples, seed=seed)
    names = [f"gene_{k}" for k in range(size)]
    table, out = folder / "genes.csv", folder / "results"
    _write_table(table, samples, names)
    fit = replace(squicx.glasso(samples[:, :2], 0.5), precision=truth, names=names)
    timings = {
        "read": stopwatch.timed(lambda: squicx.read(table, transpose=True), settings.repeats),
        "write": stopwatch.timed(lambda: fit.save(out), settings.repeats),
    }
    seconds = {
        f"{step}_seconds": min(run["seconds"] for run in timing.runs)
        for step, timing in timings.items()
    }
    slowest = sum(max(run["seconds"] for run in timing.runs) for timing in timings.values())
    return {
        "edges": fit.n_edges,
        "table_mb": table.stat().st_size / 1e6,
        "report_mb": (out / "report.html").stat().st_size / 1e6,
        **seconds,
        "seconds": sum(seconds.values()),
        "seconds_most": slowest,
    }


def _write_table(path: Path, samples: Array, names: list[str]) -> None:
    line = "%s" + ",%.4f" * len(samples) + "\n"
    with path.open("w") as file:
        file.write(",".join(["gene", *(f"sample_{k}" for k in range(len(samples)))]) + "\n")
        for name, values in zip(names, samples.T, strict=True):
            file.write(line % (name, *values.tolist()))


def draw(study: Study, settings: Settings) -> None:
    caption = "The best time to read and to write. A bar reaches up to the worst."
    study.plot("time", caption, x="genes", y="seconds", log="xy")
    if "size_ratio" in study.summary:
        said = (
            "With {size_ratio:.3g} times the genes, reading takes {read_growth:.3g} times as long "
            "and writing {write_growth:.3g} times.".format(**study.summary)
        )
        shown = columns(study.rows, "genes edges table_mb read_seconds write_seconds")
        study.conclude(said, shown, repeats=settings.repeats)
