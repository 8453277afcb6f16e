"""A sheet from the typed columns of a statistics program."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from squicx.io.readers.cells import Notation
from squicx.io.readers.opening import BYTES_A_NAME, check_table
from squicx.io.readers.sheet import Sheet
from squicx.io.readers.workbooks import cell_text
from squicx.io.table import ReadOptions, spelled_out


def column_sheet(names: list[str], columns: Sequence[Any], options: ReadOptions) -> Sheet:
    """Each column is an array or a list, of numbers or of anything else, with None in the gaps."""
    shape = len(columns[0]) if columns else 0, len(columns)
    check_table(options.size_limit, shape)
    sheet = Sheet(np.full(shape, np.nan, order="F"), names)
    notation, words = Notation.of(options), 0
    keys = {*spelled_out(options.covariates), options.labels, *options.long_columns[:2]}
    for k, (name, column) in enumerate(zip(names, columns, strict=True)):
        if _are_numbers(column):
            sheet.values[:, k] = np.array(column, float)
            continue
        check_table(options.size_limit, shape, more=BYTES_A_NAME * (words := words + shape[0]))
        cells = [cell_text(value).strip() for value in column]
        if name in keys:
            sheet.written |= {(row, k): cell for row, cell in enumerate(cells, 1)}
        if k == 0:
            sheet.first_cells = cells
        sheet.values[:, k], is_word = notation.numbers(cells)
        if is_word.any():
            sheet.words[k] = {row: cells[row] for row in np.flatnonzero(is_word).tolist()}
        elif any(cells):
            sheet.notes.append(f"Column {name!r} is stored as text, and was read as numbers.")
    return sheet


def _are_numbers(column: Any) -> bool:
    if isinstance(column, np.ndarray) and column.dtype.kind != "O":
        return column.dtype.kind in "biuf"
    kinds = set(map(type, column)) - {type(None)}
    return all(issubclass(kind, Real) and kind is not bool for kind in kinds)
