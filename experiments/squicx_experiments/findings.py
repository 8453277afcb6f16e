"""The words and the short tables in which a study says what it found."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from squicx.report.words import counted

Row = Mapping[str, Any]

# The range of five repeats holds the true median 94 times in 100, and that of three only 75.
_ENOUGH_REPEATS = 5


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


def doubts(repeats: int | None) -> list[str]:
    if repeats is None or repeats >= _ENOUGH_REPEATS:
        return []
    if repeats == 1:
        return ["Some of these figures come from a single run, so their spread is not known."]
    return [
        f"The ranges rest on as few as {repeats} repeats, too few to rule out chance. "
        f"It takes {_ENOUGH_REPEATS} or more to trust one."
    ]


def count_of(rows: list[dict[str, Any]]) -> str:
    """The finding of a study that states none."""
    statuses = Counter(row["status"] for row in rows if isinstance(row.get("status"), str))
    short = (f" {n:,} ended as {status}." for status, n in statuses.items() if status != "ok")
    return f"The study gave {counted(len(rows), 'row')}.{''.join(short)}"
