"""How the page names, explains and writes the columns of edges and nodes."""

import math
from typing import NamedTuple

from squicx.report.render import shown
from squicx.report.words import clipped

MINUS = "\N{MINUS SIGN}"


class Column(NamedTuple):
    """`form` is "signed", "share", "small" or "plain". templates/numbers.js writes them alike."""

    heading: str
    form: str = "plain"
    meaning: str = ""


_KNOWN = {
    "frequency": Column(
        "Found in",
        "share",
        "The share of resamples that found an edge is followed by its bootstrap interval.",
    ),
    "lower": Column("Lower", "signed"),
    "upper": Column("Upper", "signed"),
    "refit_partial_correlation": Column(
        "Unpenalised", "signed", "The unpenalised one is that of a refit on the same edges."
    ),
    "tested_partial_correlation": Column(
        "Test's estimate", "signed", "The interval is around the test's own estimate."
    ),
    "z": Column("z", "small"),
    "p_value": Column("p", "small"),
    "q_value": Column(
        "q", "small", "q is the lowest false discovery rate at which an edge passes."
    ),
    "degree": Column("Edges"),
    "strength": Column(
        "Strength", "small", "Strength is the sum of a variable's absolute partial correlations."
    ),
    "expected_influence": Column(
        "Expected influence", "signed", "Expected influence keeps their signs."
    ),
    "closeness": Column(
        "Closeness", "small", "Closeness is 1 over the summed shortest paths to the others."
    ),
    "betweenness": Column(
        "Betweenness", "plain", "Betweenness counts the shortest paths through a variable."
    ),
    "predictability": Column(
        "Predictability",
        "share",
        "Predictability is the share of its variance that its neighbours explain.",
    ),
    "bridge_strength": Column(
        "Bridge strength", "small", "Bridge strength counts only edges to other communities."
    ),
    "group_bridge_strength": Column("Bridge to groups", "small"),
}


def column(name: str) -> Column:
    heading = clipped(name.replace("_", " "), 40)
    return _KNOWN.get(name) or Column(heading[:1].upper() + heading[1:])


def written(value: float, form: str) -> str:
    """No number that is not zero reads as zero, and no share is rounded up to a threshold."""
    if not math.isfinite(value) or form == "plain":
        return shown(round(value) if 1e3 <= abs(value) < 1e15 else value).replace("-", MINUS)
    if form == "share":
        return "<1%" if 0 < value < 0.01 else f"{math.floor(100 * value + 1e-9)}%"
    sign, size = MINUS if value < 0 else "+" if value and form == "signed" else "", abs(value)
    if size == 0:
        return "0"
    if size < 1e-3:
        return sign + (f"{size:.1e}".replace("e-0", "e-") if size < 1e-4 else f"{size:.5f}")
    if form == "signed":
        return f"{sign}{size:.3f}"
    return f"{sign}{size:.{max(2 - math.floor(math.log10(size)), 0)}f}"
