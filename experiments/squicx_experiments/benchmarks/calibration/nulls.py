"""Data in which no variable depends on another, and ways to spoil the rows of any data."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from squicx.protocol.types import Array
from squicx_experiments.benchmarks.calibration.graphs import Rng

_BATCHES = 4


def autocorrelated(samples: Array, rho: float) -> Array:
    """AR(1) rows with the same dependence between the variables."""
    return lfilter([1], [1, -rho], samples, axis=0)


def multivariate_t(samples: Array, rng: Rng, freedom: int = 5) -> Array:
    return samples / np.sqrt(rng.chisquare(freedom, (len(samples), 1)) / freedom)


def in_batches(samples: Array, rng: Rng) -> tuple[Array, Array]:
    """Each batch shifts each variable by about its standard deviation. Also each row's batch."""
    batch = rng.integers(_BATCHES, size=len(samples))
    shifts = rng.normal(size=(_BATCHES, samples.shape[1])) * samples.std(axis=0)
    return samples + shifts[batch], batch.astype(str)


def shuffled(samples: Array, rng: Rng) -> Array:
    return rng.permuted(samples, axis=0)


def rephased(samples: Array, rng: Rng) -> Array:
    """Each series keeps its spectrum."""
    spectra = np.fft.rfft(samples - samples.mean(axis=0), axis=0)
    return np.fft.irfft(spectra * np.exp(2j * np.pi * rng.random(spectra.shape)), len(samples), 0)


def _counts(n: int, p: int, rng: Rng) -> Array:
    return rng.poisson(rng.lognormal(rng.uniform(-1, 4, p), 1.5, (n, p))).astype(float)


def _half_missing(n: int, p: int, rng: Rng) -> Array:
    return rng.normal(size=(n, p)) * rng.choice([1, np.nan], (n, p))


NOISE: dict[str, Callable[[int, int, Rng], Array]] = {
    "gaussian": lambda n, p, rng: rng.normal(size=(n, p)),
    "counts": _counts,
    "heavy_tails": lambda n, p, rng: rng.standard_t(2.5, (n, p)),
    "half_missing": _half_missing,
    "autocorrelated": lambda n, p, rng: autocorrelated(rng.normal(size=(n, p)), 0.85),
}
ROWS: dict[str, Callable[[Array, Rng], Array]] = {
    "gaussian": lambda samples, _: samples,
    "t5": multivariate_t,
    "ar0.7": lambda samples, _: autocorrelated(samples, 0.7),
}
