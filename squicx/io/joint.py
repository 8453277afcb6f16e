"""The files of a joint fit. Each group has those of a fit, in a numbered folder under groups/."""

import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from squicx import __version__
from squicx.io.atomic import Content, Folder, check_folder, json_text, write_csv, write_files
from squicx.io.results import EARLIER_FILES, result_files
from squicx.io.saved import explaining_damage, load
from squicx.joint_fit import JointChoice, JointFit
from squicx.problem.penalty import penalty_level
from squicx.report.joint import joint_page
from squicx.report.render import Link

KIND, FORMAT = "joint", 2
JOINT_FILES = ("summary.json", "joint.json", "edges.csv", "differences.csv", "report.html")
_ARRAYS = ("alphas", "betas", "scores", "n_edges")
# What a group's page repeats of the whole's summary.
_OF_EACH = ("data", "versions", "seed")


def write_joint(
    joint: JointFit,
    folder: Folder,
    *,
    summary: Mapping[str, Any] | None = None,
    exports: bool = True,
    files: Mapping[str, Content] | None = None,
    **of_variables: Any,
) -> Path:
    """Write them all or none. `of_variables` are the `groups` and `annotations` of a fit's."""
    check_folder(folder)
    record, own = _summary(joint), dict(files or {})
    record |= {key: value for key, value in (summary or {}).items() if key not in record}
    for number, (group, fit) in enumerate(joint.items()):
        name = ", ".join(filter(None, [record.get("data_name"), f"group {group}"]))
        theirs = result_files(
            fit,
            summary={key: record[key] for key in _OF_EACH if key in record} | {"data_name": name},
            command=record.get("command"),
            exports=exports,
            parent=Link("Back to all groups", "../../report.html"),
            **of_variables,
        )
        own |= {f"groups/{number}/{name}": content for name, content in theirs.items()}
    if exports:
        own["edges.csv"] = partial(write_csv, joint.edges())
        own["differences.csv"] = partial(write_csv, joint.differences())
        own["report.html"] = joint_page(joint, record, of_variables.get("annotations") or {})
    own |= {"joint.json": json.dumps(_record(joint)) + "\n", "summary.json": json_text(record)}
    return write_files(folder, own, obsolete=EARLIER_FILES)


def load_joint(folder: Path) -> JointFit:
    with explaining_damage(folder, "joint.json"):
        record = json.loads((folder / "joint.json").read_bytes())
        groups = map(_hashable, record["groups"])
        fits = {group: load(folder / "groups" / str(k)) for k, group in enumerate(groups)}
        if [fit.n_edges for fit in fits.values()] != record["edges"] or not fits:
            raise ValueError("it does not describe the fits under groups")
        shape, choice = (len(fits), len(next(iter(fits.values())).names)), record["choice"]
        if choice is not None:
            arrays = {key: np.array([*map(_read_number, choice[key])]) for key in _ARRAYS}
            choice = JointChoice(**choice | arrays | {"noise_edges": float(choice["noise_edges"])})
        return JointFit(
            fits=fits,
            weights=np.array(record["weights"], float).reshape(len(fits)),
            divisors=np.broadcast_to(np.array(record["divisors"], float), shape).copy(),
            notes=[*map(str, record["notes"])],
            warnings=[*map(str, record["warnings"])],
            choice=choice,
        )


def _summary(joint: JointFit) -> dict[str, Any]:
    outcome = ("converged", "status", "kkt", "certificate", "n_iter", "timings", "notes")
    kinds = joint.union.kinds
    return {
        "kind": KIND,
        "format": FORMAT,
        "version": __version__,
        "n": None if None in (sizes := [f.n_samples for f in joint.values()]) else np.sum(sizes),  # type: ignore[arg-type]
        "p": len(joint.names),
        "alpha": penalty_level(joint.alpha),
        "edges": joint.n_edges,
        "shared_edges": int(np.count_nonzero(kinds != "presence")),
        "groups": [
            {"group": group, "folder": f"groups/{k}", "n": fit.n_samples, "edges": fit.n_edges}
            for k, (group, fit) in enumerate(joint.items())
        ],
        **joint.settings,
        **{name: getattr(joint, name) for name in outcome},
        **({"warnings": " ".join(joint.warnings)} if joint.warnings else {}),
        **({"selection": asdict(joint.choice)} if joint.choice else {}),
    }


def _record(joint: JointFit) -> dict[str, Any]:
    choice = None
    if joint.choice is not None:
        choice = asdict(joint.choice) | {"noise_edges": _number(joint.choice.noise_edges)}
        choice |= {key: [*map(_number, getattr(joint.choice, key).tolist())] for key in _ARRAYS}
    return {
        "format": FORMAT,
        "groups": [*map(_plain, joint)],
        "edges": [fit.n_edges for fit in joint.values()],
        "weights": joint.weights.tolist(),
        "divisors": 1.0 if (joint.divisors == 1).all() else joint.divisors.tolist(),
        "notes": joint.notes,
        "warnings": joint.warnings,
        "choice": choice,
    }


def _number(value: float) -> float | str:
    return value if math.isfinite(value) else str(value)


def _read_number(value: Any) -> float:
    return value if isinstance(value, int) else float(value)


def _plain(group: Any) -> Any:
    """Numbers, text and tuples of them keep their type. Any other name is saved as its text."""
    group = group.item() if isinstance(group, np.number | np.bool_) else group
    if isinstance(group, tuple):
        return [*map(_plain, group)]
    is_finite = isinstance(group, float) and math.isfinite(group)
    return group if is_finite or isinstance(group, str | int | None) else str(group)


def _hashable(group: Any) -> Hashable:
    return tuple(map(_hashable, group)) if isinstance(group, list) else group
