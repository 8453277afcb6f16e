import numpy as np
import pytest
import scipy.sparse as sp

from squicx.runtime.run import Run
from squicx_jax import JaxBackend, sandwich


@pytest.mark.parametrize("line", [sandwich._CPU_LINE, sandwich._LINE])
@pytest.mark.parametrize("density", [0.004, 0.02, 0.04], ids=["rows", "bands", "whole"])
def test_a_dense_outer_matrix_in_the_layouts_of_cpu_and_accelerator(line, density, monkeypatch):
    monkeypatch.setattr(sandwich, "_CPU_LINE", line)
    rng = np.random.default_rng(0)
    W, D = rng.standard_normal((300, 300)), sp.random_array((300, 300), density=density, rng=rng)
    W, D = W + W.T, sp.csr_array(D + D.T + sp.eye_array(300))
    D.sort_indices()
    with Run() as run:
        product = JaxBackend().sandwich(W, D, run)
    np.testing.assert_allclose(product, (W @ D @ W)[D.nonzero()], atol=1e-10)
