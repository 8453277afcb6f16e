"""The record that each job of a sweep leaves in its folder, from which the sweep resumes."""

import hashlib
import json
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from squicx.cli.config import Job, Outcome
from squicx.io.results import JOB_RECORD
from squicx.runtime.paths import user_path

# These change neither a job's answer nor its time.
_FREE = ("out", "resume", "progress", "checkpoint", "objective")
_UNFINISHED = ("interrupted", "refused", "failed")


@dataclass(frozen=True)
class Record:
    number: int
    grid: dict[str, Any]
    shared: str
    swept: dict[str, str]
    settings: dict[str, Any]
    inputs: dict[str, str]
    status: str
    rows: list[dict[str, Any]]
    data: str
    written: float

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.status, self.rows, self.data)

    @property
    def is_finished(self) -> bool:
        """One that fell short of a limit is, since it would do so again."""
        return self.status not in _UNFINISHED

    def is_beside(self, other: "Record") -> bool:
        """Whether the two are jobs of the same sweep."""
        return self.shared == other.shared and grid_difference(self.grid, other.grid) is None

    def difference(self, job: Job) -> str | None:
        """A clause on the first thing in which the job is not the recorded one."""
        assert job.place is not None
        if found := grid_difference(self.grid, job.place.grid):
            return found
        old, new = dict(_flat(self.settings)), dict(_flat(_settings(job)))
        for key in {**new, **old}:
            if old.get(key) != new.get(key):
                return f"{key} was {_shown(old.get(key))} and is now {_shown(new.get(key))}"
        changed = [key for key, mark in job.place.inputs.items() if self.inputs.get(key) != mark]
        return f"the file of {changed[0]} has changed" if changed else None


def grid_difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    for key in {**new, **old}:
        if old.get(key) != _plain(new.get(key)):
            was, now = (_shown(grid[key]) if key in grid else "not swept" for grid in (old, new))
            return f"{key} was {was} and is now {now}"
    return None if [*old] == [*new] else f"the keys were swept in the order {', '.join(old)}"


def settings_digest(job: Job) -> str:
    return hashlib.sha256(json.dumps(_settings(job), sort_keys=True).encode()).hexdigest()


def record_file(job: Job, outcome: Outcome) -> dict[str, str]:
    """Nothing, outside a sweep. It is Python's JSON, which keeps infinities."""
    if (place := job.place) is None:
        return {}
    what = place.number, place.grid, place.shared, job.swept, _settings(job), place.inputs
    record = Record(*what, outcome.status, outcome.rows, outcome.data, time.time())
    return {JOB_RECORD: json.dumps(asdict(record), default=_simple)}


def forget_study(folder: Path) -> None:
    """Its results have been replaced. Its steps are appended to, so no manifest lists them."""
    with suppress(OSError):
        (folder / ".squicx-steps.jsonl").unlink()


def read_record(folder: Path) -> Record | None:
    """None if it is missing or damaged, or if the results that it stands for are gone."""
    with suppress(OSError, ValueError, TypeError):
        record = Record(**json.loads((folder / JOB_RECORD).read_bytes()))
        if (folder / "summary.json").is_file() and str(record.number) == folder.name:
            return record
    return None


def read_records(folder: Path) -> dict[int, Record]:
    records = (read_record(file.parent) for file in folder.glob(f"[0-9]*/{JOB_RECORD}"))
    return {record.number: record for record in records if record is not None}


def input_digests(job: Job, known: dict[str, str]) -> dict[str, str]:
    """Those of the files that the job names. `known` has the ones read so far, by path."""
    paths = {f"dataset.{key}": job.config.dataset.get(key) for key in ("path", "annotations")}
    paths |= {key: getattr(job.config, key) for key in ("penalty_file", "graph_file")}
    named = {key: path for key, path in paths.items() if isinstance(path, str)}
    for path in {*named.values()} - known.keys():
        known[path] = _digest(user_path(path))
    return {key: known[path] for key, path in named.items()}


def _digest(path: Path) -> str:
    marks = []
    with suppress(OSError):  # The job itself says what is wrong with the file.
        for each in sorted(path.iterdir()) if path.is_dir() else [path]:
            if each.is_file():
                with each.open("rb") as file:
                    marks.append(hashlib.file_digest(file, "sha256").hexdigest()[:16])
    return "".join(marks)


def _settings(job: Job) -> dict[str, Any]:
    return _plain({key: value for key, value in job.settings.items() if key not in _FREE})


def _plain(value: Any) -> Any:
    return json.loads(json.dumps(value, default=_simple), parse_constant=str)


def _simple(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _flat(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_shown, value))
    return value if isinstance(value, str) else json.dumps(value)
