"""squicx against the other graphical lasso solvers that are installed.

Each solver runs in its own process, with the diagonal penalised, and is timed from samples in
memory to its answer. A peer's tolerance is tightened tenfold until its answer reaches the target
kkt, and only that last attempt counts. squicx runs at its own tolerance, and its time includes
its certificate. One judge measures the kkt of all. A solver of your own runs inside squicx, so its
time includes the screening and an exact certificate.
"""

import math
import statistics
from dataclasses import dataclass
from functools import partial
from typing import Any

from squicx import InputError, registry
from squicx.arguments import no_such
from squicx.cli.studies import choices
from squicx_experiments import plots, workloads
from squicx_experiments.benchmarks.peer_programs import PEERS, Peer, find_peers, run_peer
from squicx_experiments.benchmarks.timing import time_outside_solver, time_squicx
from squicx_experiments.findings import columns, span
from squicx_experiments.study import Study

# Below this, cutting a peer off saves nothing and hides its time.
_SHORTEST_LIMIT = 1.0


@dataclass(frozen=True)
class Settings:
    workloads: list[str]
    peers: list[str]
    python: list[str]
    rscript: list[str]
    target: float
    peer_tols: list[float]
    cutoff: float | None
    repeats: int


def run(study: Study, settings: Settings) -> None:
    ours, plugged = _plugged_in(study, settings.peers)
    if not settings.peer_tols or settings.repeats < 1:
        raise InputError("peer_tols needs at least one tolerance, and repeats must be 1 or more.")
    missing = {name: workloads.why_missing(name) for name in settings.workloads}
    installed = find_peers(settings.python, settings.rscript)
    peers = [installed[name] for name in settings.peers if name in installed]
    study.summary["peers"] = {peer.name: peer.version for peer in peers}
    if absent := [name for name in settings.peers if name not in installed | plugged]:
        study.notes.append(
            f"Not installed: {', '.join(absent)}. Set python= or rscript= to find them."
        )
    for name, reason in missing.items():
        if reason:
            study.add(workload=name, solver="all", status="skipped", detail=reason)
        else:
            _time_ours(study, settings, name, ours)
            _compare(study, settings, name, peers, plugged)


def _plugged_in(study: Study, names: list[str]) -> tuple[Any, dict[str, Any]]:
    """The solver that stands for squicx, and by name the others that run inside it."""
    ours, plugged = study.options["solver"], {}
    if (
        "_target_" in study.config.solver
        or study.config.solver["name"] not in registry.BUILT_IN["solver"]
    ):
        ours, plugged = "auto", {registry.name_of(ours): ours}
    for name in names:
        if "." in name:
            plugged[name] = choices.target("solver", {"_target_": name}, "glasso")
        elif name not in PEERS:
            if name not in (known := [*PEERS, *registry.names("solver")]):
                raise InputError(no_such("peer", name, known))
            plugged[name] = name
    return ours, plugged


def _time_ours(study: Study, settings: Settings, name: str, solver: Any) -> None:
    alpha = workloads.WORKLOADS[name].alpha
    row = time_squicx(study, name, alpha, settings.repeats, solver=solver)
    study.add(workload=name, solver="squicx", setting=study.config.tol, **_shown(row))
    study.converged &= row["status"] == "ok"


def _shown(row: dict[str, Any]) -> dict[str, Any]:
    times = "seconds covariance_seconds compile_seconds seconds_least seconds_most repeats"
    return columns([row], f"backend status {times} kkt edges peak_gb detail")[0]


def _time_limit(study: Study, settings: Settings, name: str) -> float | None:
    limit = study.config.max_seconds or math.inf
    if settings.cutoff is not None and (best := _best_peer(study.rows, name)):
        limit = min(limit, max(settings.cutoff * best["seconds"], _SHORTEST_LIMIT))
    return None if math.isinf(limit) else limit


def _compare(
    study: Study, settings: Settings, name: str, peers: list[Peer], plugged: dict[str, Any]
) -> None:
    for label, solver in plugged.items():
        study.once((name, label), _time_plugged, study, settings, name, label, solver)
    for peer in peers:
        study.once((name, peer.name), _time_peer, study, settings, name, peer)


def _time_plugged(study: Study, settings: Settings, name: str, label: str, solver: Any) -> None:
    for tol in sorted(settings.peer_tols, reverse=True):
        row = _shown(time_outside_solver(study, name, solver, tol, study.config.max_seconds))
        if "kkt" in row:
            row["status"] = "ok" if row["kkt"] <= settings.target else "inexact"
        study.add(workload=name, solver=label, setting=tol, **row)
        if row["status"] != "inexact":
            break


def _time_peer(study: Study, settings: Settings, name: str, peer: Peer) -> None:
    samples, alpha, _ = workloads.load(name)
    run_peer(
        peer,
        samples,
        alpha,
        partial(study.add, workload=name, solver=peer.name),
        target=settings.target,
        tolerances=sorted(settings.peer_tols, reverse=True),
        max_seconds=_time_limit(study, settings, name),
        max_memory=study.config.max_memory,
        threads=study.config.threads,
    )


def _best_peer(rows: list[dict[str, Any]], workload: str) -> dict[str, Any] | None:
    finished = [row for row in rows if row["workload"] == workload and row["status"] == "ok"]
    others = [row for row in finished if row["solver"] != "squicx"]
    return min(others, key=lambda row: row["seconds"], default=None)


def draw(study: Study, settings: Settings) -> None:
    speedups, table = {}, []
    for ours in (row for row in study.rows if (row["solver"], row["status"]) == ("squicx", "ok")):
        name, seconds = ours["workload"], ours["seconds"]
        said = f"{name}: squicx took {seconds:.3g} s"
        table.append({"workload": name, "squicx_seconds": seconds})
        if best := _best_peer(study.rows, name):
            speedups[name] = best["seconds"] / seconds
            table[-1] |= {"fastest_peer": best["solver"], "its_seconds": best["seconds"]}
            table[-1]["speedup"] = speedups[name]
            said += f" and {best['solver']} {best['seconds']:.3g} s"
            said += f", a speed-up of {speedups[name]:.1f}."
        else:
            said += ", and no peer reached the target within its limits."
        study.notes.append(said)
    if speedups:
        study.summary["speedups"] = speedups
        study.summary["least_speedup"] = min(speedups.values())
        study.summary["geometric_mean_speedup"] = statistics.geometric_mean(speedups.values())
        said = f"squicx is {span(speedups.values())} times as fast as the fastest peer."
        study.conclude(said, table, repeats=1)
    elif table:
        study.conclude("No peer reached the target, so there is no speed-up to give.", table)
    _draw_time_against_kkt(study, settings.target)


def _draw_time_against_kkt(study: Study, target: float) -> None:
    rows = plots.usable(study.table(), "seconds", "kkt")
    if rows.empty:
        return
    # An exact answer has no place on a log scale, and an indefinite one has no kkt.
    rows = rows[rows["kkt"] < math.inf].assign(kkt=rows["kkt"].clip(lower=1e-10))
    caption = "Time against kkt: lower left is better. The dashed line is the peers' target."
    figure = study.figure("time_against_kkt", caption)
    plots.lines(figure, rows, x="seconds", y="kkt", by="solver", panels="workload", log="xy")
    for axes in figure.axes:
        axes.axhline(target, color="0.4", linestyle="--", linewidth=1)
        plots.log_axis(axes, "y")
