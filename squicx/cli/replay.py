"""The config that --config-path names: a saved run's, to be replayed, or one of the user's own."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from squicx import registry
from squicx.cli.choices import GROUPS, NAMING
from squicx.errors import InputError
from squicx.runtime.paths import user_path


@dataclass(frozen=True)
class Primary:
    """`recorded` is what a saved run noted about itself, and None for any other config."""

    folder: Path
    settings: dict[str, Any]
    recorded: dict[str, Any] | None = None

    def beneath(self, given: Mapping[str, str]) -> dict[str, Any]:
        """The settings, less the choices that the keys of the command line replace."""
        if self.recorded is not None and (
            key := min({"experiment", "size"} & {*given}, default="")
        ):
            raise InputError(f"A saved run already has the values of its {key}. Leave {key} out.")
        settings = dict(self.settings)
        old = settings.get("method")
        if given.get("method", old) != old and old in registry.names("method"):
            for name in registry.setting_names(registry.look_up("method", old)):
                settings.pop(name, None)
        for group in GROUPS:
            if group in given and isinstance(own := settings.get(group), dict):
                settings[group] = {key: value for key, value in own.items() if key not in NAMING}
        return settings

    def refuse_overwriting(self, folder: Path) -> None:
        """A sweep's folder counts too, since it holds the table of the job that is replayed."""
        own = [self.folder, self.folder.parent] if self.folder.name.isdigit() else [self.folder]
        place = folder.resolve()
        if self.recorded is not None and place.exists() and any(map(place.samefile, own)):
            raise InputError(
                f"out={folder} holds the run that is being replayed, which would be lost. "
                "Give another folder, or leave out= out to get a new one."
            )


def read_primary(flags: Mapping[str, str]) -> Primary | None:
    if not flags.keys() & {"config_path", "config_name"}:
        return None
    path, name = user_path(flags.get("config_path", ".")), flags.get("config_name", "config")
    file = path if path.is_file() else path / f"{name.removesuffix('.yaml')}.yaml"
    try:
        settings = yaml.safe_load(text := file.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot read the config {file}: {getattr(error, 'strerror', error)}. Give the folder "
            "of a run's results; of a sweep, give one of its numbered folders."
        ) from error
    if not isinstance(settings, dict):
        raise InputError(f"{file} is not a config: it must hold lines of key: value.")
    folder = file.parent.resolve()
    # The first release saved no version, but always these keys and no list of defaults.
    is_whole = {"out", "size", *GROUPS} <= settings.keys() and "defaults" not in settings
    if "version" in settings or is_whole:
        return _saved_run(folder, settings)
    own: Any = OmegaConf.to_container(OmegaConf.create(text))
    return Primary(folder, own | {"defaults": _as_overrides(own.get("defaults") or [])})


def _as_overrides(defaults: list[Any]) -> list[Any]:
    """A primary config's list of defaults, for a config that is composed on top of ours."""
    entries: list[Any] = []
    for entry in defaults:
        if isinstance(entry, dict):
            for key, choice in entry.items():
                group = key.removeprefix("override ").lstrip("/")
                is_chosen = group in GROUPS or group.startswith("hydra/")
                entries.append({f"override /{group}" if is_chosen else f"/{group}": choice})
        elif entry != "config":
            entries.append(entry if entry == "_self_" else f"/{entry.lstrip('/')}@_global_")
    return entries


def _saved_run(folder: Path, settings: dict[str, Any]) -> Primary:
    recorded = dict(settings.pop("recorded", None) or {})
    if settings.pop("version", None) is None and settings.get("study") is None:
        # The first release saved an experiment's penalty even where it had given way.
        if settings.get("select") or settings.get("graph_file"):
            settings["alpha"] = None
        elif settings.get("alpha") is None:
            has_degree = (settings.get("selection") or {}).get("degree") is not None
            settings["select"] = "degree" if has_degree else "ebic"
        # It had neither of these.
        settings["refit_column"] = False
        if settings.get("bootstrap"):
            settings["resampling"] = {"subsample": False} | (settings.get("resampling") or {})
    dataset = settings.get("dataset") or {}
    files = (
        (dataset, "path"),
        (dataset, "annotations"),
        (settings, "penalty_file"),
        (settings, "graph_file"),
    )
    for holder, key in files:
        if holder.get(key):
            holder[key] = _found(holder[key], recorded.get("directory", ""))
    # Both folders belong to the saved run.
    settings |= {"out": None, "checkpoint": None, "sizes": {settings.get("size", "default"): {}}}
    settings["resume"] = False
    return Primary(folder, escaped(settings), recorded)


def _found(path: Any, directory: str) -> Any:
    """A path, or each of a list, from here or else from the saved run's directory."""
    if isinstance(path, list):
        return [_found(each, directory) for each in path]
    from_there = Path(directory, str(path))
    is_moved = not os.path.lexists(user_path(str(path))) and from_there.exists()
    return str(from_there) if is_moved else path


def escaped(value: Any) -> Any:
    """Saved values are resolved already, so a ${ in one is text."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
