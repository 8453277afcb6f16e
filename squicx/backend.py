"""The Backend protocol (provisional), and look-up by entry point."""

from functools import cache
from importlib.metadata import entry_points
from typing import ClassVar, Protocol

from squicx.errors import InputError
from squicx.protocol.columns import ColumnKernels
from squicx.protocol.concord import ConcordKernels
from squicx.protocol.grids import GridKernels
from squicx.protocol.newton import NewtonKernels
from squicx.protocol.products import ProductKernels

_GROUP = "squicx.backends"


class Backend(ProductKernels, ColumnKernels, NewtonKernels, ConcordKernels, GridKernels, Protocol):
    """A small dataclass of settings, whose methods each run a whole phase of a solver."""

    name: ClassVar[str]


def find_backend(backend: str | Backend) -> Backend:
    """The backend of that name with its default settings, or the object that was given."""
    if isinstance(backend, str):
        return _backend_class(backend)()
    if isinstance(backend, type) or not hasattr(backend, "large_products"):
        raise InputError(f"backend must be a name or a backend object, not {backend!r}.")
    return backend


@cache
def _backend_class(name: str) -> type[Backend]:
    installed = entry_points(group=_GROUP)
    if name not in installed.names:
        choices = ", ".join(sorted(installed.names))
        raise InputError(f"There is no backend {name!r}. Choose one of: {choices}.")
    return installed[name].load()
