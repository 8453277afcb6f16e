"""All the files of a fit."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from squicx import __version__
from squicx.fit import EdgeList, Fit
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
FIGURE_FILES = ("*.png", "*.svg", "*.pdf")
# What a fit, a study or a multirun may have left. It would not describe the next run.
EARLIER_FILES = (
    *RESULT_FILES,
    "config.yaml",
    "results.csv",
    JOB_RECORD,
    *SWEEP_FILES,
    *FIGURE_FILES,
)


def write_results(
    fit: Fit,
    folder: Folder,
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
) -> Path:
    """Write a fit's files into `folder`, all or none, and return the folder.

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
    check_folder(folder)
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
        files["report.html"] = fit_page(
            fit,
            edges,
            extras=extras,
            command=command,
            groups=labels,
            annotations=annotations,
            selection=selection,
            tests=tests,
            columns=columns,
            parent=parent,
        )
    files["summary.json"] = json_text(record | extras)
    return write_files(folder, files, obsolete=EARLIER_FILES)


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
