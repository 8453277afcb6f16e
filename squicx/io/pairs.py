"""Files that list pairs of variables: penalties, and the edges of a graph."""

import math
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from squicx.errors import InputError
from squicx.io.atomic import unguarded
from squicx.io.readers.cells import Notation, Row, parse_number
from squicx.io.readers.delimited import split_lines
from squicx.io.readers.opening import Opened, open_file, text_lines
from squicx.io.readers.workbooks import workbook_rows
from squicx.io.reading import naming_file
from squicx.io.table import ReadOptions
from squicx.problem.penalty import Penalty, Variable
from squicx.runtime.paths import user_path

_END_NAME = re.compile(
    r"source|target|from|to|(node|name|var|variable|gene|protein|item)[ ._]?[12ab]", re.IGNORECASE
)
# Names may hold any separator, so a header like that of edges.csv settles which it is.
_OUR_HEADER = re.compile(r'"?source"?([,;\t|]) *"?target\b', re.IGNORECASE)

# The data's names, by each spelling that can mean only one of them.
Known = dict[str, str] | None


class _Padded(str):
    """A cell without the blanks around it. They stood inside quotes, so a name keeps them."""

    whole: str


def read_penalty(
    path: str | os.PathLike[str], default: float, names: Collection[str] | None = None
) -> Penalty:
    """The penalty `default`, but for the file's rows: two names and a value.

    0 leaves a pair unpenalised and inf forces a zero. With the data's `names`, an unknown one
    is refused with its row.
    """
    path, known = user_path(path), _spellings(names)
    pairs: dict[tuple[Variable, Variable], float] = {}
    lines: dict[tuple[str, str], int] = {}
    with naming_file(path):
        rows = _rows(path)
        if _heads_penalties(rows[0][1]) and not _are_known(rows[0], known):
            rows = rows[1:]
        for line, cells in rows:
            pair = _pair(line, cells, known)
            value = _value(cells[2]) if len(cells) > 2 else None
            if value is None or value < 0 or any(map(str.isdigit, cells[3:4])):
                raise InputError(
                    f"Row {line}, column 3 must be a penalty: a number, zero or more, or inf. It "
                    f"is {','.join(cells[2:4])!r}."
                )
            if pairs.setdefault(pair, value) != value:
                raise InputError(
                    f"Rows {lines[pair]} and {line} give {pair[0]!r} and {pair[1]!r} different "
                    "penalties. Keep one of them."
                )
            lines[pair] = line
    return Penalty.from_pairs(default, pairs)


def read_graph(path: str | os.PathLike[str], names: Collection[str] | None = None) -> Penalty:
    """The penalty that refits a graph: none on its edges, and a forced zero elsewhere.

    The first two columns of the file name the ends of each edge, as in edges.csv.
    """
    path, known = user_path(path), _spellings(names)
    with naming_file(path):
        rows = _rows(path)
        if _is_header(rows, known):
            rows = rows[1:]
        edges = [_pair(line, cells, known) for line, cells in rows]
    return Penalty.from_pairs(math.inf, {(a, b): 0.0 for a, b in edges if a != b})


def _rows(path: Path) -> list[Row]:
    options = ReadOptions()
    opened = open_file(path, options.size_limit)
    if opened.suffix == ".xlsx" or opened.start().startswith(b"\xd0\xcf\x11\xe0"):
        found, separator = workbook_rows(opened, options, []), ""
        rows = [(line, [cell.strip() for cell in cells]) for line, cells in found]
    else:
        rows, separator = _text_rows(opened)
    rows = [
        (line, cells) for line, cells in rows if any(cells) and not _is_remark(cells, separator)
    ]
    # A title fills one cell, and a table may stand away from the left edge.
    start = next((k for k, (_, cells) in enumerate(rows) if sum(map(bool, cells)) > 1), None)
    if start is None:
        raise InputError("Found no pairs. Each row must start with the names of two variables.")
    margin = next(k for k, cell in enumerate(rows[start][1]) if cell)
    return _ends_first([(line, cells[margin:]) for line, cells in rows[start:]])


