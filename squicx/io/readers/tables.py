"""Plain tables: delimited text, workbooks and Parquet."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from squicx.errors import import_optional
from squicx.io.readers.cells import Notation, Row, plain_word
from squicx.io.readers.delimited import split_lines
from squicx.io.readers.opening import BYTES_A_NAME, Opened, text_lines
from squicx.io.readers.rows import read_grid
from squicx.io.readers.sheet import Sheet
from squicx.io.readers.workbooks import cell_text, workbook_rows
from squicx.io.table import ReadOptions, spelled_out


def read_text(opened: Opened, options: ReadOptions) -> Sheet:
    notes: list[str] = []
    lines = text_lines(opened, options.encoding, notes)
    rows, separator = split_lines(lines, options.separator, options.skip_rows)
    sheet = read_grid(rows, options, separator)
    sheet.notes += notes
    return sheet


def read_workbook(opened: Opened, options: ReadOptions) -> Sheet:
    notes: list[str] = []
    with closing(workbook_rows(opened, options, notes)) as rows:
        sheet = read_grid(rows, options)
    sheet.notes += notes
    return sheet


def read_parquet(opened: Opened, options: ReadOptions) -> Sheet:
    return _arrow_sheet(_arrow_table(opened), options)


def parquet_rows(opened: Opened) -> Iterator[Row]:
    """The names, and then each row as text."""
    table = _arrow_table(opened)
    opened.check_size(BYTES_A_NAME * table.num_rows * table.num_columns)
    columns = (map(cell_text, column.to_pylist()) for column in table.columns)
    return enumerate([table.column_names, *map(list, zip(*columns, strict=True))])


def _arrow_table(opened: Opened) -> Any:
    parquet = import_optional("pyarrow.parquet", "formats", "Reading Parquet")
    with opened.stream() as stream:
        file = parquet.ParquetFile(stream, thrift_container_size_limit=2**26)
        about = file.metadata
        kinds = map(file.schema.column, range(about.num_columns))
        words = about.num_rows * sum(kind.physical_type == "BYTE_ARRAY" for kind in kinds)
        opened.check_table((about.num_rows, about.num_columns), more=BYTES_A_NAME * words)
        opened.check_size(
            sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        )
        return file.read()


def _arrow_sheet(table: Any, options: ReadOptions) -> Sheet:
    import pyarrow as pa

    is_numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    sheet = Sheet(np.full(table.shape, np.nan, order="F"), list(table.column_names))
    stored = table.schema.pandas_metadata or {}
    index = stored.get("index_columns", [])
    kinds = {about["name"]: about["pandas_type"] for about in stored.get("columns", [])}
    notation, covariates = Notation.of(options), spelled_out(options.covariates)
    as_text = {*covariates, options.labels, *options.long_columns[:2]}
    declared = {
        about["name"]
        for about in stored.get("columns", [])
        if (about.get("metadata") or {}).get("ordered")
    }
    for k, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if name in index:
            sheet.annotations[k] = "row labels"
        elif pa.types.is_dictionary(column.type) or kinds.get(name) == "categorical":
            sheet.annotations[k] = "categories"
            # Parquet keeps numbered levels as plain numbers, and only pandas notes their order.
            if name not in as_text and getattr(column.type, "ordered", name in declared):
                sheet.ordered.add(name)
        if any(test(column.type) for test in is_numeric):
            sheet.values[:, k] = column.cast(pa.float64(), safe=False).to_numpy()
            continue
        cells = [cell_text(value) for value in column.to_pylist()]
        if name in covariates:
            sheet.written |= {(row, k): cell for row, cell in enumerate(cells, 1)}
        sheet.values[:, k], is_word = notation.numbers(cells)
        if is_word.any():
            sheet.words[k] = {row: cells[row] for row in np.flatnonzero(is_word).tolist()}
        elif k not in sheet.annotations and any(cells):
            sheet.notes.append(f"Column {name!r} is stored as text, and was read as numbers.")
        if name in sheet.ordered and (codes := _codes_of_words(column, options)):
            sheet.values[:, k] = [codes.get(cell, np.nan) for cell in column.to_pylist()]
    return sheet


def _codes_of_words(column: Any, options: ReadOptions) -> dict[Any, int]:
    """Empty if the ordered levels are numbers, or if the options say what they mean."""
    if not getattr(column.type, "ordered", False):
        return {}
    levels = column.combine_chunks().dictionary.to_pylist()
    words = [plain_word(cell_text(level)) for level in levels]
    is_word = Notation.of(options).numbers([*map(cell_text, levels)])[1]
    if not is_word.any() or {*words} & {*map(plain_word, options.level_words)}:
        return {}
    gaps = {*map(plain_word, options.missing_codes)}
    kept = (level for level, word in zip(levels, words, strict=True) if word not in gaps)
    return {level: code for code, level in enumerate(kept, 1)}
