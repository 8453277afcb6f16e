"""Speed-up from more threads, by phase, and from more MPI ranks (Fig. 7; thesis Fig. 8.4).

The threads run block SQUIC, with `published` as the paper has it. The ranks share the covariance
of a tridiagonal set, as in the study `ranks`. More threads or ranks than cores give no speed-up.
"""

import importlib.util
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import pandas as pd

from squicx.runtime.threads import default_threads
from squicx_experiments import isolation, plots
from squicx_experiments.benchmarks import ranks
from squicx_experiments.checks import check_at_least
from squicx_experiments.findings import listed
from squicx_experiments.papers import phases, setups
from squicx_experiments.study import Study

_THREADED = {name: name for name in ("covariance", "cholesky", "inversion", "descent")}
_COLUMNS = {
    "threads": {"seconds": "whole fit", **_THREADED},
    "ranks": {"seconds": "whole fit", "covariance_seconds": "covariance"},
}


@dataclass(frozen=True)
class Settings:
    workloads: list[str]
    thread_counts: list[int] | None
    published: bool
    rank_counts: list[int] | None
    ranks_p: int
    repeats: int


def run(study: Study, settings: Settings) -> None:
    cores = study.summary["cores"] = default_threads()
    doubling = sorted({min(2**power, cores) for power in range(cores.bit_length() + 1)})
    thread_counts, rank_counts = (
        doubling if counts is None else counts
        for counts in (settings.thread_counts, settings.rank_counts)
    )
    check_at_least(1, thread_counts=min(thread_counts, default=1))
    solver = setups.squic("block", study.config.tol, settings.published)
    for name, threads in product(settings.workloads, thread_counts):
        changes = {"solver": solver, "threads": threads}
        measure = partial(phases.measure, published=settings.published)
        rows = measure(study, name, threads, changes, settings.repeats)
        for row in rows:
            study.add(workload=name, threads=threads, **row)
            study.converged &= row["status"] in ("ok", "skipped")
    if rank_counts and importlib.util.find_spec("mpi4py") and isolation.find_mpiexec():
        tridiagonal = partial(ranks.Settings, alpha=0.5, p=settings.ranks_p, n=125)
        no_projection: dict[str, Any] = {"projected_p": settings.ranks_p, "projected_ranks": []}
        ranks.run(
            study, tridiagonal(rank_counts=rank_counts, repeats=settings.repeats, **no_projection)
        )
    elif rank_counts:
        study.notes.append('The ranks were left out. They need MPI: pip install ".[mpi]"')


def draw(study: Study, settings: Settings) -> None:
    found, said = [], []
    for unit in _COLUMNS:
        if not (speedups := _speedups(study.rows, unit)):
            continue
        for row in speedups:
            by_count = study.summary.setdefault(f"speedup_by_{unit}", {})
            by_phase = by_count.setdefault(row["workload"], {}).setdefault(str(row[unit]), {})
            by_phase[row["phase"]] = row["speedup"]
        for name, by_count in study.summary[f"speedup_by_{unit}"].items():
            most, by_phase = max(by_count.items(), key=lambda item: int(item[0]))
            found.append({"workload": name, "run_on": f"{most} {unit}"} | by_phase)
            said.append(f"{by_phase['whole fit']:.2f} on {name} with {most} {unit}")
        figure = study.figure(unit, f"Speed-up over the fewest {unit}. Dashed: the ideal.")
        table = pd.DataFrame(speedups)
        plots.lines(
            figure, table, x=unit, y="speedup", by="phase", panels="workload", ylabel="speed-up"
        )
        counts = sorted(table[unit].unique())
        for axes in figure.axes:
            axes.plot(counts, [count / counts[0] for count in counts], "--", color="0.4")
            axes.set_xticks(counts)
    if found:
        sentence = f"The whole fit's speed-up is {listed(said)}."
        study.conclude(sentence, found, repeats=settings.repeats)
    for name in settings.workloads:
        serial = [
            phases.median(study.rows, column, workload=name, threads=1)
            for column in ("inversion", "seconds")
        ]
        study.summary[f"{name}_serial_share_of_inversion"] = phases.ratio(*serial)


def _speedups(rows: list[dict[str, Any]], unit: str) -> list[dict[str, Any]]:
    rows = [{"workload": "tridiagonal"} | r for r in rows if unit in r and r["status"] == "ok"]
    found = []
    for name, count in dict.fromkeys((row["workload"], row[unit]) for row in rows):
        fewest = min(row[unit] for row in rows if row["workload"] == name)
        for column, phase in _COLUMNS[unit].items():
            times = (
                phases.median(rows, column, workload=name, **{unit: c}) for c in (fewest, count)
            )
            if speedup := phases.ratio(*times):
                row = {"workload": name, unit: count, "phase": phase, "speedup": speedup}
                slow, fast = (_times(rows, column, name, unit, c) for c in (fewest, count))
                if count != fewest and min(fast) > 0:
                    row["speedup_least"] = min(slow) / max(fast)
                    row["speedup_most"] = max(slow) / min(fast)
                found.append(row)
    return found


def _times(
    rows: list[dict[str, Any]], column: str, name: str, unit: str, count: int
) -> list[float]:
    """A row is one repeat, or else has the range of several."""
    own = [row for row in rows if (row["workload"], row[unit]) == (name, count)]
    return [row.get(f"{column}_{end}", row[column]) for row in own for end in ("least", "most")]
