"""Composed settings checked and turned into jobs, before any of them runs."""

import importlib
import re
import shlex
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from squicx import registry
from squicx.cli import choices, hydra_keys, objective
from squicx.cli.analysis import Analysis
from squicx.cli.arguments import Arguments, joined
from squicx.cli.compose import OF_ONE_RUN, Composed, Composer
from squicx.cli.config import Config, Job, Place, Skipped
from squicx.cli.conflicts import SETTLED, settle, top_keys
from squicx.cli.mpi import INDEPENDENT
from squicx.cli.typed import REQUIRED, Conflict, Key, checked, keys_of
from squicx.distributed.marks import OWN_OPTIONS, mark_of
from squicx.errors import InputError
from squicx.runtime.paths import user_path
from squicx.runtime.team import Solo

_FIT_ONLY = {
    "method",
    "select",
    "selection",
    "refit_column",
    "fdr",
    "testing",
    "covariates",
    "bootstrap",
    "resampling",
    "stability",
    "dropping",
    "compare",
    "comparing",
    "window",
    "step",
    "penalty_file",
    "graph_file",
}
_OTHER_NAMES = {
    **dict.fromkeys(("lambda", "lam", "rho", "penalty"), "alpha"),
    **dict.fromkeys(("output", "outdir"), "out"),
    "criterion": "select",
}
_DEVICE = r"(cpu|gpu|cuda|rocm|tpu)(:\d+)?"
_AT_LEAST_ZERO = ("alpha", "ridge", "bootstrap", "stability", "compare")


class Plan:
    """The checked jobs and the folder for their results. In a sweep each has a numbered one in it.

    Without `out` that folder is only a name, which `folders.claimed` makes this run's own. Of a
    search, `entries` are only samples, and `trial` makes the jobs.
    """

    def __init__(self, arguments: Arguments, comm: Any = None, team: Solo | None = None) -> None:
        self._arguments, self.comm, self.team = arguments, comm, team or Solo()
        self._composer = composer = Composer(arguments)
        self.sweep = composer.sweep
        is_search = self.sweep is not None and self.sweep.is_search
        composed = composer.probes() if is_search else composer.grid()
        first, out = composed[0], composed[0].settings["out"]
        self.name = _name(first)
        stamped = Path("outputs", f"{self.name}-{time.strftime('%Y%m%d-%H%M%S')}")
        self.folder = stamped if out is None else user_path(str(out))
        self.grid: dict[str, Any] = {
            key: [each.text for each in composer.choices[key]] for key in composer.swept
        }
        self.entries = [self._entry(number, each) for number, each in enumerate(composed)]
        self.jobs = [entry for entry in self.entries if isinstance(entry, Job)]
        if not self.jobs:
            raise InputError(cast(Skipped, self.entries[0]).reason)
        self.config = self.jobs[0].config
        self._check_whole()
        if self.sweep is not None and is_search:
            self.grid = {word.partition("=")[0]: word for word in self.search_space}
            self.grid |= self.sweep.search_settings() | {"objective": self.config.objective}
        if self.team.size > 1:
            mark = mark_of([_shared(job.settings) for job in self.jobs])
            self.team.check_same("settings", mark, INDEPENDENT)
        if first.primary is not None and out is not None:
            for place in (self.folder, *(job.out for job in self.jobs)):
                first.primary.refuse_overwriting(place)

    @property
    def search_space(self) -> list[str]:
        return self._composer.search_space()

    @property
    def command(self) -> str:
        """What repeats a sweep, in a new folder."""
        typed = {k: v for k, v in self._arguments.settings.items() if k not in OF_ONE_RUN}
        return self._command(replace(self._arguments, settings=typed), OF_ONE_RUN)

    def trial(self, number: int, overrides: Sequence[str]) -> Job | Skipped:
        return self._entry(number, self._composer.trial(overrides))

    def _entry(self, number: int, composed: Composed) -> Job | Skipped:
        if self.sweep is None:
            command = self._job_command(composed, ("out", "resume"))
            return self._checked(_job(composed, self.folder, command, self.comm, self.team))
        if (checkpoint := composed.settings["checkpoint"]) is not None:
            composed.settings["checkpoint"] = str(Path(str(checkpoint), str(number)))
        command = self._job_command(composed, (*OF_ONE_RUN, "objective"))
        try:
            job = self._checked(
                _job(composed, self.folder / str(number), command, self.comm, self.team)
            )
        except Conflict as conflict:
            return Skipped(number, composed.swept, str(conflict))
        return replace(job, place=Place(number, self.grid), given=job.given - {"objective"})

    def _checked(self, job: Job) -> Job:
        config, is_away = job.config, self.sweep is not None and not self.sweep.is_local
        device = config.backend.get("device") if config.backend.get("name") == "jax" else None
        if is_away and re.fullmatch(_DEVICE, str(device)):  # A login node lacks the nodes' GPUs.
            config = replace(config, backend=config.backend | {"device": "auto"})
        if config.study is None:
            Analysis.of(replace(job, config=config))
        return job

    def _check_whole(self) -> None:
        config, is_single = self.config, self.sweep is None
        if config.resume and is_single and config.study is None:
            raise InputError(
                "resume is for sweeps and studies. One fit resumes from its checkpoint=FOLDER."
            )
        if config.resume and not is_single and config.out is None:
            raise InputError("resume=true needs the folder of the sweep. Add out=FOLDER.")
        if is_single and config.objective and "objective" in self._arguments.settings:
            raise InputError("objective is for a sweep. Add -m, or leave it out.")
        if self.sweep is not None:
            self.sweep.check(config.objective, config.resume, self.team.size > 1)
            if config.objective:
                objective.check(config.objective, self.jobs)

    def _job_command(self, composed: Composed, left_out: Sequence[str]) -> str:
        settings = {
            key: text
            for key, text in composed.given.items()
            if key not in left_out and (key, text) != ("dataset", "file")
        }
        if self._composer.is_sweep_by_config:
            settings["hydra.mode"] = "RUN"
        removed = {k: v for k, v in self._arguments.removed.items() if not hydra_keys.has(k)}
        flags = {k: v for k, v in self._arguments.flags.items() if k != "multirun"}
        return self._command(Arguments(settings, removed, [], flags), left_out)

    def _command(self, arguments: Arguments, left_out: Sequence[str]) -> str:
        kept = self._composer.kept_by_config & {*left_out} - arguments.removed.keys()
        undone = {key: "false" if key == "resume" else "null" for key in sorted(kept)}
        words = joined(replace(arguments, settings=arguments.settings | undone))
        return shlex.join(["python", "-m", "squicx", *words])


