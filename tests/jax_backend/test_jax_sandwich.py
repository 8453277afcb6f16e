import numpy as np
import pytest
import scipy.sparse as sp

from squicx.runtime.run import Run
from squicx_jax import JaxBackend, sandwich


@pytest.mark.parametrize("line", [sandwich._CPU_LINE, sandwich._LINE])
@pytest.mark.parametrize(
    ("density", "layout"),
    [(0.004, sandwich.Segments), (0.035, sandwich.Places), (0.07, sandwich.Whole)],
    ids=["rows", "bands", "whole"],
)
def test_a_dense_outer_matrix_in_the_layouts_of_cpu_and_accelerator(
    line, density, layout, monkeypatch
):
    monkeypatch.setattr(sandwich, "_CPU_LINE", line)
    monkeypatch.setattr(sandwich, "_PRODUCTS_FROM", sandwich._CPU_PRODUCTS_FROM)
    rng = np.random.default_rng(0)
    W, D = rng.standard_normal((520, 520)), sp.random_array((520, 520), density=density, rng=rng)
    W, D = W + W.T, sp.csr_array(D + D.T + sp.eye_array(520))
    D.sort_indices()
    backend, workspace, expected = JaxBackend(), sandwich.Workspace(), (W @ D @ W)[D.nonzero()]
    with Run() as run, backend.scope():
        np.testing.assert_allclose(backend.sandwich(W, D, run), expected, atol=1e-10)
        prepared = sandwich.prepare(W, D, run, np.float64)
        operator = prepared.operator
        assert type(operator.upper if type(operator) is sandwich.Rows else operator) is layout
        for scale in (1, -2):  # Nothing of the first product may be left in the second.
            product = workspace.apply(operator, prepared.pack(scale * D.data))
            np.testing.assert_allclose(prepared.unpack(product), scale * expected, atol=1e-10)
