"""Data as users give them, checked and turned into a covariance source."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from squicx.problem.sources import MatrixSource, SampleSource, Source
from squicx.protocol.types import Array
from squicx.runtime.run import Run


@dataclass(frozen=True, eq=False)
class Covariance:
    """A precomputed covariance or correlation matrix. Choosing a penalty needs `n_samples`."""

    S: Any
    n_samples: int | None = None


@dataclass(frozen=True, eq=False)
class Prepared:
    """Checked data: S is `diag(scale) @ source @ diag(scale)`.

    `notes` are sentences for the user on what was done to the data.
    """

    source: Source
    scale: Array
    names: list[str]
    n_samples: int | None
    notes: tuple[str, ...] = ()


def prepare(data: Any, correlation: str, missing: str, run: Run) -> Prepared:
    if isinstance(data, Covariance):
        S = np.asarray(data.S, float)
        scale = np.sqrt(S.diagonal())
        names = [str(k) for k in range(len(S))]
        return Prepared(MatrixSource(S / np.outer(scale, scale)), scale, names, data.n_samples)
    factor = np.array(np.asarray(data).T, dtype=float, order="C")
    for _ in range(2):
        factor -= factor.mean(axis=1, keepdims=True)
    length = np.sqrt(np.einsum("ij,ij->i", factor, factor))
    factor /= length[:, None]
    p, n = factor.shape
    return Prepared(SampleSource(factor), length / np.sqrt(n), [str(k) for k in range(p)], n)
