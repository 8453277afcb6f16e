"""Arrays, frames and sparse matrices as one kind of table: n x p numbers with names."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.protocol.types import Array

_NUMBER_KINDS = "biuf"
# The kind of a variable that came as ordered categories.
ORDERED = "ordered"


@dataclass(frozen=True, eq=False)
class Samples:
    """`values` is an n x p array of any real dtype, or a float64 `csc_array`. NaN is missing.

    The array may be the caller's own, so it is never written to. `by_row` holds whatever else
    belongs to each row: its `number` in the original data, its `name`, and its `covariates`, which
    `coding` describes. `kinds` is what is known of a variable by its name. Both follow the rows
    and variables that are taken.
    """

    values: Any
    names: list[str]
    is_named: bool = False
    notes: tuple[str, ...] = ()
    by_row: Mapping[str, Any] = field(default_factory=dict)
    kinds: Mapping[str, str] = field(default_factory=dict)
    coding: Any = None

    def take(self, rows: Array | slice) -> "Samples":
        """Some rows, such as a fold or a subsample. `prepare` accepts the result."""
        by_row = {"number": np.arange(self.values.shape[0]), **self.by_row}
        taken = {name: column[rows] for name, column in by_row.items()}
        return replace(self, values=self.values[rows], by_row=taken)

    def among(self, columns: Array) -> "Samples":
        """Some variables."""
        names = [self.names[k] for k in columns]
        return replace(self, values=self.values[:, columns], names=names, is_named=True)

    def stand_ins(self, values: Any, variables: Array) -> "Samples":
        """Other values under numbers, each column of the kind of one of these `variables`."""
        names = numbered(len(variables))
        originals = zip(names, variables if self.kinds else (), strict=False)
        kinds = {name: self.kinds.get(self.names[k], "") for name, k in originals}
        return Samples(values, names, kinds=kinds)

    def columns(self, which: Array) -> Array:
        """A new, dense n x k array of floats."""
        part = self.values[:, which]
        return part.toarray() if sp.issparse(part) else part.astype(float, copy=False)

    def column(self, index: int) -> Array:
        return self.columns(np.array([index]))[:, 0]

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.is_named else str(column)

    def place(self, row: int, column: int) -> str:
        row = self.by_row["number"][row] if "number" in self.by_row else row
        return f"row {row}, column {self.label(column)} (counting from 0)"


def as_samples(data: Any) -> Samples:
    """Check the shape, the types and the names of `data`, but not yet its values."""
    if isinstance(data, Samples):
        return data
    if isinstance(data, str | os.PathLike):
        raise InputError(f"The data are a file name. Pass squicx.read({str(data)!r}) instead.")
    if hasattr(data, "column_names") and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    data, ordered = _with_codes(data)
    values, names = _values_and_names(data)
    if values.ndim != 2:
        raise InputError(
            "The data must be a table with a row for each sample and a column for each variable, "
            f"but this {type(data).__name__} has shape {values.shape}."
        )
    if values.shape[1] == 0:
        raise InputError("The data have no columns. Each variable must be a column.")
    is_named = names is not None
    if names is None:
        names = numbered(values.shape[1])
    else:
        check_unique(names)
    labels = getattr(data, "index", None) if hasattr(data, "iloc") else None
    has_labels = labels is not None and type(labels).__name__ != "RangeIndex"
    samples = Samples(values, names, is_named, by_row={"name": labels} if has_labels else {})
    if ordered:
        note = f"Coded the levels of ordered categories from 1: {listed(ordered)}."
        samples = replace(samples, notes=(note,))
    ordered += getattr(data, "attrs", {}).get(ORDERED, []) if hasattr(data, "iloc") else []
    samples = replace(samples, kinds=dict.fromkeys(ordered, ORDERED))
    if values.dtype.kind not in _NUMBER_KINDS:
        return replace(samples, values=_objects_as_numbers(samples))
    return replace(samples, values=_compressed(values)) if sp.issparse(values) else samples


def numbered(count: int) -> list[str]:
    """The names of variables that have none."""
    return list(map(str, range(count)))


def check_unique(names: Sequence[str], first: int = 0) -> None:
    """Refuse a name that is used twice. Columns are counted from `first`."""
    if len(set(names)) == len(names):
        return
    seen: dict[str, int] = {}
    for place, name in enumerate(names, first):
        if seen.setdefault(name, place) != place:
            raise InputError(
                f"Duplicate name: columns {seen[name]} and {place} are both called {name!r}. "
                "Rename or remove one of them."
            )


def listed(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, and how many more there are."""
    words = list(map(str, items))
    more = f" and {len(words) - limit:,} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + more


