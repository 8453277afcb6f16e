"""What only a fresh process can show."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def python(*arguments, **env):
    env = os.environ | {"PYTHONPATH": str(HERE.parent), "JAX_PLATFORMS": "cpu"} | env
    done = subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_kernel_runs_without_numba_and_lowers_for_accelerators():
    # One test, since the tour compiles every kernel. Unoptimised code compiles sooner.
    flags = "--xla_backend_optimization_level=0"
    report = json.loads(python(str(HERE / "tour.py"), XLA_FLAGS=flags))
    assert max(report["kkt"].values()) <= 1e-4
    assert report["changed"] == []
    assert [name for name, devices in report["devices"].items() if not devices] == []
    assert report["devices"]["squicx_jax.products.nominate"] == [0, 1]
    targets = {target for found in report["custom_calls"].values() for target in found}
    on_host = re.compile("callback|python|lapack|send|recv|feed")
    assert [target for target in targets if on_host.search(target)] == []
    # The search does see calls: that for a Cholesky factor on cuda, at least.
    assert any("cusolver" in target for target in targets)


def test_the_numba_backend_never_imports_jax():
    script = """
import sys, squicx
from optimality import chain_samples
for solver in ("column", "block"):
    assert squicx.glasso(chain_samples(50, 8), 0.1, solver=solver).converged
print([name for name in sys.modules if name.split(".")[0] in ("jax", "jaxlib", "squicx_jax")])
"""
    assert python("-c", script).strip() == "[]"
