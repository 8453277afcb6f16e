"""Small tables of text, such as a sample sheet, with every cell as it was written."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from squicx.errors import InputError
from squicx.io.readers import biom, omics, tables, workbooks
from squicx.io.readers.cells import Row, StoredNumber, is_date, is_id_name, is_number
from squicx.io.readers.delimited import SEPARATORS, split_lines
from squicx.io.readers.formats import find_reader
from squicx.io.readers.heading import extent
from squicx.io.readers.opening import BYTES_A_NAME, Opened, text_lines
from squicx.io.readers.rows import header_names
from squicx.io.table import ReadOptions

_ROWS_LOOKED_AT = 200


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank. `page` is the title of a workbook's sheet."""

    rows: list[Row]
    separator: str = ""
    page: str | None = None
    notes: tuple[str, ...] = ()

    def column(self, k: int) -> list[str]:
        return [cells[k] if k < len(cells) else "" for _, cells in self.rows]

    def names(self, row: int, body: list[int]) -> list[str]:
        """A row as the header of some rows of data."""
        rows = [self.rows[k] for k in body[:_ROWS_LOOKED_AT]]
        return header_names(self.rows[row][1], rows, self.separator)

    def header(self, body: list[int], key: int) -> list[str]:
        """The columns' names, or none, given some rows of data and the column of their keys."""
        rows = [self.rows[k] for k in body[:_ROWS_LOOKED_AT]]
        margin = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
        width = Counter(extent(cells) for _, cells in rows).most_common(1)[0][0] - margin
        values = {(k, cell) for _, cells in rows for k, cell in enumerate(cells) if cell}
        found = []
        for (line, cells), (next_line, _) in pairwise(
            self.rows[: min(body[0], _ROWS_LOOKED_AT) + 1]
        ):
            names = header_names(cells, rows, self.separator)
            corner = names[key] if key < len(names) else ""
            filled = sum(map(bool, names)) + (len(names) > margin and not names[margin])
            like_data = sum(
                is_number(name) or is_date(name) or (k, name) in values
                for k, name in enumerate(names)
            )
            is_id = is_id_name(corner.lstrip("#"))
            # Titles are narrow, and details of the export tend to stand apart from the table.
            if filled >= max(2, width - 1) and (is_id or 2 * like_data < filled - 1):
                marks = (filled >= width, is_id, not like_data, next_line == line + 1)
                found.append((marks, -line, names))
        return max(found)[-1] if found else []


def read_grids(opened: Opened, options: ReadOptions, is_own: bool) -> Iterator[Grid]:
    """Each way to see the file as a table: a workbook's sheets, or text by each separator.

    The `options` are those of the data. `is_own` says that this is their file too.
    """
    if opened.suffix == ".qza":
        opened = biom.artifact_content(opened, ".tsv")
    reader = find_reader(opened)
    if reader in (tables.read_text, omics.read_gct):
        yield from _text_grids(opened, options.encoding)
    elif reader is tables.read_workbook:
        for title, rows in workbooks.workbook_pages(opened, options if is_own else None):
            yield Grid(_kept(rows, opened), page=title)
    elif reader is tables.read_parquet:
        yield Grid(_kept(tables.parquet_rows(opened), opened))
    else:
        raise InputError("This is not a table with columns of text. Save it as CSV or xlsx.")


def _text_grids(opened: Opened, fallback: str | None) -> Iterator[Grid]:
    """Text holds separators too, as a taxonomy does, so the likeliest one may be wrong."""
    notes: list[str] = []
    _, likeliest = split_lines(text_lines(opened, None, notes), None, of_names=True)
    # The data's encoding serves only where this file's own had to be guessed.
    encoding = fallback if notes else None
    doubts = () if encoding else tuple(notes)
    # Blanks come last, since they would cut the names out of any table.
    separators = dict.fromkeys(likeliest.strip(" ") + SEPARATORS)
    for separator in separators:
        try:
            rows, used = split_lines(text_lines(opened, encoding, []), separator)
            grid = Grid(_kept(rows, opened), used, notes=doubts)
        except InputError:
            if separator == likeliest:
                raise
            continue
        yield grid


def _kept(rows: Iterable[Row], opened: Opened) -> list[Row]:
    kept, count = [], 0
    for line, cells in rows:
        cells = [cell if type(cell) is StoredNumber else cell.strip() for cell in cells]
        if any(cells):
            opened.check_size(BYTES_A_NAME * (count := count + len(cells)))
            kept.append((line, cells))
    return kept
