"""The record of a study's finished steps, from which `resume=true` takes them.

It is a file of JSON lines. The first holds the run's settings, and each later one a step. Lines are
only appended, so a kill costs at most the last.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from squicx import InputError, __version__
from squicx.cli.studies import Job

FILE = ".squicx-steps.jsonl"
_FREE_TO_CHANGE = ("out", "resume", "progress", "recorded")
_ADVICE = "or leave out resume=true to start again."

Step = dict[str, Any]


class Steps:
    """Every rank has the steps of the earlier run, and only the first writes."""

    def __init__(self, job: Job) -> None:
        self._path, self._is_root, self._has_begun = job.out / FILE, job.is_root, False
        own = {"version": __version__, "mpi_ranks": job.team.size}
        self._settings = json.loads(json.dumps(job.settings | own, default=str))
        self.earlier: dict[str, Step] = {}
        if job.config.resume and job.config.out is None:
            raise InputError("resume=true needs the folder of the study. Add out=FOLDER.")
        if job.config.resume:
            with job.team.together():
                self.earlier = job.team.gather(self._read() if job.is_root else None)[0]

    def check_input(self, name: str, digest: str) -> None:
        if any(step["digests"].get(name, digest) != digest for step in self.earlier.values()):
            raise InputError(
                f"The {name} have changed since the run in {self._path.parent}. Give another "
                f"folder, {_ADVICE}"
            )

    def begin(self) -> None:
        """Replace the record of any other run. It waits until this one has something to show."""
        if self._has_begun or not self._is_root:
            return
        fresh = self._path.with_suffix(".new")
        self._write(fresh, "w", [self._settings, *self.earlier.values()])
        fresh.replace(self._path)
        self._has_begun = True

    def add(self, step: Step) -> None:
        self.begin()
        if self._is_root:
            self._write(self._path, "a", [step])

    def _write(self, path: Path, mode: str, lines: list[Any]) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open(mode, encoding="utf-8") as file:
                file.writelines(as_text(line) + "\n" for line in lines)
        except OSError as error:
            raise InputError(f"Cannot write into {path.parent}: {error.strerror}.") from error

    def _read(self) -> dict[str, Step]:
        folder = self._path.parent
        settings, *steps = [*_lines(self._path)] or [_saved_config(folder)]
        old, new = dict(_flat(settings)), dict(_flat(self._settings))
        # A config alone may be from a version that had fewer keys.
        names = old.keys() | new.keys() if steps else old.keys() & new.keys()
        if changed := [name for name in sorted(names) if old.get(name) != new.get(name)]:
            listed = "; ".join(
                f"{name} was {as_text(old.get(name))} and is now {as_text(new.get(name))}"
                for name in changed
            )
            raise InputError(
                f"The run in {folder} had other settings: {listed}. Give the same ones or another "
                f"folder, {_ADVICE}"
            )
        return {step["key"]: step for step in steps}


def as_text(value: Any) -> str:
    """What JSON lacks becomes its text, as in results.csv."""
    return json.dumps(value, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))


def plain(value: Any, key: Any) -> Any:
    """A step's result as a resumed run would get it, so that both runs go the same way."""

    def convert(part: Any) -> Any:
        if hasattr(part, "tolist"):
            return part.tolist()
        raise InputError(
            f"The step {key!r} returned a {type(part).__name__}, which cannot be kept for a "
            "resume. Return numbers, text, lists and dicts."
        )

    return json.loads(json.dumps(value, default=convert))


def _lines(path: Path) -> Iterator[dict[str, Any]]:
    """Those before the first damaged one."""
    with suppress(FileNotFoundError, ValueError), path.open(encoding="utf-8") as file:
        yield from map(json.loads, file)


def _saved_config(folder: Path) -> dict[str, Any]:
    """What a folder without a record has: the settings of a single fit, or of an older study."""
    with suppress(FileNotFoundError, ValueError, TypeError, yaml.YAMLError):
        saved = {"study": None} | yaml.safe_load((folder / "config.yaml").read_bytes())
        return json.loads(as_text(saved))
    return {}


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if prefix + name in _FREE_TO_CHANGE:
            continue
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
