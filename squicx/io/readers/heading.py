"""Where a table starts: titles, the row of names, and rows of units under it."""

from dataclasses import dataclass

import numpy as np

from squicx.io.readers.cells import Notation, Row, is_date, is_id_name, is_number
from squicx.protocol.types import Array

_COLUMNS_LOOKED_AT = 60
# Details such as "Rows, 120" fill at most this many cells.
_WIDEST_DETAIL = 3
_INDEX_STARTS = (["0", "1"], ["1", "2"])
_BLANK, _MISSING, _NUMBER, _WORD = range(4)


@dataclass(frozen=True)
class Heading:
    """Places among the first rows: that of the names, if any, and of the first data."""

    names: int | None
    data: int


def extent(cells: list[str]) -> int:
    """How many cells there are, up to the last that is not blank."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1].strip()), 0)


def find_heading(head: list[Row], notation: Notation, has_header: bool | None) -> Heading:
    """Split the first rows, none of them blank, by how they differ from the later ones."""
    rows = [cells for _, cells in head]
    kinds = _kinds(rows, notation)
    later = kinds[len(rows) // 2 :]
    is_numeric = (later == _NUMBER).sum(axis=0) > (later == _WORD).sum(axis=0)
    if not is_numeric.any():
        is_numeric = (kinds[1:] == _NUMBER).any(axis=0)
    if not is_numeric.any():
        # A table of words starts at its first full row.
        filled = (kinds != _BLANK).sum(axis=1)
        first = int((filled >= np.median(filled[len(rows) // 2 :]) - (filled > 2)).argmax())
        return Heading(None, first) if has_header is False else Heading(first, first + 1)
    numbers, words = ((kinds[:, is_numeric] == kind).sum(axis=1) for kind in (_NUMBER, _WORD))
    start = _after_titles(rows, kinds, numbers, words)
    if has_header is False:
        return Heading(None, start)

    is_text = (words > numbers) | ((words > 1) & (np.arange(len(rows)) == start))
    data = start + int(((numbers > 0) & ~is_text)[start:].argmax())
    if above := [k for k in range(start, data) if is_text[k]]:
        # Group names and units repeat or leave blanks, and the names of columns do not.
        names = max(above, key=lambda k: len({cell.strip() for cell in rows[k]} - {""}))
        # A first sample with no value but one stray word is not a row of units.
        is_units = (2 * words >= is_numeric.sum()) | list(map(_is_dashes, rows))
        return Heading(names, 1 + max(k for k in range(names, data) if k == names or is_units[k]))
    if has_header or _has_numbers_as_names(rows[start:], kinds[start:], is_numeric):
        return Heading(start, start + 1)
    return Heading(None, start)


def _kinds(rows: list[list[str]], notation: Notation) -> Array:
    kinds = np.full((len(rows), min(max(map(len, rows)), _COLUMNS_LOOKED_AT)), _BLANK)
    for k, cells in enumerate(rows):
        for column, cell in enumerate(cells[:_COLUMNS_LOOKED_AT]):
            if is_number(cell):
                kinds[k, column] = _NUMBER
            elif cell.strip():
                kinds[k, column] = _MISSING if notation.is_missing(cell) else _WORD
    return kinds


def _is_dashes(cells: list[str]) -> bool:
    """A rule under the header, or units of which some are "-" for none."""
    return any(cell.strip() in ("-", "--", "\u2013") for cell in cells[1:_COLUMNS_LOOKED_AT])


def _after_titles(rows: list[list[str]], kinds: Array, numbers: Array, words: Array) -> int:
    """The first row that is not a comment, a title or a detail of the export."""
    filled = (kinds != _BLANK).sum(axis=1)
    usual = np.median(filled[len(rows) // 2 :])
    widest = max(map(len, rows[len(rows) // 2 :]))
    is_text = words > numbers
    for k, cells in enumerate(rows[:-1]):
        is_table_wide = filled[k] >= usual - 1 and extent(cells) <= widest
        # NumPy and BIOM write the header itself as a comment.
        if cells[0].startswith(("#", "```")) and (is_text[k + 1] or not is_table_wide):
            filled[k] = 0
        elif is_text[k] and is_table_wide and (filled[:k] < filled[k]).all():
            return k
        elif numbers[k] and filled[k] > _WIDEST_DETAIL:
            break
    is_lone_word = (filled == 1) & (kinds == _WORD).any(axis=1) & (usual > 1 + (words > 0))
    return int(((filled == 0) | is_lone_word).argmin())


def _has_numbers_as_names(rows: list[list[str]], kinds: Array, is_numeric: Array) -> bool:
    """Whether a first row of numbers, such as years or sample codes, names the columns."""
    if len(rows) < 3:
        return False
    first, below = rows[0], rows[1:]
    if len(first) + 1 == min(map(extent, below)):
        return True
    column = int((kinds[1] != _BLANK).argmax())
    corner, under = first[column].strip() if column < len(first) else "", below[0][column]
    if not corner and (kinds[1:, column] != _BLANK).all():
        return kinds[1, column] == _WORD or [row[column] for row in below[:2]] in _INDEX_STARTS
    if is_id_name(corner) or (is_date(under) and not is_date(corner)):
        return True
    return _counts_up(rows, np.flatnonzero(is_numeric & (kinds[0] == _NUMBER)))


def _counts_up(rows: list[list[str]], columns: Array) -> bool:
    """Whether the first row rises in even steps, unlike any other, and not by chance."""
    if len(columns) < 3:
        return False
    cells = [[(row[k : k + 1] or [""])[0] for k in columns] for row in rows]
    values = np.array([list(map(Notation().number, row)) for row in cells], float)
    with np.errstate(invalid="ignore"):
        steps = np.diff(values, axis=1)
        is_even = np.asarray(((steps > 0) & np.isclose(steps, steps[:, :1])).all(axis=1))
        has_fractions = (values[1:] % 1 > 0).any()
    if not is_even[0] or is_even[1:].any():
        return False
    is_whole = all(cell.strip().isdigit() for cell in cells[0])
    is_years = 1800 < values[0, 0] < 2200 and steps[0, 0] == 1
    # Among small whole numbers, such as ratings, a short run does happen by chance.
    return len(columns) >= (3 if is_whole and (has_fractions or is_years) else 6)