def counted(count: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{count:,} {noun if count == 1 else plural}"


def _with_codes(data: Any) -> tuple[Any, list[str]]:
    """A frame with its ordered categories as numbers from 1, and the names of those columns."""
    if not (hasattr(data, "to_numpy") and hasattr(data, "dtypes") and hasattr(data, "columns")):
        return data, []
    is_pandas = hasattr(data, "iloc")
    if is_pandas and not any(dtype.name == "category" for dtype in set(data.dtypes)):
        return data, []
    places = [
        k
        for k, dtype in enumerate(data.dtypes)
        if getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum"
    ]
    if is_pandas:
        data = data.copy(deep=False)
        for k in places:
            codes = data.iloc[:, k].cat.codes.to_numpy()
            data.isetitem(k, np.where(codes < 0, np.nan, codes + 1.0))
    elif places:
        data = data.with_columns(data[:, k].to_physical().cast(float) + 1 for k in places)
    return data, [str(data.columns[k]) for k in places]


def _values_and_names(data: Any) -> tuple[Any, list[str] | None]:
    if sp.issparse(data):
        return data, None
    if hasattr(data, "collect_schema") and not hasattr(data, "to_numpy"):
        raise InputError("The data are a lazy frame. Call its collect() first.")
    if hasattr(data, "columns") and hasattr(data, "dtypes"):
        names = list(map(str, data.columns))
        return (_pandas_values if hasattr(data, "iloc") else _polars_values)(data, names), names
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in _NUMBER_KINDS:
        return np.asarray(np.ma.filled(data.astype(float), np.nan)), None
    values = _array(data)
    if values.dtype.names and values.ndim == 1:
        fields = list(values.dtype.names)
        return np.array(values.tolist(), object).reshape(-1, len(fields)), fields
    return values, None


def _array(data: Any) -> Array:
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise InputError(
            "The rows of the data differ in length. Give each sample one value for each variable, "
            "with NaN where it is missing."
        ) from error
    # One word in a list turns all its numbers into text, which would hide the word's place.
    return np.array(data, object) if values.dtype.kind in "US" else values


def _not_numbers(name: str, dtype: object) -> InputError:
    return InputError(
        f"Column {name!r} holds {dtype} values, not numbers. "
        "Leave out dates, text and labels, or code them as numbers or as ordered categories."
    )


def _pandas_values(frame: Any, names: list[str]) -> Any:
    dtypes = set(frame.dtypes)
    if dtypes and all(getattr(dtype, "fill_value", None) == 0 for dtype in dtypes):
        return frame.sparse.to_coo()
    if all(dtype.kind in _NUMBER_KINDS for dtype in dtypes):
        if len(dtypes) == 1 and isinstance(next(iter(dtypes)), np.dtype):
            return frame.to_numpy()
        return frame.to_numpy(dtype=float, na_value=np.nan)
    for name, dtype in zip(names, frame.dtypes, strict=True):
        if dtype.kind in "mMc" or dtype.name == "category":
            raise _not_numbers(name, dtype.name)
    return np.where(frame.isna(), None, frame.to_numpy(dtype=object))


def _polars_values(frame: Any, names: list[str]) -> Array:
    for name, dtype in zip(names, frame.dtypes, strict=True):
        if not (dtype.is_numeric() or str(dtype) in ("Boolean", "Null")):
            raise _not_numbers(name, dtype)
    return frame.to_numpy()


def _objects_as_numbers(samples: Samples) -> Array:
    cells = samples.values
    if cells.dtype.kind != "O":
        raise InputError(f"The data must be real numbers, not {cells.dtype}.")
    allowed = (Real, Decimal, np.bool_, type(None))
    if all(issubclass(kind, allowed) for kind in set(map(type, cells.flat))):
        return cells.astype(float)
    row, column = next(at for at, cell in np.ndenumerate(cells) if not isinstance(cell, allowed))
    cell = cells[row, column]
    shown = f"the text {cell!r}" if isinstance(cell, str) else repr(cell)
    raise InputError(
        f"The data hold {shown}, not a number, at "
        f"{samples.place(row, column)}. Leave out columns of text, and write NaN for a missing "
        "value."
    )


def _compressed(matrix: Any) -> sp.csc_array:
    # scipy sorts a matrix in place before it converts it.
    if matrix.dtype != float and not getattr(matrix, "has_canonical_format", True):
        matrix = matrix.copy()
    columns = sp.csc_array(matrix.astype(float, copy=False))
    if not columns.has_canonical_format:
        columns = columns.copy()
        columns.sum_duplicates()
    return columns
