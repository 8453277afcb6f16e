"""Samples like a resting scan of the cortex, at any size."""

from copy import deepcopy

import numpy as np

from squicx.protocol.types import Array

_NETWORKS = 17


def resting_scan(side: int, n: int = 1200) -> tuple[Array, None]:
    """`n` images of a `side` x `side` torus, whose true graph is not known.

    Each is a smooth field, plus spread-out networks, a global signal and noise. They are made one
    at a time, so that the result is the only large array.
    """
    rng, p = np.random.default_rng(0), side**2
    maps = np.maximum(_smooth_fields(rng, _NETWORKS, side, side / 24) - 0.5, 0)
    activity = rng.standard_normal((n, _NETWORKS), np.float32)
    everywhere = rng.standard_normal(n, np.float32)
    # The noise precedes the fields in the stream, but is added after they have been scaled.
    noise = deepcopy(rng)
    for _ in range(n):
        rng.standard_normal(p, np.float32)
    samples = _smooth_fields(rng, n, side, 1.5)
    for image, weights, signal in zip(samples, activity, everywhere, strict=True):
        image += 0.5 * (weights @ maps + signal) + 0.3 * noise.standard_normal(p, np.float32)
    return samples, None


def _smooth_fields(rng: np.random.Generator, count: int, side: int, width: float) -> Array:
    """Blurred white noise, one image to a row, with unit variance over all."""
    from scipy.ndimage import gaussian_filter  # Every measured process imports this module.

    fields = np.empty((count, side**2))
    for field in fields:
        white = rng.standard_normal((side, side), np.float32)
        field[:] = gaussian_filter(white, width, mode="wrap").ravel()
    fields /= np.sqrt(np.einsum("ij,ij->", fields, fields) / fields.size - fields.mean() ** 2)
    return fields
