"""Joint fits by squicx against GGLasso's, at equal residual, and one of many genes.

All get the same correlation matrices and a free diagonal, and one judge measures every kkt. squicx
runs at `tol=target`, and its time includes its certificate. A peer is stopped from outside.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

import squicx
from squicx.protocol.types import Array
from squicx_experiments import stopwatch, workloads
from squicx_experiments.benchmarks import timing, watched_peers
from squicx_experiments.benchmarks.peer_programs import Peer
from squicx_experiments.checks import check_at_least, check_known
from squicx_experiments.study import Study

PEERS = ("gglasso_fixed_step", "gglasso")
_PERIODS = 5


class Workload(NamedTuple):
    """The `p` columns of a real data set that vary most, in its classes or in five periods."""

    source: str
    p: int
    penalty: str
    alpha: float
    beta: float


# Of two groups, the ordered penalty is the fused one.
WORKLOADS = {
    "khan30": Workload("khan", 30, "ordered", 0.3, 0.1),
    "khan": Workload("khan", 500, "group", 0.5, 0.3),
    "sp500": Workload("sp500_452", 452, "ordered", 0.35, 0.05),
    "golub": Workload("golub", 1000, "ordered", 0.6, 0.05),
}
# The penalties for two groups of many variables: genes with dense inverses, and a sparse graph.
LARGE = {"nakayama": (0.57, 0.08), "random_graph": (0.165, 0.12)}


@dataclass(frozen=True)
class Settings(watched_peers.Settings):
    large: list[str]
    genes: int

    def __post_init__(self) -> None:
        self.check(WORKLOADS, PEERS)
        check_known("large workload", self.large, LARGE)
        check_at_least(2, genes=self.genes)


def run(study: Study, settings: Settings) -> None:
    timers = partial(_time_ours, study, settings), partial(_time_peer, study, settings)
    watched_peers.race(study, settings, WORKLOADS, *timers)
    for name in settings.large:
        study.once(name, _time_large, study, name, settings.genes)


def correlations(workload: Workload) -> Array:
    data = workloads.real_data(workload.source)
    X, labels = watched_peers.most_varied(data["X"].astype(float), workload.p), data.get("labels")
    groups = (
        np.array_split(X, _PERIODS)
        if labels is None
        else [X[labels == k] for k in np.unique(labels)]
    )
    return np.array([np.corrcoef(group.T) for group in groups])


def kkt(S: Array, T: Array, penalty: str, alpha: float, beta: float) -> float:
    """For correlation matrices, in plain numpy."""
    try:
        np.linalg.cholesky(T)
    except np.linalg.LinAlgError:
        return math.inf
    slopes, is_pair = np.linalg.inv(T) - S, ~np.eye(S.shape[1], dtype=bool)
    on_diagonal = np.abs(slopes[:, ~is_pair]).max()
    matters = np.triu(T.any(axis=0) | (np.abs(slopes) > alpha).any(axis=0), 1)
    t = T[:, matters]
    g, slack = slopes[:, matters] - alpha * np.sign(t), alpha * (t == 0)
    if penalty == "group":
        norm = np.linalg.norm(t, axis=0)
        gap = (np.abs(g - beta * t / norm.clip(1e-300)) - slack).clip(0)
        gap *= np.where(norm > 0, 1, (1 - beta / np.linalg.norm(gap, axis=0).clip(1e-300)).clip(0))
        return float(gap.max(initial=on_diagonal))
    steps, worst = np.pad(np.sign(np.diff(t, axis=0)), ((1, 1), (0, 0))), on_diagonal
    g, is_tied = g + beta * np.diff(steps, axis=0), np.pad(t[1:] == t[:-1], ((1, 1), (0, 0)))
    for a, b in combinations(range(len(t) + 1), 2):
        allowed = slack[a:b].sum(axis=0) + beta * is_tied[[a, b]].sum(axis=0)
        worst = ((np.abs(g[a:b].sum(axis=0)) - allowed) / (b - a)).max(initial=worst)
    return float(worst)


def _time_ours(study: Study, settings: Settings, workload: Workload) -> dict[str, Any]:
    S, options = correlations(workload), {key: study.options[key] for key in ("backend", "threads")}
    options |= {"penalty": workload.penalty, "tol": settings.target}
    solve = partial(squicx.joint, [*map(squicx.Covariance, S)], *workload[3:], **options)
    times = study.timed(solve, settings.repeats)
    fit, row = times.result, times.row()
    residual = kkt(S, np.array([own.precision.toarray() for own in fit.values()]), *workload[2:])
    return row | {"kkt": residual, "iterations": fit.n_iter, "edges": fit.n_edges}


def _time_peer(
    study: Study, settings: Settings, workload: Workload, peer: Peer, limit: float
) -> dict[str, Any]:
    S, (penalty, alpha, beta) = correlations(workload), workload[2:]
    kkt_of = partial(kkt, S, penalty=penalty, alpha=alpha, beta=beta)
    return watched_peers.follow(
        study, S, [penalty, alpha, beta], kkt_of, settings.target, peer, limit
    )


def _time_large(study: Study, name: str, genes: int) -> None:
    if name == "nakayama" and (reason := workloads.why_no_real_data(name)):
        study.add(workload=name, status="skipped", detail=reason)
        return
    options = {"backend": timing.own_process_options(study)["backend"], "standardize": True}
    row = study.measure(
        _solve, LARGE[name], options, prepare=partial(_two_groups, name, genes), threads=None
    )
    study.add(workload=name, backend=study.backend, p=genes, **row)
    study.converged &= row["status"] == "converged"


def _two_groups(name: str, genes: int) -> list[Array]:
    if name == "nakayama":
        X = np.log2(1 + workloads.real_data(name)["X"][:, :genes].astype(float))
    else:
        X = squicx.datasets.random_graph(genes, 400).samples
    return [X[::2], X[1::2]]


def _solve(groups: list[Array], penalties: tuple[float, float], options: Any) -> dict[str, Any]:
    times = stopwatch.timed(partial(squicx.joint, groups, *penalties, **options), retries=0)
    fit = times.result
    edges = float(np.mean([own.n_edges for own in fit.values()]))
    facts = {"status": fit.status, "kkt": fit.kkt, "edges_per_variable": edges / len(fit.names)}
    return facts | times.row() | {"ran": str(fit.worst.ran)}


def draw(study: Study, settings: Settings) -> None:
    watched_peers.draw(study, settings.target)
