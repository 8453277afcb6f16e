"""What more MPI ranks give on the covariance of a tridiagonal set: time, memory and traffic.

Each rank has one thread and generates only its own slice. Memory is that of the largest rank.
The projection is not a measurement: it extends the rates of the largest job by the cost model of
the page on clusters, and assumes that the network keeps up.
"""

import importlib.util
import statistics
from dataclasses import dataclass
from functools import partial
from typing import Any

import psutil

import squicx
from squicx import datasets
from squicx.distributed import Slice, Team, own_variables
from squicx_experiments import isolation, stopwatch
from squicx_experiments.findings import columns, listed
from squicx_experiments.study import Study

_WARM_UP_VARIABLES = 1500


@dataclass(frozen=True)
class Settings:
    alpha: float
    p: int
    n: int
    rank_counts: list[int]
    repeats: int
    projected_p: int
    projected_ranks: list[int]


def run(study: Study, settings: Settings) -> None:
    if importlib.util.find_spec("mpi4py") is None:
        raise squicx.InputError('This needs MPI. In the squicx folder, run: pip install ".[mpi]"')
    if min(settings.repeats, *settings.rank_counts) < 1:
        raise squicx.InputError("repeats and rank_counts must be 1 or more.")
    options = study.options | {"threads": 1, "progress": False, "comm": None}
    for ranks in settings.rank_counts:
        prepare = partial(_own_samples, settings, study.seed, options)
        measure = partial(study.measure, prepare=prepare, ranks=ranks, threads=1)
        row = study.once(("ranks", ranks), measure, _fits, settings, options)
        study.add(ranks=ranks, **{"backend": study.backend} | row)
        study.converged &= row["status"] == "ok"


def _own_samples(settings: Settings, seed: int, options: dict[str, Any]) -> tuple[Any, float]:
    """This rank's samples, and its memory without them."""
    from mpi4py.MPI import COMM_WORLD

    some = datasets.tridiagonal(_WARM_UP_VARIABLES, settings.n).samples
    with stopwatch.warming_up(options):
        squicx.glasso(some, settings.alpha, **{**options, "comm": COMM_WORLD})
    idle = psutil.Process().memory_info().rss / 1e9
    own = own_variables(settings.p, COMM_WORLD)
    return datasets.tridiagonal(settings.p, settings.n, seed=seed, variables=own).samples, idle


def _fits(given: tuple[Any, float], settings: Settings, options: dict[str, Any]) -> dict[str, Any]:
    from mpi4py.MPI import COMM_WORLD

    samples, idle = given

    def solve() -> tuple[squicx.Fit, Team]:
        team = Team(COMM_WORLD)
        return squicx.glasso(Slice(samples), settings.alpha, **{**options, "comm": team}), team

    def parts(solved: tuple[squicx.Fit, Team]) -> dict[str, float]:
        return {"covariance_seconds": solved[0].timings["covariance"]}

    timing = stopwatch.timed(solve, settings.repeats, parts=parts, comm=COMM_WORLD)
    (fit, team), covariances = timing.result, [run["covariance_seconds"] for run in timing.runs]
    peak = isolation.own_peak().get("peak_gb", float("nan"))
    own = {"peak_gb": peak, "above_idle_gb": peak - idle}
    own |= {"ring_messages": team.messages["ring"], "ring_words": team.words["ring"]}
    everyone = COMM_WORLD.allgather(own)
    return {
        "status": "ok" if fit.converged else fit.status,
        "backend": fit.backend,
        **timing.row(),
        "covariance_seconds": statistics.median(covariances),
        "covariance_seconds_least": min(covariances),
        "covariance_seconds_most": max(covariances),
        "edges": fit.n_edges,
        "kkt": fit.kkt,
        **{name: max(theirs[name] for theirs in everyone) for name in own},
    }


def draw(study: Study, settings: Settings) -> None:
    rows = {row["ranks"]: row for row in study.rows if row["status"] == "ok"}
    for ranks in sorted(rows.keys() - {1}) if 1 in rows else ():
        speedup = rows[1]["covariance_seconds"] / rows[ranks]["covariance_seconds"]
        study.summary[f"covariance_speedup_{ranks}"] = speedup
    study.plot("time", "Time of the covariance.", x="ranks", y="covariance_seconds")
    caption = "Peak memory of the largest rank."
    study.plot("memory", caption, x="ranks", y="peak_gb", ylabel="GB")
    for figure in study.figures.values():
        figure.axes[0].set_ylim(0, 1.1 * figure.axes[0].get_ylim()[1])
    if rows:
        times = (f"{row['covariance_seconds']:.3g} s on {count}" for count, row in rows.items())
        said = (
            f"At p = {settings.p:,}, by the number of ranks, the covariance takes {listed(times)}."
        )
        shown = columns(study.rows, "ranks status seconds covariance_seconds peak_gb ring_words")
        study.conclude(said, shown, repeats=settings.repeats)
        last, growth = rows[max(rows)], settings.projected_p / settings.p
        core_seconds = last["covariance_seconds"] * last["ranks"] * growth**2
        projected = {ranks: core_seconds / ranks for ranks in settings.projected_ranks}
        study.summary["projected_covariance_seconds"] = projected
        ahead = ", ".join(f"{seconds:,.0f} s on {ranks:,}" for ranks, seconds in projected.items())
        study.notes.append(
            f"A projection for p = {settings.projected_p:,} and n = {settings.n}: the covariance "
            f"takes {ahead} single-threaded ranks."
        )
