"""Files as bytes and as text: the size limit, compression and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from squicx.errors import InputError
from squicx.problem.samples import listed
from squicx.runtime.memory import format_size

_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_OTHER_ARCHIVES = {
    "content.xml": "an OpenDocument file",
    "xl/workbook.bin": "a binary xlsb workbook",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a file of Apple's Numbers",
}
_PIECE = 2**22
# Beyond this, a packed file is measured before any of it is kept.
_KEPT_UNMEASURED = 2**27
# Measured bytes in memory: a stored entry of a sparse matrix, the indices of a row or a column, and
# a name or a cell of text, with the lists and sets that hold it.
_BYTES_AN_ENTRY, _BYTES_A_LINE, BYTES_A_NAME = 16, 48, 150
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True)
class Opened:
    """A file within the size limit. `content` is set if it had to be unpacked."""

    path: Path
    suffix: str
    limit: float
    content: bytes | None = None

    def stream(self) -> IO[bytes]:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    def start(self, count: int = 600) -> bytes:
        with self.stream() as stream:
            return stream.read(count)

    def check_size(self, size: float) -> None:
        _check_size(size, self.limit)

    def check_table(self, shape: Sequence[int], stored: int | None = None, more: float = 0) -> None:
        check_table(self.limit, shape, stored, more)


def check_table(
    limit: float, shape: Sequence[int], stored: int | None = None, more: float = 0
) -> None:
    """Refuse a table by its size in memory: float64, or `stored` entries, and `more` bytes."""
    shape = list(map(int, shape))
    values = 8 * math.prod(shape) if stored is None else _BYTES_AN_ENTRY * int(stored)
    if (size := values + _BYTES_A_LINE * sum(shape) + more) > limit:
        sides = " x ".join(f"{side:,}" for side in shape)
        _check_size(size, limit, f"In memory, a table of {sides} takes {format_size(size)}. ")


def open_file(path: Path, limit: float) -> Opened:
    if path.is_dir():
        raise InputError("This is a folder. Name a file in it.")
    if not path.is_file():
        raise InputError("There is no such file. Check the name and the folder.")
    _check_size(path.stat().st_size, limit)
    suffix = path.suffix.lower()
    if suffix in _PACKED_SUFFIXES:
        suffix = Path(path.stem).suffix.lower()
    opened = Opened(path, suffix, limit)
    start = opened.start()
    for magic, unpack in _PACKERS.items():
        if start.startswith(magic):
            opened = Opened(path, suffix, limit, _unpacked(path, unpack, limit))
    if not opened.start():
        raise InputError("The file is empty. Save or export it again.")
    return _open_archive(opened) if opened.start().startswith(b"PK\x03\x04") else opened


def _check_size(size: float, limit: float, cause: str = "") -> None:
    if size > limit:
        raise InputError(
            f"The data, once unpacked, are larger than the size limit of {format_size(limit)}. "
            f"{cause}If there is memory for them, raise dataset.max_size."
        )


def _unpacked(path: Path, unpack: Callable[..., IO[bytes]], limit: float) -> bytes:
    with unpack(path) as stream:
        pieces, size = [], 0
        while piece := stream.read(_PIECE):
            size += len(piece)
            _check_size(size, limit)
            if size <= _KEPT_UNMEASURED:
                pieces.append(piece)
            elif pieces:
                pieces.clear()
                if unpack is gzip.open:
                    _check_size(_stated_size(path), limit)
        if size <= _KEPT_UNMEASURED:
            return b"".join(pieces)
        stream.seek(0)
        return stream.read()


def _stated_size(path: Path) -> int:
    """The last four bytes of a gzip file are the size of its last part, modulo 2 ** 32."""
    with path.open("rb") as packed:
        packed.seek(-4, io.SEEK_END)
        return int.from_bytes(packed.read(), "little")


def _open_archive(opened: Opened) -> Opened:
    """A workbook, an npz file, a QIIME 2 artifact or a zip of one file, whatever its name."""
    path, limit = opened.path, opened.limit
    with opened.stream() as stream, zipfile.ZipFile(stream) as archive:
        # zipfile never unpacks more than a member's stated size.
        opened.check_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        names = [name for name in names if not name.endswith(("/", ".DS_Store"))]
        if "xl/workbook.xml" in names:
            return Opened(path, ".xlsx", limit, opened.content)
        if any(re.fullmatch(r"[^/]+/metadata\.yaml", name) for name in names) and any(
            re.fullmatch(r"[^/]+/VERSION", name) for name in names
        ):
            return Opened(path, ".qza", limit, opened.content)
        for member, kind in _OTHER_ARCHIVES.items():
            if member in names:
                raise InputError(f"This is {kind}. Save the table as CSV or xlsx.")
        if names and all(name.endswith(".npy") for name in names):
            return Opened(path, ".npz", limit, opened.content)
        if len(names) != 1:
            raise InputError(
                f"This archive holds {listed(names)}. Unpack it and name one file, or, if it is a "
                "spreadsheet, save it as xlsx or CSV."
            )
        inner = Opened(path, Path(names[0]).suffix.lower(), limit, archive.read(names[0]))
    is_container = inner.suffix in (".xlsx", ".npz", ".qza") and opened.content is None
    return _open_archive(inner) if is_container else inner


def text_lines(
    opened: Opened, encoding: str | None, notes: list[str], newline: str | None = None
) -> Iterator[str]:
    """The file's lines, each ending in a plain newline, or with `newline=""` as it was written."""
    encoding = encoding or _encoding(opened, notes)
    try:
        with opened.stream() as stream, io.TextIOWrapper(stream, encoding, newline=newline) as text:
            yield text.readline().removeprefix("\ufeff")
            yield from text
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"The text is not in the encoding {encoding} ({error}). Set dataset.encoding, or save "
            "the file as UTF-8."
        ) from error


def _encoding(opened: Opened, notes: list[str]) -> str:
    start = opened.start()
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > 10 * min(even, odd) and even + odd > len(start) / 8:
            return "utf-16-be" if even > odd else "utf-16-le"
        raise InputError(
            "This is neither text nor a format that squicx reads. Export the table as CSV."
        )
    if _decodes(opened, "utf-8"):
        return "utf-8"
    notes.append(
        "The text is not UTF-8, and was read as Western European. If names look wrong, set "
        "dataset.encoding."
    )
    return "cp1252" if _decodes(opened, "cp1252") else "latin-1"


def _decodes(opened: Opened, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        with opened.stream() as stream:
            while piece := stream.read(_PIECE):
                decoder.decode(piece)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True
