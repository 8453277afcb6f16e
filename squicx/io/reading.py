"""From the file that a user has to samples with names."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.errors import DataWarning, InputError
from squicx.io import annotations, covariates, dates, filters, suspicions, transforms
from squicx.io.layouts.answers import ordered_categories
from squicx.io.layouts.known import OF_SHEETS
from squicx.io.matrices import as_covariance
from squicx.io.readers.cells import parse_number
from squicx.io.readers.formats import find_reader
from squicx.io.readers.omics import read_classes
from squicx.io.readers.opening import BYTES_A_NAME, Opened, open_file
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions, Table, as_words
from squicx.io.variables import OTHER_SAMPLES, choose
from squicx.problem.checks import find_cells
from squicx.problem.prepare import Covariance
from squicx.problem.samples import ORDERED, counted
from squicx.protocol.types import Array
from squicx.runtime.paths import user_path

__all__ = ["ReadOptions", "Table", "read", "read_table"]

_OPTIONS = [option.name for option in fields(ReadOptions)]
_COMMAND_KEY = re.compile(rf"(?<![^ ])dataset\.({'|'.join(_OPTIONS)})\b(?:=([a-z]\w*))?")
# What pandas takes for a sparse column, however empty.
_BYTES_A_SPARSE_COLUMN = 1500
_ASKED_FOR = {"dropped", "not chosen", "row labels", "class labels", "covariates"}
_ASKED_FOR |= {"annotations", filters.RARE, filters.LESS_VARIABLE, OTHER_SAMPLES}


def read(path: str | os.PathLike[str], **options: Any) -> Any:
    """The samples in a file as a pandas frame: a row for each sample, a column for each variable.

    These options say how to read it: `transpose`, `columns`, `drop`, `missing_code`, `n_samples`,
    `sheet`, `key`, `labels`, `rename_duplicates`, `header`, `skip_rows`, `separator`, `decimal`,
    `encoding` and `max_size`. A covariance matrix needs `n_samples`, and comes back as a
    `Covariance`. `samples` names the samples to keep, as `columns` does the variables.
    `long=(sample, variable, value)` names the columns of a table in long form. `levels` lists
    answers in words, lowest first, which are coded from 1.

    These then apply, in this order:

    - `min_prevalence`: keep the variables that are nonzero in at least this share of the samples.
    - `transform`: "log", "log1p", "returns", or "log_cpm" for edgeR's log2 counts per million.
      `pseudocount` is what a log adds first: by default 0, 1, and for "log_cpm" 2.
    - `top`: keep this many variables, those with the largest variance.

    `annotations` is a file, or a list of them, with a row for each variable or for each sample.
    `covariates` names columns of the data or of such a sample sheet, GEO characteristics, or
    columns of an h5ad file's `obs`. `categorical` names those whose numbers are categories.

    What is set aside or in doubt draws a `DataWarning`, and `frame.attrs["notes"]` has the whole
    account. `frame.attrs` also has any `labels`, `annotations` with their `groups`, the
    columns that the file calls `ordered`, and `covariates`. A fit removes those only if given
    `covariates=frame.attrs["covariates"]`.
    """
    if unknown := options.keys() - set(_OPTIONS):
        raise TypeError(f"read() has no option {min(unknown)!r}. It has {', '.join(_OPTIONS)}.")
    try:
        table = _read_table(user_path(path), ReadOptions(**options), is_for_frame=True)
    except InputError as error:
        error.args = (_in_python_terms(str(error)),)
        raise
    unasked = tuple(item for item in table.set_aside if item.reason not in _ASKED_FOR)
    for message in (*replace(table, set_aside=unasked).set_aside_notes(), *table.warnings):
        warnings.warn(_in_python_terms(message), DataWarning, stacklevel=2)
    frame = table.frame()
    frame.attrs["notes"] = list(map(_in_python_terms, table.describe()))
    if table.labels is not None:
        frame.attrs["labels"] = table.labels.tolist()
    if table.ordered:
        frame.attrs[ORDERED] = _Cells(table.ordered)
    if table.annotations:
        frame.attrs["annotations"] = _as_lists(table.annotations)
        if table.groups is not None:
            frame.attrs["groups"] = _Cells(table.groups.tolist())
    if table.covariates:
        frame.attrs["covariates"] = _as_lists(table.covariates)
        frame.attrs["notes"].append(
            'To remove the covariates, pass covariates=frame.attrs["covariates"] to the fit.'
        )
    return Covariance(frame, table.n_samples) if table.n_samples else frame


class _Cells(list[Any]):
    """pandas deep-copies attrs for every column that it takes out, and cannot compare arrays."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Cells":
        return self


