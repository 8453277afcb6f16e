"""What a result needs to be repeated: its settings, seed, command and versions."""

import os
import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from squicx.cli.config import Job
from squicx.cli.manual import as_yaml

_PACKAGES = (
    "squicx",
    "numpy",
    "scipy",
    "numba",
    "jax",
    "pandas",
    "scikit-learn",
    "scikit-sparse",
    "mpi4py",
)


def provenance(job: Job) -> dict[str, Any]:
    return {"command": job.command, "seed": job.config.seed, "versions": versions()}


def config_file(job: Job) -> dict[str, str]:
    return {"config.yaml": as_yaml(job.settings)}


def versions() -> dict[str, str]:
    """Those of Python and of the packages that do the work, and the machine."""
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found | {"machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"}
