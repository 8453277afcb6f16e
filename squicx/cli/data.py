"""The data that the dataset group names."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx import datasets, registry
from squicx.cli import choices
from squicx.cli.config import Config
from squicx.distributed.slices import data_digest
from squicx.errors import DataWarning, InputError
from squicx.io.table import ReadOptions, Table, as_words
from squicx.problem.correlations.base import find_correlation
from squicx.problem.prepare import Covariance
from squicx.problem.samples import as_samples, listed
from squicx.problem.start import given_precision
from squicx.protocol.types import Array
from squicx.runtime.team import Solo

# Among the covariates, this stands for the samples' classes.
LABELS = "labels"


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

    def digest(self, team: Solo | None = None) -> str:
        return data_digest(self.for_fit, team or Solo())

    @cached_property
    def samples(self) -> Any:
        """The samples as an array, or as a frame where the variables have names."""
        if self.table is None or self.table.n_samples:
            return self.for_fit
        return self.table.frame()

    @property
    def names(self) -> list[str] | None:
        if self.table is not None:
            return self.table.names
        columns = getattr(getattr(self.generated, "S", self.generated), "columns", None)
        return None if columns is None else [*map(str, columns)]

    @property
    def labels(self) -> Array | None:
        """Each sample's class, where the data have classes."""
        return None if self.table is None else self.table.labels

    @property
    def groups(self) -> Array | None:
        return None if self.table is None else self.table.groups

    @property
    def annotations(self) -> dict[str, Array]:
        return {} if self.table is None else self.table.annotations

    @property
    def covariates(self) -> dict[str, Array] | None:
        """The columns that the reader kept for the fit to remove."""
        return None if self.table is None else self.table.covariates


def name_of(config: Config) -> str:
    """What the report calls the data: a file's name without its folders, or a data set's."""
    if (path := config.dataset.get("path")) is None or config.dataset.get("name") != "file":
        return str(config.dataset.get("_target_") or config.dataset["name"])
    return listed(Path(each).name or str(each) for each in map(str, np.atleast_1d(path)))


def load(config: Config, **changes: Any) -> Data:
    """`changes` replace dataset settings, such as a generator's `p` or its `variables`."""
    settings = choices.own_settings(config.dataset) | changes
    name = config.dataset.get("_target_") or config.dataset["name"]
    keys = choices.keys("dataset", config.dataset, config.method)
    if key := min(changes.keys() - {*keys, "variables", "dtype"}, default=None):
        raise InputError(
            f"This study sets dataset.{key}, which dataset={name} does not have. Choose a "
            "synthetic data set, such as dataset=clusters."
        )
    if config.dataset.get("name") == "file":
        own_settings = registry.setting_names(find_correlation(config.correlation))
        return _read(settings, with_ordered="ordinal" in own_settings)
    if "seed" in keys:
        settings.setdefault("seed", config.seed)
    is_example = choices.is_example(config.dataset)
    chosen = {key: settings.pop(key, None) for key in choices.EXAMPLE_KEYS if is_example}
    made = choices.target("dataset", config.dataset, config.method)(**settings)
    if isinstance(made, datasets.Example):
        table = Table(made.samples, [*map(str, made.names)], labels=made.labels)
        if any(value is not None for value in chosen.values()):
            from squicx.io.variables import narrowed

            table = narrowed(table, ReadOptions(**chosen))
        if made.labels is not None and as_words(config.covariates) == [LABELS]:
            table = _with_labels_as_covariate(table)
        return Data(table.describe(), table)
    seeded = f"{name}, seed {settings['seed']}" if "seed" in settings else name
    if isinstance(made, datasets.Synthetic):
        size = f"n = {made.samples.shape[0]} samples and p = {made.precision.shape[0]} variables"
        return Data(
            [f"Generated {size} ({seeded})."],
            generated=made.samples,
            truth=sp.csr_array(made.precision),
        )
    return _outside(made, seeded)


def _outside(made: Any, name: str) -> Data:
    """Anything that `squicx.glasso` takes, or a pair of that and the true precision matrix."""
    given, truth = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    try:
        samples = as_samples(given.S if isinstance(given, Covariance) else given)
        if truth is not None:
            truth = given_precision("Its second result", truth, samples.names)
    except InputError as error:
        raise InputError(f"The data set {name} cannot be used. {error}") from error
    n = given.n_samples if isinstance(given, Covariance) else samples.values.shape[0]
    said = (
        f"Loaded p = {len(samples.names)} variables{f' and n = {n} samples' if n else ''} ({name})."
    )
    return Data([said], generated=given, truth=truth)


def _read(settings: dict[str, Any], with_ordered: bool) -> Data:
    from squicx.io.reading import read_table

    path = settings.pop("path", None)
    if path is None:
        raise InputError(
            "No data were given. Name a file, as in `squicx genes.csv`, or try dataset=sachs."
        )
    # The labels may come from a file of their own, and then no column has them.
    names = as_words(settings.get("covariates"))
    if wants_labels := LABELS in names and settings.get("labels") not in (None, LABELS):
        settings["covariates"] = [name for name in names if name != LABELS] or None
    table = read_table(path, ReadOptions(**settings), with_ordered=with_ordered).without_constant()
    table = _with_labels_as_covariate(table) if wants_labels else table
    for doubt in table.warnings:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return Data(table.describe(), table)


def _with_labels_as_covariate(table: Table) -> Table:
    assert table.labels is not None
    classes = np.array([str(label) or None for label in table.labels], object)
    return replace(table, covariates={**(table.covariates or {}), LABELS: classes})