def plan(arguments: Arguments) -> tuple[list[Job], Path]:
    """The jobs of one process that are not skipped, and their folder."""
    planned = Plan(arguments)
    return planned.jobs, planned.folder


def _shared(settings: dict[str, Any]) -> dict[str, Any]:
    """Those that all ranks must agree on. Files may have other names, and are compared as read."""
    own = (*OWN_OPTIONS, "penalty_file", "graph_file", "checkpoint")
    shared = {name: value for name, value in settings.items() if name not in own}
    is_fit = settings.get("study") is None
    return shared | {"dataset": settings["dataset"] | {"path": None}} if is_fit else shared


def _job(composed: Composed, out: Path, command: str, comm: Any, team: Solo) -> Job:
    method = registry.look_up("method", str(composed.settings["method"]))
    shared, of_method = keys_of(Config, skip=("comm", "method_settings")), keys_of(method)
    own = _study_keys(composed.settings.get("study"))
    _refuse_misplaced(composed, {*shared, *own, *of_method})
    values = checked(of_method | own | shared, composed.settings)
    for name in _AT_LEAST_ZERO:
        if values[name] is not None and not values[name] >= 0:
            raise InputError(f"{name} must be 0 or more, not {values[name]}.")
    for group in choices.GROUPS:
        values[group] = _checked_group(group, values, composed)
    for group in choices.PROCEDURES:
        if values[group]:
            values[group] = checked(choices.procedure_keys(group), values[group], f"{group}.")
    if values.get("study") is None:
        settle(values, {*composed.given}, comm is not None)
    elif ignored := sorted(top_keys(composed.given) & (_FIT_ONLY - own.keys())):
        raise Conflict(f"{ignored[0]} is for a single fit, not for this study. Leave it out.")
    elif values["dataset"].get("covariates"):
        raise Conflict("dataset.covariates is for a single fit, not for this study.")
    config = Config(
        **{name: values[name] for name in shared if name in values},
        method_settings={name: values[name] for name in of_method if name in values},
    )
    study_settings, settings = None, composed.settings
    if config.study is not None:
        given = {name: settings[name] for name in own if name in settings}
        study_settings = importlib.import_module(config.study).Settings(**checked(own, given))
        settings |= {name: key.default for name, key in own.items() if name not in settings}
    settled = (*choices.GROUPS, *SETTLED, *method.unused_options)
    return Job(
        name=_name(composed),
        config=config,
        study_settings=study_settings,
        settings=settings | {name: values[name] for name in settled},
        given=frozenset(composed.given),
        swept=composed.swept,
        command=command,
        out=out,
        comm=comm,
        team=team,
        replayed=None if composed.primary is None else composed.primary.recorded,
    )


