"""Numbers, dates and missing values as people write them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from squicx.errors import InputError
from squicx.io.table import ReadOptions
from squicx.protocol.types import Array

# A row's number in the file, and its cells.
Row = tuple[int, list[str]]

_MISSING = frozenset(
    {"", ".", "..", "?", "-", "--", "\u2013", "\u2014", "\\n", "na", "n/a", "n.a.", "n.a", "nan"}
    | {"null", "none", "missing", "<na>", "#n/a", "#na", "#nv", "#null!", "#n/a n/a", "nat"}
)
_DRESSED = re.compile(
    r"(\(?)([-+]?)[$€£¥]? ?(-?[\d.,][\d.,' ]*(?:[eEdD][-+]?\d+)?) ?([$€£¥%]?)([-)]?)"
)
_BODIES = {
    point[-1]: re.compile(
        rf"-?(\d+|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+|[1-9]\d?({other}\d\d)+{other}\d{{3}})?"
        rf"({point}\d*)?([eEdD][-+]?\d+)?"
    )
    for point, other in ((r"\.", ","), (",", r"\."))
}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}\b|\d{{4}}-\d\d-\d\dT|\d{{4}}[-/ ]?q[1-4]$|\d{{4}}-\d\d$"
    rf"|\d\d?:\d\d|\d\d?[- .]+{_MONTH}[- .,]+\d\d|{_MONTH}[ .]+\d\d?,? \d{{4}}",
    re.IGNORECASE,
)
_ID_NAME = re.compile(
    r"(.*[ ._-])?(id|ids|index|idx|name|names)|(row|sample|subject|gene|probe|patient|case|obs|"
    r"participant|respondent|record|feature|entrez)s?[ ._-]?(id|no|nr|number|names?)?"
    r"|id_ref|no\.|nr\.?|#",
    re.IGNORECASE,
)


class StoredNumber(str):
    """A number that a workbook stores as one, so that its point is a decimal point."""


def is_date(cell: str) -> bool:
    return _DATE.match(cell.strip()) is not None


def is_id_name(name: str) -> bool:
    return _ID_NAME.fullmatch(name) is not None


def plain_word(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell).split()).casefold()


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of a number in any common dress, such as "(1 234,5)", or None."""
    text = unicodedata.normalize("NFKC", cell).strip()
    if text[:1].isalpha() and text[0] not in "iI":
        return None
    match = _DRESSED.fullmatch(
        text.replace("\u2212", "-").replace("\u2013", "-").replace("\u2019", "'")
    )
    if match is None:
        is_infinite = text.lower().lstrip("+-") in ("inf", "infinity")
        return (-math.inf if text[0] == "-" else math.inf) if is_infinite else None
    opening, sign, body, unit, closing = match.groups()
    body = body.strip()
    if bool(opening) != (closing == ")") or not _BODIES[decimal].fullmatch(body):
        return None
    body = re.sub(r"[.' ]" if decimal == "," else r"[,' ]", "", body).replace(",", ".")
    try:
        value = float(body.lower().replace("d", "e"))
    except ValueError:
        return None
    return (-value if sign == "-" or closing else value) / (100 if unit == "%" else 1)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


@dataclass
class Notation:
    """How one file writes its numbers. `example` is the first dressed number that it met."""

    decimal: str = "."
    missing: frozenset[str] = _MISSING
    example: tuple[str, float] | None = field(default=None, init=False)

    @classmethod
    def of(cls, options: ReadOptions) -> "Notation":
        decimal = "," if options.decimal in (",", "comma") else "."
        missing = _MISSING - set(map(plain_word, options.level_words))
        return cls(decimal, missing | {code.strip().lower() for code in options.missing_codes})

    def is_missing(self, cell: str) -> bool:
        return cell.strip().lower() in self.missing

    def number(self, cell: str) -> float | None:
        """The cell's value, NaN if it is missing, or None if it is a word."""
        if "_" not in cell and (
            self.decimal == "." or "." not in cell or type(cell) is StoredNumber
        ):
            try:
                return float(cell if self.decimal == "." else cell.replace(",", "."))
            except ValueError:
                pass
        if self.is_missing(cell):
            return math.nan
        value = parse_number(cell, self.decimal)
        if value is not None and self.example is None:
            self.example = cell.strip(), value
        return value

    def numbers(self, cells: list[str]) -> tuple[Array, Array]:
        """The values of many cells, and which of them are words."""
        joined = "".join(cells)
        if "_" not in joined and self.decimal == ".":
            try:
                return np.fromiter(map(float, cells), float), np.zeros(len(cells), bool)
            except ValueError:
                pass
        values = np.array(list(map(self.number, cells)), object)
        return values.astype(float), np.equal(values, np.array(None))

    def notes(self) -> list[str]:
        notes = ["Read commas as decimal marks."] if self.decimal == "," else []
        if self.example:
            notes.append("Read formatted numbers, such as {!r} as {:.12g}.".format(*self.example))
        return notes


def find_decimal(cells: Iterable[tuple[int, int, str]], separator: str, warnings: list[str]) -> str:
    """The decimal mark of some cells, each given with its row and column."""
    votes: Counter[str] = Counter()
    unclear: dict[str, tuple[int, int, str]] = {}
    for line, column, cell in cells:
        if ("," in cell or "." in cell) and type(cell) is not StoredNumber:
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks:
                unclear.setdefault("," if "," in cell else ".", (line, column, cell))
    if votes:
        return "," if votes[","] > votes["."] else "."
    if "," in unclear and separator not in (",", ";"):
        raise InputError(
            "In row {}, column {}, the comma of {!r} could mark decimals or thousands. Set "
            "dataset.decimal=comma or dataset.decimal=point.".format(*unclear[","])
        )
    # Spreadsheets separate fields by semicolons where the comma marks decimals.
    decimal = "," if "," in unclear and separator == ";" else "."
    if doubt := unclear.get(",") or (separator == ";" and unclear.get(".")):
        other = "comma" if decimal == "." else "point"
        warnings.append(
            f"In row {doubt[0]}, column {doubt[1]}, {doubt[2]!r} was read as "
            f"{parse_number(doubt[2], decimal):.12g}. If that is wrong, set "
            f"dataset.decimal={other}."
        )
    return decimal
