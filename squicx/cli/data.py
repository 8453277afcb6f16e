"""The data that the dataset group names."""

from dataclasses import dataclass
from typing import Any

import scipy.sparse as sp

from squicx import datasets
from squicx.cli import choices
from squicx.cli.config import Config
from squicx.errors import InputError
from squicx.protocol.types import Array


@dataclass(frozen=True)
class Data:
    """Data for a fit.

    Attributes:
        samples: What `squicx.glasso` takes: an array, or a frame where variables have names.
        description: Sentences on what was read, and what was set aside.
        truth: The true precision matrix of a synthetic data set.
        labels: Each sample's class, where the data set has classes.
    """

    samples: Any
    description: list[str]
    truth: sp.csr_array | None = None
    labels: Array | None = None


def load(config: Config, **changes: Any) -> Data:
    """`changes` replace dataset settings, such as a generator's `p` or its `variables`."""
    settings = config.dataset | changes
    name = settings.pop("name")
    if name == "file":
        return _read(settings)
    make = choices.target("dataset", name, config.method)
    if "seed" in choices.keys("dataset", name, config.method):
        settings.setdefault("seed", config.seed)
    made = make(**settings)
    n = len(made.samples)
    if isinstance(made, datasets.Synthetic):
        p = made.precision.shape[0]
        said = f"Generated {n:,} samples of {p:,} variables ({name}, seed {settings['seed']})."
        return Data(made.samples, [said], truth=made.precision)
    said = f"Loaded {n:,} samples of {len(made.names):,} variables ({name})."
    return Data(made.frame(), [said], labels=made.labels)


def _read(settings: dict[str, Any]) -> Data:
    from squicx.io.reading import read_table

    path = settings.pop("path", None)
    if path is None:
        raise InputError(
            "No data were given. Name a file, as in `squicx genes.csv`, or try dataset=sachs."
        )
    table = read_table(path, **settings)
    return Data(table.data, list(table.notes))
