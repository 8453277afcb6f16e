"""A fit's report.html, and its display in a notebook."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

import squicx
from squicx.fit import EdgeList, Fit
from squicx.graph.nodes import NodeTable
from squicx.problem.options import Settings, plain
from squicx.problem.penalty import penalty_level
from squicx.protocol.types import Array
from squicx.report import tables, words
from squicx.report.charts import convergence_curve, selection_curve, sparsity_image
from squicx.report.columns import written
from squicx.report.explorer import Explorer
from squicx.report.names import shortened, with_symbols
from squicx.report.network import drawn_network, hubs
from squicx.report.render import Link, render
from squicx.report.svg import curve_geometry, png_address, png_bytes
from squicx.report.uncertainty import Doubt, edge_doubt

_TABLE_ROWS, _MOST_COLUMNS, _NAME_WIDTH = 300, 12, 70
# The scripts' data get what the rest of the page leaves of the first, up to the second.
_PAGE_BYTES, _DATA_BYTES = 4_900_000, 4_000_000
# The first screen has these, in its own words.
_SAID = ("data", "data_name", "warnings", "cs", "cs_resamples")


def fit_page(
    fit: Fit,
    edges: EdgeList,
    *,
    extras: Mapping[str, Any],
    command: str | None,
    nodes: NodeTable,
    node_columns: Mapping[str, Array],
    annotations: Mapping[str, Array],
    selection: Mapping[str, Any] | None,
    tests: Mapping[str, Any],
    columns: Mapping[str, Array],
    parent: Link | None = None,
    stability_figure: bytes | None = None,
) -> str:
    """`columns` are in the order of `edges`. `node_columns` come from groups and annotations."""
    size, columns = len(fit.names), dict(islice(columns.items(), _MOST_COLUMNS))
    of_nodes = nodes.measures | {**node_columns}
    measures = {name: values for name, values in of_nodes.items() if values.dtype.kind in "iuf"}
    texts = [(name, values) for name, values in of_nodes.items() if name not in measures]
    community = measures["community"] - 1 if "community" in measures else None
    network, doubt = drawn_network(edges, size, community=community), edge_doubt(columns)

    strongest = np.arange(min(len(edges.rows), _TABLE_ROWS))
    doubtful = doubt.ranking[:_TABLE_ROWS] if doubt else strongest[:0]
    central = hubs(edges, size)[: _TABLE_ROWS if len(strongest) else 0]
    ends = edges.take(np.concatenate([strongest, doubtful]))
    listed = np.unique(np.concatenate([ends.rows, ends.cols, central]))
    names = with_symbols(fit.names, annotations)
    explorer = Explorer(
        names, edges, network, listed, columns, doubt, measures, dict(texts[:_MOST_COLUMNS])
    )
    short = shortened([names[k] for k in listed], _NAME_WIDTH)
    links = {k: (int(explorer.ids[k]), name) for k, name in zip(listed, short, strict=True)}
    image, cell_width = sparsity_image(edges, size)
    context = _first_screen(fit, edges, extras, selection, tests, doubt) | {
        "fit": fit,
        "network": network,
        "doubt": doubt,
        "strongest": tables.edge_table(edges, columns, strongest, links),
        "doubtful": tables.edge_table(edges, columns, doubtful, links),
        "central": tables.node_table(measures, nodes.estimated, central, links),
        "node_notes": nodes.notes,
        "stability_figure": stability_figure and png_address(stability_figure),
        "method_tables": [tables.shaded_table(table) for table in fit.method_object.tables(fit)],
        "pattern": png_address(png_bytes(image)),
        "cell_width": cell_width,
        "convergence": curve_geometry(convergence_curve(fit)),
        "selection": selection
        and {**selection, "chart": curve_geometry(selection_curve(selection))},
        "facts": words.fit_facts(fit)
        | _run_facts(fit)
        | {name: value for name, value in extras.items() if name not in _SAID},
        "command": command,
        "call": python_call(fit),
    }
    room = _DATA_BYTES
    for _ in range(2):
        page = render("fit.html", parent, data=explorer.data(room), **context)
        if (length := len(page.encode(errors="replace"))) <= _PAGE_BYTES:
            break
        room = _PAGE_BYTES - (length - len(page.rpartition('id="data"')[2]))
    return page


def _first_screen(
    fit: Fit,
    edges: EdgeList,
    extras: Mapping[str, Any],
    selection: Mapping[str, Any] | None,
    tests: Mapping[str, Any],
    doubt: Doubt | None,
) -> dict[str, Any]:
    reason, read = selection["reason"] if selection else fit.reason, extras.get("data", "")
    said = " ".join([read, *fit.shortfalls])
    return {
        "title": words.page_title(fit, extras.get("data_name")),
        "shortfalls": fit.shortfalls,
        "warnings": [*dict.fromkeys(filter(None, [extras.get("warnings"), *fit.warnings]))],
        "verdict": words.verdict(fit),
        "fitted": words.what_was_fitted(fit, edges, tests, bool(selection or reason)),
        "origins": {
            "Data": words.data_text(fit, extras.get("data_name"), read),
            "Penalty": words.penalty_origin(fit, reason, bool(tests)),
            "Stability": words.stability_text(len(edges.rows), doubt, extras),
            "Centralities": words.centrality_text(extras),
        },
        "notes": [note for note in fit.notes if note not in said],
        "n_edges": len(edges.rows),
        "level": None if (level := penalty_level(fit.alpha)) == np.inf else level,
    }


def notebook_html(fit: Fit) -> str:
    edges = EdgeList.of(fit.precision).take(slice(5))
    variables = np.union1d(edges.rows, edges.cols)
    short = shortened([fit.names[k] for k in variables], _NAME_WIDTH)
    names = dict(zip(variables, short, strict=True))
    return render(
        "notebook.html",
        title=f"{words.method_name(fit)} fit of {words.size_text(fit)}",
        facts=words.fit_facts(fit),
        notes=fit.notes,
        doubts=[*fit.shortfalls, *fit.warnings],
        strongest=[
            (names[row], names[col], written(value, "signed"))
            for row, col, value in zip(*edges[:3], strict=True)
        ],
    )


def _run_facts(fit: Fit) -> dict[str, Any]:
    seconds = [f"{phase} {value:.2g}" for phase, value in fit.timings.items() if value >= 5e-4]
    facts = {
        "variables by method": fit.ran,
        "seconds": ", ".join(seconds),
        "MPI processes": fit.ranks if fit.ranks > 1 else None,
    }
    return {label: value for label, value in facts.items() if value}


def python_call(fit: Fit) -> str:
    is_number = isinstance(fit.alpha, int | float | np.number)
    alpha = repr(penalty_level(fit.alpha)) if is_number else "squicx.load(folder).alpha"
    # These three are shown even at their defaults, which a later release may change.
    usual = plain(Settings(solver="", backend="", tol=0)) | {"ridge": 0, "method": fit.method}
    given = {key: value for key, value in fit.settings.items() if (key, value) not in usual.items()}
    given |= {} if fit.asked_certificate == "auto" else {"certificate": fit.asked_certificate}
    written = {name: repr(value) for name, value in given.items()} | fit.custom
    written |= {"covariates": repr(fit.covariates)} if fit.covariates else {}
    options = ", ".join(f"{name}={text}" for name, text in written.items())
    if fit.method_object.takes_groups:
        return f"squicx.{fit.method}(groups, {alpha}, {options})[group]"
    if fit.method in squicx.__all__:
        return f"squicx.{fit.method}(data, {alpha}, {options})"
    return f"squicx.path(data, [{alpha}], method={fit.method!r}, {options})[0]"
