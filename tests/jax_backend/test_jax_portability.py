"""What only a fresh process can show."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def python(*arguments, **env):
    env = (
        os.environ
        | {"PYTHONPATH": os.pathsep.join([str(HERE.parent), *sys.path]), "JAX_PLATFORMS": "cpu"}
        | env
    )
    done = subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_kernel_runs_without_numba_and_lowers_for_accelerators():
    # One test, since the tour compiles every kernel.
    report = json.loads(python(str(HERE / "tour.py")))
    assert max(report["kkt"].values()) <= 1e-4
    assert report["changed"] == []
    assert [name for name, devices in report["devices"].items() if not devices] == []
    assert report["devices"]["squicx_jax.products.nominate"] == [0, 1]
    targets = {target for found in report["custom_calls"].values() for target in found}
    on_host = re.compile("callback|python|lapack|send|recv|feed")
    assert [target for target in targets if on_host.search(target)] == []
    # The search does see calls: that for a Cholesky factor on cuda, at least.
    assert any("cusolver" in target for target in targets)
    # A stack of matrices there can hang a CPU's threads.
    assert {shape.count("x") for shape in report["lapack"]} == {1}


def test_workers_and_ranks_take_a_device_each_and_no_memory_ahead():
    script = """
import multiprocessing, os, jax
jax.config.update("jax_num_cpu_devices", 3)
start, seen = jax.local_devices, []
def watched(**how):
    seen.append(os.getenv("XLA_PYTHON_CLIENT_PREALLOCATE"))
    return start(**how)
jax.local_devices = watched
from squicx_jax.placement import find_devices
def show(request="auto", **env):
    os.environ.update(env)
    print([device.id for device in find_devices(request)], end=" ")
    for name in env: del os.environ[name]
show()
show(SLURM_LOCALID="0")
show(SLURM_LOCALID="1", SLURM_STEP_NUM_TASKS="2")
show(OMPI_COMM_WORLD_LOCAL_RANK="4")
show("cpu", MPI_LOCALRANKID="2")
show("cpu:0", SQUICX_WORKER="1")
multiprocessing.current_process().name = "LokyProcess-3"
show()
print(seen[0], seen[-1])
"""
    assert python("-c", script).strip() == "[0, 1, 2] [0, 1, 2] [1] [1] [2] [0] [2] false None"


def test_the_numba_backend_never_imports_jax():
    script = """
import sys, squicx
from optimality import chain_samples
for solver in ("column", "block"):
    assert squicx.glasso(chain_samples(50, 8), 0.1, solver=solver).converged
print([name for name in sys.modules if name.split(".")[0] in ("jax", "jaxlib", "squicx_jax")])
"""
    assert python("-c", script).strip() == "[]"
