"""Writing output safely: a set of files all or none, CSV that stays text, and strict JSON."""

import hashlib
import json
import math
import os
import re
import secrets
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from fnmatch import fnmatchcase
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from squicx.errors import DataWarning, InputError
from squicx.runtime.paths import user_path
from squicx.runtime.run import spans

Folder: TypeAlias = str | os.PathLike[str]
# A file's text or bytes, or a function that writes it to the path that it is given.
Content: TypeAlias = str | bytes | Callable[[Path], object]

# The name and digest of each file that squicx wrote into a folder.
MANIFEST = ".squicx-files.json"
ROWS_AT_A_TIME = 50_000

# Text that already looks guarded is guarded again, so that one apostrophe can always be taken off.
_FORMULA = re.compile(r"'*(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r])")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$')


def check_folder(folder: Folder, names: Iterable[str] = ()) -> None:
    """Refuse a folder that cannot take files of these names. Call it before a long run too."""
    folder = user_path(folder)
    with _explaining(folder):
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(
                f"Cannot write into {folder}: {nearest} is not a folder. Choose another place."
            )
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"No permission to write into {nearest}. Choose another folder.")
        with _locked(nearest):
            ours = _read_manifest(folder)
            foreign = [n for n in names if n not in ours and os.path.lexists(folder / n)]
    if foreign:
        raise InputError(
            f"The results would replace {', '.join(foreign)} in {folder}, which squicx has no "
            "record of writing. Move that away, or choose another folder."
        )


def write_files(
    folder: Folder, files: Mapping[str, Content], *, obsolete: Iterable[str] = ()
) -> Path:
    """Write all of `files` into `folder`, or change nothing.

    Only squicx's own earlier output is replaced, and a file of that which was edited since is
    kept under a new name. Earlier output that matches a name or pattern in `obsolete` is removed
    on the same terms.
    """
    folder = user_path(folder)
    check_folder(folder, files)
    with _explaining(folder):
        folder.mkdir(parents=True, exist_ok=True)
        # Not mkdtemp: on Windows, files would keep its access for the owner alone when moved out.
        staging = folder / f".squicx-{secrets.token_hex(6)}"
        staging.mkdir()
        try:
            digests = {name: _stage(staging / name, content) for name, content in files.items()}
            with _locked(folder):
                moves, kept = _plan(folder, staging, digests, obsolete)
                _move_all(moves)
                _remove_emptied(folder, [source for source, _ in moves])
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    for old, new in kept.items():
        message = f"{old} was changed after squicx wrote it, so it is kept as {new.name}."
        warnings.warn(message, DataWarning, stacklevel=2)
    return folder


@contextmanager
def _explaining(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write into {folder}: {error.strerror or error}. Earlier results there are "
            "unchanged. Make room, close any program that has them open, or choose another folder."
        ) from error


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep two runs from mixing their files. Windows and some network drives have no such lock."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _read_manifest(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / MANIFEST).read_bytes())["files"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return {}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _stage(path: Path, content: Content) -> str:
    path.parent.mkdir(parents=True, exist_ok=True)
    if callable(content):
        content(path)
    else:
        path.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
    with path.open("rb+") as file:
        os.fsync(file.fileno())
    return _digest(path)


def _plan(
    folder: Path, staging: Path, digests: dict[str, str], obsolete: Iterable[str]
) -> tuple[list[tuple[Path, Path]], dict[Path, Path]]:
    """The renames that put the staged files in place, and the edited files that they keep."""
    recorded = _read_manifest(folder)
    matches = {name for pattern in obsolete for name in recorded if fnmatchcase(name, pattern)}
    dropped = sorted(matches - digests.keys())
    staying = {name: digest for name, digest in recorded.items() if name not in dropped}
    _stage(staging / MANIFEST, json_text({"format": 1, "files": staying | digests}))
    moves, kept = [], {}
    for number, name in enumerate([MANIFEST, *digests, *dropped]):
        path = folder / name
        if os.path.lexists(path):
            if name != MANIFEST and not (path.is_file() and _digest(path) == recorded.get(name)):
                kept[path] = _unused_name(path)
            moves.append((path, kept.get(path, staging / f".replaced-{number}")))
        if name not in dropped:
            path.parent.mkdir(parents=True, exist_ok=True)
            moves.append((staging / name, path))
    return moves, kept


def _unused_name(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}.edited-{number}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.replace(source)
        raise


def _remove_emptied(folder: Path, moved: list[Path]) -> None:
    """Subfolders that held only earlier output, such as those of groups that are gone."""
    parents = {parent for path in moved for parent in path.parents if folder in parent.parents}
    for parent in sorted(parents, reverse=True):
        with suppress(OSError):
            parent.rmdir()


def write_csv(table: Any, path: Path) -> None:
    """Write a frame, or a mapping of names to columns, as UTF-8. The index is left out.

    Text that a spreadsheet would take for a formula gets a leading apostrophe.
    """
    text_cell = cache(_text_cell)

    def cells(values: Any) -> Iterable[str]:
        if values.dtype.kind == "i" or (values.dtype == float and not np.isnan(values).any()):
            return map(repr, values.tolist())
        if values.dtype == float:
            return ["" if math.isnan(value) else repr(value) for value in values.tolist()]
        return [text_cell(v) if isinstance(v, str) else _other_cell(v) for v in values]

    columns = [np.asarray(c, None if hasattr(c, "dtype") else object) for _, c in table.items()]
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        file.write(",".join(_text_cell(str(name)) for name in table) + "\n")
        for start, stop in spans(len(columns[0]) if columns else 0, ROWS_AT_A_TIME):
            rows = zip(*(cells(column[start:stop]) for column in columns), strict=True)
            file.write("\n".join(map(",".join, rows)) + "\n")


def _text_cell(text: str) -> str:
    if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def unguarded(cell: str) -> str:
    """A name from one of our CSV files, without the apostrophe that kept it from being run."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def _other_cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else str(value)
    return "" if value is None or str(value) == "<NA>" else _text_cell(str(value))


def json_text(value: Any) -> str:
    """JSON that every parser takes: numpy's types become plain ones, NaN and infinity null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, Iterable) else str(value)
