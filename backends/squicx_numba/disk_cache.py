"""Compiled kernels on disk, in the folder that numba chooses for them.

numba's own files go stale only with the kernel's own module, though a kernel takes in code and
constants from others, and numba loads damaged machine code unchecked. Here each file is named for
all the source and starts with a checksum. One that cannot be read or written is done without.
"""

import hashlib
import pickle
import secrets
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import (
    CompileResultCacheImpl,
    FunctionCache,
    InTreeCacheLocator,
    UserProvidedCacheLocator,
)
from numba.core.serialize import dumps

import squicx.protocol

# Of the core, only the protocol's constants are compiled into kernels.
_SOURCES = (Path(__file__).parent, Path(squicx.protocol.__file__).parent)
_CHECKSUM_BYTES = 32


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


@cache
def _source_prefix() -> str:
    files = [path for folder in _SOURCES for path in sorted(folder.rglob("[!.]*.py"))]
    digest = _checksum(b"".join(_checksum(path.read_bytes()) for path in files))
    return f"kernel-{digest[:8].hex()}-"


def _short_name(*parts: Any) -> str:
    return _checksum(repr(parts).encode())[:8].hex()


class _Unwritable(InTreeCacheLocator):
    """The last resort. Without a folder that it can write to, numba would read from none."""

    def ensure_cache_path(self) -> None:
        pass


class _Impl(CompileResultCacheImpl):
    _locator_classes = [*CompileResultCacheImpl._locator_classes, _Unwritable]  # noqa: RUF012


class KernelCache(FunctionCache):
    _impl_class = _Impl

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # numba passes over a read-only folder, such as one that was filled in a container's image.
        is_chosen = bool(vars(numba.config)["CACHE_DIR"])
        locator = UserProvidedCacheLocator if is_chosen else InTreeCacheLocator
        preferred = locator(function, function.__code__.co_filename).get_cache_path()
        self._cache_file: Any = _Files(self.cache_path, preferred, self._impl.filename_base)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)

    def has_any(self, context: Any) -> bool:
        """Whether some signature is on disk for this processor."""
        return self._cache_file.has_any(context.codegen().magic_tuple())

    def tally(self) -> int:
        """A count that processes share. It is a file's length, so adding to it needs no lock."""
        try:
            return self._cache_file.tally_path.stat().st_size
        except OSError:
            return 0

    def add_to_tally(self, count: int) -> None:
        with suppress(OSError), self._cache_file.tally_path.open("ab") as file:
            file.write(b"." * count)


def writable_folder(kernel: Any) -> Path | None:
    """The kernel's folder, if a file can be written there now."""
    if not isinstance(cache := getattr(kernel, "_cache", None), KernelCache):
        return None
    try:
        with tempfile.TemporaryFile(dir=cache.cache_path, buffering=0) as file:
            file.write(b".")
    except OSError:
        return None
    return Path(cache.cache_path)


class _Files:
    """One file for each signature and processor. With no index, processes cannot clash."""

    def __init__(self, folder: str, also_read: str, kernel: str) -> None:
        self._folders = [Path(each) for each in dict.fromkeys([folder, also_read])]
        self._kernel, self._prefix = kernel, _source_prefix()

    @property
    def tally_path(self) -> Path:
        return self._folders[0] / f"{self._prefix}{_short_name(self._kernel)}-tally.nbc"

    def _family(self, processor: Any) -> str:
        variant = _short_name(self._kernel, processor, numba.__version__, sys.platform)
        return f"{self._prefix}{variant}-"

    def _name(self, key: Any) -> str:
        return f"{self._family(processor=key[1])}{_short_name(key)}.nbc"

    def has_any(self, processor: Any) -> bool:
        for folder in self._folders:
            with suppress(OSError):
                if any(folder.glob(f"{self._family(processor)}*")):
                    return True
        return False

    def load(self, key: Any) -> Any:
        for folder in self._folders:
            try:
                stored = (folder / self._name(key)).read_bytes()
            except OSError:
                continue
            content = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] == _checksum(content):
                return pickle.loads(content)
        return None

    def save(self, key: Any, compiled: Any) -> None:
        path, content = self._folders[0] / self._name(key), dumps(compiled)
        # The folder belongs to one installation, so other kernels in it are from older source.
        for other in path.parent.glob("*.nb[ci]"):
            if not other.name.startswith(self._prefix):
                with suppress(OSError):
                    other.unlink()
        unfinished = path.with_stem(f"{self._prefix}{secrets.token_hex(8)}")
        try:
            unfinished.write_bytes(_checksum(content) + content)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)
