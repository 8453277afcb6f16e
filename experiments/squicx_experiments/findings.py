"""The words and the short tables in which a study says what it found."""

from collections.abc import Iterable, Mapping
from typing import Any

Row = Mapping[str, Any]


def span(values: Iterable[float]) -> str:
    """Such as "1.2 to 35", or one number where the ends read the same."""
    ordered = sorted(values)
    ends = (f"{float(f'{value:.3g}'):,.10g}" for value in (ordered[0], ordered[-1]))
    return " to ".join(dict.fromkeys(ends))


def listed(parts: Iterable[str]) -> str:
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last


def columns(rows: Iterable[Row], names: str) -> list[dict[str, Any]]:
    """Of each row, those of the columns in `names` that it has."""
    return [{name: row[name] for name in names.split() if name in row} for row in rows]


def fewest_repeats(rows: Iterable[Row]) -> int | None:
    return min((row.get("repeats", 1) for row in rows if "seconds" in row), default=None)
