"""The joint graphical lasso as a method. `squicx.joint` gives it several groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from squicx import arguments, registry
from squicx.errors import InputError
from squicx.methods.base import Engine, Estimate, Method, OnStep
from squicx.methods.joint.engine import GroupsEngine
from squicx.problem.correlations.base import Prepared
from squicx.problem.options import Options
from squicx.problem.penalty import Alpha, penalty_level
from squicx.protocol.types import Array
from squicx.runtime.run import Run


@dataclass(frozen=True)
class Joint(Method):
    """Minimises `sum_k w_k (-logdet T_k + tr S_k T_k) + sum_{i != j} P(T_1ij, ..., T_Kij)`."""

    name: ClassVar[str] = "joint"
    title = "the joint graphical lasso"
    has_log_determinant = True
    solver_kind = "joint_solver"
    takes_groups = True

    beta: float | None = None
    penalty: str = "group"
    weights: str = "equal"
    fuse_diagonal: bool = False

    def __post_init__(self) -> None:
        if self.beta is not None:
            object.__setattr__(self, "beta", arguments.number("beta", self.beta, 0, from_low=True))
        arguments.choice("penalty", self.penalty, ("group", "fused", "ordered"))
        arguments.choice("weights", self.weights, ("equal", "sample_size"))
        object.__setattr__(
            self, "fuse_diagonal", arguments.flag("fuse_diagonal", self.fuse_diagonal)
        )
        if self.fuse_diagonal and self.penalty == "group":
            raise InputError(
                'fuse_diagonal is for the penalties "fused" and "ordered". With "group", '
                "penalize_diagonal puts both terms on the diagonal."
            )

    def engine(self, data: Prepared, options: Options, run: Run) -> Engine:
        return _OneGroup(self, data, options, run)

    def groups_engine(self, data: Sequence[Prepared], options: Options, run: Run) -> GroupsEngine:
        return GroupsEngine(self, data, options, run)

    def group_weights(self, sizes: Sequence[int | None]) -> Array:
        if self.weights == "equal":
            return np.ones(len(sizes))
        if None in sizes:
            raise InputError(
                'weights="sample_size" needs the number of samples in each group. '
                "Pass squicx.Covariance(S, n_samples)."
            )
        return np.array(sizes) / np.sum(np.array(sizes))

    def entry_levels(self, correlations: Array, left: Array, right: Array) -> Array:
        """Those of a single group, whose norm is one more lasso."""
        beta = self.beta if self.beta and self.penalty == "group" else 0
        return np.maximum(np.abs(correlations) * left * right - beta, 0)

    def solver(self, given: Any) -> Any:
        found = registry.find(self.solver_kind, given, "solve")
        if not registry.is_built_in(self.solver_kind, found):
            choices = ", ".join(registry.BUILT_IN[self.solver_kind])
            raise InputError(f"The solver of {self.title} must be one of {choices}, not {given!r}.")
        return found


class _OneGroup(Engine):
    """What paths, criteria and the bootstrap get: the joint problem of one data set."""

    @cached_property
    def groups(self) -> GroupsEngine:
        return GroupsEngine(self.method, [self.data], self.options, self.run)

    def solve(self, alpha: Alpha, start: sp.csr_array | None, on_step: OnStep | None) -> Estimate:
        starts = None if start is None else [start]
        return self.groups.solve(alpha, self._beta(alpha), starts).estimates[0]

    def certify(self, alpha: Alpha, precision: sp.csr_array) -> float:
        return self.groups.certify(alpha, self._beta(alpha), [precision])

    def _beta(self, alpha: Alpha) -> float:
        """A refit on a given graph has no penalty of either kind."""
        return 0.0 if penalty_level(alpha) == np.inf else self.method.beta or 0.0

    def screen(self, alpha: Alpha) -> None:
        if self.groups.is_plain(alpha, beta := self._beta(alpha)):
            self.groups.alone[0].screen(alpha)
        else:
            self.groups.screen(self.groups.problem(alpha, beta))

    def refit_loss(
        self, pairs: tuple[Array, Array], is_enough: Callable[[float, float], bool]
    ) -> float | None:
        plain = self.groups.alone[0]
        loss = plain.refit_loss(pairs, is_enough)
        self.approximates_refits = plain.approximates_refits
        return loss
