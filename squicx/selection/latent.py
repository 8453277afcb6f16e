"""`squicx.latent`. It is here, above the other methods' functions, since it may choose alpha."""

from dataclasses import replace
from os import PathLike
from typing import Any

from squicx.api import fit_once
from squicx.backend import Backend
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.problem.penalty import Alpha
from squicx.selection.select import select


def latent(
    data: Any,
    alpha: Alpha | None = None,
    *,
    mu: float | None = None,
    rank: int | None = None,
    solver: Any = "auto",
    backend: str | Backend = "numba",
    tol: float = 1e-4,
    max_iter: int | None = None,
    certificate: str = "auto",
    penalize_diagonal: bool = False,
    standardize: bool = False,
    start: Any = None,
    correlation: Any = "pearson",
    missing: str = "raise",
    covariates: Any = None,
    pseudocount: float | None = None,
    ordinal: Any = None,
    seed: int = 0,
    max_seconds: float | None = None,
    max_memory: float | str | None = None,
    threads: int | None = None,
    progress: bool = False,
    comm: Any = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Fit:
    """Minimise `-logdet (T - L) + tr S (T - L) + sum_ij alpha_ij |T_ij| + mu tr L`.

    T is the network that is left once some hidden factors are held fixed, and the positive
    semidefinite L is their part. Other arguments are those of `squicx.glasso`.

    Args:
        alpha: As for `squicx.glasso`. None chooses it, as `squicx.select` does.
        mu: The penalty on L, on the same scale as alpha. A large one leaves no factor.
        rank: The number of factors, in place of `mu`. It stands for the least mu that keeps the
            next factor out. Given neither, the number is counted from the eigenvalues of the
            correlation matrix. If alpha is chosen too, EBIC compares that count with others.
        solver: There is only "auto".
        max_iter: The most updates of the factors.
        certificate: It is always exact.

    Returns:
        A fit whose `precision` is T, and whose L is `low_rank @ low_rank.T`. It has `mu`, `rank`
        and `loadings()`. Its `covariance` and `score` are those of T - L.

    Raises:
        InputError: As `squicx.glasso` does, and if the data cannot have so many factors.
    """
    options = dict(locals())
    if alpha is not None:
        return fit_once("latent", **options)
    if options.pop("start") is not None:
        raise InputError("start is for a fit at a given alpha. Give alpha, or leave start out.")
    del options["alpha"]
    choice = select(options.pop("data"), method="latent", **options)
    return replace(choice.fit, notes=[*choice.fit.notes, choice.reason])
