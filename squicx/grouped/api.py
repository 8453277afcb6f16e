"""`squicx.joint`."""

import warnings
from dataclasses import replace
from typing import Any

from squicx import registry
from squicx.api import pass_on_interrupt, shortfall
from squicx.backend import Backend
from squicx.distributed.first_rank import on_first_rank
from squicx.errors import ConvergenceWarning, DataWarning, InputError
from squicx.grouped.score import JointCriterion
from squicx.grouped.search import choose
from squicx.grouped.session import open_groups
from squicx.joint_fit import JointFit
from squicx.methods.base import method_and_options
from squicx.methods.joint.method import Joint
from squicx.problem.groups import Groups, as_groups
from squicx.problem.options import Options
from squicx.problem.penalty import Alpha


def joint(
    groups: Any,
    alpha: Alpha | None = None,
    beta: float | None = None,
    *,
    penalty: str = "group",
    weights: str = "equal",
    fuse_diagonal: bool = False,
    labels: Any = None,
    window: int | None = None,
    step: int | None = None,
    criterion: str = "auto",
    gamma: float = 0.5,
    noise: float = 0.05,
    autocorrelation: bool = True,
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
) -> JointFit:
    """Minimise `sum_k w_k (-logdet T_k + tr S_k T_k) + sum_{i != j} P(T_1ij, ..., T_Kij)`.

    This is the joint graphical lasso: a network for each group, which borrow from each other.
    Other arguments are those of `squicx.glasso`.

    Args:
        groups: A list or mapping of data sets with the same variables, each as for
            `squicx.glasso`. Or one data set, with `labels` or `window`.
        alpha: The penalty on each group's entries, as for `squicx.glasso`. None has it chosen.
        beta: The penalty that couples the groups. None has it chosen.
        penalty: P(t) is `alpha sum_k |t_k|` plus beta times: for "group" `sqrt(sum_k t_k^2)`, which
            favours the same edges; for "fused" the sum of `|t_k - t_l|` over all pairs of groups,
            which favours the same values; for "ordered" that sum over neighbours only.
        weights: w_k is 1 if "equal", or the group's share of all samples if "sample_size".
        fuse_diagonal: Whether "fused" and "ordered" pull the diagonals together too, as JGL does.
        labels: Each row's group, or the name of the column that has it. Groups are in the order
            of a category, or of the numbers in their labels, or else as they first appear.
        window, step: Make a group of each `window` rows, starting every `step` rows (by default
            `window`). The last ends at the last row. Each is named for its first row, from 0.
        criterion, gamma, noise, autocorrelation: How a penalty is chosen, as for `squicx.select`.
            The criterion is "auto" or "ebic".
        start: An earlier joint fit, or a precision matrix for each group, to start from.
        solver: "auto", "column" or "proximal".
        standardize: Apply the penalties on each group's own correlation scale.
        penalize_diagonal: Put alpha on the diagonal too, and with "group" beta as well.
        covariates: Removed within each group. With several data sets, names of columns that each
            has, or a list or mapping with those of each group.

    Returns:
        A mapping from each group to its fit. A list's groups are named 0, 1 and so on.

    Raises:
        InputError: If the groups do not match, or the problem has no answer.
    """
    named, keys = locals(), [*registry.setting_names(Joint), *registry.setting_names(Options)]
    method, given = method_and_options(Joint, {key: named[key] for key in keys if key in named})
    rule = JointCriterion(criterion, gamma, noise, autocorrelation)
    cut = {"window": window, "step": step, "covariates": given.covariates, "missing": given.missing}
    fit, complaints = fit_groups(
        as_groups(groups, labels, **cut), method, given, alpha, rule, start
    )
    if given.comm is None or given.comm.rank == 0:
        for message in complaints:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        for message in fit.warnings:
            warnings.warn(message, DataWarning, stacklevel=2)
    return fit


def fit_groups(
    groups: Groups,
    method: Any,
    options: Options,
    alpha: Alpha | None,
    criterion: JointCriterion,
    start: Any = None,
) -> tuple[JointFit, list[str]]:
    """The fit, and sentences on any work that fell short."""
    is_choosing = alpha is None or method.beta is None
    if is_choosing and start is not None:
        raise InputError(
            "start is for a fit at given penalties. Give alpha and beta, or leave it out."
        )
    if is_choosing and options.comm is not None:
        alone = replace(options, comm=None, covariates=None)

        def search(*_: Any) -> tuple[JointFit, list[str]]:
            return fit_groups(groups, method, alone, alpha, criterion)

        call = groups, method, alpha, criterion
        on_first: Any = on_first_rank(search)
        return on_first(None, call, comm=options.comm)
    with open_groups(groups, method, options) as session:
        if alpha is None or is_choosing:
            fit, complaints = choose(session, criterion, alpha, method.beta)
        else:
            fit, complaints = session.fit(alpha, method.beta, start), []
        session.examine(fit)
    if not is_choosing:
        pass_on_interrupt(session.run, fit.converged)
    if not fit.converged:
        complaints.insert(0, shortfall(fit.worst))
    return fit, complaints
