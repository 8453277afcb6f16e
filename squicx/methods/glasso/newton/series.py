"""The approximate inverse on its own, to study how the Neumann series converges and fills in."""

import scipy.sparse as sp

from squicx.backend import Backend, find_backend
from squicx.errors import InputError
from squicx.linalg.cholesky import plan_cholesky
from squicx.methods.glasso.newton.settings import NewtonSettings
from squicx.protocol.newton import Inverse
from squicx.runtime.run import Run


def neumann_series(
    precision: sp.csr_array,
    settings: NewtonSettings,
    backend: str | Backend = "numba",
    threads: int | None = None,
) -> Inverse:
    """W and each pass's change and entries, by a solver's `inversion`, `drop` and `cholesky`.

    The drop tolerance is absolute within the series, so `precision` should be standardised.
    """
    precision = sp.csr_array(precision, dtype=float)
    with Run(threads) as run:
        # The order decides the number of passes, and the paper's is minimum degree.
        engine = "superlu" if settings.cholesky == "auto" else settings.cholesky
        done = plan_cholesky(precision, engine, run.fits).factorise(precision, run)
        if done is None:
            raise InputError("The Neumann series needs a positive definite precision matrix.")
        blocked = settings.inversion != "scalar"
        return find_backend(backend).approximate_inverse(done.factor(), settings.drop, blocked, run)
