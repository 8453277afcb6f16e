"""What a dynamic model tells the time iteration. This interface is provisional."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from squicx.ddsg.box import Box
from squicx.ddsg.checks import real_array, whole
from squicx.errors import InputError
from squicx.protocol.types import Array

if TYPE_CHECKING:
    from squicx.ddsg.policy import Policy


class Period(NamedTuple):
    """One period at m points: the state (m x d), the policy and its multipliers (m x n each).

    A multiplier is positive at a lower bound, negative at an upper bound, and otherwise 0.
    """

    state: Array
    policy: Array
    multiplier: Array


# From some rows of the prepared states, and today at those rows, to the expected terms.
Expectation = Callable[[Array, Period], Array]


class Model(ABC):
    """A model with d states and n policies, which satisfy at every state

        conditions(today, E[integrand(today, tomorrow)]) = today.multiplier.

    Without `bounds` the right side is 0. Every method takes and returns arrays with a row for each
    point, must leave its arguments unchanged, and may be called from several threads at once.

    Attributes:
        lower, upper: The box of states.
        n_shocks: The number of independent standard normal shocks in each period.
    """

    lower: Any
    upper: Any
    n_shocks: int

    @abstractmethod
    def guess(self, state: Array) -> Array:
        """A feasible first policy, m x n."""

    @abstractmethod
    def transition(self, today: Period, shocks: Array) -> Array:
        """Tomorrow's state, m x d, after these shocks (m x n_shocks)."""

    @abstractmethod
    def integrand(self, today: Period, tomorrow: Period) -> Array:
        """The terms whose expectation the conditions need, m x r for any r."""

    @abstractmethod
    def conditions(self, today: Period, expected: Array) -> Array:
        """The first-order conditions, m x n, best scaled to a slope near 1 in their own policy.

        Condition j may be positive where policy j is at its lower bound, and negative at its
        upper bound.
        """

    def bounds(self, state: Array) -> tuple[Any, Any] | None:
        """The least and greatest policy, each broadcastable to m x n, or None if all are free."""
        return None

    def errors(self, today: Period, expected: Array) -> dict[str, Array]:
        """Named errors, each with a row for each point, whose sizes are reported.

        By default "euler": each condition, less what a binding bound accounts for.
        """
        least, greatest = limits(self, today.state) or (-np.inf, np.inf)
        conditions = self.conditions(today, expected)
        return {"euler": np.clip(conditions, today.policy - greatest, today.policy - least)}

    def expectation(self, states: Array, following: "Policy") -> Expectation | None:
        """Optional: the model's own way to take the expectation of `integrand`.

        Called once a sweep for each batch of states, with tomorrow's policy. It returns a function
        of `(rows, today)`, where `today.state` is `states[rows]`, or None to use a quadrature.
        """
        return None

    def newton_step(self, following: "Policy") -> Callable[[Period, Array], Array] | None:
        """Optional: the model's own, perhaps approximate, Newton step.

        Called once a sweep. It returns a function of `(today, residual)` that gives the change in
        `policy - multiplier` that would cancel `residual = conditions - multiplier`. Points
        where that makes no headway go on with finite differences.
        """
        return None


def model_box(model: Model, anchor: Any = None) -> Box:
    if not isinstance(model, Model):
        raise InputError(f"model must be an instance of a squicx.ddsg.Model, not {model!r}.")
    if missing := [name for name in ("lower", "upper", "n_shocks") if not hasattr(model, name)]:
        raise InputError(f"{type(model).__name__} must set {' and '.join(missing)}.")
    whole("n_shocks", model.n_shocks, 0)
    return Box.checked(model.lower, model.upper, anchor)


def returned(method: str, value: Any, rows: int, columns: int | None = None) -> Array:
    """A method's result as a matrix. A flat array is taken for one column."""
    array = real_array(f"The result of the model's {method}", value)
    matrix = array[:, None] if array.ndim == 1 else array
    if matrix.ndim != 2 or len(matrix) != rows or columns not in (None, matrix.shape[1]):
        raise InputError(
            f"The model's {method} returned shape {array.shape} for {rows} points. It must "
            f"return ({rows}, {columns or 'any'}), with a row for each point."
        )
    return matrix


def limits(model: Model, states: Array, count: int | None = None) -> tuple[Array, Array] | None:
    """The model's bounds. If they are for `count` policies, they are checked to fit."""
    bounds = model.bounds(states)
    if bounds is None:
        return None
    try:
        least, greatest = (np.asarray(bound, float) for bound in bounds)
        for bound in (least, greatest) if count else ():
            np.broadcast_to(bound, (len(states), count))  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        raise InputError(
            "The model's bounds must return the least and the greatest policy, each a number or "
            f"an array that broadcasts to ({len(states)}, {count or 'n'}): {error}."
        ) from error
    return least, greatest


def from_unknowns(model: Model, states: Array, unknowns: Array) -> Period:
    """Split Newton's unknown, `policy - multiplier`. Complementarity then holds exactly."""
    bounds = limits(model, states, unknowns.shape[1])
    policy = unknowns if bounds is None else np.minimum(np.maximum(unknowns, bounds[0]), bounds[1])
    return Period(states, policy, policy - unknowns)


def to_values(model: Model, states: Array, unknowns: Array) -> Array:
    """What the grid holds: the policy and then, if there are bounds, the multipliers.

    The unknown alone is smoother, but the decomposition keeps only linear relations among its
    outputs. Budget constraints are nearly linear in the policy, and not in the unknown: with that
    on the grid, simulated IRBC economies break theirs and drift out of the box.
    """
    if model.bounds(states) is None:
        return unknowns
    return np.hstack(from_unknowns(model, states, unknowns)[1:])


def to_unknowns(model: Model, states: Array, values: Array) -> Array:
    return values if model.bounds(states) is None else np.subtract(*np.hsplit(values, 2))


def from_values(model: Model, states: Array, values: Array) -> Period:
    """Interpolated values, brought within the bounds and to the signs that those allow."""
    bounds = limits(model, states)
    if bounds is None:
        return Period(states, values, np.zeros(values.shape))
    (least, greatest), count = bounds, values.shape[1] // 2
    policy = np.minimum(np.maximum(values[:, :count], least), greatest)
    multiplier = values[:, count:]
    is_allowed = ((multiplier > 0) & (least > -np.inf)) | ((multiplier < 0) & (greatest < np.inf))
    return Period(states, policy, multiplier * is_allowed)
