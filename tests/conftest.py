import os
import signal
from pathlib import Path

import pytest


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_as_on_a_terminal():
    """A shell starts background jobs with SIGINT ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets that cannot ship with the project."""
    folder = os.environ.get("SQUICX_DATA")
    if not folder:
        pytest.skip("SQUICX_DATA does not name the folder of real data sets")
    return Path(folder)


@pytest.fixture(params=["numba", "jax"])
def backend(request):
    from squicx.backend import find_backend

    return find_backend(request.param)
