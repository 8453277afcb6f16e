"""Covariates such as batch or age, as users give them, turned into columns of numbers."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.arguments import no_such
from squicx.errors import InputError
from squicx.problem.samples import Samples, as_samples, check_unique, counted, listed
from squicx.protocol.types import Array

# A covariate's name, and for an indicator the level that it stands for.
Term = tuple[str, str | None]


@dataclass(frozen=True, eq=False)
class Coding:
    """What each column of a design stands for.

    `columns` are the covariates as given, and `mark` tells the data that they came with. Neither
    is saved with a fit, since they describe single people.
    """

    terms: tuple[Term, ...]
    columns: Mapping[str, Any] = field(default_factory=dict)
    mark: int | None = None

    @property
    def names(self) -> list[str]:
        return [*dict.fromkeys(name for name, _ in self.terms)]

    def found_in(self, data: Any) -> Any:
        """The same covariates for `data`: columns of theirs, or the ones that came with them."""
        if {*self.names} <= {*_column_names(data)}:
            return self.names
        if self.columns and self.mark == _mark(as_samples(data)):
            return self.columns
        raise InputError(
            f"The fit removed the covariates {listed(self.names)}. Pass those of these rows too, "
            "as covariates=."
        )


def with_covariates(data: Any, given: Any, missing: str, like: Coding | None = None) -> Samples:
    """The samples, with their design as `by_row["covariates"]`. New rows are coded `like` a fit's.

    Rows whose covariates have gaps are left out, unless `missing` is "raise".
    """
    if _is_names(given, data):
        data, columns = split_off(data, [given] if isinstance(given, str) else [*given])
    else:
        given = in_order_of(data, given)
        columns = _columns_of(given)
    samples = as_samples(data)
    if not columns:
        return samples
    n = samples.values.shape[0]
    for name, column in columns.items():
        if len(column) != n:
            raise InputError(
                f"The covariate {name} has {counted(len(column), 'row')}, but the data have {n:,}. "
                "Give it one value for each sample."
            )
    cells = {name: _cells(name, column) for name, column in columns.items()}
    terms = _terms(cells) if like is None else like.terms
    design = _design(cells, terms)
    coding = Coding(terms, columns, _mark(samples))
    samples = replace(samples, by_row={**samples.by_row, "covariates": design}, coding=coding)
    return _without_gaps(samples, design, terms, missing)


def _column_names(data: Any) -> list[str]:
    for place in ("names", "column_names", "columns"):
        if hasattr(data, place):
            return [*map(str, getattr(data, place))]
    return []


def _is_names(given: Any, data: Any) -> bool:
    """A list of words may also be one covariate's values, such as each row's batch."""
    if isinstance(given, str):
        return True
    is_list = isinstance(given, list | tuple) or type(given).__name__ == "Index"
    if not is_list or not all(isinstance(each, str) for each in given):
        return False
    n = np.shape(data.values if isinstance(data, Samples) else data)[:1]
    return (len(given),) != n or {*given} <= {*_column_names(data)}


def split_off(
    data: Any, names: list[str], option: str = "covariates"
) -> tuple[Any, dict[str, Any]]:
    """The data without these columns, and the columns."""
    if hasattr(data, "column_names") and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not hasattr(data, "dtypes"):
        data = as_samples(data)
    known = _column_names(data)
    check_unique(known)
    if unknown := [name for name in names if name not in known]:
        hint = "" if getattr(data, "is_named", True) else " These data have no names: pass values."
        near = no_such("column", unknown[0], known) if len(known) < 30 and not hint else ""
        raise InputError(near or f"{option} names {unknown[0]!r}, which is not a column.{hint}")
    places = {name: known.index(name) for name in names}
    kept = [k for k, name in enumerate(known) if name not in places]
    if isinstance(data, Samples):
        return data.among(np.array(kept, int)), {name: data.column(k) for name, k in places.items()}
    cells = getattr(data, "iloc", data)
    return cells[:, kept], {name: cells[:, k] for name, k in places.items()}


def in_order_of(data: Any, given: Any, option: str = "covariates") -> Any:
    """pandas rows that carry the data's labels in another order are matched by them."""
    if not (hasattr(data, "iloc") and hasattr(given, "iloc")):
        return given
    ours, theirs = data.index, given.index
    is_known = ours.isin(theirs)
    if ours.equals(theirs) or not is_known.any():
        return given
    if not any(map(_are_positions, (ours, theirs))):
        if is_known.all() and theirs.is_unique:
            return given.loc[ours]
        fault = (
            "repeat" if is_known.all() else f"lack {listed(map(repr, ours[~is_known].tolist()))}"
        )
        problem = f"The {option}' row labels are not in the data's order, and {fault}."
    elif is_known.all() and len(ours) == len(theirs):
        problem = f"The {option} have the data's row numbers in another order."
    else:
        return given
    raise InputError(
        f"{problem} Match them with .loc[data.index], or pass .to_numpy() if their order is right."
    )


