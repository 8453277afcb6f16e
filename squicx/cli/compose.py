"""From arguments to each job's settings, which Hydra composes."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override, Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from squicx import registry
from squicx.arguments import no_such
from squicx.cli import hydra_keys
from squicx.cli.arguments import PATH_KEYS, Arguments, paths
from squicx.cli.replay import Primary, read_primary
from squicx.errors import InputError

# In the order of composing: a tolerance that is asked for beats an experiment's.
GROUPS = ("backend", "solver", "dataset", "experiment", "tolerance")
SIZES = ("smoke", "default", "paper")
_APPENDED = ("experiment", "tolerance")
# A command that repeats a run must not take these over, or it would write into that run.
OF_ONE_RUN = ("out", "resume", "checkpoint")
_SWEEP_CALL = re.compile(r"(range|interval|choice|tag|sort|shuffle|glob)\(")
# The most values of one key that are checked before a search.
_PROBES = 20
_NONE = object()


class Value(NamedTuple):
    """One value of a key. Hydra parses `text`, unless `is_literal`: then `literal` is the value."""

    text: str
    is_literal: bool = False
    literal: Any = None


_FILE = Value("file")


@dataclass(frozen=True)
class Composed:
    """A job's settings, not yet checked. `given` has the keys that the command line set."""

    settings: dict[str, Any]
    given: dict[str, str]
    swept: dict[str, str]
    primary: Primary | None


