"""Variables' names as the page shows them."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from squicx.protocol.types import Array
from squicx.report.words import clipped

_SYMBOL_WIDTH, _CONTEXT = 30, 16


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

    A survey's questions often share a long opening. Those lose that, and not their end.
    """
    long = sorted((k for k, name in enumerate(names) if len(name) > width), key=names.__getitem__)
    shared = dict.fromkeys(long, 0)
    for one, other in pairwise(long):
        length = _shared_length(names[one], names[other])
        shared[one], shared[other] = max(shared[one], length), length
    tails = {k: _around(names[k], shared[k], width, head=0) for k in long}
    short, alike, seen = [*names], Counter(tails.values()), Counter[str]()
    for k, tail in tails.items():
        text = tail if alike[tail] == 1 else _around(names[k], shared[k], width, head=width // 3)
        seen[text] += 1
        short[k] = text if seen[text] == 1 else f"{text} [{seen[text]}]"
    return short


def _shared_length(one: str, other: str) -> int:
    most = min(len(one), len(other))
    return bisect_left(range(most), True, key=lambda k: one[: k + 1] != other[: k + 1])


def _around(name: str, place: int, width: int, head: int) -> str:
    """`head` characters of the name's start, and the word at `place` with what follows it."""
    if place < width // 2:
        return clipped(name, width)
    # Where little follows that word, some of those before it come too.
    earliest = max(min(place - width // 4, len(name) - _CONTEXT), place - (width - head - 3), head)
    word = name.rfind(" ", 0, place) + 1
    if len(name) - word < _CONTEXT:
        word = name.find(" ", earliest, word) + 1
    rest = name[max(word, earliest) :].removeprefix("- ")
    return clipped(f"{name[:head]}…{rest}", width)
