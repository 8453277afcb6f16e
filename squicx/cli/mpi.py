"""Starting under mpiexec."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from squicx.errors import import_optional

# How MPICH, Intel MPI, Slurm's PMI and Open MPI tell a process the size of its job.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")


@contextmanager
def world() -> Iterator[Any]:
    """The communicator that the whole command runs in, or None in a single process."""
    if all(os.environ.get(name, "1") == "1" for name in _SIZES):
        yield None
    else:
        yield import_optional("mpi4py.MPI", "mpi", "Running under mpiexec").COMM_WORLD