class Composer:
    """`sweep` is None for a single job. `choices` has each key's values, and an interval's ends."""

    def __init__(self, arguments: Arguments) -> None:
        self._arguments, self._known = arguments, dict[Any, tuple[DictConfig, dict[str, Any]]]()
        self._parsed: dict[tuple[str, str], Override | None] = {}
        with _explaining():
            with _hydra():
                self._parser = OverridesParser.create(GlobalHydra.instance().config_loader())
                _offer_installed_names()
            self.primary = read_primary(arguments.flags)
            folders = [arguments.flags["config_dir"]] if "config_dir" in arguments.flags else []
            if self.primary is not None and self.primary.recorded is None:
                folders.append(str(self.primary.folder))
            self._for_hydra = hydra_keys.overrides(arguments) + _search_path(folders)
            self.texts = {k: v for k, v in arguments.settings.items() if not hydra_keys.has(k)}
            self._params: dict[str, str] = {}
            first = {key: values[0] for key, values in self._choices(True).items()}
            config, self._node = self._configured(first, is_first=True)
            is_typed = len(self.texts) < len(arguments.settings)
            is_ours = not (is_typed or self._for_hydra or self.primary or "experiment" in first)
            wishes = hydra_keys.read(
                config, self._node, self._node if is_ours else _usual()[1], arguments
            )
            self.sweep, self._out = wishes.sweep, wishes.out
            # What the configs say would hold again in a command that leaves these keys out.
            self.is_sweep_by_config = wishes.is_sweep_by_config
            bare = self._configured(_groups(first), is_first=True)[0]
            saved: Any = OmegaConf.to_container(bare)
            self.kept_by_config = {key for key in OF_ONE_RUN if saved.get(key)}
            self.kept_by_config |= set() if self._out is None else {"out"}
            if self.sweep is not None:
                self._params = self.sweep.params
                self.texts = self._params | self.texts
                for key in arguments.removed:
                    self.texts.pop(key, None)
            self.choices = self._choices(self.sweep is not None)
            self._refuse_unsweepable()

    @property
    def swept(self) -> list[str]:
        return [key for key, values in self.choices.items() if len(values) > 1]

    def grid(self) -> list[Composed]:
        """Every combination, with the last key changing fastest."""
        combinations = itertools.product(*self.choices.values())
        return [self._composed(dict(zip(self.choices, each, strict=True))) for each in combinations]

    def probes(self) -> list[Composed]:
        """Enough jobs to check a search's settings: each value once, beside the others' first."""
        first = {key: values[0] for key, values in self.choices.items()}
        others = ({key: each} for key in self.swept for each in self.choices[key][1:][-_PROBES:])
        return [self._composed(first | other) for other in ({}, *others)]

    def search_space(self) -> list[str]:
        """The swept keys as overrides in Hydra's grammar."""
        return [
            f"{key}={','.join(_quoted(value.text) for value in self.choices[key])}"
            if key in PATH_KEYS
            else f"{key}={self.texts[key]}"
            for key in self.swept
        ]

    def trial(self, overrides: Sequence[str]) -> Composed:
        """The job that a sweeper asks for."""
        texts = dict(word.lstrip("+").split("=", 1) for word in overrides)
        asked = {key: self._values(key, text, False)[0] for key, text in texts.items()}
        first = {key: values[0] for key, values in self.choices.items()}
        return self._composed(first | asked, [*asked])

    def _composed(self, chosen: dict[str, Value], swept: list[str] | None = None) -> Composed:
        with _explaining():
            config, node = self._configured(chosen)
            settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        if node != self._node:
            raise InputError(
                "The jobs of this sweep differ in their hydra settings, but a sweep has only one "
                "set of them. Run each experiment or size by itself."
            )
        if settings["out"] is None and "out" not in self._arguments.removed:
            settings["out"] = self._out
        for key, value in chosen.items():
            if value.is_literal:
                _assign(settings, key, value.literal)
        given = {key: value.text for key, value in chosen.items()}
        return Composed(settings, given, {k: given[k] for k in swept or self.swept}, self.primary)

    def _choices(self, may_sweep: bool) -> dict[str, list[Value]]:
        choices = {key: self._values(key, text, may_sweep) for key, text in self.texts.items()}
        if files := self._arguments.files:
            typed = choices["dataset.path"] if "dataset.path" in self._arguments.settings else []
            choices["dataset.path"] = [Value(file, True, file) for file in files] + typed
        for key, values in choices.items():
            if not values:
                raise InputError(f"{key}={self.texts[key]} has no values to run.")
        if "dataset.path" in choices and choices.setdefault("dataset", [_FILE]) != [_FILE]:
            raise InputError("Both a file and dataset= were given. Leave one of them out.")
        return choices

    def _refuse_unsweepable(self) -> None:
        for key in self.swept:
            if self.sweep is None:
                raise InputError(_several_values(key, self.choices[key]))
            if key in ("resume", "objective"):
                raise InputError(f"{key} is for the whole sweep, so it takes one value.")
            override = None if key in PATH_KEYS else self._parse(key, self.texts[key])
            if override and override.is_interval_sweep() and not self.sweep.is_search:
                raise InputError(
                    f"{key}={self.texts[key]} has no list of values. Write them with commas or "
                    "range(), or search it with hydra/sweeper=optuna."
                )

    def _parse(self, key: str, text: str) -> Override | None:
        if (key, text) not in self._parsed:
            try:
                self._parsed[key, text] = self._parser.parse_overrides([f"{key}={text}"])[0]
            except HydraException as error:
                if _SWEEP_CALL.match(text):
                    raise InputError(f"{key}={text} cannot be read: {_line(error)}") from error
                self._parsed[key, text] = None
        return self._parsed[key, text]

    def _values(self, key: str, text: str, may_sweep: bool) -> list[Value]:
        if key in PATH_KEYS:
            found = paths(key, text, may_sweep)
            if len(found) == 1 and key in self._params and key not in self._arguments.settings:
                # In a config, commas part the values even if a file is missing.
                parts = [text] if os.path.lexists(text) else text.split(",")
                found = [paths(key, part.strip(), False)[0] for part in parts]
            return [Value(path or "null", True, path) for path in found]
        if (override := self._parse(key, text)) is None:
            is_list = text.startswith("[") and text.endswith("]")
            items = [item.strip(" '\"") for item in text[1:-1].split(",")]
            return [Value(text, True, items if is_list else text)]
        if isinstance(ends := override.value(), IntervalSweep):
            return [Value(str(ends.start)), Value(str(ends.end))]
        if override.is_sweep_override():
            return [Value(each) for each in override.sweep_string_iterator()]
        return [Value(text)]

    def _configured(
        self, chosen: Mapping[str, Value], is_first: bool = False
    ) -> tuple[DictConfig, dict[str, Any]]:
        """The settings, unresolved and without the literal ones, and Hydra's own node."""
        config, node = self._of_groups(chosen)
        config = deepcopy(config)
        for key, value in chosen.items():
            if not (value.is_literal or _is_group(key)):
                override = self._parse(key, value.text)
                typed: Any = value.text if override is None else override.value()
                OmegaConf.update(config, key, typed, merge=True, force_add=True)
        removed = {k: v for k, v in self._arguments.removed.items() if not hydra_keys.has(k)}
        if "size" in removed:
            self._remove(config, "size", removed.pop("size"))
        sizes: Any = OmegaConf.to_container(config.pop("sizes", OmegaConf.create({})))
        if config.size not in [*SIZES, *sizes]:
            raise InputError(no_such("size", config.size, {*SIZES, *sizes}))
        sized = sizes.get(config.size) or {}
        node = hydra_keys.at_size(node, sized.pop("hydra", {}), self._arguments)
        given = {*chosen, "tol"} if "tolerance" in chosen else set(chosen)
        for key, value in _leaves(sized):
            if key not in given:
                OmegaConf.update(config, key, value, merge=False)
        if not is_first:  # Until the sweep is known, a key may be one of its own.
            for key, text in removed.items():
                self._remove(config, key, text)
        return config, node

    def _of_groups(self, chosen: Mapping[str, Value]) -> tuple[DictConfig, dict[str, Any]]:
        """Composing is slow, so jobs that differ only in plain values share one composition."""
        texts = {key: value.text for key, value in _groups(chosen).items()}
        if self.primary is not None and "method" in chosen:
            texts["method"] = chosen["method"].text
        if self.primary is None:
            texts.pop("size", None)
        if (known := tuple(sorted(texts.items()))) not in self._known:
            with _hydra():
                overrides = []
                if self.primary is not None:
                    node = self.primary.beneath(texts)
                    ConfigStore.instance().store("given", node, "primary", "_global_")
                    overrides.append("+primary=given")
                overrides += [_group_override(key, texts[key]) for key in GROUPS if key in texts]
                overrides += [f"{key}={text}" for key, text in texts.items() if "/" in key]
                self._known[known] = _parted(overrides + self._for_hydra)
        return self._known[known]

    def _remove(self, config: DictConfig, key: str, text: str | None) -> None:
        """Every job needs squicx's own keys, so one of those goes back to its default."""
        branch, _, leaf = key.rpartition(".")
        holder = OmegaConf.select(config, branch)
        if key in self._arguments.settings:
            raise InputError(f"{key} is both set and removed. Leave one of them out.")
        if not isinstance(holder, DictConfig) or leaf not in holder.keys():  # noqa: SIM118
            if key in self._params:
                return
            there = [name for name, _ in _leaves(cast(Any, OmegaConf.to_container(config)))]
            raise InputError(f"~{key} has nothing to remove. {no_such('setting', key, there)}")
        if text is not None:
            found = holder[leaf].get("name") if key in GROUPS else holder[leaf]
            if found != (typed.value() if (typed := self._parse(key, text)) else text):
                raise InputError(f"~{key}={text} removes only that value, but {key} is {found}.")
        del holder[leaf]
        if (default := OmegaConf.select(_usual()[0], key, default=_NONE)) is not _NONE:
            holder[leaf] = default


