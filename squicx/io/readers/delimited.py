"""Lines of text as rows of cells, whatever separates them."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from squicx.errors import InputError
from squicx.io.readers.cells import Row, is_number

SEPARATORS = "\t;|, "
_NAMED = {"tab": "\t", "\\t": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_SNIFFED_LINES, _SNIFFED_CHARACTERS = 60, 1000
_LONGEST_CELL, _TITLE_LINES = 5000, 8
_QUOTED = re.compile(r'"[^"]*"')
_OPENS_CELL = re.compile(r'(^|[\t;|,])"[^"]*$')
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def split_lines(
    lines: Iterator[str], separator: str | None, skip: int = 0, of_names: bool = False
) -> tuple[Iterator[Row], str]:
    """The rows after the first `skip` lines, and the separator. " " is any run of blanks.

    With `of_names`, the cells are not expected to be numbers.
    """
    head, records = _first_records(islice(lines, skip, None))
    if head and (declared := _DECLARATION.fullmatch(head[0])):
        separator, head[0] = separator or declared[1], "\n"
    separator = (
        _NAMED.get(separator, separator) if separator else _find_separator(records, of_names)
    )
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(
            "dataset.separator must be one character, or tab, comma, semicolon, pipe or space, "
            f"not {separator!r}."
        )
    return _rows(chain(head, lines), separator, skip), separator


def _first_records(lines: Iterator[str]) -> tuple[list[str], list[str]]:
    """The first lines, and the same with each quoted cell that spans several put on one."""
    head: list[str] = []
    records: list[str] = []
    while len(records) < _SNIFFED_LINES and (line := next(lines, None)) is not None:
        parts = [line]
        if line.count('"') % 2 and _OPENS_CELL.search(line.replace('""', "")):
            for part in islice(lines, _LONGEST_CELL):
                parts.append(part)
                if part.count('"') % 2:
                    break
        head += parts
        whole = " ".join(part.rstrip("\r\n") for part in parts)
        records += parts if len(parts) == 1 or whole.count('"') % 2 else [whole]
    return head, records[:_SNIFFED_LINES]


def _reader(lines: Iterable[str], separator: str) -> "csv._reader":  # type: ignore[name-defined]
    if separator == " ":
        lines = (re.sub(r"^#\s+", "#", line.strip()).replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(lines: Iterable[str], separator: str, skipped: int) -> Iterator[Row]:
    lines, done = iter(lines), 0
    try:
        for line in lines:
            # This is quicker than csv, whose limit on a cell MaxQuant's lists of ids also pass.
            if '"' not in line and separator != " " and (text := line.rstrip("\r\n")):
                cells, count = text.split(separator), 1
                if " " in text:
                    cells = [cell.lstrip(" ") for cell in cells]
            else:
                reader = _reader(chain([line], lines), separator)
                cells, count = next(reader), reader.line_num
            if count > 1 and _swallowed_rows(cells, separator):
                raise csv.Error
            yield skipped + done + 1, cells
            done += count
    except csv.Error:
        raise InputError(
            f"Row {skipped + done + 1} has a quotation mark that is not closed, or a cell that is "
            "far too long. Correct the row, or set dataset.separator."
        ) from None


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether a quoted cell that spans lines holds what look like rows of numbers."""
    inner = [line.split(separator) for cell in cells for line in cell.split("\n")[1:]]
    return any(len(row) >= max(len(cells), 2) and any(map(is_number, row)) for row in inner)


def _find_separator(head: list[str], of_names: bool) -> str:
    """The separator that leaves the most text in cells that are numbers."""
    filled = [line for line in head if line.strip()]
    lines = [line for line in filled if not line.startswith(("#", "```"))] or filled
    whole = lines[len(lines) // 3 :]
    lines = [line[:_SNIFFED_CHARACTERS] for line in whole]
    if of_names:  # What a name holds inside its quotes separates nothing.
        lines = [_QUOTED.sub("name", line) for line in lines]
    digits = {}
    for separator in SEPARATORS:
        rows = [row for line in lines for row in _reader([line], separator) if len(row) > 1]
        if 2 * len(rows) >= len(lines):
            cells = [] if of_names else chain.from_iterable(rows)
            digits[separator] = sum(len(c.strip()) for c in cells if is_number(c.rstrip("*")))
    if " " in digits and digits.keys() & set("\t;|"):
        # Blanks also cut numbers out of labels, such as "day 12".
        digits[" "] //= 3
    if digits.get(",") and all(line.count(",") == line.count(", ") for line in whole):
        digits.pop(" ", None)  # "12," would pass for a number with a decimal comma.
    best = max(digits, key=digits.__getitem__, default="\t")
    # Cells may hold lists of long numbers, as featureCounts' exons do, but of uneven length.
    if digits.get("\t") and _is_even(whole, "\t") and not _is_even(whole, best) and best != " ":
        return "\t"
    if not (of_names or _has_header(filled, best, best)):
        return next((each for each in SEPARATORS[:-1] if _has_header(filled, each, best)), best)
    return best


def _has_header(lines: list[str], separator: str, rival: str) -> bool:
    """Whether it cuts a line of names, and each line under that, alike into three or more."""
    bare = [_QUOTED.sub("x", line) if '"' in line else line for line in lines]
    counts = [len(line.split()) - 1 if separator == " " else line.count(separator) for line in bare]
    start = next((k for k, count in enumerate(counts[:_TITLE_LINES]) if count == counts[-1]), -1)
    if start < 0 or counts[-1] < 2 or len(counts) < start + 3 or len(set(counts[start:])) > 1:
        return False
    header = bare[start][:_SNIFFED_CHARACTERS]
    cells = header.split(rival)
    is_data = 2 * sum(map(is_number, cells)) >= len(cells)
    return not (is_data or any(map(is_number, header.split(separator)[:-1])))


def _is_even(lines: list[str], separator: str) -> bool:
    return len({line.count(separator) for line in lines}) == 1
