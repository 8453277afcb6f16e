"""GraphML, written as a stream: networkx's writer holds the whole graph as Python objects."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path

from squicx.fit import EdgeList
from squicx.io.atomic import ROWS_AT_A_TIME
from squicx.protocol.types import Array
from squicx.runtime.run import spans

# Gephi gives some ids a meaning of its own: r, g and b are a colour, and x, y and z a position.
_HEAD = """\
<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns" \
xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" \
xsi:schemaLocation="http://graphml.graphdrawing.org/xmlns \
http://graphml.graphdrawing.org/xmlns/1.0/graphml.xsd">
<key id="label" for="node" attr.name="label" attr.type="string"/>
<key id="weight" for="edge" attr.name="weight" attr.type="double"/>
<key id="partial_correlation" for="edge" attr.name="partial_correlation" attr.type="double"/>
<key id="precision" for="edge" attr.name="precision" attr.type="double"/>
"""
_TYPES = {"f": "double", "i": "int"}
# XML 1.0 cannot hold these characters in any form, and its parsers turn the next into spaces.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_WHITE_SPACE = re.compile("[\t\n\r]")


def write_graphml(
    names: Sequence[str],
    node_columns: Mapping[str, Array],
    edges: EdgeList,
    edge_columns: Mapping[str, Array],
    path: Path,
) -> None:
    """A node's id is its name. `weight` has no sign, since layouts need it positive."""
    ids = [_xml_text(name) for name in names]
    of_nodes = {f"node_{number}": column for number, column in enumerate(node_columns.values())}
    of_edges = {f"edge_{number}": column for number, column in enumerate(edge_columns.values())}
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_HEAD)
        for kind, titles, columns in (
            ("node", node_columns, of_nodes),
            ("edge", edge_columns, of_edges),
        ):
            file.writelines(
                f'<key id="{key}" for="{kind}" attr.name="{_xml_text(title)}" '
                f'attr.type="{_TYPES.get(column.dtype.kind, "string")}"/>\n'
                for title, (key, column) in zip(titles, columns.items(), strict=True)
            )
        file.write('<graph id="squicx" edgedefault="undirected">\n')
        for start, stop in spans(len(ids), ROWS_AT_A_TIME):
            file.writelines(
                f'<node id="{name}"><data key="label">{name}</data>{rest}</node>\n'
                for name, rest in zip(ids[start:stop], _data(of_nodes, start, stop), strict=True)
            )
        for start, stop in spans(len(edges.rows), ROWS_AT_A_TIME):
            rows, cols, strengths, entries = (column[start:stop].tolist() for column in edges)
            more = _data(of_edges, start, stop)
            file.writelines(
                f'<edge source="{ids[i]}" target="{ids[j]}"><data key="weight">{r.lstrip("-")}'
                f'</data><data key="partial_correlation">{r}</data>'
                f'<data key="precision">{t!r}</data>{rest}</edge>\n'
                for i, j, r, t, rest in zip(
                    rows, cols, map(repr, strengths), entries, more, strict=True
                )
            )
        file.write("</graph>\n</graphml>\n")


def _data(columns: Mapping[str, Array], start: int, stop: int) -> Iterator[str]:
    """The attributes of each of these rows. A gap has none."""
    cells = [[""] * (stop - start)]
    for key, column in columns.items():
        values, tag = column[start:stop].tolist(), f'<data key="{key}">'
        if column.dtype.kind in _TYPES:
            cells.append([f"{tag}{v!r}</data>" if math.isfinite(v) else "" for v in values])
        else:
            cells.append([f"{tag}{_xml_text(v)}</data>" if v else "" for v in values])
    return map("".join, zip(*cells, strict=True))


def _xml_text(text: str) -> str:
    if text.isalnum():
        return text
    text = _FORBIDDEN.sub(lambda match: ascii(match[0])[1:-1], escape(text))
    return _WHITE_SPACE.sub(lambda match: f"&#{ord(match[0])};", text)