def _are_positions(index: Any) -> bool:
    """Whether it is the one that pandas gives to rows without labels."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _columns_of(given: Any) -> dict[str, Any]:
    if hasattr(given, "column_names") and hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if isinstance(given, Mapping):
        columns = {str(name): column for name, column in given.items()}
    elif hasattr(given, "dtypes") and hasattr(given, "columns"):
        names = [name if isinstance(name, str) else _unnamed(name) for name in given.columns]
        check_unique(names)
        columns = {name: getattr(given, "iloc", given)[:, k] for k, name in enumerate(names)}
    elif (hasattr(given, "dtype") and not hasattr(given, "T")) or hasattr(given, "categories"):
        columns = {getattr(given, "name", "") or _unnamed(0): given}
    elif hasattr(given, "iloc"):
        columns = {given.name if isinstance(given.name, str) else _unnamed(given.name or 0): given}
    else:
        table = given.toarray() if sp.issparse(given) else given
        table = table if isinstance(table, np.ndarray) else np.array(table, object)
        table = table[:, None] if table.ndim == 1 else table
        columns = (
            {_unnamed(k): part for k, part in enumerate(table.swapaxes(0, 1))}
            if table.ndim
            else {"": 0}
        )
    if any(np.ndim(column) != 1 for column in columns.values()):
        raise InputError(
            "covariates must be an array, frame or mapping with a row for each sample, or names "
            "of columns of the data."
        )
    return columns


def _unnamed(number: Any) -> str:
    """A bare number would be the name of a variable too."""
    return f"covariate_{number}"


def _cells(name: str, column: Any) -> Array:
    """Floats with NaN in the gaps, or else text with None there."""
    if type(column) is np.ndarray and column.dtype.kind in "biuf":
        numbers = column.astype(float)
    else:
        import pandas as pd

        is_category = str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum"))
        series = pd.Series(column.to_list() if hasattr(column, "to_list") else column)
        kind = pd.api.types.infer_dtype(series)
        if is_category or kind in ("string", "mixed", "mixed-integer", "bytes"):
            return np.where(series.isna(), np.array(None), series.map(_level).to_numpy(object))
        if kind.startswith(("date", "time", "period", "complex", "interval")):
            raise InputError(
                f"The covariate {name} holds {kind} values. Give numbers for a trend, or text for "
                "a category."
            )
        numbers = series.to_numpy(float, na_value=np.nan)
    if np.isinf(numbers).any():
        row = np.isinf(numbers).argmax()
        raise InputError(f"The covariate {name} is infinite in row {row} (counting from 0).")
    return numbers


def _level(value: Any) -> str:
    """A gap in a category of whole numbers turns them into floats, which must not rename them."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _terms(cells: Mapping[str, Array]) -> tuple[Term, ...]:
    terms: list[Term] = []
    for name, column in cells.items():
        levels = [None] if column.dtype != object else sorted({*column} - {None})
        if len(levels) == len(column) > 1:
            raise InputError(
                f"The covariate {name} is different in every row, as text, so removing it would "
                "leave nothing. If it holds numbers, give them as numbers."
            )
        terms += [(name, level) for level in levels or [""]]
    return tuple(terms)


def _design(cells: Mapping[str, Array], terms: Sequence[Term]) -> Array:
    """Every level has an indicator. The regression copes with their sum being constant."""
    if (names := {name for name, _ in terms}) != cells.keys():
        raise InputError(
            f"The fit removed the covariates {listed(sorted(names))}, not {listed(sorted(cells))}."
        )
    for name, column in cells.items():
        levels = {level for own, level in terms if own == name}
        if (column.dtype == object) == (None in levels):
            kind = "numbers" if None in levels else "a category"
            raise InputError(f"The fit took the covariate {name} as {kind}. Give it in that form.")
        if column.dtype == object and (new := {*column} - {None, *levels}):
            raise InputError(
                f"The covariate {name} has the level {min(new)!r}, which the fit never saw, so "
                "its effect is unknown."
            )
    is_gap = {name: np.equal(column, np.array(None)) for name, column in cells.items()}
    return np.column_stack(
        [
            cells[name] if level is None else np.where(is_gap[name], np.nan, cells[name] == level)
            for name, level in terms
        ]
    )


def _without_gaps(samples: Samples, design: Array, terms: Sequence[Term], missing: str) -> Samples:
    rows, cols = np.nonzero(np.isnan(design))
    if not len(rows):
        return samples
    n, names = len(design), listed(dict.fromkeys(terms[k][0] for k in np.unique(cols)))
    complete = np.setdiff1d(np.arange(n), rows)
    if missing == "raise" or len(complete) < 2:
        advice = 'Pass missing="drop" to leave them out.' if missing == "raise" else "Leave it out."
        raise InputError(
            f"A covariate ({names}) is missing in {n - len(complete):,} of {n:,} rows, the first "
            f"being row {rows[0]} (counting from 0). {advice}"
        )
    note = f"Dropped {n - len(complete):,} of {n:,} rows because a covariate is missing ({names})."
    return replace(samples.take(complete), notes=(*samples.notes, note))


def _mark(samples: Samples) -> int:
    return zlib.crc32(samples.columns(np.array([0, len(samples.names) - 1])).tobytes())
