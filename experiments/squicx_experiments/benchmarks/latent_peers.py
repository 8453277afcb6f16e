"""Latent fits by squicx against GGLasso's and regain's, at equal residual.

All get the same correlation matrix and a free diagonal, and one judge measures every kkt. squicx
runs at `tol=target`, and its time includes its certificate. A peer is stopped from outside, and is
charged only up to the last of its iterates that was seen to miss the target.
"""

import math
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import squicx
from squicx import InputError
from squicx.arguments import no_such
from squicx.protocol.types import Array
from squicx_experiments import isolation, plots, workloads
from squicx_experiments.benchmarks.peer_programs import Peer, find_peers
from squicx_experiments.findings import columns, span
from squicx_experiments.study import Study

PEERS = ("gglasso", "regain")


class Workload(NamedTuple):
    """The `p` columns of a real data set that vary most, and the two penalties."""

    source: str
    p: int
    alpha: float
    mu: float


WORKLOADS = {
    "nitime_roi": Workload("nitime_roi", 31, 0.1, 0.5),
    "sp500": Workload("sp500_452", 452, 0.05, 2.0),
    "sp500_low_mu": Workload("sp500_452", 452, 0.05, 1.0),
    "sp500_dense": Workload("sp500_452", 452, 0.02, 1.0),
    "khan300": Workload("khan", 300, 0.15, 5.0),
    "khan": Workload("khan", 1000, 0.15, 15.0),
}


@dataclass(frozen=True)
class Settings:
    workloads: list[str]
    peers: list[str]
    python: list[str]
    target: float
    cutoff: float | None
    repeats: int

    def __post_init__(self) -> None:
        for kind, given, known in (
            ("workload", self.workloads, WORKLOADS),
            ("peer", self.peers, PEERS),
        ):
            if unknown := [name for name in given if name not in known]:
                raise InputError(no_such(kind, unknown[0], known))
        if self.repeats < 1 or not self.target > 0:
            raise InputError("repeats must be 1 or more, and target above 0.")


def run(study: Study, settings: Settings) -> None:
    installed = find_peers(settings.python, script="latent", names=PEERS) if settings.peers else {}
    peers = [installed[name] for name in settings.peers if name in installed]
    study.summary["peers"] = {peer.name: peer.version for peer in peers}
    if absent := [name for name in settings.peers if name not in installed]:
        study.notes.append(f"Not installed: {', '.join(absent)}. Set python= to find them.")
    for name in settings.workloads:
        if reason := workloads.why_no_real_data(WORKLOADS[name].source):
            study.add(workload=name, solver="all", status="skipped", detail=reason)
            continue
        seconds = study.once(name, _time_ours, study, settings, name)
        limit = min(study.config.max_seconds or math.inf, (settings.cutoff or math.inf) * seconds)
        for peer in peers:
            row = study.once((name, peer.name), _time_peer, study, settings, name, peer, limit)
            study.add(workload=name, solver=peer.name, **row)
            # A later peer matters only if it is quicker.
            limit = min(limit, row.get("seconds", math.inf))


def correlations(workload: Workload) -> Array:
    X = workloads.real_data(workload.source)["X"].astype(float)
    return np.corrcoef(X[:, np.sort(np.argsort(-X.var(axis=0), kind="stable")[: workload.p])].T)


def kkt(S: Array, T: Array, L: Array, alpha: float, mu: float, enough: float = math.inf) -> float:
    """For a correlation matrix, in plain numpy. Above `enough`, it may be T's part alone."""
    try:
        np.linalg.cholesky(T - L)
    except np.linalg.LinAlgError:
        return math.inf
    slope, identity = np.linalg.inv(T - L) - S, np.eye(len(S))
    penalty = alpha * (1 - identity)
    sparse = np.where(T == 0, np.abs(slope) - penalty, np.abs(slope - penalty * np.sign(T))).max()
    if sparse > enough:
        return float(sparse)
    values, vectors = np.linalg.eigh(L)
    Z, null = slope / mu + identity, vectors[:, values <= 1e-9 * np.abs(T).max()]
    inner, rotation = np.linalg.eigh(null.T @ Z @ null)
    allowed = null @ rotation * np.sqrt(inner.clip(0))
    return float(max(sparse, np.abs(np.linalg.eigvalsh(Z - allowed @ allowed.T)).max()))


def _time_ours(study: Study, settings: Settings, name: str) -> float:
    workload = WORKLOADS[name]
    S, options = correlations(workload), {key: study.options[key] for key in ("backend", "threads")}
    solve = partial(
        squicx.latent,
        squicx.Covariance(S),
        workload.alpha,
        mu=workload.mu,
        tol=settings.target,
        **options,
    )
    timing = study.timed(solve, settings.repeats)
    fit, row = timing.result, timing.row()
    residual = kkt(S, fit.precision.toarray(), fit.low_rank @ fit.low_rank.T, *workload[2:])
    row |= {"kkt": residual, "iterations": fit.n_iter, "edges": fit.n_edges, "rank": fit.rank}
    status = "ok" if residual <= settings.target else "inexact"
    study.add(workload=name, solver="squicx", backend=study.backend, status=status, **row)
    study.converged &= status == "ok"
    return float(row["seconds"])


def _time_peer(
    study: Study, settings: Settings, name: str, peer: Peer, limit: float
) -> dict[str, Any]:
    workload, row = WORKLOADS[name], dict[str, Any]()
    S = correlations(workload)

    def judge_answer() -> bool:
        if answer.exists() and "status" not in row:
            numbers = np.fromfile(answer)
            T, L = ((each + each.T) / 2 for each in numbers[2:].reshape(2, *S.shape))
            row["kkt"] = kkt(S, T, L, *workload[2:], enough=settings.target)
            if row["kkt"] <= settings.target:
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
        words = map(str, (peer.name, covariance_file, answer, len(S), *workload[2:]))
        ending = isolation.watch(
            [*peer.command, *words],
            max_memory=study.config.max_memory,
            threads=study.config.threads,
            is_finished=judge_answer,
        )
    return row if "status" in row else columns([ending], "status detail")[0]


def draw(study: Study, settings: Settings) -> None:
    timed = [row for row in study.rows if row["status"] in ("ok", "max_seconds")]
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
        figure = study.figure("seconds", f"Seconds to a kkt of {settings.target:g}.")
        axes = figure.subplots()
        cut = {"ok": "", "max_seconds": " (cut off)"}
        rows = {f"{row['workload']}: {row['solver']}{cut[row['status']]}": row for row in timed}
        plots.dots(axes, rows, "seconds")
        plots.log_axis(axes, "x")
        axes.set_xlabel("seconds")
