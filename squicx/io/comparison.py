"""The files of a comparison, from which it is read back whole. None of them holds a pickle."""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from squicx import __version__
from squicx.comparison import Comparison, graph_of, side_by_side
from squicx.fit import Fit
from squicx.io.atomic import Content, Folder, check_folder, json_text, write_csv, write_files
from squicx.io.results import EARLIER_FILES
from squicx.io.saved import explaining_damage, fit_files, load
from squicx.problem.penalty import penalty_level

KIND, FORMAT = "comparison", 2
COMPARISON_FILES = (
    "summary.json",
    "comparison.json",
    "edges.csv",
    "permutations.csv",
    "report.html",
)
STATISTICS = ("strength_difference", "strength_p_value", "max_edge_difference", "structure_p_value")
_SIDES = ("first", "second")


def write_comparison(
    result: Comparison,
    folder: Folder,
    *,
    summary: Mapping[str, Any] | None = None,
    files: Mapping[str, Content] | None = None,
) -> Path:
    """Write them all or none. `summary` has more keys for summary.json, such as the `command`."""
    from squicx.report.comparison import comparison_page

    check_folder(folder)
    record = _summary(result)
    record |= {key: value for key, value in (summary or {}).items() if key not in record}
    facts = {key: value for key, value in record.items() if key not in ("notes", "warnings")}
    permuted = dict(zip(STATISTICS[::2], result.permuted.T, strict=True))
    own: dict[str, Content] = {
        f"{side}/{name}": content
        for side in _SIDES
        for name, content in fit_files(getattr(result, side)).items()
    }
    own |= {
        "comparison.json": json_text(_record(result)),
        "edges.csv": partial(write_csv, result.edges()),
        "permutations.csv": partial(write_csv, permuted),
        "report.html": comparison_page(result, facts, record.get("command")),
        "summary.json": json_text(record),
    }
    return write_files(folder, {**(files or {}), **own}, obsolete=EARLIER_FILES)


def load_comparison(folder: Path) -> Comparison:
    with explaining_damage(folder, "comparison.json"):
        first, second = (load(folder / side) for side in _SIDES)
        return _read(json.loads((folder / "comparison.json").read_bytes()), first, second)


def _summary(result: Comparison) -> dict[str, Any]:
    fits = result.first, result.second
    of_each = {
        "group": result.groups,
        "n": [fit.n_samples for fit in fits],
        "alpha": [penalty_level(fit.alpha) for fit in fits],
        "edges": [fit.n_edges for fit in fits],
        "global_strength": result.global_strengths,
        "kkt": [fit.kkt for fit in fits],
    }
    return {
        "kind": KIND,
        "format": FORMAT,
        "version": __version__,
        "p": len(result.first.names),
        **{name: getattr(result, name) for name in (*STATISTICS, "permutations", "paired")},
        **{side: {key: both[k] for key, both in of_each.items()} for k, side in enumerate(_SIDES)},
        **result.first.settings,
        "converged": all(fit.converged for fit in fits),
        "status": result.status,
        "notes": result.notes,
        **({"warnings": " ".join(result.warnings)} if result.warnings else {}),
    }


def _record(result: Comparison) -> dict[str, Any]:
    kept = {name: value for name, value in vars(result).items() if name not in _SIDES}
    return {"format": FORMAT, "statistics": _statistics(result), **kept}


def _statistics(result: Comparison) -> list[float]:
    return [*result.global_strengths, result.max_edge_difference]


def _read(record: dict[str, Any], first: Fit, second: Fit) -> Comparison:
    one, other = map(str, record["groups"])
    result = Comparison(
        first=first,
        second=second,
        groups=(one, other),
        paired=bool(record["paired"]),
        estimation=str(record["estimation"]),
        permuted=np.array(record["permuted"], float).reshape(len(record["permuted"]), 2),
        edge_counts=np.array(record["edge_counts"], np.int64),
        status=str(record["status"]),
        notes=[*map(str, record["notes"])],
        warnings=[*map(str, record["warnings"])],
    )
    keys, _ = side_by_side(graph_of(first), graph_of(second))
    is_whole = first.names == second.names and result.edge_counts.shape == keys.shape
    if not (is_whole and np.allclose(_statistics(result), record["statistics"], 1e-9, 0)):
        raise ValueError("it does not describe the fits in first and second")
    return result