def _hydra() -> Any:
    return initialize_config_module("squicx_conf", job_name="squicx", version_base="1.3")


def _parted(overrides: list[str]) -> tuple[DictConfig, dict[str, Any]]:
    config = compose("config", overrides, return_hydra_config=True)
    OmegaConf.set_struct(config, False)
    return config, hydra_keys.taken_from(config)


@cache
def _usual() -> tuple[DictConfig, dict[str, Any]]:
    with _hydra():
        return _parted([])


def _is_group(key: str) -> bool:
    return key in GROUPS or "/" in key


def _groups(chosen: Mapping[str, Value]) -> dict[str, Value]:
    """The keys that choose among configs."""
    return {key: value for key, value in chosen.items() if _is_group(key) or key == "size"}


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except MissingConfigException as error:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        message = no_such(group or "config", choice, error.options or ())
        raise InputError(hydra_keys.missing_plugin(group, choice) or message) from error
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        usual = f"The configuration cannot be composed: {_line(error)}"
        raise InputError(hydra_keys.explained(_line(error)) or usual) from error


def _line(error: BaseException) -> str:
    return " ".join(f"{error} {error.__cause__ or ''}".split("Config search path")[0].split())


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _search_path(folders: list[str]) -> list[str]:
    addresses = []
    for folder in folders:
        if not Path(folder).is_dir():
            raise InputError(f"--config-dir names {folder!r}, which is not a folder.")
        addresses.append(_quoted(f"file://{Path(folder).resolve()}"))
    return [f"hydra.searchpath=[{','.join(addresses)}]"] if addresses else []


def _offer_installed_names() -> None:
    """A name in the registry is a choice of its group, and needs no file."""
    for group in ("backend", "solver", "dataset"):
        files = GlobalHydra.instance().config_loader().get_group_options(group)
        for name in {*registry.names(group)} - {*files}:
            ConfigStore.instance().store(name, {"name": name}, group=group)


def _several_values(key: str, values: list[Value]) -> str:
    texts = [value.text for value in values]
    if key == "dataset.path":
        return (
            f"Several files were given: {', '.join(texts)}. Put quotes round a name with spaces, "
            "write settings as key=value, or add -m to fit each file."
        )
    return (
        f"{key} has several values. Add -m to run each, use a point for a decimal, or write "
        f"{key}=[{','.join(texts)}] if it takes a list."
    )


def _group_override(group: str, choice: str) -> str:
    if not re.fullmatch(r"[\w/.-]+", choice, re.ASCII):
        options = GlobalHydra.instance().config_loader().get_group_options(group)
        raise InputError(no_such(group, repr(choice), options))
    return f"+{group}={choice}" if group in _APPENDED else f"{group}={choice}"


def _leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _assign(tree: dict[str, Any], key: str, value: Any) -> None:
    *branches, leaf = key.split(".")
    for branch in branches:
        if not isinstance(tree.get(branch), dict):
            tree[branch] = {}
        tree = tree[branch]
    tree[leaf] = value