def _text_rows(opened: Opened) -> tuple[list[Row], str]:
    lines = list(text_lines(opened, None, [], newline=""))
    header = _OUR_HEADER.match(lines[0])
    found, separator = split_lines(iter(lines), header[1] if header else None, of_names=True)
    rows = list(found)
    ends = [line - 1 for line, _ in rows[1:]] + [len(lines)]
    return [
        (line, list(_stripped(cells, "".join(lines[line - 1 : end]))))
        for (line, cells), end in zip(rows, ends, strict=False)
    ], separator


def _stripped(cells: list[str], written: str) -> Iterator[str]:
    for cell in cells:
        bare = cell.strip()
        if bare != cell and '"' + cell.replace('"', '""') + '"' in written:
            bare = _Padded(bare)
            bare.whole = cell
        yield bare


def _ends_first(rows: list[Row]) -> list[Row]:
    """Columns headed source and target are the ends, wherever they stand."""
    for k, (_, cells) in enumerate(rows[:5]):
        header = [cell.lower() for cell in cells]
        if {"source", "target"} <= set(header):
            ends = [header.index("source"), header.index("target")]
            order = ends + [place for place in range(len(header)) if place not in ends]
            padding = [""] * len(header)
            return [
                (line, [(row + padding)[at] for at in order] + row[len(order) :])
                for line, row in rows[k:]
            ]
    return rows


def _is_remark(cells: list[str], separator: str) -> bool:
    return cells[0].startswith(("#", "```")) and (separator == " " or not any(cells[1:]))


def _value(cell: str) -> float | None:
    return parse_number(cell, "," if cell.rfind(",") > cell.rfind(".") else ".")


def _spellings(names: Collection[str] | None) -> Known:
    if names is None:
        return None
    exact = {str(name): str(name) for name in names}
    counts = Counter(name.strip() for name in exact)
    return {name.strip(): name for name in exact if counts[name.strip()] == 1} | exact


def _name(cell: str, known: Known) -> str:
    """With the data's names at hand, blanks that a spreadsheet lost or added do no harm."""
    name = unguarded(cell.whole if isinstance(cell, _Padded) else cell)
    return name if known is None else known.get(name, known.get(name.strip(), name))


def _are_known(row: Row, known: Known) -> bool:
    return known is not None and all(_name(cell, known) in known for cell in row[1][:2])


def _heads_penalties(cells: list[str]) -> bool:
    """A first row whose penalty is missing, or a spreadsheet's error, is no header."""
    if len(cells) < 3 or _value(cells[2]) is not None:
        return False
    is_lost = Notation().is_missing(cells[2]) or cells[2].startswith("#")
    return not is_lost or all(map(_END_NAME.fullmatch, cells[:2]))


def _is_header(rows: list[Row], known: Known) -> bool:
    first, last = rows[0][1], rows[-1][1]
    if [cell.lower() for cell in first[:2]] == ["source", "target"]:
        return True
    if _are_known(rows[0], known):
        return False
    is_over_number = (
        _value(cell) is None and _value(below) is not None
        for cell, below in zip(first[2:], last[2:], strict=False)
    )
    later = {cell for _, cells in rows[1:] for cell in cells[:2]}
    # "gene1, gene2" is an edge if gene3 comes later.
    is_series = any(cell.rstrip("0123456789") == first[0][:-1] for cell in later)
    return any(is_over_number) or (all(map(_END_NAME.fullmatch, first[:2])) and not is_series)


def _pair(line: int, cells: list[str], known: Known) -> tuple[str, str]:
    ends = [_name(cell, known) for cell in cells[:2]]
    if len(ends) < 2 or not (all(ends) or "" in (known or ())):
        raise InputError(f"Row {line} must start with the names of two variables.")
    for column, name in enumerate(ends, 1):
        if known is not None and name not in known:
            raise InputError(
                f"Row {line}, column {column} names {name!r}, which is not among the variables "
                "that were read. Correct it, or remove the row. A header must be source, target."
            )
    return min(ends), max(ends)
