"""The benchmark workloads that all studies share, and the speed limit they are set against.

Each is centred, scaled to unit variance and meant to be solved with the diagonal penalised. The
`tri` ones fall into tiny components, so they time the covariance; `chain20k` stays connected.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from squicx import InputError, datasets
from squicx.arguments import no_such
from squicx.protocol.types import Array
from squicx.runtime.threads import default_threads
from squicx_experiments import stopwatch
from squicx_experiments.cases.cortex import resting_scan

_SHIPPED = ("khan", "sachs", "nitime_roi")
_RATE_SIZE = 4096


class Workload(NamedTuple):
    """Standardised samples in rows, the penalty, and the true precision matrix where known."""

    samples: Array
    alpha: float
    truth: sp.csr_array | None


class Recipe(NamedTuple):
    """`source` is a generator's call, or the name of a real data set."""

    source: Callable[[], tuple[Array, sp.csr_array | None]] | str
    alpha: float


WORKLOADS = {
    "tri300": Recipe(partial(datasets.tridiagonal, 300), 0.5),
    "tri4k": Recipe(partial(datasets.tridiagonal, 4_000), 0.5),
    "tri10k": Recipe(partial(datasets.tridiagonal, 10_000), 0.5),
    "tri20k": Recipe(partial(datasets.tridiagonal, 20_000), 0.5),
    "tri100k": Recipe(partial(datasets.tridiagonal, 100_000), 0.5),
    "tri1m": Recipe(partial(datasets.tridiagonal, 1_000_000, 200), 0.4),
    "chain20k": Recipe(partial(datasets.tridiagonal, 20_000, 500), 0.25),
    "clu100": Recipe(partial(datasets.clusters, 100), 0.12),
    "clu1k": Recipe(partial(datasets.clusters, 1_000), 0.12),
    "clu4k": Recipe(partial(datasets.clusters, 4_000), 0.13),
    "clu10k": Recipe(partial(datasets.clusters, 10_000), 0.14),
    "clu100k": Recipe(partial(datasets.clusters, 100_000), 0.167),
    "sp500": Recipe("sp500_452", 0.1),
    "khan": Recipe("khan", 0.4),
    "nitime_roi": Recipe("nitime_roi", 0.1),
    "golub": Recipe("golub", 0.7),
    "nakayama": Recipe("nakayama", 0.77),
    "surface": Recipe("rest_surface_lh", 0.8),
    "surface_dense": Recipe("rest_surface_lh", 0.6),
    "cortex10k": Recipe(partial(resting_scan, 100), 0.5),
    "cortex30k": Recipe(partial(resting_scan, 172), 0.6),
    "cortex91k": Recipe(partial(resting_scan, 302), 0.6),
    "nyse": Recipe("nyse", 0.2),
}


def load(name: str) -> Workload:
    if reason := why_missing(name):
        raise InputError(reason)
    source, alpha = WORKLOADS[name]
    if not isinstance(source, str):
        samples, truth = source()
        return Workload(standardize(samples), alpha, truth)
    return Workload(standardize(real_data(source)["X"].astype(float)), alpha, None)


def why_missing(name: str) -> str | None:
    """Why this workload cannot be loaded here, or None. A name that is none is refused."""
    if name not in WORKLOADS:
        raise InputError(no_such("workload", name, WORKLOADS))
    source = WORKLOADS[name].source
    return why_no_real_data(source) if isinstance(source, str) else None


def why_no_real_data(name: str) -> str | None:
    if name in _SHIPPED or (os.environ.get("SQUICX_DATA") and _real_path(name).is_file()):
        return None
    return f"{name} does not ship with squicx. Set SQUICX_DATA to a folder that has {name}.npz."


def real_data(name: str) -> dict[str, Array]:
    """A real data set as it is stored: `X`, `names` and maybe `labels`, `groups` or `faces`."""
    if reason := why_no_real_data(name):
        raise InputError(reason)
    if name in _SHIPPED:
        samples, names, labels = getattr(datasets, name)()
        labelled = {} if labels is None else {"labels": labels}
        return {"X": samples, "names": np.array(names), **labelled}
    with np.load(_real_path(name)) as arrays:
        return dict(arrays)


def _real_path(name: str) -> Path:
    return Path(os.environ["SQUICX_DATA"], f"{name}.npz")


def standardize(samples: Array) -> Array:
    """Centre and scale the columns in place, and leave out the constant ones."""
    samples -= samples.mean(axis=0)
    scale = np.sqrt(np.einsum("ij,ij->j", samples, samples) / len(samples))
    varies = scale > 0
    samples /= np.where(varies, scale, 1)
    return samples if varies.all() else samples[:, varies]


def limit_seconds(n: int, p: int, threads: int | None = None) -> float:
    """The time for one triangle of the float32 product X'X, which no method can do without.

    It is measured now, at the best rate that numpy reaches on a 4096 x n by n x 4096 product.
    """
    left, right = np.random.default_rng(0).standard_normal((2, _RATE_SIZE, n), np.float32)
    product = np.empty((_RATE_SIZE, _RATE_SIZE), np.float32)
    with threadpool_limits(threads or default_threads(), "blas"):
        runs = stopwatch.timed(partial(np.matmul, left, right.T, out=product), 6).runs
    return min(run["seconds"] for run in runs) * (p / _RATE_SIZE) ** 2 / 2
