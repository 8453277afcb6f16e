"""Several networks on the same variables, as small pictures in one layout and on one scale."""

from typing import Any

import numpy as np

from squicx.fit import EdgeList
from squicx.protocol.types import Array
from squicx.report import colours
from squicx.report.layout import ASPECT
from squicx.report.names import shortened
from squicx.report.network import drawn_network
from squicx.report.words import clipped

# The pictures share the page's width, so they hold fewer nodes than a fit's.
_MOST_NODES, _MOST_NAMED, _LABEL_WIDTH = 200, 40, 12
# All the pictures of a page together, which keeps it small.
_MOST_LINES = 30_000


class Panels:
    """`weights` has a row for each network, and a column for each pair in `rows` and `cols`."""

    def __init__(self, names: list[str], rows: Array, cols: Array, weights: Array) -> None:
        larger = np.abs(weights).max(axis=0)
        either = EdgeList(
            rows.astype(np.int32), cols.astype(np.int32), larger, np.arange(len(rows))
        )
        network = drawn_network(
            either.take(np.argsort(-larger, kind="stable")), len(names), _MOST_NODES
        )
        most = _MOST_LINES // (len(weights) + 2)
        drawn, points = (
            network.edges.take(slice(most)).take(slice(None, None, -1)),
            network.points * (1, -1),
        )
        self.caption = network.caption
        if len(network.edges.rows) > most:
            self.caption += f" To keep the page small, only the strongest {most:,} are drawn."
        self._pairs, self._is_named = drawn.precision, len(points) <= _MOST_NAMED
        self._places = np.hstack([points[drawn.rows], points[drawn.cols]]).round(3).tolist()
        self._boldest = (0.04 if self._is_named else 0.015) / larger.max()
        shown = [names[k] for k in network.variables]
        labels = shortened(shown, _LABEL_WIDTH) if self._is_named else [""] * len(shown)
        self._nodes = [
            (x, y, clipped(name, 100), label)
            for (x, y), name, label in zip(points.round(3).tolist(), shown, labels, strict=True)
        ]

    def panel(self, title: str, values: Array, is_grey: Array | None = None) -> dict[str, Any]:
        """Edges have the colour of their sign, and lie over those that are grey."""
        values = values[self._pairs]
        grey = np.zeros(len(values), bool) if is_grey is None else is_grey[self._pairs]
        paints = np.where(
            grey, colours.UNGROUPED, np.where(values > 0, colours.POSITIVE, colours.NEGATIVE)
        )
        widths = (0.002 + self._boldest * np.abs(values)).round(4)
        return {
            "title": title,
            "aspect": ASPECT,
            "nodes": self._nodes,
            "radius": 0.035 if self._is_named else 0.015,
            "lines": [
                (*self._places[k], paints[k], widths[k])
                for k in np.argsort(~grey, kind="stable")
                if values[k]
            ],
        }
