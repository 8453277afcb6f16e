"""The settings under `hydra`. Those of sweeps are honoured, and any other is refused by name."""

import re
import warnings
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from squicx.cli.arguments import Arguments
from squicx.cli.replay import escaped
from squicx.errors import DataWarning, InputError

_PARAMS = "hydra.sweeper.params."
_HONOURED = ("mode", "sweeper", "launcher", "run.dir", "sweep.dir", "job.name")
_LOGS = ("hydra_logging", "job_logging")
# What squicx does anyway.
_AS_IT_IS = {"job.chdir": False, "output_subdir": None}
_ADVICE = {
    "searchpath": "Use --config-dir.",
    "sweep.subdir": "Each job's folder has its number.",
    "job.chdir": "Jobs run in the current folder, and write into out.",
    "job.env_set": "Set the variable in your shell.",
}
_PLUGINS = ("joblib", "submitit_local", "submitit_slurm", "optuna")
_LAUNCHERS = {
    "BasicLauncher": "basic",
    "JoblibLauncher": "joblib",
    "LocalLauncher": "submitit_local",
    "SlurmLauncher": "submitit_slurm",
}


@dataclass(frozen=True)
class Sweep:
    """`root` has the first job's settings and the node `hydra`, with interpolations unresolved."""

    root: dict[str, Any]
    launcher: dict[str, Any]
    sweeper: dict[str, Any]
    params: dict[str, str]

    @property
    def launcher_name(self) -> str:
        name = str(self.launcher["_target_"]).rpartition(".")[2]
        return _LAUNCHERS.get(name, name)

    @property
    def is_local(self) -> bool:
        """Whether the jobs run on this machine."""
        return self.launcher_name in ("basic", "joblib", "submitit_local")

    @property
    def is_search(self) -> bool:
        """Whether a plugin proposes the jobs."""
        return not str(self.sweeper["_target_"]).endswith(".BasicSweeper")

    @property
    def is_maximising(self) -> bool:
        maximizes = (self.sweeper.get("optim") or {}).get("maximize")
        return bool(maximizes) or self.sweeper.get("direction") in ("maximize", ["maximize"])

    def search_settings(self) -> dict[str, Any]:
        """Those that decide which jobs are proposed. More trials only add to them."""
        own = {k: v for k, v in self.sweeper.items() if k not in ("params", "n_trials")}
        return {f"hydra.sweeper.{key}": value for key, value in own.items()}

    def config(self, folder: Path) -> DictConfig:
        """What a plugin is set up with. It neither takes over logging nor saves Hydra's files."""
        root = deepcopy(self.root)
        root["hydra"] |= {name: {"root": None} for name in _LOGS}
        root["hydra"] |= {"output_subdir": None, "runtime": {"cwd": escaped(str(Path.cwd()))}}
        root["hydra"]["overrides"] = {"task": [], "hydra": []}
        root["hydra"]["sweep"] = {"dir": escaped(str(folder.absolute())), "subdir": ""}
        config = OmegaConf.create(root)
        # Hydra resolves a plugin's settings twice, and the folder's name is only text.
        launcher = OmegaConf.to_container(config.hydra.launcher, resolve=True)
        config.hydra.launcher = escaped(escaped(launcher))
        return config

    def check(self, objective: str | None, resumes: bool, is_on_ranks: bool) -> None:
        launcher, sweeper = self.launcher, self.sweeper
        for key in ("n_trials", "n_jobs", "max_batch_size"):
            if not (sweeper.get(key) is None or sweeper[key] >= 1):
                raise InputError(f"hydra.sweeper.{key} must be 1 or more, not {sweeper[key]}.")
        directions = (None, "minimize", "maximize", ["minimize"], ["maximize"])
        refusals = {
            f"hydra/launcher={self.launcher_name} does not run under MPI, where all ranks share "
            "each job. Start it without mpiexec, or add hydra/launcher=basic.": (
                is_on_ranks and self.launcher_name != "basic"
            ),
            "This sweeper needs something to optimise. Add a key of summary.json, such as "
            "objective=f1 hydra.sweeper.direction=maximize.": self.is_search and not objective,
            "hydra.sweeper.direction must be minimize or maximize, for the one objective.": (
                sweeper.get("direction") not in directions
            ),
            "With hydra.sweeper.storage the sweeper goes on by itself. Leave out resume, and give "
            "a new out.": sweeper.get("storage") and resumes,
            "hydra.sweeper.storage does not work under MPI. Leave one of them out.": (
                sweeper.get("storage") and is_on_ranks
            ),
            "hydra.launcher.n_jobs must not be 0. -1 uses every core.": launcher.get("n_jobs") == 0,
            **{
                f"hydra.launcher.{key} must be 1, since each job is one process. For MPI, start "
                "the sweep itself with srun.": launcher.get(key, 1) != 1
                for key in ("nodes", "tasks_per_node")
            },
            **{
                f"hydra.launcher.{key}={launcher.get(key)} cannot be honoured: Hydra runs joblib's "
                "jobs in loky's processes.": launcher.get(key) not in (None, usual)
                for key, usual in (("backend", "loky"), ("prefer", "processes"), ("require", None))
                if self.launcher_name == "joblib"
            },
        }
        for message, holds in refusals.items():
            if holds:
                raise InputError(message)


