"""What the page's scripts know of a fit: as much of it as there is room for."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from squicx.fit import EdgeList
from squicx.protocol.types import Array
from squicx.report.colours import category
from squicx.report.columns import column
from squicx.report.names import shortened
from squicx.report.network import Network, group_colours, hubs
from squicx.report.uncertainty import Doubt
from squicx.report.words import clipped

_VARIABLES, _EDGES = 60_000, 120_000
# Only so many variables come with their centralities and annotations.
_DESCRIBED = 5000
_NAME_WIDTH, _TEXT_WIDTH, _LABEL_WIDTH = 500, 100, 28
_MOST_LEVELS, _FEW_LEVELS = 60, 16
_LEAST_SHARE = 1e-3
_Q_STOPS = (0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10)


@dataclass(frozen=True, eq=False)
class Explorer:
    """On the page a variable has an id: the picture's come first, then the `listed`, then hubs.

    `edge_columns` are in the order of `edges`. `measures` and `texts` are by variable.
    """

    names: list[str]
    edges: EdgeList
    network: Network
    listed: Array
    edge_columns: Mapping[str, Array]
    doubt: Doubt | None
    measures: Mapping[str, Array]
    texts: Mapping[str, Array]

    @cached_property
    def _variables(self) -> Array:
        """By id."""
        ranking = hubs(self.edges, len(self.names))
        wanted = np.concatenate([self.network.variables, self.listed, ranking])
        return wanted[np.sort(np.unique(wanted, return_index=True)[1])]

    @cached_property
    def ids(self) -> Array:
        """By variable."""
        return np.argsort(self._variables)

    @cached_property
    def _least(self) -> int:
        return len(np.union1d(self.network.variables, self.listed))

    def data(self, most_bytes: int) -> dict[str, Any]:
        picture, share = self._picture(), 1.0
        while True:
            data = picture | self._index(share)
            if (length := _page_bytes(data)) <= most_bytes or share < _LEAST_SHARE:
                return data
            share *= float(np.clip(most_bytes / length, 0.4, 0.8))

    def _picture(self) -> dict[str, Any]:
        network = self.network
        return {
            "size": len(self.names),
            "points": network.points.round(4).tolist(),
            "sizes": network.sizes.round(4).tolist(),
            "widths": network.edge_widths().round(2).tolist(),
            "opacities": network.edge_opacities().round(2).tolist(),
            "doubt": self.doubt and self.doubt.phrase,
            "filters": self._filters(),
        }

    def _index(self, share: float) -> dict[str, Any]:
        known = self._variables[: max(int(share * _VARIABLES), self._least)]
        described = known[: max(int(share * _DESCRIBED), self._least)]
        names = [self.names[k] for k in known]
        names, labels = (
            shortened(names, width)
            for width in (max(int(share * _NAME_WIDTH), _LABEL_WIDTH), _LABEL_WIDTH)
        )
        text_width = int(_TEXT_WIDTH * min(10 * share, 1))
        return {
            "names": names,
            "labels": {k: label for k, label in enumerate(labels) if label != names[k]},
            "degrees": self.edges.degrees(len(self.names))[known].tolist(),
            "measures": _numbers(self.measures, described),
            "texts": [
                [
                    column(name).heading,
                    [clipped(str(text), text_width) for text in texts[described]],
                ]
                for name, texts in self.texts.items()
                if text_width > 1
            ],
            "colourings": self._colourings(described, labels),
            **self._edges(len(known), int(share * _EDGES)),
        }

    def _edges(self, n_known: int, count: int) -> dict[str, Any]:
        """The strongest `count` among the known variables, and all that are drawn."""
        a, b, drawn = self.ids[self.edges.rows], self.ids[self.edges.cols], self.network.edges
        places = np.flatnonzero(np.maximum(a, b) < n_known)
        drawn_keys = drawn.rows.astype(np.int64) * n_known + drawn.cols
        is_drawn = np.isin(a[places] * n_known + b[places], drawn_keys)
        is_kept = is_drawn | (np.arange(len(places)) < count)
        places, doubtful = places[is_kept], self.doubt.ranking if self.doubt else np.empty(0, int)
        return {
            "a": a[places].tolist(),
            "b": b[places].tolist(),
            "r": _rounded(self.edges.partial_correlation[places]),
            "columns": _numbers(self.edge_columns, places),
            "drawn": np.flatnonzero(is_drawn[is_kept]).tolist(),
            "doubtful": np.flatnonzero(np.isin(places, doubtful)).tolist(),
        }

    def _filters(self) -> list[dict[str, Any]]:
        """Sliders. One hides the edges beyond its stop, and none at its first."""
        if not len(self.edges.rows):
            return []
        strongest = abs(self.edges.partial_correlation[0])
        steps = 10 ** np.floor(np.log10(strongest / 50)) * np.array([1, 2, 5, 10])
        weights = np.arange(0, strongest, steps[steps >= strongest / 100][0])
        filters = [("r", "weaker than", 1, _rounded(weights))]
        if self.doubt and self.doubt.column == "frequency":
            filters.append(("frequency", "found in under", 1, [k / 20 for k in range(21)]))
        if (q := self.edge_columns.get("q_value")) is not None:
            stops = [1, *(stop for stop in _Q_STOPS if (q > stop).any())]
            filters += [("q_value", "with q above", -1, stops)] if stops[1:] else []
        return [dict(zip(("key", "phrase", "side", "stops"), f, strict=True)) for f in filters]

    def _colourings(self, variables: Array, labels: list[str]) -> list[dict[str, Any]]:
        """The groups if there are any, the communities, and each annotation that has classes."""
        n_drawn, found = len(self.network.variables), []
        for name, texts in self.texts.items():
            values = [*map(str, texts[variables])]
            counts = Counter(filter(None, values[:n_drawn]))
            has_classes = len(counts) <= max(counts.total() // 2, _FEW_LEVELS)
            if counts and (name == "group" or (has_classes and len(counts) < counts.total())):
                found.append(_by_class(name, values, counts, group_colours([*map(str, texts)])))
        has_groups = bool(found) and found[0]["key"] == "group"
        found.insert(int(has_groups), self._by_community(variables, labels))
        return found

    def _by_community(self, variables: Array, labels: list[str]) -> dict[str, Any]:
        drawn, whole = self.network.community, self.measures.get("community")
        numbers = np.unique(drawn[drawn >= 0]).tolist()
        levels = [
            {
                "label": ", ".join(labels[k] for k in np.flatnonzero(drawn == number)[:3]),
                "number": number + 1,
                "colour": category(number),
            }
            for number in numbers
        ]
        codes = _codes((drawn if whole is None else whole[variables] - 1).tolist(), numbers)
        return {"key": "community", "heading": "Community", "levels": levels, "codes": codes}


def _by_class(
    name: str, values: list[str], counts: Counter[str], colours: Mapping[str, str]
) -> dict[str, Any]:
    """`colours` are those of the largest classes in the matplotlib figures."""
    labels = sorted(label for label, _ in counts.most_common(_MOST_LEVELS))
    spare = (category(k) for k in range(len(colours), 2 * _MOST_LEVELS))
    levels = [
        {"label": clipped(label, _TEXT_WIDTH), "colour": colours.get(label) or next(spare)}
        for label in labels
    ]
    key, heading = clipped(name, _TEXT_WIDTH), column(name).heading
    return {"key": key, "heading": heading, "levels": levels, "codes": _codes(values, labels)}


def _codes(values: Sequence[Any], levels: Sequence[Any]) -> list[int]:
    places = {level: k for k, level in enumerate(levels)}
    return [places.get(value, -1) for value in values]


def _numbers(columns: Mapping[str, Array], places: Array) -> list[dict[str, Any]]:
    return [
        {
            "key": clipped(name, _TEXT_WIDTH),
            "heading": column(name).heading,
            "form": column(name).form,
            "values": _rounded(values[places]),
        }
        for name, values in columns.items()
    ]


def _rounded(values: Array) -> list[Any]:
    """To five digits, so that a weak edge keeps its size. JSON has only null for NaN."""
    if values.dtype.kind != "f":
        return values.tolist()
    is_finite = np.isfinite(values)
    values = np.where(is_finite, values, 0).astype(float)
    scale = 10 ** np.clip(4 - np.floor(np.log10(np.abs(values) + (values == 0))), 0, 300)
    rounded = (np.round(values * scale) / scale).astype(object)
    rounded[~is_finite] = None
    return rounded.tolist()


def _page_bytes(value: Any) -> int:
    """Its length in the page, where each character of markup becomes a six-byte escape."""
    text = json.dumps(value, separators=(",", ":"))
    return len(text) + 5 * sum(map(text.count, "<>&'"))
