"""The command line split into Hydra's overrides and the text that must bypass its grammar."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from squicx.arguments import no_such
from squicx.errors import InputError

# Hydra's grammar rejects `, = [ ( ~ '` and most letters, and expands ${...} even in quotes.
PATH_KEYS = ("dataset.path", "out", "checkpoint", "penalty_file", "graph_file")

_OVERRIDE = re.compile(r"\+{0,2}([A-Za-z_][\w./@-]*)=(.*)", re.DOTALL)
_REMOVAL = re.compile(r"~((?:hydra/)?[A-Za-z_][\w.]*)(?:=(.*))?", re.DOTALL)
_SWITCHES = {
    "-m": "multirun",
    "--multirun": "multirun",
    "-h": "help",
    "--help": "help",
    "--version": "version",
    "--compile": "compile",
    "--resolve": "resolve",
}
_VALUED = {
    "-c": "cfg",
    "--cfg": "cfg",
    "-cd": "config_dir",
    "--config-dir": "config_dir",
    "-cp": "config_path",
    "--config-path": "config_path",
    "-cn": "config_name",
    "--config-name": "config_name",
}
_ALIASES = {"hydra.run.dir": "out", "hydra.sweep.dir": "out"}


@dataclass
class Arguments:
    """`settings` holds each key's text as it was typed, in order.

    `removed` has each `~key`, with the value that it must have if one was typed.
    """

    settings: dict[str, str] = field(default_factory=dict)
    removed: dict[str, str | None] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    flags: dict[str, str] = field(default_factory=dict)


def split(words: Sequence[str]) -> Arguments:
    arguments = Arguments()
    remaining = iter(words)
    for word in remaining:
        flag, has_value, value = word.partition("=")
        if word in _SWITCHES:
            arguments.flags[_SWITCHES[word]] = ""
        elif flag in _VALUED:
            arguments.flags[_VALUED[flag]] = value if has_value else next(remaining, "")
        elif _is_file(word):
            arguments.files.append(word)
        elif word == "compile" and not (arguments.files or arguments.settings):
            arguments.flags["compile"] = ""
        elif match := _OVERRIDE.fullmatch(word):
            # `out` is only text, and a folder of Hydra's may be named by ${now:%F}.
            is_hydras = match[1].startswith("hydra.") and "${" in match[2]
            key = match[1] if is_hydras else _ALIASES.get(match[1], match[1])
            arguments.settings[key] = match[2]
        elif match := _REMOVAL.fullmatch(word):
            arguments.removed[_ALIASES.get(match[1], match[1])] = match[2]
        elif word.startswith("-"):
            options = [name for name in (*_SWITCHES, *_VALUED) if name.startswith("--")]
            raise InputError(
                f"{no_such('option', flag, options)} Settings are written as key=value, such as "
                "alpha=0.5."
            )
        else:
            arguments.files.append(word)
    return arguments


def joined(arguments: Arguments) -> list[str]:
    """Words that `split` reads as these arguments."""
    words = ["-m"] if "multirun" in arguments.flags else []
    words += arguments.files
    words += [
        f"+{key}={text}" if key == "experiment" else f"{key}={text}"
        for key, text in arguments.settings.items()
    ]
    words += [
        f"~{key}" if text is None else f"~{key}={text}" for key, text in arguments.removed.items()
    ]
    for flag in ("config_dir", "config_path", "config_name"):
        if flag in arguments.flags:
            words += [f"--{flag.replace('_', '-')}", arguments.flags[flag]]
    return words


def paths(key: str, text: str, may_sweep: bool) -> list[str | None]:
    """The path that `text` spells, or in a multirun the existing files that it lists."""
    if text == "null":
        return [None]
    if not os.path.lexists(text):
        if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
            text = text[1:-1]
        elif may_sweep and key != "out" and all(map(_is_file, text.split(","))):
            return list(text.split(","))
    if not text:
        raise InputError(f"{key}= is empty. Give a path, or leave the setting out.")
    return [text]


def _is_file(text: str) -> bool:
    # Unlike Path.is_file, this is false for a word that is too long to be a file's name.
    return os.path.isfile(text)  # noqa: PTH113
