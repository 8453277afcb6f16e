"""A folder in outputs/ that no other run can take."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from squicx.errors import InputError
from squicx.runtime.team import Solo


@contextmanager
def claimed(wanted: Path, is_named: bool, team: Solo) -> Iterator[Path]:
    """A new folder, unless the user has named this one. One that stays empty is removed."""
    if is_named:
        yield wanted
        return
    had_parent, made = wanted.parent.exists(), None
    try:
        with team.together():
            made = _make_new(wanted) if team.rank == 0 else None
            folder = team.gather(made)[0]
        yield folder
    finally:
        with suppress(OSError):
            if made is not None:
                made.rmdir()
                if not had_parent:
                    made.parent.rmdir()


def _make_new(wanted: Path) -> Path:
    """Making a folder succeeds for only one of the runs that try, on network drives too."""
    for number in count(1):
        folder = wanted if number == 1 else wanted.with_name(f"{wanted.name}-{number}")
        try:
            folder.mkdir(parents=True)
        except OSError as error:
            if folder.parent.is_dir() and isinstance(error, FileExistsError):
                continue
            raise InputError(
                f"Cannot write into {folder}: {error.strerror}. Name another folder with out=."
            ) from error
        break
    return folder
