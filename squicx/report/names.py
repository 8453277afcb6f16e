"""Variables' names as the page shows them."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from squicx.protocol.types import Array
from squicx.report.words import clipped

_SYMBOL_WIDTH = 30


def with_symbols(names: list[str], annotations: Mapping[str, Array]) -> list[str]:
    """An annotation that tells most variables apart, such as a gene's symbol, follows the name."""
    for column in annotations.values():
        known = [text for text in column if text]
        if 2 * len({*known}) > len(known) > 0 and np.median([*map(len, known)]) <= _SYMBOL_WIDTH:
            pairs = zip(names, column, strict=True)
            return [name if text in ("", name) else f"{name} ({text})" for name, text in pairs]
    return names


def shortened(names: Sequence[str], width: int) -> list[str]:
    """Names of about `width` characters at most, which still differ from each other.

    A survey's questions often share a long opening. Those lose their middle, and not their end.
    """
    long = sorted((k for k, name in enumerate(names) if len(name) > width), key=names.__getitem__)
    shared = dict.fromkeys(long, 0)
    for one, other in pairwise(long):
        length = _shared_length(names[one], names[other])
        shared[one], shared[other] = max(shared[one], length), length
    short, seen = [*names], dict[str, int]()
    for k in long:
        text = _around(names[k], shared[k], width)
        seen[text] = count = seen.get(text, 0) + 1
        short[k] = text if count == 1 else f"{text} [{count}]"
    return short


def _shared_length(one: str, other: str) -> int:
    most = min(len(one), len(other))
    return bisect_left(range(most), True, key=lambda k: one[: k + 1] != other[: k + 1])


def _around(name: str, place: int, width: int) -> str:
    """The name's start, and the word at `place` with what follows it."""
    head = width // 4
    if place < width - head:
        return clipped(name, width)
    word = max(name.rfind(" ", 0, place) + 1, place - head)
    return clipped(f"{name[:head]}…{name[min(word, len(name) - (width - head - 1)) :]}", width)
