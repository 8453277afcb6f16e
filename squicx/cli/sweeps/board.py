"""The folder through which a sweep and its workers talk, since a cluster shares only its disks.

For job k, `k.job` is the job, the folder `k.taken` says that a worker has it, and `k.done` is what
came of it. Workers go on while the file `go` is there.
"""

import pickle
import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from squicx.cli.config import Job, Outcome

_PREFIX = ".squicx-sweep-"


class Result(NamedTuple):
    """A job's outcome, and what it printed."""

    outcome: Outcome
    output: str = ""
    errors: str = ""


def call_off_earlier(folder: Path) -> None:
    """A killed sweep's jobs may still be in a queue, and none must run twice."""
    for earlier in folder.glob(f"{_PREFIX}*"):
        Board(earlier).remove()


@dataclass(frozen=True)
class Board:
    folder: Path

    @classmethod
    def make(cls, parent: Path) -> "Board":
        board = cls(parent.absolute() / f"{_PREFIX}{secrets.token_hex(6)}")
        board.folder.mkdir(parents=True)
        (board.folder / "go").touch()
        return board

    @property
    def is_open(self) -> bool:
        return (self.folder / "go").exists()

    def close(self) -> None:
        (self.folder / "go").unlink(missing_ok=True)

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def offer(self, number: int, job: Job) -> None:
        self._write(f"{number}.job", job)

    def job(self, number: int) -> Job:
        return pickle.loads((self.folder / f"{number}.job").read_bytes())

    def take(self, name: int | str) -> bool:
        """True for only one of those who try."""
        try:
            (self.folder / f"{name}.taken").mkdir()
        except (FileExistsError, FileNotFoundError):
            return False
        return True

    def put_back(self, numbers: list[int]) -> None:
        for number in numbers:
            (self.folder / f"{number}.taken").rmdir()

    def numbers(self, state: str) -> set[int]:
        """The jobs that are "taken", or "done"."""
        return {int(file.stem) for file in self.folder.glob(f"[0-9]*.{state}")}

    def report(self, number: int, result: Result) -> None:
        self._write(f"{number}.done", result)

    def result(self, number: int) -> Result:
        return pickle.loads((self.folder / f"{number}.done").read_bytes())

    def _write(self, name: str, value: Any) -> None:
        draft = self.folder / f"draft-{secrets.token_hex(6)}"
        draft.write_bytes(pickle.dumps(value))
        draft.replace(self.folder / name)
