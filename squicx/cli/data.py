"""The data that the dataset group names."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import scipy.sparse as sp

from squicx import datasets
from squicx.cli import choices
from squicx.cli.config import Config
from squicx.errors import DataWarning, InputError
from squicx.io.table import ReadOptions, Table
from squicx.protocol.types import Array


@dataclass(frozen=True)
class Data:
    """A table with names, or a generator's samples and their true precision matrix.

    `description` has sentences on what was read, and on what was set aside.
    """

    description: list[str]
    table: Table | None = None
    generated: Any = None
    truth: sp.csr_array | None = None

    @property
    def for_fit(self) -> Any:
        """The data as `squicx.glasso` takes them most cheaply."""
        return self.generated if self.table is None else self.table.data

    @cached_property
    def samples(self) -> Any:
        """The samples as an array, or as a frame where the variables have names."""
        if self.table is None or self.table.n_samples:
            return self.for_fit
        return self.table.frame()

    @property
    def names(self) -> list[str] | None:
        return None if self.table is None else self.table.names

    @property
    def labels(self) -> Array | None:
        """Each sample's class, where the data have classes."""
        return None if self.table is None else self.table.labels

    @property
    def groups(self) -> Array | None:
        return None if self.table is None else self.table.groups


def load(config: Config, **changes: Any) -> Data:
    """`changes` replace dataset settings, such as a generator's `p` or its `variables`."""
    settings = config.dataset | changes
    name = settings.pop("name")
    keys = choices.keys("dataset", name, config.method)
    for key in changes.keys() - {*keys, "variables", "dtype"}:
        raise InputError(
            f"This study sets dataset.{key}, which dataset={name} does not have. Choose a "
            "synthetic data set, such as dataset=clusters."
        )
    if name == "file":
        return _read(settings)
    if "seed" in keys:
        settings.setdefault("seed", config.seed)
    made = choices.target("dataset", name, config.method)(**settings)
    if isinstance(made, datasets.Example):
        table = Table(made.samples, made.names, labels=made.labels)
        return Data(table.describe(), table)
    size = f"n = {len(made.samples)} samples and p = {made.precision.shape[0]} variables"
    said = f"Generated {size} ({name}, seed {settings['seed']})."
    return Data([said], generated=made.samples, truth=made.precision)


def _read(settings: dict[str, Any]) -> Data:
    from squicx.io.reading import read_table

    path = settings.pop("path", None)
    if path is None:
        raise InputError(
            "No data were given. Name a file, as in `squicx genes.csv`, or try dataset=sachs."
        )
    table = read_table(path, ReadOptions(**settings)).without_constant()
    for doubt in table.warnings:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return Data(table.describe(), table)
