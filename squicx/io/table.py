"""What to read from a file, and what was read."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.arguments import choice, number, whole_number
from squicx.errors import InputError
from squicx.problem.checks import is_constant
from squicx.problem.prepare import Covariance
from squicx.problem.samples import ORDERED, Samples, counted, listed
from squicx.protocol.types import Array
from squicx.runtime.memory import parse_size

if TYPE_CHECKING:
    import pandas as pd

TRANSFORMS = ("log", "log1p", "returns", "log_cpm")


@dataclass(frozen=True)
class ReadOptions:
    """The options of `squicx.read`, and the command's `dataset.*` keys. None means automatic."""

    # Whether the file's rows are the variables.
    transpose: bool | None = None
    # Names, patterns such as "A*" or ranges such as "A1:O5", of variables to keep or to leave out.
    columns: Sequence[str] | str | None = None
    drop: Sequence[str] | str | None = None
    # Numbers or words that mean "missing", besides the usual spellings.
    missing_code: Sequence[float | str] | float | str | None = None
    transform: str | None = None
    # The sample size behind a covariance or correlation matrix.
    n_samples: int | None = None
    # A workbook's sheet, by name or counted from 1, and the array or layer of a container.
    sheet: str | int | None = None
    key: str | None = None
    # The column, or the .cls file, that holds each sample's class.
    labels: str | None = None
    rename_duplicates: bool = False
    header: bool | None = None
    skip_rows: int = 0
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    # The most that a file may take: on disk, unpacked, or as a table in memory.
    max_size: float | str = "2GB"
    # How many variables to keep, by their variance after the transform.
    top: int | None = None
    # The least share of samples in which a variable must be observed and not zero.
    min_prevalence: float | None = None
    # What the transform adds before it takes the log.
    pseudocount: float | None = None
    # Files with a row for each variable, or for each sample, keyed by its name.
    annotations: Sequence[str] | str | None = None
    # The columns that describe the samples, and whose effects a fit should remove.
    covariates: Sequence[str] | str | None = None
    # Those of the covariates whose numbers stand for categories.
    categorical: Sequence[str] | str | None = None
    # The sample, variable and value columns of a table in long form. False says that it is not one.
    long: Sequence[str] | bool | str | None = None
    # Answers in words, lowest first. They are coded from 1.
    levels: Sequence[str] | str | None = None
    # The samples to keep, written as `columns` is.
    samples: Sequence[str] | str | None = None

    def __post_init__(self) -> None:
        for name in ("transpose", "header", "rename_duplicates"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise InputError(f"dataset.{name} must be true or false, not {value!r}.")
        if self.transform is not None:
            choice("dataset.transform", self.transform, TRANSFORMS)
        if self.decimal not in (None, ".", ",", "point", "comma"):
            raise InputError(f"dataset.decimal must be point or comma, not {self.decimal!r}.")
        whole_number("dataset.skip_rows", self.skip_rows, least=0)
        try:
            parse_size(self.max_size)
        except InputError:
            raise InputError(
                f"dataset.max_size must be a size such as 4GB, not {self.max_size!r}."
            ) from None
        if self.top is not None:
            whole_number("dataset.top", self.top, least=1)
        if self.min_prevalence is not None:
            number("dataset.min_prevalence", self.min_prevalence, 0, 1, from_low=True, to_high=True)
        if self.pseudocount is not None:
            self._check_pseudocount()
        for name in ("annotations", "covariates", "categorical"):
            kind = "files" if name == "annotations" else "columns"
            value = getattr(self, name)
            is_table = isinstance(value, Mapping) or getattr(value, "ndim", 0) > 1
            if is_table or isinstance(value, bool):
                raise InputError(
                    f"dataset.{name} takes the names of {kind}, not a {type(value).__name__}."
                )
        self._check_layout()
        named = spelled_out(self.covariates)
        for word in as_words(self.categorical):
            if word not in named and not named >= {part.strip() for part in word.split(",")}:
                raise InputError(
                    f"dataset.categorical names {word!r}, so name it in dataset.covariates too."
                )

    def _check_layout(self) -> None:
        columns, levels = self.long_columns, self.level_words
        if (
            self.long is not None
            and self.long is not False
            and not len(set(columns)) == len(columns) == 3
        ):
            raise InputError(
                "dataset.long takes three different columns: the sample, the variable and the "
                f"value, as in [date,ticker,close]. It was given {self.long!r}."
            )
        distinct = {" ".join(level.split()).casefold() for level in levels} - {""}
        if self.levels is not None and not 2 <= len(distinct) == len(levels):
            raise InputError(
                "dataset.levels takes two or more different answers, lowest first, as in "
                f"[never,sometimes,often]. It was given {self.levels!r}."
            )

    def _check_pseudocount(self) -> None:
        number("dataset.pseudocount", self.pseudocount, 0)
        if self.transform is None:
            raise InputError(
                "dataset.pseudocount is what a transform adds before its log. Set "
                "dataset.transform to log, log1p or log_cpm. For correlation=clr, use the fit's "
                "own option pseudocount instead."
            )
        if self.transform == "returns":
            raise InputError(
                "dataset.pseudocount does not go with dataset.transform=returns, whose ratios it "
                "would distort. Leave it out."
            )

    @property
    def size_limit(self) -> float:
        return parse_size(self.max_size)

    @property
    def class_file(self) -> str | None:
        return str(self.labels) if str(self.labels).lower().endswith(".cls") else None

    @property
    def long_columns(self) -> list[str]:
        return [] if self.long is False else _as_list(self.long)

    @property
    def level_words(self) -> list[str]:
        return _as_list(self.levels)

    @property
    def missing_codes(self) -> list[str]:
        return as_words(self.missing_code)


def as_words(option: Any) -> list[str]:
    """An option that takes one value or several, as a list of text."""
    if option is None:
        return []
    is_single = np.isscalar(option) or isinstance(option, os.PathLike)
    return [str(option)] if is_single else list(map(str, option))


def _as_list(option: Any) -> list[str]:
    words = as_words(option)
    return [word.strip() for word in words[0].split(",")] if len(words) == 1 else words


def spelled_out(option: Any) -> set[str]:
    """Every name that an option may mean: each of its words, whole or cut at its commas."""
    return {name.strip() for word in as_words(option) for name in (word, *word.split(","))}


class SetAside(NamedTuple):
    name: str
    reason: str


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers of a file, samples in rows, and an account of how they were read.

    `values` is an array or a `csc_array`, with NaN where a value is missing. If `n_samples`
    is set, it is a covariance matrix. `labels` has a class for each sample, and `groups` one
    for each variable. Each of the `annotations` has text for each variable, "" where it is
    unknown. Each of the `covariates` has a value for each sample: floats with NaN in the gaps, or
    text with None there. `dates` has each sample's date as it was written.
    The file declares the `ordered` variables to be levels on a scale.
    """

    values: Any
    names: list[str]
    row_names: list[str] | None = None
    labels: Array | None = None
    groups: Array | None = None
    n_samples: int | None = None
    set_aside: tuple[SetAside, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    annotations: dict[str, Array] = field(default_factory=dict)
    covariates: dict[str, Array] | None = None
    dates: list[str] | None = None
    ordered: tuple[str, ...] = ()

    @property
    def n(self) -> int:
        return self.n_samples or self.values.shape[0]

    @property
    def p(self) -> int:
        return len(self.names)

    @property
    def data(self) -> Samples | Covariance:
        """What to pass to `glasso`, `path` or `select`. It carries the names."""
        # Labels that repeat, such as a diagnosis, would not tell a user which row is meant.
        are_names = self.row_names and len(set(self.row_names)) == len(self.row_names)
        by_row = {"name": np.array(self.row_names, object)} if are_names else {}
        kinds = dict.fromkeys(self.ordered, ORDERED)
        samples = Samples(self.values, self.names, is_named=True, by_row=by_row, kinds=kinds)
        return Covariance(samples, self.n_samples) if self.n_samples else samples

    def row(self, row: int) -> str:
        return f"data row {row + 1}" + (f" ({self.row_names[row]})" if self.row_names else "")

    def place(self, row: int, column: int) -> str:
        return f"{self.names[column]!r} is {self.values[row, column]:g} in {self.row(row)}"

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        index = self.names if self.n_samples else self.row_names
        if not sp.issparse(self.values):
            return pd.DataFrame(self.values, index, self.names, copy=False)
        columns = (pd.arrays.SparseArray.from_spmatrix(self.values[:, [k]]) for k in range(self.p))
        return pd.DataFrame(dict(zip(self.names, columns, strict=True)), index, copy=False)

    def without(self, is_unwanted: Array, reason: str) -> "Table":
        """Set some variables aside."""
        if not is_unwanted.any():
            return self
        kept = np.flatnonzero(~is_unwanted)
        aside = [SetAside(self.names[k], reason) for k in np.flatnonzero(is_unwanted)]
        return replace(
            self,
            values=self.values[np.ix_(kept, kept)] if self.n_samples else self.values[:, kept],
            names=[self.names[k] for k in kept],
            groups=None if self.groups is None else self.groups[kept],
            set_aside=(*self.set_aside, *aside),
            annotations={name: column[kept] for name, column in self.annotations.items()},
        )

    def take(self, rows: Array) -> "Table":
        """Some of the samples, with all that belongs to them."""
        return replace(
            self,
            values=self.values[rows],
            row_names=self.row_names and [self.row_names[k] for k in rows],
            labels=None if self.labels is None else self.labels[rows],
            covariates=self.covariates
            and {key: each[rows] for key, each in self.covariates.items()},
            dates=self.dates and [self.dates[k] for k in rows],
        )

    def without_constant(self) -> "Table":
        """Set aside the variables that never vary, which `glasso` would refuse."""
        if self.n < 2:
            return self
        is_flat = self.values.diagonal() == 0 if self.n_samples else is_constant(self.values)
        if is_flat.all():
            raise InputError("Every column is constant, so there is nothing to fit.")
        return self.without(is_flat, "constant")

    def set_aside_notes(self) -> list[str]:
        """A sentence for each reason."""
        by_reason = defaultdict(list)
        for name, reason in self.set_aside:
            by_reason[reason].append(name)
        return [
            f"Set aside {counted(len(names), 'column')} ({reason}): {listed(names)}."
            for reason, names in by_reason.items()
        ]

    def describe(self) -> list[str]:
        """Sentences on what was read, set aside and changed. They leave out the `warnings`."""
        kind = "a covariance matrix of " if self.n_samples else ""
        size = f"Read {kind}n = {self.n} {'sample' if self.n == 1 else 'samples'} and "
        size += f"p = {self.p} {'variable' if self.p == 1 else 'variables'}."
        return [size, *self.set_aside_notes(), *self.notes]
