"""Where a table starts: titles, the row of names, and rows of units under it."""

from dataclasses import dataclass

import numpy as np

from squicx.io.readers.cells import Notation, Row, is_date, is_id_name, is_number
from squicx.protocol.types import Array

_COLUMNS_LOOKED_AT = 60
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
        return Heading(None, 0) if has_header is False else Heading(0, 1)
    numbers, words = ((kinds[:, is_numeric] == kind).sum(axis=1) for kind in (_NUMBER, _WORD))
    start = _after_titles(rows, kinds, numbers, words)
    if has_header is False:
        return Heading(None, start)

    is_names = (words > numbers) | ((words > 1) & (np.arange(len(rows)) == start))
    is_data = (numbers > 0) & ~is_names
    data = start + int(is_data[start:].argmax())
    above = [k for k in range(start, data) if is_names[k]]
    if above:
        # Group names and units repeat or leave blanks, and the names of columns do not.
        best = max(above, key=lambda k: len({cell.strip() for cell in rows[k]} - {""}))
        # A first sample with no value but one stray word is not a row of units.
        units = [k for k in above if k >= best and 2 * words[k] >= is_numeric.sum()]
        return Heading(best, max([best, *units]) + 1)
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


def _after_titles(rows: list[list[str]], kinds: Array, numbers: Array, words: Array) -> int:
    """Titles and export details fill fewer cells than the row of names below them."""
    filled = (kinds != _BLANK).sum(axis=1)
    usual = np.median(filled[len(rows) // 2 :])
    for k in range(len(rows) - 1):
        is_remark = rows[k][0].startswith(("#", "```")) and (
            filled[k] < usual - 1 or words[k + 1] > numbers[k + 1] or len(rows[k]) > len(rows[-1])
        )
        if is_remark:
            filled[k] = 0
        elif words[k] > numbers[k] and filled[k] >= usual - 1 and (filled[:k] < filled[k]).all():
            if not (numbers[:k] * (filled[:k] > 3)).any() and len(rows[k]) <= max(
                map(len, rows[k + 1 :])
            ):
                return k
    is_title = (filled == 0) | ((filled == 1) & (usual > 1) & (kinds == _WORD).any(axis=1))
    is_title &= (filled == 0) | (words == 0) | (usual > 2)
    return int(is_title.argmin())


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
        return kinds[1, column] == _WORD or under.strip() in ("0", "1")
    if is_id_name(corner) or (is_date(under) and not is_date(corner)):
        return True
    return _stands_out(rows, np.flatnonzero(is_numeric & (kinds[0] == _NUMBER)))


def _stands_out(rows: list[list[str]], columns: Array) -> bool:
    """Whether the first row rises in even steps, unlike any other."""

    def steps(cells: list[str]) -> Array:
        try:
            return np.diff([float(cells[k]) for k in columns])
        except (ValueError, IndexError):
            return np.array([0.0])

    def is_even(cells: list[str]) -> bool:
        rises = steps(cells)
        return len(rises) > 0 and rises[0] > 0 and np.allclose(rises, rises[0])

    if not is_even(rows[0]) or any(map(is_even, rows[1:])):
        return False
    # Among small whole numbers, such as ratings, a short run happens by chance.
    has_fractions = any((steps(cells) % 1).any() for cells in rows[1:])
    is_whole = all(rows[0][k].strip().isdigit() for k in columns)
    return len(columns) >= 6 or (
        is_whole and (has_fractions or int(rows[0][columns[0]]) > 1800) and len(columns) >= 3
    )
