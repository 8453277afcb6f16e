"""Peers that are judged from outside as they iterate, for the studies of latent and joint fits.

A peer is charged only up to the last of its iterates that was seen to miss the target.
"""

import math
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from squicx import InputError
from squicx.protocol.types import Array
from squicx_experiments import isolation, plots, workloads
from squicx_experiments.benchmarks.peer_programs import Peer, find_peers
from squicx_experiments.checks import check_at_least, check_known
from squicx_experiments.findings import columns, span
from squicx_experiments.study import Study


@dataclass(frozen=True)
class Settings:
    workloads: list[str]
    peers: list[str]
    python: list[str]
    target: float
    cutoff: float | None
    repeats: int

    def check(self, known: Collection[str], peers: Collection[str]) -> None:
        check_known("workload", self.workloads, known)
        check_known("peer", self.peers, peers)
        check_at_least(1, repeats=self.repeats)
        if not self.target > 0:
            raise InputError(f"target must be above 0, not {self.target}.")


def race(
    study: Study,
    settings: Settings,
    known: Mapping[str, Any],
    time_ours: Callable[[Any], dict[str, Any]],
    time_peer: Callable[[Any, Peer, float], dict[str, Any]],
) -> None:
    """Both functions give a row for one of the `known` workloads, the second within a limit."""
    peers = _installed(study, settings.peers, settings.python)
    for name in settings.workloads:
        if reason := workloads.why_no_real_data(known[name].source):
            study.add(workload=name, solver="all", status="skipped", detail=reason)
            continue
        ours = study.once(name, time_ours, known[name])
        status = "ok" if ours["kkt"] <= settings.target else "inexact"
        study.add(workload=name, solver="squicx", backend=study.backend, status=status, **ours)
        study.converged &= status == "ok"
        cutoff = (settings.cutoff or math.inf) * ours["seconds"]
        limit = min(study.config.max_seconds or math.inf, cutoff)
        for peer in peers:
            row = study.once((name, peer.name), time_peer, known[name], peer, limit)
            study.add(workload=name, solver=peer.name, **row)
            # A later peer matters only if it is quicker.
            limit = min(limit, row.get("seconds", math.inf))


def _installed(study: Study, wanted: Sequence[str], pythons: Sequence[str]) -> list[Peer]:
    found = find_peers(pythons, script="watched", names=wanted) if wanted else {}
    study.summary["peers"] = {peer.name: peer.version for peer in found.values()}
    if absent := [name for name in wanted if name not in found]:
        study.notes.append(f"Not installed: {', '.join(absent)}. Set python= to find them.")
    return [*found.values()]


def most_varied(X: Array, p: int) -> Array:
    """Those columns, in their order."""
    return X[:, np.sort(np.argsort(-X.var(axis=0), kind="stable")[:p])]


def follow(
    study: Study,
    S: Array,
    problem: Sequence[Any],
    kkt_of: Callable[[Array], float],
    target: float,
    peer: Peer,
    limit: float,
) -> dict[str, Any]:
    """`problem` is the script's words for it. `kkt_of` judges a stack of symmetric matrices."""
    row, size = dict[str, Any](), S.shape[-1]

    def judge_answer() -> bool:
        if answer.exists() and "status" not in row:
            numbers = np.fromfile(answer)
            matrices = numbers[2:].reshape(-1, size, size)
            row["kkt"] = kkt_of((matrices + matrices.swapaxes(1, 2)) / 2)
            if row["kkt"] <= target:
                row["status"] = "ok"
                row.setdefault("seconds", numbers[0])
                return True
            row.update(seconds=numbers[0], iterations=int(numbers[1]))
            if row["seconds"] > limit:
                row["status"] = "max_seconds"
                return True
            answer.unlink()
        return "status" in row

    with tempfile.TemporaryDirectory(prefix="squicx-") as folder:
        covariance_file, answer = Path(folder, "covariance"), Path(folder, "answer")
        S.tofile(covariance_file)
        ending = isolation.watch(
            [*peer.command, *map(str, (peer.name, covariance_file, answer, size, *problem))],
            max_memory=study.config.max_memory,
            threads=study.config.threads,
            is_finished=judge_answer,
        )
    return row if "status" in row else columns([ending], "status detail")[0]


def draw(study: Study, target: float) -> None:
    timed = [
        row for row in study.rows if "solver" in row and row["status"] in ("ok", "max_seconds")
    ]
    table = []
    for ours in (row for row in timed if row["solver"] == "squicx"):
        line = {"workload": ours["workload"], "squicx_seconds": ours["seconds"]}
        others = [row for row in timed if row["workload"] == ours["workload"] and row is not ours]
        if best := min(others, key=lambda row: row["seconds"], default=None):
            line |= {"fastest_peer": best["solver"], "its_seconds": best["seconds"]}
            line |= {"it_finished": best["status"] == "ok"}
            line["speedup"] = best["seconds"] / ours["seconds"]
        table.append(line)
    if speedups := {line["workload"]: line["speedup"] for line in table if "speedup" in line}:
        study.summary |= {"speedups": speedups, "least_speedup": min(speedups.values())}
        said = f"squicx is at least {span(speedups.values())} times as fast as the fastest peer."
        study.conclude(said, table, repeats=1)
    elif table:
        study.conclude("No peer ran, so there is no speed-up to give.", table)
    if timed:
        figure = study.figure("seconds", f"Seconds to a kkt of {target:g}.")
        axes = figure.subplots()
        cut = {"ok": "", "max_seconds": " (cut off)"}
        rows = {f"{row['workload']}: {row['solver']}{cut[row['status']]}": row for row in timed}
        plots.dots(axes, rows, "seconds")
        plots.log_axis(axes, "x")
        axes.set_xlabel("seconds")
