"""Latent fits by squicx against GGLasso's and regain's, at equal residual.

All get the same correlation matrix and a free diagonal, and one judge measures every kkt. squicx
runs at `tol=target`, and its time includes its certificate. A peer is stopped from outside.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import squicx
from squicx.protocol.types import Array
from squicx_experiments import workloads
from squicx_experiments.benchmarks import watched_peers
from squicx_experiments.benchmarks.peer_programs import Peer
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
class Settings(watched_peers.Settings):
    def __post_init__(self) -> None:
        self.check(WORKLOADS, PEERS)


def run(study: Study, settings: Settings) -> None:
    timers = partial(_time_ours, study, settings), partial(_time_peer, study, settings)
    watched_peers.race(study, settings, WORKLOADS, *timers)


def correlations(workload: Workload) -> Array:
    X = workloads.real_data(workload.source)["X"].astype(float)
    return np.corrcoef(watched_peers.most_varied(X, workload.p).T)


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


def _time_ours(study: Study, settings: Settings, workload: Workload) -> dict[str, Any]:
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
    return row | {"kkt": residual, "iterations": fit.n_iter, "edges": fit.n_edges, "rank": fit.rank}


def _time_peer(
    study: Study, settings: Settings, workload: Workload, peer: Peer, limit: float
) -> dict[str, Any]:
    S, penalties = correlations(workload), workload[2:]

    def kkt_of(both: Array) -> float:
        return kkt(S, both[0], both[1], *penalties, enough=settings.target)

    return watched_peers.follow(
        study, S, ["latent", *penalties], kkt_of, settings.target, peer, limit
    )


def draw(study: Study, settings: Settings) -> None:
    watched_peers.draw(study, settings.target)
