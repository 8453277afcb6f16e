"""The order of a table's rows in time."""

import re
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np

from squicx.io.readers.cells import is_date
from squicx.io.table import Table
from squicx.protocol.types import Array

_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b(.*)")
# A year, perhaps with its month and day.
_COMPACT = re.compile(r"(1[89]|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAMED_MONTH = rf"(?P<part>{'|'.join(_MONTHS)})[a-z]*"
# Months and quarters, as in 2020M01, 2020 Jan, Jan-20, 01/2020 and Q1 2020.
_PERIODS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-: ]?[mq](?P<part>\d\d?)",
        rf"(?P<year>\d{{4}})[- ]{_NAMED_MONTH}",
        rf"{_NAMED_MONTH}[-. ]+(?P<year>\d{{4}}|\d\d)",
        r"(?:q|(?=\d\d?/))(?P<part>\d\d?)[-/ ](?P<year>\d{4})",
    )
]
_ROWS_LOOKED_AT = 200


def are_dates(cells: list[str]) -> bool:
    first = cells[:_ROWS_LOOKED_AT]
    return all(is_date(cell) or _COMPACT.fullmatch(cell) for cell in first) or bool(_periods(first))


def _periods(cells: list[str]) -> list[int]:
    """A rising number for each month or quarter, or none if some cell is neither."""
    form = next((form for form in _PERIODS if cells and form.fullmatch(cells[0])), None)
    matches = [match for cell in cells if (match := form.fullmatch(cell))] if form else []
    if len(matches) < len(cells):
        return []
    parts = (match["part"].lower() for match in matches)
    times = [
        100 * _year(match["year"]) + (int(part) if part.isdecimal() else _MONTHS.index(part))
        for match, part in zip(matches, parts, strict=True)
    ]
    # Jan-20 and Jan-21 may be two days, but then the month seldom changes.
    changes = sum(a["part"] != b["part"] for a, b in pairwise(matches))
    is_short = matches and len(matches[0]["year"]) == 2
    return [] if is_short and 2 * changes < len(matches) else times


def _year(year: str) -> int:
    return int(year) + (0 if len(year) == 4 else 1900 if year >= "50" else 2000)


def as_times(cells: list[str]) -> Array | None:
    """Numbers that rise with the dates, or None if some cell is not one.

    Where day and month could be either way round, the way that turns back least often is taken.
    """
    if all(re.fullmatch(r"\d+(\.\d+)?", cell) for cell in cells):
        return np.array(cells, float)
    if periods := _periods(cells):
        return np.array(periods, float)
    if re.match(r"\d\d?:", cells[0]):  # Times of day start again at midnight.
        return None
    matches = [match for cell in cells if (match := _DAY_AND_MONTH.fullmatch(cell))]
    ways = [cells]
    if len(matches) == len(cells):
        ways = [[_iso(m[4], m[a], m[b]) + m[5] for m in matches] for a, b in ((1, 3), (3, 1))]
    found = [times for way in ways if (times := _parsed(way)) is not None]

    def turns(times: Array) -> int:
        steps = np.diff(times)
        return int(min((steps > 0).sum(), (steps < 0).sum()))

    return min(found, key=turns, default=None)


def _iso(year: str, month: str, day: str) -> str:
    return f"{_year(year):04}-{month:0>2}-{day:0>2}"


def _parsed(cells: list[str]) -> Array | None:
    import pandas as pd

    # A lenient parser would swap a 13th month with its day.
    if any(re.match(r"\d{4}-(1[3-9]|[2-9]\d)-", cell) for cell in cells):
        return None
    for form in ("ISO8601", "mixed"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                times = pd.to_datetime(cells, format=form, utc=True)
            except (ValueError, OverflowError):
                continue
        return None if times.isna().any() else times.asi8.astype(float)
    return None


def in_order(table: Table, is_for_returns: bool) -> Table:
    """Returns go forwards in time. Any other table keeps its order, with a doubt."""
    if not table.dates or table.n < 3:
        return table
    times = as_times(table.dates if is_for_returns else table.dates[:_ROWS_LOOKED_AT])
    steps = np.zeros(0) if times is None else np.diff(times)
    if not (steps < 0).any():
        return table
    ends = f"from {table.dates[0]} to {table.dates[-1]}"
    if (steps <= 0).all() and is_for_returns:
        note = f"The dates run backwards, {ends}. Reversed the rows, so that returns go forwards."
        return replace(table.take(np.arange(table.n)[::-1]), notes=(*table.notes, note))
    if is_for_returns:
        at = int((steps < 0).argmax())
        doubt = (
            f"The dates are out of order: {table.dates[at + 1]} follows {table.dates[at]}. Returns "
            "were taken from each row to the next, so sort the rows by date first."
        )
    elif (steps < 0).all() and table.n >= 8:
        doubt = (
            f"The dates run backwards, {ends}, and the rows keep that order. If these are prices, "
            "dataset.transform=returns puts them oldest first before it takes their changes."
        )
    else:
        return table
    return replace(table, warnings=(*table.warnings, doubt))
