"""The Backend protocol (provisional), and look-up by entry point."""

from typing import ClassVar, Protocol

from squicx import registry
from squicx.errors import InputError
from squicx.protocol.columns import ColumnKernels
from squicx.protocol.concord import ConcordKernels
from squicx.protocol.grids import GridKernels
from squicx.protocol.newton import NewtonKernels
from squicx.protocol.ordinal import OrdinalKernels
from squicx.protocol.products import ProductKernels
from squicx.protocol.supernodal import FactorKernels
from squicx.runtime.run import Run


class Backend(ProductKernels, ColumnKernels, NewtonKernels, ConcordKernels, GridKernels, Protocol):
    """A small dataclass of settings, whose methods each run a whole phase of a solver."""

    name: ClassVar[str]


def find_backend(backend: str | Backend) -> Backend:
    """The backend of that name with its default settings, or the object that was given."""
    return registry.find("backend", backend, "large_products")


def factor_kernels() -> FactorKernels | None:
    """Sparse factors are made on the host, by numba, whichever backend does the rest."""
    try:
        return registry.find("backend", "numba", "supernodes")
    except InputError:
        return None


def required_factor_kernels(needed_by: str) -> FactorKernels:
    if (kernels := factor_kernels()) is None:
        raise InputError(f"{needed_by} needs numba, which cannot be loaded: pip install numba")
    return kernels


def ordinal_kernels() -> OrdinalKernels:
    """Polychoric correlations are made on the host too, whichever backend then solves."""
    return registry.find("backend", "numba", "latent_correlations")


def fits_on(backend: Backend, size: float, run: Run) -> bool:
    """Whether so many bytes fit both on the host, which lays them out, and on the device."""
    return run.fits(size) and (not hasattr(backend, "fits") or backend.fits(size, run))


def missing_calls(backend: Backend, families: tuple[type, ...]) -> list[str]:
    """The calls in these families of kernels that the backend lacks."""
    calls = (name for family in families for name in vars(family) if not name.startswith("_"))
    return [name for name in calls if not hasattr(backend, name)]
