"""A policy function during a run, and expectations under it."""

from collections.abc import Callable

import numpy as np

from squicx.ddsg.approximation import Approximation
from squicx.ddsg.model import Model, Period, from_values, returned
from squicx.ddsg.quadrature import Quadrature
from squicx.errors import InputError
from squicx.protocol.types import Array
from squicx.runtime.run import Run, spans

# Below this many subspaces, finding the ones that a shock moves saves nothing.
_FEW_SUBSPACES = 48
# Batches of states are kept small enough for the processor's cache.
_BATCH_ENTRIES, _BATCH_ROWS = 2**17, 2048


class Policy:
    """Tomorrow's policy, as a model's hooks get it. Call it on m x d states for a `Period`.

    Beyond the box it is extended linearly.

    Attributes:
        order: The highest order of its components. At 1, and without bounds, the policy is a sum
            of functions of one state each.
        anchor: The state at which its cuts meet.
    """

    def __init__(self, model: Model, approximation: Approximation, run: Run) -> None:
        self._model, self._approximation, self._run = model, approximation, run
        self.order, self.anchor = approximation.order, approximation.anchor

    def __call__(self, states: Array) -> Period:
        return from_values(self._model, states, self._values(states))

    def _values(self, states: Array) -> Array:
        if np.ndim(states) != 2 or np.shape(states)[1] != len(self.anchor):
            raise InputError(
                f"A policy takes an m x {len(self.anchor)} array of states, not shape "
                f"{np.shape(states)}."
            )
        return self._approximation._evaluate(states, self._run)

    def _near(self, centres: Array) -> Callable[[Array], Array]:
        """`_values` for states that may differ from `centres` in only a few coordinates."""
        grid, evaluate, run = self._approximation._grid, self._approximation._evaluate, self._run
        total = len(grid.layout.starts)
        if total < _FEW_SUBSPACES:
            return self._values
        whole = self._values(centres)
        # What the unmoved coordinates give. Opposite nodes follow each other and share it.
        last_part, rest = None, whole

        def values(states: Array) -> Array:
            nonlocal last_part, rest
            part = grid.touching(np.flatnonzero((states != centres).any(axis=0)))
            if 2 * len(part.starts) > total:
                return self._values(states)
            if part is not last_part:
                last_part, rest = part, whole - evaluate(centres, run, part)
            return rest + evaluate(states, run, part)

        return values


def expected_terms(model: Model, following: Policy, rule: Quadrature, today: Period) -> Array:
    count = len(today.state)
    near = following._near(next_states(model, today, np.zeros(model.n_shocks)))
    total = np.zeros((count, 1))
    for node, weight in zip(rule.nodes, rule.weights, strict=True):
        states = next_states(model, today, node)
        tomorrow = from_values(model, states, near(states))
        total = total + weight * returned("integrand", model.integrand(today, tomorrow), count)
    return total


def next_states(model: Model, today: Period, shocks: Array) -> Array:
    shocks = np.broadcast_to(shocks, (len(today.state), model.n_shocks))
    return returned("transition", model.transition(today, shocks), *today.state.shape)


def batches(states: Array, run: Run) -> list[Array]:
    """The states in equal parts, as many for each thread unless they are very few."""
    most = max(32, min(_BATCH_ROWS, _BATCH_ENTRIES // states.shape[1]))
    count = -(-len(states) // most)
    if states.size >= _BATCH_ENTRIES // 16:
        count += -count % run.threads
    return [states[slice(*span)] for span in spans(len(states), -(-len(states) // count))]
