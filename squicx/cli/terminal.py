"""What the command prints. Users' text is never read as markup or as terminal codes."""

import math
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from squicx.errors import ConvergenceWarning, DataWarning

_MOST_ROWS = 60
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str, *, is_error: bool = False) -> None:
    stream = sys.stderr if is_error else sys.stdout
    if stream is None:  # It was closed before the start.
        return
    encoding = stream.encoding or "utf-8"
    safe = _CONTROL.sub("?", text).encode(encoding, "backslashreplace").decode(encoding)
    try:
        print(safe, file=stream, flush=True)
    except OSError:
        # A closed pipe or terminal, or a full disk. The results must still be written.
        with suppress(OSError), Path(os.devnull).open("wb") as nothing:
            os.dup2(nothing.fileno(), stream.fileno())


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show squicx's own warnings as sentences, without a file name and a line of code."""

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, ConvergenceWarning | DataWarning):
            as_usual(message, category, *place, **more)
        else:
            say(f"Warning: {message}", is_error=True)

    with warnings.catch_warnings():
        for category in (ConvergenceWarning, DataWarning):
            warnings.simplefilter("always", category)
        as_usual, warnings.showwarning = warnings.showwarning, show
        yield


@contextmanager
def overheard_warnings() -> Iterator[list[str]]:
    """Collect the warnings about the data, which are still shown as usual."""
    heard, as_usual = [], warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, DataWarning):
            heard.append(str(message))
        as_usual(message, category, *place, **more)

    warnings.showwarning = show
    try:
        yield heard
    finally:
        warnings.showwarning = as_usual


def show_pairs(pairs: Mapping[str, Any]) -> None:
    width = max(map(len, pairs), default=0)
    for name, value in pairs.items():
        say(f"  {name:<{width}}  {cell(value)}")


def show_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """Plain aligned columns, which no terminal width cuts short and a script can read."""
    names = [*dict.fromkeys(name for row in rows for name in row)]
    lines = [names, *([cell(row.get(name))[:60] for name in names] for row in rows[:_MOST_ROWS])]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say("  ".join(map(str.ljust, line, widths)).rstrip())
    if len(rows) > _MOST_ROWS:
        say(f"and {len(rows) - _MOST_ROWS:,} more rows")


def cell(value: Any) -> str:
    if isinstance(value, bool | Integral):
        return str(value)
    if isinstance(value, Real):
        if math.isnan(value):
            return ""
        return f"{float(value):.0f}" if 1e3 <= abs(float(value)) < 1e9 else f"{value:.3g}"
    return "" if value is None else " ".join(str(value).split())
