"""Use every JAX kernel in a process with no numba and two devices, and print what was seen.

The CPU stands in for an accelerator, so the kernels take the shapes that they would have there.
Kernels are found by looking through the package, so a new one needs a use in `use_everything`.
"""

import importlib
import json
import pkgutil
import re
import sys
from collections import defaultdict

import jax
import numpy as np
import scipy.sparse as sp

import squicx
import squicx_jax
from optimality import chain_samples, covariance, kkt
from squicx.methods.glasso.column.solver import ColumnSolver
from squicx.protocol.concord import PairProblem
from squicx.protocol.newton import NewtonModel
from squicx.runtime.run import Run
from squicx_jax import columns_dense

JITTED = type(jax.jit(abs))


def watch_kernels():
    """Each kernel's name, with the kernel and the calls that it gets from now on."""
    kernels = {}
    for found in pkgutil.walk_packages(squicx_jax.__path__, "squicx_jax."):
        module = importlib.import_module(found.name)
        for attribute, kernel in list(vars(module).items()):
            if isinstance(kernel, JITTED):
                name = f"{kernel.__module__}.{kernel.__name__}"
                _, calls = kernels.setdefault(name, (kernel, defaultdict(set)))
                setattr(module, attribute, recording(kernel, calls))
    return kernels


def is_array(leaf):
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def recording(kernel, calls):
    """`calls` maps each layout of arguments to the devices that it ran on."""

    def abstract(leaf):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if is_array(leaf) else leaf

    def call(*args):
        leaves, layout = jax.tree.flatten(args)
        key = layout, tuple(map(abstract, leaves))
        result = kernel(*args)
        if not isinstance(first := jax.tree.leaves(result)[0], jax.core.Tracer):
            calls[key] |= {device.id for device in first.devices()}
        return result

    return call


def use_everything():
    """The `kkt` of each fit, by independent code."""
    residuals = {}
    small, large = chain_samples(60, 6), chain_samples(150, 140, rho=0.5)
    for name, samples, solver in (
        ("small", small, "column"),
        ("dense", large, ColumnSolver(storage="dense", screen=False)),
        ("sparse", large, ColumnSolver(storage="sparse", screen=False)),
        ("block", large, squicx.BlockSolver(screen=False)),
        ("scalar", large, squicx.ScalarSolver(screen=False)),
    ):
        fit = squicx.glasso(samples, 0.25, solver=solver, backend="jax")
        residuals[name] = kkt(covariance(samples), fit.precision, 0.25)
    for samples in (small, large):
        squicx.concord(samples, 0.2, solver="column", backend="jax")
    squicx.glasso(
        chain_samples(60, 512), 0.25, solver=ColumnSolver("sparse"), backend="jax", max_iter=1
    )
    columns_dense._FEW_PANELS = 0  # So that a small problem regroups.
    squicx.glasso(large, 0.25, solver=ColumnSolver("dense", screen=False), backend="jax")
    grid = squicx.ddsg.approximate(lambda x: x.sum(axis=1), [0, 0], [1, 1], level=2, backend="jax")
    grid(np.full((1, 2), 0.3))
    squicx.glasso(small + 3 * small[:, :1], 0.01, solver="block", backend="jax")
    squicx.joint([small[:30], small[30:]], 0.2, 0.1, backend="jax")
    squicx_jax.glasso(covariance(small), 0.2)
    use_large_layouts()
    return residuals


def use_large_layouts():
    backend, size = squicx_jax.JaxBackend(), 1100
    T = sp.diags_array([0.3, 1, 0.3], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    rows, floors = np.random.default_rng(0).normal(size=(size, 4)), np.ones(size)
    one = np.zeros(1, int)
    pairs = PairProblem(np.ones(1), np.arange(2), one, one, one, one, *np.ones((3, 1)))
    backend.pair_sweeps(pairs, np.ones(1)).sweep(one)
    with Run() as run:
        found = backend.large_products(rows, rows, (floors, floors), True, run)
        assert len(found.rows) == np.count_nonzero(np.abs(np.triu(rows @ rows.T, 1)) > 1)
        assert backend.solve_definite(T, rows, 0 * rows, 1e-8, run) is not None
        for W in (T, T.toarray()):
            backend.newton_direction(model_of(W, T), 0 * T.data, 1e-3, 2, True, 0, run)
            backend.sandwich(W, T, run)


def model_of(W, T):
    mirror = sp.csr_array((np.arange(T.nnz), T.indices, T.indptr)).tocsc().data
    return NewtonModel(W, T, 0.1 * T.data, 0 * T.data, mirror)


def lowered(kernel, calls, platform):
    """The kernel's text for each layout of arguments. Shapes would only repeat it."""
    for layout, leaves in dict(calls.keys()).items():
        with jax.enable_x64(kernel.__name__ != "solve_dense"), jax.default_device(jax.devices()[0]):
            traced = kernel.trace(*jax.tree.unflatten(layout, leaves))
            yield traced.lower(lowering_platforms=(platform,)).as_text()


def custom_calls(kernel, calls):
    """What the kernel calls outside XLA, once lowered for a GPU."""
    pattern = r"(?:custom_call @|stablehlo\.(?=send|recv|infeed|outfeed))([\w.$]+)"
    return sorted(set(re.findall(pattern, "".join(lowered(kernel, calls, "cuda")))))


def lapack_shapes(kernel, calls):
    """The shape of the first operand of each call to LAPACK on a CPU."""
    pattern = r"custom_call @lapack.*? : \(tensor<([\dx]+)xf"
    return re.findall(pattern, "".join(lowered(kernel, calls, "cpu")))


def batch_of_glasso():
    """As a user would call it, though only to be lowered."""
    kernel = jax.jit(jax.vmap(jax.grad(lambda S: squicx_jax.glasso(S, 0.1).sum())))
    leaves, layout = jax.tree.flatten((jax.ShapeDtypeStruct((5, 6, 6), float),))
    return kernel, {(layout, tuple(leaves)): set()}


if __name__ == "__main__":
    sys.modules["numba"] = sys.modules["squicx_numba"] = None
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    for name, module in list(sys.modules.items()):
        if name.startswith("squicx_jax.") and hasattr(module, "is_accelerated"):
            module.is_accelerated = lambda: True
    kernels, before = watch_kernels(), dict(jax.config.values)
    residuals = use_everything()
    report = {
        "kkt": residuals,
        "changed": [name for name, value in before.items() if jax.config.values[name] != value],
        "devices": {name: sorted(set().union(*k[1].values())) for name, k in kernels.items()},
    }
    jax.config.update("jax_numpy_rank_promotion", "allow")
    jax.config.update("jax_numpy_dtype_promotion", "standard")
    kernels["a batch of glasso"] = batch_of_glasso()
    report["custom_calls"] = {name: custom_calls(*kernel) for name, kernel in kernels.items()}
    factorising = [kernels[name] for name, found in report["custom_calls"].items() if found]
    report["lapack"] = [shape for kernel in factorising for shape in lapack_shapes(*kernel)]
    print(json.dumps(report))
