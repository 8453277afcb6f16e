"""Weka's ARFF. SciPy's reader takes neither string attributes nor sparse rows."""

import re
from collections.abc import Iterator

import numpy as np

from squicx.errors import InputError
from squicx.io.readers.cells import Notation, Row
from squicx.io.readers.opening import Opened, text_lines
from squicx.io.readers.rows import noting, read_body
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions, spelled_out

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_VALUE = re.compile(rf"{_QUOTED}|[^\s,{{}}]+")
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^%])*+")
_NUMERIC = ("numeric", "real", "integer")


def read_arff(opened: Opened, options: ReadOptions) -> Sheet:
    stripped = enumerate(map(_uncommented, text_lines(opened, options.encoding, [])), 1)
    lines = ((number, line) for number, line in stripped if line)
    names, types = [], []
    for _, line in lines:
        if line.lower().startswith("@data"):
            break
        if match := _ATTRIBUTE.match(line):
            names.append(_unquoted(match[1]))
            types.append(match[2])
    if not names:
        raise InputError("An ARFF file needs @attribute lines, and then @data.")
    # A sparse row leaves out zeros, and the first value of a nominal attribute.
    defaults = [_values(kind)[0] if kind[0] == "{" else "0" for kind in types]
    written: dict[tuple[int, int], str] = {}
    rows = noting(_rows(lines, defaults), spelled_out(options.covariates), names, False, written)
    sheet = read_body(rows, len(names), Notation.of(options), " ", opened.limit)
    sheet.written = {place: cell for place, cell in written.items() if cell != "?"}
    sheet.header, sheet.has_variables_in_rows = names, False
    for k, kind in enumerate(types):
        if kind[0] == "{":
            sheet.annotations[k] = "categories"
        elif not kind.lower().startswith(_NUMERIC):
            sheet.annotations[k] = "dates" if kind.lower().startswith("date") else "text"
    if types[-1][0] == "{":
        sheet.labels = np.array(sheet.text(len(names) - 1))
    return sheet


def _uncommented(line: str) -> str:
    match = _BEFORE_COMMENT.match(line) if "%" in line else None
    return (match[0] if match else line).strip()


def _unquoted(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if text[0] in "'\"" else text


def _values(text: str) -> list[str]:
    return list(map(_unquoted, _VALUE.findall(text)))


def _rows(lines: Iterator[tuple[int, str]], defaults: list[str]) -> Iterator[Row]:
    for number, line in lines:
        values = _values(re.sub(r",\s*\{[\d.]+\}$", "", line))  # That is the row's weight.
        if line[0] != "{":
            yield number, values
            continue
        cells = defaults.copy()
        try:
            for place, value in zip(values[::2], values[1::2], strict=True):
                cells[int(place)] = value
        except (ValueError, IndexError):
            raise InputError(
                f"Row {number} is not a list of attribute numbers, each with its value."
            ) from None
        yield number, cells