class Wishes(NamedTuple):
    """`is_sweep_by_config` says that a command for one job has to turn the sweep off."""

    sweep: Sweep | None
    out: str | None
    is_sweep_by_config: bool


def has(key: str) -> bool:
    return key == "hydra" or key.startswith(("hydra.", "hydra/"))


def overrides(arguments: Arguments) -> list[str]:
    """The command line's `hydra` keys as Hydra takes them. `at_size` applies the rest."""
    words = []
    for key, text in arguments.settings.items():
        name = key[len("hydra.") :].replace("/", ".")
        if not has(key) or f"{key}.".startswith(_PARAMS):
            continue
        is_log_off = name in _LOGS and text in ("disabled", "none")
        if not (is_log_off or name in _AS_IT_IS or _is_under(name, _HONOURED)):
            raise _refusal(key, name)
        if re.fullmatch(r"[\w.-]+(,[\w.-]+)+|range\(.*", text):
            raise InputError(f"{key} is for the whole sweep, so it takes one value.")
        # Without a plus, Hydra refuses a key that the plugin does not have.
        is_open = re.search(r"\.(additional_parameters|search_space)\b", key)
        words.append(f"++{key}={text}" if is_open else f"{key}={text}")
    for key in filter(has, arguments.removed):
        if key in ("hydra/launcher", "hydra/sweeper"):
            words.append(f"{key}=basic")
        elif key in ("hydra.mode", "hydra.sweeper.params"):
            words.append(f"{key}=null")
        elif not key.startswith(_PARAMS):
            raise InputError(f"~{key} cannot be honoured. Give {key} another value instead.")
    return words


def taken_from(config: DictConfig) -> dict[str, Any]:
    """Remove Hydra's node, and return it without what Hydra notes there about the call."""
    node: Any = OmegaConf.to_container(config.pop("hydra"), enum_to_str=True)
    for name in ("runtime", "overrides", "searchpath"):
        del node[name]
    del node["job"]["override_dirname"]
    return node


def at_size(node: dict[str, Any], sized: Mapping[str, Any], arguments: Arguments) -> dict[str, Any]:
    """The node with a size's changes, and then the command line's to the swept keys."""
    node = _merged(node, sized, {*arguments.settings, *arguments.removed}, "hydra")
    params = {key.lstrip("+"): text for key, text in (node["sweeper"].get("params") or {}).items()}
    for key, text in arguments.settings.items():
        if f"{key}." == _PARAMS:
            typed = OverridesParser.create().parse_overrides([f"{key}={text}"])[0].value()
            if not isinstance(typed, dict | None):
                raise InputError(_AS_TEXT)
            params = {} if typed is None else params | {str(k): v for k, v in typed.items()}
        elif key.startswith(_PARAMS):
            params[key.removeprefix(_PARAMS).lstrip("+")] = re.sub(
                r"^(['\"])([^'\"]*)\1$", r"\2", text
            )
    for key in arguments.removed:
        if key.startswith(_PARAMS) and params.pop(key.removeprefix(_PARAMS), None) is None:
            raise InputError(f"~{key} has nothing to remove. The sweep has {', '.join(params)}.")
    is_changed = params or node["sweeper"].get("params")
    return node | {"sweeper": node["sweeper"] | {"params": params or None}} if is_changed else node


