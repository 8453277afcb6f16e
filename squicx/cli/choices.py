"""What the backend, solver and dataset groups name, and the keys that each choice takes.

The keys are the arguments of the classes and functions themselves, so none is listed twice.
"""

import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pkgutil import resolve_name
from typing import Any

import squicx
from squicx import registry
from squicx.cli.config import Config, Job
from squicx.cli.typed import Conflict, Key, keys_of
from squicx.errors import InputError
from squicx.io.table import ReadOptions

GROUPS = ("backend", "solver", "dataset")
# The keys of a group that say which choice it is. `_target_` is Hydra's word, and beats `name`.
NAMING = ("name", "_target_", "_partial_")
# The reading options that the shipped examples take too.
EXAMPLE_KEYS = ("columns", "drop")
_SET_ELSEWHERE = (
    *("data", "alpha", "criterion", "method", "ridge", "penalty", "resamples", "fdr"),
    *("choice", "communities", "first", "second", "labels", "permutations"),
)
# The groups of keys that are the arguments of a public function, and its name.
PROCEDURES = {
    "selection": "select",
    "testing": "edge_tests",
    "resampling": "bootstrap",
    "dropping": "centrality_stability",
    "comparing": "compare",
}


def keys(group: str, choice: Mapping[str, Any], method: str) -> dict[str, Key]:
    if group == "dataset" and choice.get("name") == "file":
        return {"path": Key(str | None, None)} | keys_of(ReadOptions)
    if not callable(found := target(group, choice, method)):
        return {}
    own = keys_of(found, skip=("variables", "dtype") if is_our_dataset(choice) else ())
    if group == "dataset" and is_example(choice):
        return own | {key: keys_of(ReadOptions)[key] for key in EXAMPLE_KEYS}
    is_function = group == "solver" and not isinstance(found, type)
    # A solver function's first three arguments are the problem.
    return dict([*own.items()][3:]) if is_function else own


def is_our_dataset(choice: Mapping[str, Any]) -> bool:
    return choice.get("name") in registry.BUILT_IN["dataset"]


def is_example(choice: Mapping[str, Any]) -> bool:
    return "_target_" not in choice and choice.get("name") in ("khan", "nitime_roi", "sachs")


def procedure_keys(group: str) -> dict[str, Key]:
    """The keys of one of the `PROCEDURES`: the arguments that no top-level key sets."""
    return keys_of(getattr(squicx, PROCEDURES[group]), skip=_SET_ELSEWHERE)


def own_settings(choice: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in choice.items() if key not in NAMING}


def target(group: str, choice: Mapping[str, Any], method: str) -> Any:
    """The class or function that a group's settings name."""
    if "_target_" in choice:
        return _imported(group, choice["_target_"])
    kind, name = group, choice.get("name")
    if group == "solver":
        kind = registry.look_up("method", method).solver_kind
        if name != "auto" and not registry.has(kind, str(name)):
            raise Conflict(
                f"solver={name} is not for method={method}. Change one, or use solver=auto."
            )
    return registry.look_up(kind, str(name)) if kind else name


def _imported(group: str, path: Any) -> Callable[..., Any]:
    # `python -m squicx` looks in the current folder, and `squicx` is the same program.
    if (here := os.getcwd()) not in sys.path:  # noqa: PTH109
        sys.path.append(here)
    try:
        found = resolve_name(str(path))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{group}._target_={path} cannot be imported: {error}. Write it as module.name, and "
            "install the module or put its folder on PYTHONPATH."
        ) from error
    if not (callable(found) or hasattr(found, "solve")):
        raise InputError(f"{group}._target_={path} is not a function or a class.")
    return found


def fit_options(job: Job) -> dict[str, Any]:
    """The keyword arguments of `squicx.glasso` or `squicx.concord` that the settings stand for."""
    config = job.config
    options = config.options | config.method_settings | {"comm": job.comm}
    options |= {group: _chosen(group, config) for group in ("solver", "backend")}
    wants_progress = (
        bool(sys.stderr and sys.stderr.isatty()) if config.progress is None else config.progress
    )
    options["progress"] = wants_progress and job.is_root
    unset = [name for name in ("comm", "checkpoint") if options[name] is None]
    left_out = {*unset, *registry.look_up("method", config.method).unused_options}
    return {name: value for name, value in options.items() if name not in left_out}


def _chosen(group: str, config: Config) -> Any:
    choice = getattr(config, group)
    if choice.keys() == {"name"}:
        return choice["name"]
    found, settings = target(group, choice, config.method), own_settings(choice)
    if isinstance(found, type):
        return found(**settings)
    return partial(found, **settings) if settings else found
