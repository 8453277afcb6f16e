"""All the files of a fit."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from squicx import __version__
from squicx.fit import EdgeList, Fit
from squicx.io.atomic import Content, Folder, check_folder, json_text, write_csv, write_files
from squicx.io.graphml import write_graphml
from squicx.io.saved import FIT_FILES, FORMAT, fit_files
from squicx.protocol.types import Array
from squicx.report.charts import selection_record
from squicx.report.network import group_labels
from squicx.report.page import fit_page
from squicx.report.words import penalty_level

# For `check_folder`, so that a command can refuse its `out` before the fit and not after.
RESULT_FILES = (*FIT_FILES, "summary.json", "edges.csv", "graph.graphml", "report.html")
# What a fit, a study or a multirun may have left. It would not describe the next run.
EARLIER_FILES = (*RESULT_FILES, "config.yaml", "results.csv", "*.png")

_STABILITY_COLUMNS = ("frequency", "lower", "upper")


def write_results(
    fit: Fit,
    folder: Folder,
    *,
    summary: Mapping[str, Any] | None = None,
    command: str | None = None,
    groups: Any = None,
    scores: Any = None,
    stability: Any = None,
    exports: bool = True,
    files: Mapping[str, Content] | None = None,
) -> Path:
    """Write a fit's files into `folder`, all or none, and return the folder.

    Args:
        summary: More keys for summary.json and the page, such as `f1`.
        command: The command line that reproduces the fit.
        groups: A label for each variable, in their order or as a mapping by name.
        scores: How the penalty was chosen: a mapping or an object with `criterion`, `alphas`,
            `scores`, `alpha` and `reason`.
        stability: The bootstrap's frame of `source`, `target`, `frequency`, `lower` and `upper`.
        exports: Whether to write edges.csv, graph.graphml and report.html.
        files: Other files to write in the same step.
    """
    check_folder(folder)
    selection = None if scores is None else selection_record(scores)
    record = _summary(fit, command, selection)
    extras = {key: value for key, value in (summary or {}).items() if key not in record}
    files = {**(files or {}), **fit_files(fit)}
    if exports:
        edges, labels = EdgeList.of(fit.precision), group_labels(groups, fit.names)
        bootstrap = {} if stability is None else _aligned(stability, edges, fit.names)
        files["edges.csv"] = partial(write_csv, edges.columns(fit.names) | bootstrap)
        files["graph.graphml"] = partial(write_graphml, fit.names, edges, labels)
        files["report.html"] = fit_page(
            fit,
            edges,
            extras=extras,
            command=command,
            groups=labels,
            selection=selection,
            stability=bootstrap,
        )
    files["summary.json"] = json_text(record | extras)
    return write_files(folder, files, obsolete=EARLIER_FILES)


def _summary(fit: Fit, command: str | None, selection: dict[str, Any] | None) -> dict[str, Any]:
    copied = (
        *("method", "solver", "backend", "standardize", "penalize_diagonal", "tol"),
        *("correlation", "missing", "ridge"),
        *(
            "converged",
            "status",
            "kkt",
            "certificate",
            "n_iter",
            "timings",
            "ran",
            "ranks",
            "notes",
        ),
    )
    optional = {"command": command, "selection": selection}
    return {
        "format": FORMAT,
        "version": __version__,
        "n": fit.n_samples,
        "p": len(fit.names),
        "alpha": penalty_level(fit.alpha),
        "edges": fit.n_edges,
        **{name: getattr(fit, name) for name in copied},
        **{name: value for name, value in optional.items() if value is not None},
    }


def _aligned(stability: Any, edges: EdgeList, names: list[str]) -> dict[str, Array]:
    """The bootstrap's columns in the order of `edges`. An edge that it never met gets zeros."""
    import pandas as pd

    variables = pd.Index(names)
    ends = [variables.get_indexer(stability[end].astype(str)) for end in ("source", "target")]
    pairs = np.minimum(*ends).astype(np.int64) * len(names) + np.maximum(*ends)
    table = stability[list(_STABILITY_COLUMNS)].set_axis(pairs)
    wanted = edges.rows.astype(np.int64) * len(names) + edges.cols
    table = table[~table.index.duplicated()].astype(float).reindex(wanted, fill_value=0.0)
    return {name: table[name].to_numpy() for name in _STABILITY_COLUMNS}
