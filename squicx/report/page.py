"""A fit's report.html, and its display in a notebook."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import squicx
from squicx.fit import EdgeList, Fit
from squicx.problem.options import Settings, plain
from squicx.problem.penalty import penalty_level
from squicx.protocol.types import Array
from squicx.report import words
from squicx.report.charts import convergence_curve, selection_curve, sparsity_image
from squicx.report.colours import UNGROUPED
from squicx.report.network import Network, drawn_network, group_colours, hubs, renumbered
from squicx.report.render import Link, render
from squicx.report.svg import curve_geometry, png_address, png_bytes
from squicx.report.tables import shaded_table

_TABLE_ROWS = 20
_NAME_WIDTH, _SYMBOL_WIDTH = 100, 30
_HEADINGS = {
    "refit_partial_correlation": "Unpenalised",
    "tested_partial_correlation": "Test's estimate",
    "q_value": "q",
}
# These columns of the edges have a form of their own in the table, or are left to edges.csv.
_APART = ("frequency", "lower", "upper", "z", "p_value")
# What the page can search. With the sparsity image, at most 0.3 MB, it stays under 5 MB.
_INDEX_VARIABLES, _INDEX_EDGES, _INDEX_BYTES = 60_000, 120_000, 3_200_000


def fit_page(
    fit: Fit,
    edges: EdgeList,
    *,
    extras: Mapping[str, Any],
    command: str | None,
    groups: Sequence[str] | None,
    annotations: Mapping[str, Array],
    selection: Mapping[str, Any] | None,
    tests: Mapping[str, Any],
    columns: Mapping[str, Array],
    parent: Link | None = None,
) -> str:
    """`columns` holds the fit's further columns in the order of `edges`."""
    size = len(fit.names)
    network = drawn_network(edges, size)
    image, cell_width = sparsity_image(edges, size)
    names = _shown_names(fit.names, annotations)
    index = _search_index(names, edges, network, groups)
    return render(
        "fit.html",
        parent,
        fit=fit,
        method=words.method_name(fit),
        size_text=words.size_text(fit),
        level=None if (level := penalty_level(fit.alpha)) == np.inf else level,
        fitted=words.what_was_fitted(fit, edges, tests, selection is not None),
        verdict=words.verdict(fit),
        n_edges=len(edges.rows),
        network=network,
        communities=_community_rows(names, network),
        data=index | _picture(network, groups),
        strongest=_edge_rows(names, edges, columns, _TABLE_ROWS),
        other_columns={name: _HEADINGS.get(name, name) for name in columns if name not in _APART},
        hubs=_hub_rows(names, edges),
        method_tables=[shaded_table(table) for table in fit.method_object.tables(fit)],
        pattern=png_address(png_bytes(image)),
        cell_width=cell_width,
        convergence=curve_geometry(convergence_curve(fit)),
        selection=selection and {**selection, "chart": curve_geometry(selection_curve(selection))},
        notes=fit.notes,
        doubts=[*filter(None, [extras.get("warnings")]), *fit.warnings],
        facts=words.fit_facts(fit)
        | _run_facts(fit)
        | {name: value for name, value in extras.items() if name != "warnings"},
        command=command,
        call=_python_call(fit),
    )


def notebook_html(fit: Fit) -> str:
    return render(
        "notebook.html",
        title=f"{words.method_name(fit)} fit of {words.size_text(fit)}",
        facts=words.fit_facts(fit),
        notes=fit.notes,
        doubts=fit.warnings,
        strongest=_edge_rows(fit.names, EdgeList.of(fit.precision), {}, 5),
    )


def _shown_names(names: list[str], annotations: Mapping[str, Array]) -> list[str]:
    """An annotation that tells most variables apart, such as a gene's symbol, follows the name."""
    for column in annotations.values():
        known = [text for text in column if text]
        if 2 * len({*known}) > len(known) > 0 and np.median([*map(len, known)]) <= _SYMBOL_WIDTH:
            pairs = zip(names, column, strict=True)
            return [name if text in ("", name) else f"{name} ({text})" for name, text in pairs]
    return names


def _edge_rows(
    names: list[str], edges: EdgeList, columns: Mapping[str, Array], count: int
) -> list[dict[str, Any]]:
    return [
        {
            "source": words.clipped(names[edges.rows[k]], _NAME_WIDTH),
            "target": words.clipped(names[edges.cols[k]], _NAME_WIDTH),
            "value": edges.partial_correlation[k],
            **{name: column[k] for name, column in columns.items() if np.isfinite(column[k])},
        }
        for k in range(min(count, len(edges.rows)))
    ]


