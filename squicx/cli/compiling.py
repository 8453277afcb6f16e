"""`squicx compile`: small jobs that between them call every kernel in every signature."""

import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from subprocess import DEVNULL
from typing import Any

import numpy as np
import scipy.sparse as sp

import squicx
from squicx import datasets, ddsg, registry
from squicx.backend import find_backend
from squicx.cli.arguments import Arguments
from squicx.cli.terminal import say
from squicx.errors import ConvergenceWarning, InputError
from squicx.linalg.cholesky import plan_cholesky
from squicx.methods.joint.column import JointColumn
from squicx.methods.joint.proximal import JointProximal
from squicx.runtime.run import Run
from squicx.runtime.threads import default_threads

Job = tuple[str, Callable[[], Any]]

# A solver runs once as it comes, and once with each of these whose settings it has.
_VARIANTS: tuple[dict[str, Any], ...] = (
    {"storage": "sparse"},
    {"storage": "dense", "float32": False},
    {"dense_above": None},
    {"dense_above": 0.0},
    {"inversion": "series", "dense_above": None, "cholesky": "supernodal"},
    {"cholesky": "supernodal", "dense_above": None},
    {"cholesky": "supernodal", "dense_above": 0.0},
)
# Too many variables for the batches of small components.
_MEDIUM = 150
# Enough for a sampled certificate, and for dense sweeps in several lanes.
_LARGE = 850
# Enough for joint sweeps in float32, and in lanes.
_JOINT = 320
# Enough for block SQUIC to work in float32.
_FILLED = 1300


def compile_everything(arguments: Arguments) -> None:
    if arguments.files or arguments.settings or len(arguments.flags) > 1:
        raise InputError("compile takes no files or settings. NUMBA_CACHE_DIR names its folder.")
    backend: Any = find_backend("numba")
    _folder_of(backend)
    with _always_compiling(), _helped_from_the_end():
        _run(jobs(backend))
    say(f"The kernels for this processor are in {_folder_of(backend)}")


def _run(some: Iterable[Job]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for title, job in some:
            say(f"  {title}")
            # A fit takes a Ctrl-C for itself, and returns what it has.
            if getattr(job(), "status", None) == "interrupted":
                raise KeyboardInterrupt


@contextmanager
def _helped_from_the_end() -> Iterator[None]:
    """numba compiles on one thread, so a second process takes the jobs backwards.

    This one still runs them all, and finds the later ones on disk. So the other may fail.
    """
    with ExitStack() as stack:
        if default_threads() > 1:
            with suppress(OSError):
                command = [sys.executable, "-P", "-m", __name__]
                helper = subprocess.Popen(command, stdout=DEVNULL, stderr=DEVNULL)
                stack.enter_context(helper)
                stack.callback(helper.kill)
        yield


def jobs(backend: Any) -> Iterator[Job]:
    glasso = partial(squicx.glasso, alpha=0.25, standardize=True, max_iter=10)
    small, medium, large = (datasets.chain(p, 200).samples for p in (12, _MEDIUM, _LARGE))
    yield "small networks", partial(squicx.select, small)
    yield "repeated searches", partial(squicx.compare, small[:100], small[100:], permutations=2)
    for name in registry.BUILT_IN["solver"]:
        for title, solver in _variants("solver", name):
            yield f"solver={title}", partial(glasso, medium, solver=solver)
    for name in registry.BUILT_IN["concord_solver"]:
        fit = partial(squicx.concord, medium, 0.25, standardize=True, max_iter=10, solver=name)
        yield f"method=concord solver={name}", fit
    for float32 in (True, False):
        solver = registry.look_up("solver", "column")(storage="dense", float32=float32)
        options = {"solver": solver, "backend": replace(backend, quantize=float32)}
        yield f"large networks in float{32 if float32 else 64}", partial(glasso, large, **options)
    filled = datasets.clusters(_FILLED, 200).samples
    for name, settings in (("factor", {"float32": False}), ("block", {"dense_above": 0.0})):
        solver = registry.look_up("solver", name)(**settings)
        fit = partial(glasso, filled if name == "block" else medium, alpha=0.17, solver=solver)
        yield f"large networks with solver={name}", fit
    halves = np.split(datasets.chain(_JOINT, 200).samples, 2)
    for solver in (JointColumn(), JointColumn(float32=False), JointProximal("local")):
        yield (
            f"method=joint solver={solver}",
            partial(squicx.joint, halves, 0.2, 0.1, solver=solver),
        )
    yield "edge tests", partial(squicx.edge_tests, medium)
    yield "ordinal data", partial(squicx.correlation_matrix, small > 0, "polychoric")
    yield "sparse grids", _approximate
    yield "sparse Cholesky factors", _factorise_a_chain


def _variants(kind: str, name: str) -> Iterator[tuple[str, Any]]:
    solver = registry.look_up(kind, name)
    for settings in ({}, *_VARIANTS):
        if settings.keys() <= set(registry.setting_names(solver)):
            words = (f"solver.{key}={value}" for key, value in settings.items())
            yield " ".join([name, *words]), solver(**settings)


def _approximate() -> None:
    approximation = ddsg.approximate(lambda x: np.exp(x.sum(axis=1)), [0, 0], [1, 1], level=3)
    approximation(np.full((3, 2), 0.3))


def _factorise_a_chain() -> None:
    """Short loops are not compiled, so the chain is long."""
    T = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(5000, 5000), format="csr")
    with Run() as run:
        done = plan_cholesky(T, "superlu", run.fits).factorise(T, run)
        assert done is not None
        done.factor()
        plan_cholesky(T, "supernodal", run.fits)


def _folder_of(backend: Any) -> Any:
    if (folder := backend.cache_folder()) is None:
        raise InputError(
            "Compiled kernels cannot be written to disk. Set NUMBA_CACHE_DIR to a folder that "
            "can be written to and has room."
        )
    wanted = os.environ.get("NUMBA_CACHE_DIR")
    if wanted and not folder.resolve().is_relative_to(os.path.realpath(wanted)):
        raise InputError(f"Compiled kernels cannot be written to {wanted} (NUMBA_CACHE_DIR).")
    return folder


@contextmanager
def _always_compiling() -> Iterator[None]:
    before, os.environ["SQUICX_COMPILE"] = os.environ.get("SQUICX_COMPILE"), "1"
    try:
        yield
    finally:
        del os.environ["SQUICX_COMPILE"]
        if before is not None:
            os.environ["SQUICX_COMPILE"] = before


if __name__ == "__main__":
    _run(reversed([*jobs(find_backend("numba"))]))