def _refuse_misplaced(composed: Composed, known: set[str]) -> None:
    """Point from another program's name for a setting, or a key without its group, to ours."""
    for name in sorted(composed.settings.keys() - known):
        groups = {
            "dataset": choices.keys(
                "dataset", _named(composed.settings["dataset"]), composed.settings["method"]
            ),
            **{group: choices.procedure_keys(group) for group in choices.PROCEDURES},
        }
        meant = [f"{group}.{name}" for group, keys in groups.items() if name in keys]
        if name not in _OTHER_NAMES and (owners := registry.owners("method", name)):
            methods = " or ".join(f"method={owner.name}" for owner in owners)
            raise Conflict(f"{name} is for {methods}. Add that, or leave {name} out.")
        if name in _OTHER_NAMES:
            meant = [_OTHER_NAMES[name]]
        if meant:
            raise InputError(f"There is no setting {name}. Did you mean {' or '.join(meant)}?")


def _study_keys(module: str | None) -> dict[str, Key]:
    if module is None:
        return {}
    if not all(map(str.isidentifier, str(module).split("."))):
        raise InputError(f"study names a Python module, not {module!r}. Try +experiment=NAME.")
    try:
        study = importlib.import_module(str(module))
    except ModuleNotFoundError as error:
        raise InputError(
            f"The study {module} cannot be imported: {error}. Install that, or put its folder "
            "on PYTHONPATH."
        ) from error
    if not (hasattr(study, "Settings") and hasattr(study, "run")):
        raise InputError(f"{module} is not a study: it needs a class Settings and a function run.")
    return keys_of(study.Settings)


def _named(settings: dict[str, Any]) -> dict[str, Any]:
    key = "_target_" if settings.get("_target_") is not None else "name"
    return {key: settings.get(key)}


def _checked_group(group: str, values: dict[str, Any], composed: Composed) -> dict[str, Any]:
    named, given = _named(values[group]), choices.own_settings(values[group])
    if "_target_" in named and f"{group}.name" in composed.given:
        raise InputError(
            f"{group}.name chooses the {group}, and so does {group}._target_. Give only one. "
            "An argument of your own needs another name."
        )
    if not given and "name" in named and group != "dataset":  # Looking keys up is a slow import.
        return named
    keys = choices.keys(group, named, values["method"])
    if composed.given.keys() & {group, f"{group}._target_"}:
        # What a config set for its own choice does not bind the one that replaces it.
        given = {k: v for k, v in given.items() if k in keys or f"{group}.{k}" in composed.given}
    return named | checked(keys, given, f"{group}.")


def described(job: Job) -> dict[str, Any]:
    """A job's settings, with the defaults of its backend, solver and data set filled in."""
    settings = dict(job.settings)
    for group in choices.GROUPS:
        keys = choices.keys(group, settings[group], job.config.method)
        defaults = {name: key.default for name, key in keys.items() if key.default is not REQUIRED}
        settings[group] = _named(settings[group]) | defaults | settings[group]
    for group in choices.PROCEDURES:
        defaults = {name: key.default for name, key in choices.procedure_keys(group).items()}
        settings[group] = defaults | settings[group]
    return settings


def _name(composed: Composed) -> str:
    dataset = composed.settings["dataset"]
    file = Path(dataset["path"]).name.split(".")[0][:60] if dataset.get("path") else None
    saved = composed.primary and (composed.primary.recorded or {}).get("name")
    study = str(composed.settings.get("study") or "").rpartition(".")[2]
    named = composed.given.get("experiment") or (study and (saved or study))
    return Path(str(named or file or dataset.get("_target_") or dataset["name"])).name