def _hub_rows(names: list[str], edges: EdgeList) -> list[dict[str, Any]]:
    degrees, strengths = edges.degrees(len(names)), edges.strengths(len(names))
    return [
        {"name": words.clipped(names[k], _NAME_WIDTH), "edges": degrees[k], "sum": strengths[k]}
        for k in hubs(edges, len(names))[:_TABLE_ROWS]
        if degrees[k]
    ]


def _community_rows(names: list[str], network: Network) -> list[dict[str, Any]]:
    colours, rows = network.community_colours(), []
    for number in np.unique(network.community[network.community >= 0]):
        nodes = np.flatnonzero(network.community == number)
        leaders = [words.clipped(names[k], 24) for k in network.variables[nodes[:3]]]
        rows.append({"colour": colours[nodes[0]], "size": len(nodes), "leaders": leaders})
    return rows


def _picture(network: Network, groups: Sequence[str] | None) -> dict[str, Any]:
    """Node k of the picture is variable k of the search index."""
    labels = [groups[k] for k in network.variables] if groups else []
    legend = group_colours(labels)
    return {
        "points": network.points.round(4).tolist(),
        "sizes": network.sizes.round(4).tolist(),
        "community": network.community.tolist(),
        "communityColours": network.community_colours(),
        "groupColours": [legend.get(label, UNGROUPED) for label in labels],
        "legend": [[words.clipped(label, _NAME_WIDTH), legend[label]] for label in sorted(legend)],
        "drawn": _edge_columns(network.edges),
        "widths": network.edge_widths().round(2).tolist(),
        "opacities": network.edge_opacities().round(2).tolist(),
    }


def _edge_columns(edges: EdgeList) -> dict[str, list[float]]:
    values = edges.partial_correlation
    # A weak edge must keep its sign when it is rounded.
    rounded = np.copysign(np.maximum(np.abs(values).round(4), 1e-4), values)
    return {"a": edges.rows.tolist(), "b": edges.cols.tolist(), "r": rounded.tolist()}


def _search_index(
    names: list[str], edges: EdgeList, network: Network, groups: Sequence[str] | None
) -> dict[str, Any]:
    """As many names and edges as there is room for: the picture's, then the tables', then hubs."""
    size = len(names)
    listed = edges.take(slice(_TABLE_ROWS))
    wanted = np.concatenate([network.variables, listed.rows, listed.cols, hubs(edges, size)])
    wanted = wanted[np.sort(np.unique(wanted, return_index=True)[1])]
    degrees, least, share = edges.degrees(size), len(network.variables) + 2 * _TABLE_ROWS, 1.0
    while True:
        known = wanted[: max(int(share * _INDEX_VARIABLES), least)]
        among = renumbered(edges, known, size).take(slice(int(share * _INDEX_EDGES)))
        index = {
            "names": [words.clipped(names[k], _NAME_WIDTH) for k in known],
            "groups": [words.clipped(groups[k], _NAME_WIDTH) for k in known] if groups else [],
            "degrees": degrees[known].tolist(),
            "edges": _edge_columns(among),
            "size": size,
        }
        if _page_bytes(index) <= _INDEX_BYTES:
            return index
        share *= 0.7


def _page_bytes(value: Any) -> int:
    """Its length in the page, where each character of markup becomes a six-byte escape."""
    text = json.dumps(value, separators=(",", ":"))
    return len(text) + 5 * sum(map(text.count, "<>&'"))


def _run_facts(fit: Fit) -> dict[str, Any]:
    seconds = [f"{phase} {value:.2g}" for phase, value in fit.timings.items() if value >= 5e-4]
    facts = {
        "variables by method": fit.ran,
        "seconds": ", ".join(seconds),
        "MPI processes": fit.ranks if fit.ranks > 1 else None,
    }
    return {label: value for label, value in facts.items() if value}


def _python_call(fit: Fit) -> str:
    is_number = isinstance(fit.alpha, int | float | np.number)
    alpha = repr(penalty_level(fit.alpha)) if is_number else "squicx.load(folder).alpha"
    # These three are shown even at their defaults, which a later release may change.
    usual = plain(Settings(solver="", backend="", tol=0)) | {"ridge": 0, "method": fit.method}
    given = {key: value for key, value in fit.settings.items() if (key, value) not in usual.items()}
    given |= {} if fit.asked_certificate == "auto" else {"certificate": fit.asked_certificate}
    written = {name: repr(value) for name, value in given.items()} | fit.custom
    written |= {"covariates": repr(fit.covariates)} if fit.covariates else {}
    options = ", ".join(f"{name}={text}" for name, text in written.items())
    if fit.method in squicx.__all__:
        return f"squicx.{fit.method}(data, {alpha}, {options})"
    return f"squicx.path(data, [{alpha}], method={fit.method!r}, {options})[0]"
