"""A comparison's report.html, and its text."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from squicx.comparison import Comparison, graph_of, reaches, side_by_side
from squicx.protocol.types import Array
from squicx.report.names import shortened
from squicx.report.panels import Panels
from squicx.report.render import render
from squicx.report.words import clipped, counted

_LEVEL = 0.05
_TABLE_ROWS = 30
_BINS, _NAME_WIDTH = 24, 70


def comparison_text(result: Comparison) -> str:
    strengths = " and ".join(f"{value:.3f}" for value in result.global_strengths)
    lines = [
        _heading(result),
        f"  global strength          {strengths}, p = {result.strength_p_value:.3g}",
        f"  largest edge difference  {result.max_edge_difference:.3f}, "
        f"p = {result.structure_p_value:.3g}",
        verdict(result),
    ]
    return "\n".join(lines)


def verdict(result: Comparison) -> str:
    if not result.permutations:
        return "No permutation was finished, so there is no test."
    if 1 / (1 + result.permutations) > _LEVEL:
        return "So few permutations cannot show a difference at the 5% level."
    p_values = {"structure": result.structure_p_value, "global strength": result.strength_p_value}
    if not (found := [name for name, p_value in p_values.items() if p_value <= _LEVEL]):
        return (
            "Neither test tells the networks apart at the 5% level. That does not show them to be "
            "equal."
        )
    count = int((result.edges()["familywise_p_value"] <= _LEVEL).sum())
    edges = counted(count, "edge") if count else "No single edge"
    return (
        f"The networks differ in {' and in '.join(found)} at the 5% level. {edges} "
        f"{'differ' if count > 1 else 'differs'} at that level after a family-wise correction."
    )


def comparison_page(result: Comparison, extras: Mapping[str, Any], command: str | None) -> str:
    edges, names = result.edges(), result.first.names
    panels, caption = _panels(result)
    tests = (
        ("difference in global strength", result.strength_difference, result.strength_p_value),
        ("largest difference in an edge", result.max_edge_difference, result.structure_p_value),
    )
    return render(
        "comparison.html",
        result=result,
        groups=[clipped(name, 60) for name in result.groups],
        heading=_heading(result),
        verdict=verdict(result),
        tests=[
            {"name": name, "value": value, "p_value": p_value, **_histogram(permuted, value)}
            for (name, value, p_value), permuted in zip(tests, result.permuted.T, strict=True)
        ],
        panels=panels,
        caption=caption,
        names=dict(zip(names, shortened(names, _NAME_WIDTH), strict=True)),
        n_edges=len(edges),
        rows=edges.head(_TABLE_ROWS).to_dict("records"),
        facts={name: value for name, value in extras.items() if name != "command"},
        command=command,
    )


def _heading(result: Comparison) -> str:
    one, other = (
        f"{name!r} ({counted(fit.n_samples or 0, 'sample')}, {counted(fit.n_edges, 'edge')})"
        for name, fit in zip(result.groups, (result.first, result.second), strict=True)
    )
    kind = "paired permutation" if result.paired else "permutation"
    return (
        f"Group {one} against group {other}, on {counted(len(result.first.names), 'variable')}, "
        f"by {counted(result.permutations, kind)}."
    )


def _histogram(permuted: Array, observed: float) -> dict[str, Any]:
    """Places and heights are shares of the chart. A bar's `beyond` part reaches the observed."""
    end = 1.05 * max(permuted.max(initial=0), observed) or 1.0
    counts, beyond = (
        np.histogram(values, _BINS, (0, end))[0]
        for values in (permuted, permuted[reaches(permuted, observed)])
    )
    tallest, step = max(counts.max(), 1), 10 ** math.floor(math.log10(end / 1.5))
    step *= next(factor for factor in (0.5, 1, 2, 5) if end / (step * factor) <= 7)
    return {
        "bars": [*zip(counts / tallest, beyond / tallest, strict=True)],
        "place": observed / end,
        "ticks": [(tick / end, f"{tick:.3g}") for tick in np.arange(0, end, step)],
    }


def _panels(result: Comparison) -> tuple[list[dict[str, Any]], str]:
    """Both networks and their difference, in one layout and on one scale."""
    names = result.first.names
    keys, weights = side_by_side(graph_of(result.first), graph_of(result.second))
    if not len(keys):
        return [], ""
    panels = Panels(names, *np.divmod(keys, len(names)), weights)
    one, other = (clipped(name, 60) for name in result.groups)
    shown = (
        (one, weights[0]),
        (other, weights[1]),
        (f"{one} minus {other}", weights[0] - weights[1]),
    )
    return [panels.panel(*each) for each in shown], panels.caption
