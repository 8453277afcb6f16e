"""The Newton direction on the device, with every free pair moving at once.

Proximal gradient steps of Barzilai and Borwein's length find the signs. Where W is
ill-conditioned they find the values slowly, so conjugate gradients then minimise with the signs
fixed, preconditioned by `D -> T D T`. Only points that lower the model are kept.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from squicx.protocol.newton import Direction, NewtonModel
from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx_jax.lasso import soft_threshold, violations
from squicx_jax.sandwich import Operator, Workspace, prepare

# About this many parallel steps do the work of one sequential sweep.
_STEPS_PER_SWEEP = 5
# Fewer proximal steps in a round leave too many signs wrong, and more find no further ones.
_ROUNDS, _STEPS_PER_ROUND = 8, 10
_GRADIENT_STEPS, _FACES, _HALVINGS = 200, 12, 11
# The model's condition grows with the square of T's entries. Up to this one, float32 will do.
_FLOAT32_UP_TO = 30.0


class _Pairs(NamedTuple):
    """`weight` is how many entries a pair stands for: one on the diagonal, else two."""

    penalty: jax.Array
    curvature: jax.Array
    weight: jax.Array


class _Point(NamedTuple):
    """`x` is T + D. There the model is `level`, and its smooth part has the gradient `slope`."""

    x: jax.Array
    slope: jax.Array
    level: jax.Array
    residual: jax.Array


class _Search(NamedTuple):
    """Conjugate gradients on a face. `largest` is the largest entry of `residual`."""

    x: jax.Array
    slope: jax.Array
    signs: jax.Array
    residual: jax.Array
    direction: jax.Array
    energy: jax.Array
    largest: jax.Array


def _rise(pairs: _Pairs, old: _Point, x: jax.Array, slope: jax.Array) -> jax.Array:
    terms = (old.slope + slope) / 2 * (x - old.x) + pairs.penalty * (jnp.abs(x) - jnp.abs(old.x))
    return pairs.weight @ terms


@jax.jit
def moved(pairs: _Pairs, old: _Point, x: jax.Array, slope: jax.Array) -> _Point:
    residual = jnp.abs(violations(x, slope, pairs.penalty)).max()
    return _Point(x, slope, old.level + _rise(pairs, old, x, slope), residual)


@jax.jit
def proximal_move(pairs: _Pairs, point: _Point, length: jax.Array) -> jax.Array:
    reach = length / pairs.curvature
    return soft_threshold(point.x - reach * point.slope, reach * pairs.penalty) - point.x


@jax.jit
def stepped(
    pairs: _Pairs, old: _Point, best: _Point, move: jax.Array, bent: jax.Array
) -> tuple[_Point, _Point, jax.Array, jax.Array]:
    """The new point, the best so far, the next length, and the best one's residual.

    A step may rise, but not give up half of what has been gained: that one is cut short.
    """
    turn, met = jnp.where(move != 0, bent, 0), pairs.weight @ (move * bent)
    long = pairs.weight @ (pairs.curvature * move**2) / met
    short = met / (pairs.weight @ (turn**2 / pairs.curvature))
    rise = _rise(pairs, old, old.x + move, old.slope + bent)
    share = jnp.where(old.level + rise <= best.level / 2, 1, jnp.clip(0.5 - rise / met, 0, 1))
    share = jnp.where(met > 0, share, 0)
    new = moved(pairs, old, old.x + share * move, old.slope + share * bent)
    best = jax.tree.map(lambda a, b: jnp.where(new.level <= best.level, a, b), new, best)
    # Negative curvature shows that too much of W was dropped for the model to have a minimum.
    residual = jnp.where((met >= 0) & jnp.isfinite(met), best.residual, jnp.inf)
    return new, best, jnp.where(met > 0, jnp.where(2 * short < long, short, long), 1), residual


@jax.jit
def on_face(pairs: _Pairs, point: _Point) -> _Search:
    signs = jnp.sign(point.x)
    is_free = (signs != 0) | (pairs.penalty == 0)
    residual = jnp.where(is_free, -point.slope - pairs.penalty * signs, 0)
    start = jnp.zeros_like(residual), jnp.ones(()), jnp.abs(residual).max()
    return _Search(point.x, point.slope, signs, residual, *start)


@jax.jit
def aimed(pairs: _Pairs, search: _Search, smoothed: jax.Array) -> _Search:
    smoothed = jnp.where((search.signs != 0) | (pairs.penalty == 0), smoothed, 0)
    energy = pairs.weight @ (search.residual * smoothed)
    direction = smoothed + energy / search.energy * search.direction
    return search._replace(direction=direction, energy=energy)


@jax.jit
def advanced(pairs: _Pairs, old: _Search, bent: jax.Array) -> _Search:
    curvature = pairs.weight @ (old.direction * bent)
    length = jnp.where(curvature > 0, old.energy / curvature, 0)
    is_free = (old.signs != 0) | (pairs.penalty == 0)
    residual = old.residual - length * jnp.where(is_free, bent, 0)
    return old._replace(
        x=old.x + length * old.direction,
        slope=old.slope + length * bent,
        residual=residual,
        largest=jnp.where(length > 0, jnp.abs(residual).max(), 0),
    )


@jax.jit
def way_back(pairs: _Pairs, search: _Search) -> tuple[jax.Array, jax.Array]:
    """The move that makes zeros of the entries that have changed sign, and whether any has."""
    has_crossed = (search.signs * search.x < 0) & (pairs.penalty > 0)
    return jnp.where(has_crossed, -search.x, 0), has_crossed.any()


class _Model:
    """A model on the device. The host steers by single numbers, and checks between products."""

    def __init__(self, model: NewtonModel, dtype: Any, run: Run) -> None:
        self._model, self._dtype, self._run, T = model, dtype, run, model.precision
        self._sandwich = sandwich = prepare(model.W, T, run, dtype)
        self._smoother: Operator | None = None
        self._workspace = Workspace()
        pack, rows, diagonal = sandwich.pack, row_indices(T), model.W.diagonal()
        is_pair = rows != T.indices
        curvature = diagonal[rows] * diagonal[T.indices] + is_pair * model.W[rows, T.indices] ** 2
        # Padding has a penalty, which keeps it at zero and off every face.
        parts = pack(model.penalty, 1), pack(curvature, 1), pack(1.0 + is_pair)
        origin = pack(T.data), pack(model.gradient), np.float64(0), np.float64(0)
        self._pairs, point = jax.device_put((_Pairs(*parts), _Point(*origin)))  # type: ignore[arg-type]
        self.origin: _Point = moved(self._pairs, point, point.x, point.slope)
        self.steps = 0

    def _hessian(self, move: Any) -> jax.Array:
        self._run.check()
        self.steps += 1
        return self._workspace.apply(self._sandwich.operator, move)

    def _smoothed(self, residual: jax.Array) -> jax.Array:
        if self._smoother is None:
            T = self._model.precision
            self._smoother = prepare(T, T, self._run, self._dtype).operator
        return self._workspace.apply(self._smoother, residual)

    def at(self, D: Array) -> _Point:
        move, old = self._sandwich.pack(D), self.origin
        return moved(self._pairs, old, old.x + move, old.slope + self._hessian(move))

    def direction(self, point: _Point, residual: float) -> Direction:
        D = self._sandwich.unpack(point.x) - self._model.precision.data
        return Direction(D, residual, -(-self.steps // _STEPS_PER_SWEEP))

    def descend(self, start: _Point, accuracy: float, steps: int) -> tuple[_Point, float]:
        point = best = start
        length, residual = np.float64(0.1), float(start.residual)
        for _ in range(steps):
            if not accuracy < residual < math.inf:
                break
            move = proximal_move(self._pairs, point, length)
            point, best, length, left = stepped(self._pairs, point, best, move, self._hessian(move))
            residual = float(left)
        return best, residual

    def improve(self, start: _Point, accuracy: float) -> _Point:
        """Minimise on the point's face. Entries that change sign become zeros, and so again."""
        best, point, first = start, start, None
        for _ in range(_FACES):
            search = self._minimised(on_face(self._pairs, point), accuracy)
            first = first or search
            point, has_crossed = self._projected(point, search)
            best = point if float(point.level) < float(best.level) else best
            if not has_crossed:
                break
        assert first is not None
        for _ in range(_HALVINGS if best is start else 0):
            first = first._replace(x=(first.x + start.x) / 2, slope=(first.slope + start.slope) / 2)
            if float((point := self._projected(start, first)[0]).level) < float(start.level):
                return point
        return best

    def _minimised(self, search: _Search, accuracy: float) -> _Search:
        for _ in range(_GRADIENT_STEPS):
            if not float(search.largest) > accuracy / 2:
                break
            search = aimed(self._pairs, search, self._smoothed(search.residual))
            search = advanced(self._pairs, search, self._hessian(search.direction))
        return search

    def _projected(self, old: _Point, search: _Search) -> tuple[_Point, bool]:
        (back, has_crossed), x, slope = way_back(self._pairs, search), search.x, search.slope
        if has_crossed:
            x, slope = x + back, slope + self._hessian(back)
        return moved(self._pairs, old, x, slope), bool(has_crossed)


def newton_direction(
    model: NewtonModel, start: Array, accuracy: float, max_sweeps: int, run: Run
) -> Direction:
    resident = _Model(model, np.float64, run)
    point = resident.at(start) if start.any() else resident.origin
    # The level counts from the start, since the steps may give up a share of what they gain.
    point, resident.steps = point._replace(level=resident.origin.level), 0
    return resident.direction(*resident.descend(point, accuracy, max_sweeps * _STEPS_PER_SWEEP))


def whole_direction(model: NewtonModel, accuracy: float, narrowest: Any, run: Run) -> Direction:
    largest = np.abs(model.precision.data).max()
    resident = _Model(model, narrowest if largest < _FLOAT32_UP_TO else np.float64, run)
    point, residual = resident.descend(resident.origin, accuracy, _STEPS_PER_ROUND)
    for _ in range(_ROUNDS - 1):
        if not accuracy < residual < math.inf:
            break
        point, residual = resident.descend(
            resident.improve(point, accuracy), accuracy, _STEPS_PER_ROUND
        )
    return resident.direction(point, residual)
