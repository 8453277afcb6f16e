"""Which edges are in doubt, by whatever evidence the fit has."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from squicx.protocol.types import Array

_STABLE_FROM, _SURE_UP_TO = 0.9, 0.01


class Doubt(NamedTuple):
    """`ranking` has the places of the edges in doubt, the least certain first."""

    column: str
    ranking: Array
    phrase: str
    title: str


def edge_doubt(columns: Mapping[str, Array]) -> Doubt | None:
    if np.isfinite(frequency := columns.get("frequency", np.empty(0))).any():
        phrase = f"found in under {_STABLE_FROM:.0%} of resamples"
        return Doubt("frequency", _above(-frequency, -_STABLE_FROM), phrase, "Least stable edges")
    if np.isfinite(q := columns.get("q_value", np.empty(0))).any():
        phrase = f"with q above {_SURE_UP_TO}"
        return Doubt("q_value", _above(q, _SURE_UP_TO), phrase, "Least certain edges")
    return None


def _above(values: Array, limit: float) -> Array:
    places = np.flatnonzero(values > limit)
    return places[np.argsort(-values[places], kind="stable")]