def read(
    config: DictConfig, node: dict[str, Any], usual: dict[str, Any], arguments: Arguments
) -> Wishes:
    """`usual` is the node as it is when nobody changes it."""
    changed = dict(_changes(node, usual))
    for name, value in changed.items():
        log = name.partition(".")[0]
        is_log_off = log in _LOGS and not node[log].get("handlers")
        if not (is_log_off or _is_under(name, _HONOURED) or (name, value) in _AS_IT_IS.items()):
            raise _refusal(f"hydra.{name}", name)
    if node["mode"] not in (None, "RUN", "MULTIRUN"):
        raise InputError(f"hydra.mode must be RUN or MULTIRUN, not {node['mode']!r}.")
    is_sweep = "multirun" in arguments.flags or node["mode"] == "MULTIRUN"
    of_sweeps = [name for name in changed if _is_under(name, ("sweeper", "launcher"))]
    is_by_config = bool(of_sweeps) or node["mode"] is not None
    if not (is_sweep or changed):
        return Wishes(None, None, False)
    settings: Any = OmegaConf.to_container(config)
    resolved = OmegaConf.create(root := settings | {"hydra": node}).hydra
    own, other = ("sweep", "run") if is_sweep else ("run", "sweep")
    out = str(resolved[own].dir) if f"{own}.dir" in changed else None
    if not is_sweep:
        if of_sweeps and node["mode"] is None:
            message = (
                f"hydra.{of_sweeps[0].partition('.')[0]} is set, but this is one job. For a sweep, "
                "add -m or hydra.mode=MULTIRUN."
            )
            warnings.warn(message, DataWarning, stacklevel=1)
        return Wishes(None, out, is_by_config)
    if out is None and f"{other}.dir" in changed:
        out = str(resolved[other].dir)
    launcher: Any = OmegaConf.to_container(resolved.launcher, resolve=True)
    sweeper: Any = OmegaConf.to_container(resolved.sweeper, resolve=True)
    params = {key: _text(key, value) for key, value in (sweeper.get("params") or {}).items()}
    return Wishes(Sweep(root, launcher, sweeper, params), out, is_by_config)


def missing_plugin(group: str, choice: str) -> str | None:
    if choice in _PLUGINS and group == f"hydra/{'sweeper' if choice == 'optuna' else 'launcher'}":
        return (
            f"{group}={choice} needs its plugin for Hydra. In the squicx folder, run: "
            'pip install ".[sweeps]"'
        )
    return None


def explained(error: str) -> str | None:
    """Plainer words for some of Hydra's errors."""
    if found := re.match(r"Could not override '(hydra\.(launcher|sweeper)\S*)'\.", error):
        return (
            f"The chosen {found[2]} has no setting {found[1]}. Check its spelling, and the "
            f"choice of hydra/{found[2]}."
        )
    if "hydra.sweeper.params" in error and "Cannot convert" in error:
        return _AS_TEXT
    return None


_AS_TEXT = (
    "Write each of hydra.sweeper.params as on the command line, without brackets or nesting, "
    "such as `dataset.p: 100,200`."
)


def _text(key: str, value: Any) -> str:
    if has(key) or key.startswith("~") or key == "out":
        raise InputError(f"hydra.sweeper.params cannot hold {key}. Set it outside the sweep.")
    if isinstance(value, list | dict):
        raise InputError(_AS_TEXT)
    return "null" if value is None else str(value)


def _merged(node: Any, changes: Any, typed: set[str], key: str) -> Any:
    """Not OmegaConf's merge, since what the command line set must stay."""
    if key in typed:
        return node
    if not isinstance(changes, Mapping):
        return changes
    node = node if isinstance(node, dict) else {}
    if key in ("hydra.launcher", "hydra.sweeper") and key.replace(".", "/") in typed:
        changes = {name: value for name, value in changes.items() if name in node}
    elif key in ("hydra.launcher", "hydra.sweeper") and (odd := changes.keys() - node.keys()):
        raise InputError(f"The chosen {key[6:]} has no setting {key}.{min(odd)}.")
    return node | {k: _merged(node.get(k), v, typed, f"{key}.{k}") for k, v in changes.items()}


def _changes(node: dict[str, Any], usual: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in node.items():
        old = usual.get(name) if isinstance(usual, dict) else None
        if isinstance(value, dict) and value:
            yield from _changes(value, old, f"{prefix}{name}.")
        elif value != old:
            yield f"{prefix}{name}", value


def _is_under(name: str, branches: tuple[str, ...]) -> bool:
    return any(name == branch or name.startswith(f"{branch}.") for branch in branches)


def _refusal(key: str, name: str) -> InputError:
    usual = f"squicx takes only {', '.join(f'hydra.{each}' for each in _HONOURED)}."
    advice = next((text for start, text in _ADVICE.items() if _is_under(name, (start,))), usual)
    return InputError(f"{key} cannot be honoured. {advice}")
