"""Tables as the page shows them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from squicx.fit import EdgeList
from squicx.methods.base import FitTable
from squicx.protocol.types import Array
from squicx.report.columns import MINUS, column, written
from squicx.report.render import shown
from squicx.report.words import clipped

_MOST_ROWS, _MOST_COLUMNS, _MOST_CELLS, _TEXT_WIDTH = 200, 25, 2000, 100

# By variable: its id in the explorer, and its name.
Links = Mapping[int, tuple[int, str]]


def edge_table(
    edges: EdgeList, columns: Mapping[str, Array], places: Array, links: Links
) -> dict[str, Any]:
    """The edges at `places`. A cell is its text and the number that it sorts by."""
    edges, columns = edges.take(places), {name: values[places] for name, values in columns.items()}
    weights, marks = edges.partial_correlation, {}
    cells = {name: _cells(values, column(name).form) for name, values in columns.items()}
    headings = {name: column(name).heading for name in columns}
    if columns.keys() >= {"lower", "upper"}:
        headings["lower"], marks = "Interval", {end: columns[end] for end in ("lower", "upper")}
        cells["lower"] = [
            (low and high and f"{low} to {high}", order)
            for (low, order), (high, _) in zip(cells["lower"], cells.pop("upper"), strict=True)
        ]
    # Bars and intervals share an axis, in percent of its length.
    extent = np.concatenate([[0], weights, *marks.values()])
    low, span = np.nanmin(extent), np.nanmax(extent) - np.nanmin(extent)

    def stretch(*ends: float) -> tuple[float, float] | None:
        start, length = 100 * (min(ends) - low) / span, 100 * np.ptp(ends) / span
        return (round(start, 1), round(length, 1)) if np.isfinite(length) else None

    rows = [
        {
            "ends": (links[edges.rows[k]], links[edges.cols[k]]),
            "weight": weight,
            "text": written(weight, "signed"),
            "bar": stretch(0, weight),
            "interval": marks and stretch(marks["lower"][k], marks["upper"][k]),
            "cells": [values[k] for values in cells.values()],
        }
        for k, weight in enumerate(weights.tolist())
    ]
    return {"headings": [headings[k] for k in cells], "meaning": _meaning(columns), "rows": rows}


def node_table(
    measures: Mapping[str, Array], estimated: Sequence[str], variables: Array, links: Links
) -> dict[str, Any]:
    cells = [_cells(values[variables], column(name).form) for name, values in measures.items()]
    return {
        "headings": [
            column(k).heading + (" (estimate)" if k in estimated else "") for k in measures
        ],
        "meaning": _meaning(measures),
        "rows": [(links[k], row) for k, *row in zip(variables, *cells, strict=True)],
    }


def _cells(values: Array, form: str) -> list[tuple[str, str]]:
    return [
        (written(value, form), f"{value:.8g}" if np.isfinite(value) else "none")
        for value in values.tolist()
    ]


def _meaning(columns: Mapping[str, Array]) -> str:
    return " ".join(filter(None, (column(name).meaning for name in columns)))


def shaded_table(table: FitTable) -> dict[str, Any]:
    """For the `shaded_section` macro. A cell is its text and its shade, from -1 to 1."""
    columns = {name: np.asarray(values) for name, values in table.columns.items()}
    length, names = max(map(len, columns.values()), default=0), [*columns][:_MOST_COLUMNS]
    count = min(length, _MOST_ROWS, _MOST_CELLS // max(len(names), 1))
    shaded = [k for k in names if columns[k].dtype.kind == "f" and k not in table.unshaded]
    largest = max(
        (np.abs(columns[k]).max(initial=0, where=np.isfinite(columns[k])) for k in shaded),
        default=0,
    )
    decimals = int(np.clip(2 - np.floor(np.log10(largest or 1)), 0, 8))

    def cell(name: str, value: Any) -> tuple[str, float]:
        if name in shaded and np.isfinite(value):
            text = f"{value:z,.{decimals}f}".replace("-", MINUS)
            return text, value / (largest or 1)
        return clipped(shown(value), _TEXT_WIDTH), 0.0

    return {
        "title": table.title,
        "sentence": table.sentence,
        "headings": [(name, columns[name].dtype.kind in "iuf") for name in names],
        "rows": [[cell(name, columns[name][k]) for name in names] for k in range(count)],
        "length": length,
        "width": len(columns),
    }
