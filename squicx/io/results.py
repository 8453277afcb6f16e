"""All the files of a fit."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from squicx import __version__
from squicx.fit import EdgeList, Fit, with_bootstrap
from squicx.graph.communities import group_labels
from squicx.graph.nodes import NodeTable, bridge_strengths, node_table
from squicx.io.atomic import Content, Folder, check_folder, json_text, write_csv, write_files
from squicx.io.graphml import write_graphml
from squicx.io.saved import FIT_FILES, fit_files, format_of
from squicx.problem.penalty import penalty_level
from squicx.protocol.types import Array
from squicx.report.charts import selection_record
from squicx.report.page import fit_page
from squicx.report.render import Link
from squicx.report.stability_figure import stability_png

# For `check_folder`, so that a command can refuse its `out` before the fit and not after.
RESULT_FILES = (
    *FIT_FILES,
    "summary.json",
    "edges.csv",
    "nodes.csv",
    "loadings.csv",
    "graph.graphml",
    "report.html",
)
JOB_RECORD = ".squicx-job.json"
SWEEP_FILES = ("aggregate.csv", "aggregate.tex", "optimization_results.yaml")
STABILITY_FILES = ("stability.csv", "stability.png")
_OF_A_COMPARISON = ("comparison.json", "permutations.csv", "first/*", "second/*")
_OF_A_JOINT_FIT = ("joint.json", "differences.csv", "groups/*")
FIGURE_FILES = ("*.png", "*.svg", "*.pdf")
# What a fit, a study or a multirun may have left. It would not describe the next run.
EARLIER_FILES = (
    *RESULT_FILES,
    "config.yaml",
    "results.csv",
    JOB_RECORD,
    *STABILITY_FILES,
    *_OF_A_COMPARISON,
    *_OF_A_JOINT_FIT,
    *SWEEP_FILES,
    *FIGURE_FILES,
)


def write_results(fit: Fit, folder: Folder, **contents: Any) -> Path:
    """Write the `result_files` into `folder`, all or none, and return the folder."""
    check_folder(folder)
    return write_files(folder, result_files(fit, **contents), obsolete=EARLIER_FILES)


def result_files(
    fit: Fit,
    *,
    summary: Mapping[str, Any] | None = None,
    command: str | None = None,
    groups: Any = None,
    annotations: Mapping[str, Array] | None = None,
    scores: Any = None,
    tests: Mapping[str, Any] | None = None,
    exports: bool = True,
    files: Mapping[str, Content] | None = None,
    parent: Link | None = None,
) -> dict[str, Content]:
    """A fit's files by name.

    Args:
        summary: More keys for summary.json and the page, such as `f1`.
        command: The command line that reproduces the fit.
        groups: A label for each variable, in their order or as a mapping by name.
        annotations: Columns of text with a value for each variable, such as its gene's symbol.
        scores: How the penalty was chosen: a mapping or an object with `criterion`, `alphas`,
            `scores`, `alpha`, `reason` and `noise_edges`.
        tests: The `attrs` of the edge tests that picked the edges.
        exports: Whether to write edges.csv, nodes.csv, graph.graphml and report.html.
        files: Other files to write in the same step.
        parent: A link at the top of the page, back to one that it is a part of.
    """
    selection = None if scores is None else selection_record(scores)
    tests = {
        name: value for name, value in (tests or {}).items() if name not in ("notes", "warnings")
    }
    record, annotations = _summary(fit, command, selection, tests), annotations or {}
    extras = {key: value for key, value in (summary or {}).items() if key not in record}
    files = {**(files or {}), **fit_files(fit)}
    if exports:
        edges, labels = EdgeList.of(fit.precision), group_labels(groups, fit.names)
        columns = edges.values_of(fit.edge_columns)
        ends = {
            f"{end}_{name}": column[places]
            for name, column in annotations.items()
            for end, places in (("source", edges.rows), ("target", edges.cols))
        }
        files["edges.csv"] = partial(write_csv, edges.columns(fit.names) | columns | ends)
        nodes = node_table(fit, edges)
        own = _own_columns(nodes, edges, labels, annotations)
        files["nodes.csv"] = partial(write_csv, nodes.columns | own)
        files["graph.graphml"] = partial(
            write_graphml, fit.names, nodes.measures | own, edges, columns
        )
        if fit.low_rank is not None:
            files["loadings.csv"] = partial(write_csv, fit.method_object.loadings(fit))
        if nodes.notes:
            record["nodes"] = nodes.caveats
        figure = files.get(STABILITY_FILES[1])
        files["report.html"] = fit_page(
            fit,
            edges,
            extras=extras,
            command=command,
            nodes=nodes,
            node_columns=own,
            annotations=annotations,
            selection=selection,
            tests=tests,
            columns=columns,
            parent=parent,
            stability_figure=figure if isinstance(figure, bytes) else None,
        )
    files["summary.json"] = json_text(record | extras)
    return files


def save(
    fit: Fit,
    folder: Folder,
    exports: bool,
    bootstrap: Any,
    data_name: str | None,
    scores: Any = None,
) -> None:
    """What `Fit.save` and `Choice.save` do."""
    summary = {} if data_name is None else {"data_name": str(data_name)}
    if bootstrap is not None:
        fit = with_bootstrap(fit, bootstrap)
        summary |= bootstrap_facts(bootstrap.attrs)
    write_results(fit, folder, summary=summary, scores=scores, exports=exports)


def bootstrap_facts(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """What summary.json keeps of a bootstrap."""
    return {k: attrs[k] for k in ("resamples", "subsamples", "chance_frequency") if k in attrs}


def stability_facts(stability: Any) -> dict[str, Any]:
    """What summary.json keeps of a `CentralityStability`, if there is one."""
    return {} if stability is None else {"cs": stability.cs, "cs_resamples": stability.resamples}


def stability_files(stability: Any) -> dict[str, Content]:
    if stability is None or not stability.resamples:
        return {}
    table, figure = STABILITY_FILES
    return {table: partial(write_csv, stability.curves), figure: stability_png(stability)}


def _own_columns(
    nodes: NodeTable, edges: EdgeList, labels: list[str] | None, annotations: Mapping[str, Array]
) -> dict[str, Array]:
    """The nodes' columns that come from the user's groups and annotations."""
    own = {}
    if labels:
        own["group"] = np.array(labels, dtype=object)
        own["group_bridge_strength"] = bridge_strengths(edges, own["group"])
    for name, column in annotations.items():
        if name == "group" and labels:
            continue
        # In GraphML, ids and labels are ours too.
        while name in ("id", "label", "group", *nodes.columns, *own):
            name = f"annotation_{name}"
        own[name] = np.asarray(column, dtype=object)
    return own


def _summary(
    fit: Fit, command: str | None, selection: dict[str, Any] | None, tests: dict[str, Any]
) -> dict[str, Any]:
    outcome = (
        "converged",
        "status",
        "kkt",
        "certificate",
        "n_iter",
        "timings",
        "ran",
        "ranks",
        "notes",
    )
    optional = {
        "covariates": fit.covariates,
        "warnings": " ".join(fit.warnings),
        "shortfalls": [*fit.shortfalls],
        "command": command,
        "selection": selection,
        "tests": tests,
    }
    return {
        "format": format_of(fit),
        "version": __version__,
        "n": fit.n_samples,
        "p": len(fit.names),
        "alpha": penalty_level(fit.alpha),
        "edges": fit.n_edges,
        **fit.settings,
        **fit.factor_facts,
        **{name: getattr(fit, name) for name in outcome},
        **{name: value for name, value in optional.items() if value},
    }