def _as_lists(columns: dict[str, Array]) -> dict[str, list[Any]]:
    return {name: _Cells(column.tolist()) for name, column in columns.items()}


def _in_python_terms(message: str) -> str:
    """Messages name the command's keys: dataset.header=true is header=True here."""

    def keyword(match: re.Match[str]) -> str:
        name, word = match.groups()
        value = {"true": True, "false": False}.get(word, word)
        return f"{name}={value!r}" if word else name

    return _COMMAND_KEY.sub(keyword, message)


@contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """Whatever goes wrong inside becomes an `InputError` that starts with the file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"{path}: There is not enough memory to read this file.") from None
    except PermissionError:
        raise InputError(f"{path}: You may not read this file. Check its permissions.") from None
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        raise InputError(
            f"{path}: The file could not be read ({type(error).__name__}: {str(error)[:200]}). "
            "It may be damaged or cut short: save or fetch it again."
        ) from error


def read_table(
    path: str | os.PathLike[str], options: ReadOptions | None = None, *, with_ordered: bool = False
) -> Table:
    """Read a file in any supported format. Never warns: see the table's `warnings`.

    `with_ordered` makes variables of ordered categories that would be set aside.
    """
    return _read_table(user_path(path), options or ReadOptions(), False, with_ordered)


def _read_table(
    path: Path, options: ReadOptions, is_for_frame: bool, with_ordered: bool = False
) -> Table:
    with naming_file(path):
        opened = open_file(path, options.size_limit)
        sheet = find_reader(opened)(opened, options)
        if not sheet.values.shape[0]:
            raise InputError("There are no rows of data.")
        opened.check_table(sheet.values.shape, getattr(sheet.values, "nnz", None))
        _blank_codes(sheet, options.missing_codes)
        ordered_categories(sheet, options, with_ordered)
        with np.errstate(all="ignore"):  # Infinite values are refused later, with their place.
            for recognise in OF_SHEETS:
                recognise(sheet, options)
        _check_named_size(opened, sheet, options, is_for_frame)
        if covariance := as_covariance(sheet, options):
            table = _with_annotations(covariance, sheet, path, options)
            return annotations.with_groups(_refined(table, opened, options, is_for_frame))
        _read_class_file(sheet, options)
        table = _with_annotations(choose(sheet, options), sheet, path, options)
        _refuse_infinite(table)
        table = filters.with_values(table, has_codes=bool(options.missing_codes))
        table = dates.in_order(table, options.transform == "returns")
        found = [*suspicions.missing_code_warnings(table)]
        if not (options.transpose or sheet.has_variables_in_rows):
            found += suspicions.row_id_warnings(table)
        if options.transpose is None and sheet.has_variables_in_rows is None:
            found += suspicions.orientation_warnings(table, sheet)
        table = replace(table, warnings=(*table.warnings, *found))
        table = _refined(table, opened, options, is_for_frame)
        return covariates.described(annotations.with_groups(table))


def _with_annotations(table: Table, sheet: Sheet, path: Path, options: ReadOptions) -> Table:
    if not (files := as_words(options.annotations)):
        return table
    known, own = [*sheet.about_samples], table
    table = replace(table, annotations={})
    for file in map(user_path, files):
        if own.annotations and file.resolve() == path.resolve():
            continue
        with naming_file(file):
            table, columns = annotations.annotated(table, sheet, file, path, options)
        known += columns
    if own.annotations:  # The user's files come before what the format itself holds.
        kept = np.isin(own.names, table.names)
        more = {key: own.annotations[key][kept] for key in own.annotations}
        table = replace(table, annotations=more | table.annotations)
    return annotations.checked(table, known, options)


def _refined(table: Table, opened: Opened, options: ReadOptions, is_for_frame: bool) -> Table:
    """Prevalence, then the transform, then the most variable."""
    sizes = None
    if options.transform == "log_cpm":
        table, sizes = transforms.library_sizes(table)
    if options.min_prevalence is not None:
        table = filters.prevalent(table, options.min_prevalence)
    table, offset = transforms.transformed(table, options, sizes)
    if options.top is not None:
        table = filters.most_variable(table, options.top, options.transform is not None)
    if offset:
        return _made_dense(table, offset, opened)
    if is_for_frame and sp.issparse(table.values) and _is_filtered(options):
        more = (BYTES_A_NAME + _BYTES_A_SPARSE_COLUMN) * table.p
        opened.check_table(table.values.shape, table.values.nnz, more)
    return table


def _is_filtered(options: ReadOptions) -> bool:
    return options.top is not None or options.min_prevalence is not None


def _made_dense(table: Table, offset: float, opened: Opened) -> Table:
    try:
        opened.check_table(table.values.shape, more=BYTES_A_NAME * table.p)
    except InputError as error:
        raise InputError(
            f"This transform fills in the zeros of a sparse matrix. {error} Or keep fewer "
            "variables, with dataset.top or dataset.min_prevalence."
        ) from None
    values = table.values.toarray()
    values += offset
    return replace(table, values=values)


def _check_named_size(
    opened: Opened, sheet: Sheet, options: ReadOptions, is_for_frame: bool
) -> None:
    """Only now is it known which side holds the variables, which are about to get names."""
    shape, stored = sheet.values.shape, sheet.values.nnz if sp.issparse(sheet.values) else None
    is_turned = sheet.is_turned(options)
    more = BYTES_A_NAME * (sum(shape) if is_turned else shape[1])
    # With `columns` or a filter, few of them may reach the frame.
    is_whole = not (as_words(options.columns) or _is_filtered(options))
    if is_for_frame and stored is not None and is_whole:
        more += _BYTES_A_SPARSE_COLUMN * shape[0 if is_turned else 1]
    opened.check_table(shape, stored, more)


def _blank_codes(sheet: Sheet, codes: list[str]) -> None:
    """Make the codes that are numbers missing. The reader has dealt with words."""
    for code in codes:
        if (number := parse_number(code, ".")) is None:
            continue
        if sheet.values.dtype.kind != "f":
            sheet.values = sheet.values.astype(float)
        if sp.issparse(sheet.values) and number == 0:
            raise InputError("In a sparse matrix, dataset.missing_code cannot be 0.")
        stored = sheet.values.data if sp.issparse(sheet.values) else sheet.values
        # Stata and others may have kept -99.99 in single precision.
        is_code = (stored == number) | (
            stored == float(np.float32(number)) if number % 1 > 0 else False
        )
        stored[is_code] = np.nan
        sheet.notes.append(
            f"Took {counted(int(is_code.sum()), 'cell')} of {number:.12g} as missing."
        )


def _read_class_file(sheet: Sheet, options: ReadOptions) -> None:
    if options.class_file:
        with naming_file(path := user_path(options.class_file)):
            sheet.labels = read_classes(path, options.size_limit, sheet.warnings)


def _refuse_infinite(table: Table) -> None:
    rows, columns = find_cells(table.values, np.isinf)
    if len(rows):
        raise InputError(
            f"Column {table.place(rows[0], columns[0])}. Give a finite value there, or name this "
            "one in dataset.missing_code."
        )
