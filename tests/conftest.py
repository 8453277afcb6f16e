import gc
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import pytest

# Otherwise numpy stands in for kernels until they are on disk, and runs would differ in rounding.
os.environ["SQUICX_COMPILE"] = "1"
# The strictest settings that a caller may have: no implicit promotion of types or of ranks.
os.environ["JAX_NUMPY_DTYPE_PROMOTION"] = "strict"
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# The tests' problems are small, so JAX's time is that of compiling.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


# With so few workers, one can take all the JAX tests and still not end last.
_FEW_WORKERS = 3


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """A file's tests share a worker, and so its fixtures. JAX's share one, and so its kernels."""
    from xdist.scheduler import LoadFileScheduling

    class ByFileOrJax(LoadFileScheduling):
        def _split_scope(self, nodeid):
            return "jax" if "jax" in nodeid else super()._split_scope(nodeid)

    return ByFileOrJax(config, log) if len(config.getoption("tx")) <= _FEW_WORKERS else None


def pytest_collection_finish():
    """The collector would otherwise scan all that the tests import, again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_as_on_a_terminal():
    """A shell starts background jobs with SIGINT ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def composing_once():
    """Hydra takes most of a small job's time, and many jobs differ only in their paths."""
    from squicx.cli import compose

    known, hydra_compose = {}, compose.compose

    def remembered(name, overrides, **options):
        # A saved run's config and a user's own folder may change under the same words.
        if any(word.startswith(("+primary=", "hydra.searchpath=")) for word in overrides):
            return hydra_compose(name, overrides, **options)
        if (key := (name, *overrides)) not in known:
            known[key] = pickle.dumps(hydra_compose(name, overrides, **options))
        return pickle.loads(known[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compose, "compose", remembered)
        yield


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


@pytest.fixture(scope="session")
def mpiexec():
    """Runs Python with these arguments on some ranks. A job that hangs fails the test."""
    from squicx_experiments.isolation import find_mpiexec

    pytest.importorskip("mpi4py", reason="the mpi extra is not installed")
    if not (program := find_mpiexec()):
        pytest.skip("there is no mpiexec")

    def launch(ranks, *arguments, cwd=None):
        path = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.getenv("PYTHONPATH")]))
        # Only the default: a call that names its `threads` gets them.
        env = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": path}
        command = [program, "-n", str(ranks), sys.executable, *map(str, arguments)]
        with subprocess.Popen(
            command, env=env, cwd=cwd, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        ) as job:
            try:
                out, err = job.communicate(timeout=400)
            finally:
                job.terminate()  # Unlike a kill, this lets mpiexec end its ranks.
        return subprocess.CompletedProcess(command, job.returncode, out, err)

    return launch


@pytest.fixture(scope="session")
def on_ranks(mpiexec, tmp_path_factory):
    """What a function of rank_programs.py returned on each rank."""

    def launch(ranks, function):
        folder = tmp_path_factory.mktemp("ranks")
        job = mpiexec(ranks, "-m", "rank_programs", function, folder)
        assert job.returncode == 0, job.stderr
        return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(ranks)]

    return launch
