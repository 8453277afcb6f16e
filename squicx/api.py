"""The functions that fit one method at one penalty, judge a matrix, or give the correlations."""

import math
import time
import warnings
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from squicx.backend import Backend
from squicx.errors import ConvergenceWarning, DataWarning, InputError
from squicx.fit import Fit
from squicx.joint_fit import JointFit
from squicx.methods.base import method_and_options
from squicx.problem.groups import is_several
from squicx.problem.penalty import Alpha
from squicx.problem.start import to_judge
from squicx.runtime.memory import format_size
from squicx.runtime.run import Run, Stopped
from squicx.runtime.status import Status
from squicx.session import Session

if TYPE_CHECKING:
    import pandas as pd

# A Ctrl-C that so short a fit outran was meant for the loop around it, and little is lost.
_QUICK_SECONDS = 1.0


def glasso(
    data: Any,
    alpha: Alpha,
    *,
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
    """Minimise `-logdet T + tr(S T) + sum_ij alpha_ij |T_ij|` over positive definite T.

    Args:
        data: Samples in rows (an array, a pandas or polars frame, or a sparse matrix), or a
            `squicx.Covariance`. S is the centred covariance divided by n.
        alpha: A number, a p x p array or a `squicx.Penalty`.
        solver: "auto", "column", "factor", "block", "scalar", or one of their objects with its
            settings. Or your own: a function `solve(S, penalty, tol)`, an object, or an
            installed name.
        backend: "numba", "jax", or a backend object.
        tol: The largest violation of the optimality conditions, `kkt`, that is accepted.
        max_iter: The most sweeps or steps for any component.
        certificate: What `kkt` covers. "exact" is every entry, at any size. "sampled" is a sample
            of the columns of each component of over 600 variables. "auto" is exact wherever that
            adds under about a quarter to the time. `fit.certificate` says which it was.
        penalize_diagonal: Apply the penalty to the diagonal too.
        standardize: Apply the penalty on the correlation scale. The result stays in the data's
            own units.
        start: An earlier fit or a precision matrix to start from.
        correlation: "pearson", "spearman", "kendall", "skeptic", "nonparanormal", "clr",
            "polychoric", or a correlation object.
        missing: What to do about NaN: "raise", "drop" the rows, or use "pairwise" rows.
        covariates: What to regress out of every variable first, such as batch or age: an array,
            frame or mapping with a row for each sample, or names of columns of `data`. Text and
            categories become indicators.
        pseudocount: What "clr" adds to every value. By default 1, if counts have zeros.
        ordinal: The columns that "polychoric" takes as ordinal: a list of names, True for all, or
            the most levels that such a column has. By default, ordered categories and columns
            of at most 7 levels. The fit's own `ordinal` is those that it took, or True for all.
        seed: For the scalar solver's order and the sampled certificate.
        max_seconds: Stop after about this long, with the best answer so far.
        max_memory: Bytes, or text such as "4GB". By default, what the machine has free.
        threads: By default, every core that the process may use, or `OMP_NUM_THREADS` if fewer.
        progress: Show the phase, `kkt` and the time left.
        comm: An mpi4py communicator whose ranks share the work.
        checkpoint: A folder that keeps finished covariance work, for a killed job to resume.

    Returns:
        The fit. One that stopped early has `converged=False` and its true `kkt`, and comes
        with a `ConvergenceWarning`. Outliers, raw counts or price levels draw a `DataWarning`.

    Raises:
        InputError: If the input has no answer, or the problem cannot fit in memory.
    """
    return fit_once("glasso", **locals())


def concord(
    data: Any,
    alpha: Alpha,
    *,
    ridge: float = 0.0,
    solver: Any = "auto",
    backend: str | Backend = "numba",
    tol: float = 1e-4,
    max_iter: int | None = None,
    certificate: str = "auto",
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
    """Minimise `-sum_i log O_ii + tr(O S O)/2 + ridge/2 |O|^2 + sum_{i != j} alpha_ij |O_ij|`.

    This is CONCORD, or PseudoNet with a ridge. Other arguments are those of `squicx.glasso`.

    Args:
        ridge: The weight of the squared Frobenius norm.
        solver: "auto" or "column" (coordinate descent); "cov" or "obs" (HP-CONCORD); "proximal"
            for the cheaper of those two; or a solver object with its own settings.
        max_iter: The most proximal steps, or rounds of the active set.
        certificate: A converged fit's is always exact. "exact" asks the same of one that stalls
            or reaches `max_iter`.

    Returns:
        A fit whose `omega` is the minimiser O, and whose `precision` is D^(1/2) O D^(1/2) with
        D = diag(O). Its `notes` say so if that is not positive definite.
    """
    return fit_once("concord", **locals())


def certify(
    data: Any,
    precision: Any,
    alpha: Alpha,
    *,
    penalize_diagonal: bool = False,
    standardize: bool = False,
    method: Any = "glasso",
    **options: Any,
) -> float:
    """The exact `kkt` of anyone's matrix: its largest violation of the optimality conditions.

    Args:
        data, alpha, penalize_diagonal, standardize: The problem, as for `squicx.glasso`.
        precision: A dense or sparse matrix in the data's own units, or a fit. Its zeros must be
            exact. Where its triangles differ slightly, their mean is judged.
        method: "glasso", "concord", "latent" or "joint". The matrix is always a fit's `precision`.
            "joint" takes the groups, `beta` and other settings as `squicx.joint` does, with a joint
            fit or a matrix for each group. One data set alone is the problem of a single group.
        **options: Others of `squicx.glasso`, such as `correlation`, or CONCORD's `ridge`.

    Returns:
        The figure that a fit's `tol` bounds. For the graphical lasso, it is infinite if the
        matrix is not positive definite.

    Raises:
        InputError: If the input is malformed, or a limit ends the work.
    """
    options |= {"penalize_diagonal": penalize_diagonal, "standardize": standardize}
    cut = {key: options.pop(key) for key in options.keys() & {"labels", "window", "step"}}
    method, given = method_and_options(method, options)
    if isinstance(precision, JointFit) or cut or (method.takes_groups and is_several(data)):
        from squicx.grouped.certify import certify_groups

        return certify_groups(data, cut, precision, alpha, method, given)
    with Session(data, method, given) as session:
        matrix = to_judge(precision, session.data.names)
        return math.inf if matrix is None else session.engine.certify(alpha, matrix)


def correlation_matrix(
    data: Any, correlation: Any = "pearson", *, missing: str = "raise", **options: Any
) -> "pd.DataFrame":
    """The correlations that a fit with these options would start from.

    Args:
        data, correlation, missing: As for `squicx.glasso`.
        **options: Others of `squicx.glasso`, such as `ordinal`, `covariates` or `threads`.

    Returns:
        A square frame with the variables' names on both sides. It is not repaired if it is
        indefinite. `attrs` has `notes` on what was done, `n_samples`, and under "polychoric" the
        columns that were taken as `ordinal`, or True for all.

    Raises:
        InputError: If the input is malformed, the matrix is too large, or a limit ends the work.
    """
    import pandas as pd

    options |= {"correlation": correlation, "missing": missing}
    with Session(data, *method_and_options("glasso", options)) as session:
        prepared, run, p = session.data, session.run, len(session.data.names)
        if not run.fits(size := 8 * p * p):
            raise InputError(
                f"The correlations of {p:,} variables take {format_size(size)}, and "
                f"{format_size(run.memory)} is allowed. Use fewer variables, or raise max_memory."
            )
        try:
            matrix = prepared.source.square(np.arange(p), np.ones(p), np.float64, run)
        except Stopped as stop:
            raise InputError(
                f"The run {stop.status.cause} before the matrix was whole. {stop.status.advice}"
            ) from None
    np.fill_diagonal(matrix, 1)
    frame = pd.DataFrame(matrix, prepared.names, prepared.names, copy=False)
    notes = [*filter(None, prepared.notes)]
    frame.attrs.update(prepared.settled, notes=notes, n_samples=prepared.n_samples)
    return frame


def fit_once(method: str, data: Any, alpha: Alpha, start: Any, **options: Any) -> Fit:
    """The whole of a method's public function. It warns on behalf of that one's caller."""
    with Session(data, *method_and_options(method, options)) as session:
        fit, run = session.fit(alpha, start), session.run
        session.examine(fit)
    pass_on_interrupt(run, fit.converged)
    if run.team.rank == 0 and not fit.converged:
        warnings.warn(shortfall(fit), ConvergenceWarning, stacklevel=3)
    for doubt in fit.warnings if run.team.rank == 0 else ():
        warnings.warn(doubt, DataWarning, stacklevel=3)
    return fit


def pass_on_interrupt(run: Run, has_converged: bool) -> None:
    is_quick = time.perf_counter() - run.started < _QUICK_SECONDS and run.team.size == 1
    if run.stop_status == Status.INTERRUPTED and has_converged and is_quick:
        raise KeyboardInterrupt


def shortfall(fit: Fit) -> str:
    """Sentences on a fit that has not converged."""
    status = Status(fit.status)
    facts = f"The fit {status.cause} at kkt = {fit.kkt:.2g} (tol = {fit.tol:g})."
    return " ".join([facts, *fit.notes, status.advice])
