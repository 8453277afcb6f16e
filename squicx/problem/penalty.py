"""Penalties as users give them, checked and put on the correlation scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.problem.checks import first
from squicx.problem.precomputed import in_order_of, real_matrix
from squicx.protocol.sparse import mirrored, scaled
from squicx.protocol.types import Array, Entries, PenaltyForm

Variable: TypeAlias = int | str


@dataclass(frozen=True, eq=False)
class Penalty:
    """The penalty `default`, except where the sparse p x p matrix `entries` stores a value.

    A stored 0 leaves a pair unpenalised and `inf` forces a zero. One triangle is enough.
    Diagonal entries count only with `penalize_diagonal=True`.
    """

    default: float
    entries: Any = None
    pairs: Mapping[tuple[Variable, Variable], float] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "default", _checked_level(self.default))
        if self.entries is not None and not sp.issparse(self.entries):
            raise InputError(
                "A Penalty's entries must be a scipy sparse matrix. "
                "To give every entry, pass the p x p array itself as alpha."
            )
        for pair, value in self.pairs.items():
            if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(value, Real)):
                raise InputError(f"A penalty pair is (a, b): number, not {pair!r}: {value!r}.")

    @classmethod
    def from_pairs(
        cls, default: float, pairs: Mapping[tuple[Variable, Variable], float]
    ) -> "Penalty":
        """Set the penalty of some pairs of variables, each given by its index or its name."""
        try:
            pairs = dict(pairs)
        except (TypeError, ValueError) as error:
            raise InputError(f"A penalty's pairs are a dict of (a, b): number: {error}.") from error
        return cls(default, pairs=pairs)

    def _dense(self, names: Sequence[str]) -> Array:
        """The checked matrix, for `squicx_jax.glasso`. A backend imports nothing from here."""
        level, (rows, cols, values) = _level_and_entries(self, names)
        _check_diagonal(rows[(rows == cols) & np.isinf(values)], names)
        matrix = np.full((len(names), len(names)), level)
        matrix[rows, cols] = matrix[cols, rows] = values
        return matrix


Alpha: TypeAlias = float | Array | Penalty


@dataclass(frozen=True)
class ScaledPenalty:
    """A checked penalty on the correlation scale."""

    off_diagonal: PenaltyForm
    diagonal: Array


def scale_penalty(
    alpha: Alpha, names: Sequence[str], weights: Array, penalize_diagonal: bool
) -> ScaledPenalty:
    """Check `alpha`, and multiply its entry (i, j) by `weights[i] * weights[j]`."""
    size = len(names)
    level, (rows, cols, values) = _level_and_entries(alpha, names)
    diagonal = np.zeros(size)
    on_diagonal = rows == cols
    if penalize_diagonal:
        diagonal[:] = level
        diagonal[rows[on_diagonal]] = values[on_diagonal]
    forced = [*np.flatnonzero(np.isinf(diagonal))]
    if isinstance(alpha, Penalty):
        forced += [*rows[on_diagonal & np.isinf(values)]]
    _check_diagonal(forced, names)
    overrides = None
    if (pairs := ~on_diagonal).any():
        overrides = scaled(mirrored(rows[pairs], cols[pairs], values[pairs], size), weights)
    return ScaledPenalty(PenaltyForm(level, weights, overrides), diagonal * weights**2)


def _check_diagonal(forced: Sequence[int] | Array, names: Sequence[str]) -> None:
    if len(forced):
        raise InputError(
            f"The penalty on the diagonal is infinite for {names[forced[0]]!r}, but a precision "
            "matrix has no zero there. Give the diagonal a finite penalty."
        )


def penalty_level(alpha: Alpha) -> float | None:
    """The one number that stands for a penalty. An array has none."""
    if isinstance(alpha, Penalty):
        return alpha.default
    return float(alpha) if np.ndim(alpha) == 0 else None


def _checked_level(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not float(level) >= 0:
        raise InputError(f"The penalty alpha must be a number, zero or more, not {level!r}.")
    return float(level)


def _level_and_entries(alpha: Any, names: Sequence[str]) -> tuple[float, Entries]:
    """The default penalty, and the entries with row <= col that replace it."""
    if isinstance(alpha, Penalty):
        given = [_stored_entries(alpha.entries, len(names)), _named_entries(alpha.pairs, names)]
        return alpha.default, _one_triangle(Entries.join(given), names)
    if sp.issparse(alpha):
        raise InputError(
            "A sparse alpha does not say what its other entries are. "
            "Pass squicx.Penalty(default, entries)."
        )
    if not isinstance(alpha, list | tuple) and np.ndim(alpha) == 0:
        level = alpha.item() if isinstance(alpha, np.ndarray) else alpha
        return _checked_level(level), Entries.join([])
    return _array_entries(alpha, names)


def _check_shape(shape: tuple[int, ...], size: int) -> None:
    if shape != (size, size):
        raise InputError(
            f"The penalty alpha has shape {shape}, but {size} variables need ({size}, {size})."
        )


def _stored_entries(matrix: Any, size: int) -> Entries:
    if matrix is None:
        return Entries.join([])
    _check_shape(matrix.shape, size)
    stored = sp.coo_array(matrix)
    return Entries(stored.row, stored.col, _numbers(stored.data))


def _named_entries(
    pairs: Mapping[tuple[Variable, Variable], float], names: Sequence[str]
) -> Entries:
    if not pairs:
        return Entries.join([])
    places = {name: place for place, name in enumerate(names)}

    def find(variable: Variable) -> int:
        if isinstance(variable, Integral) and 0 <= int(variable) < len(names):
            if places.get(str(variable), variable) != variable:
                raise InputError(
                    f"The penalty's variable {variable} could be the column of that name, or the "
                    f"one at that index, {names[int(variable)]!r}. Give names as text, such as "
                    f"'{variable}'."
                )
            return int(variable)
        if str(variable) in places:
            return places[str(variable)]
        raise InputError(
            f"The penalty names the variable {variable!r}, which is not among the data's "
            f"{len(names)} variables ({', '.join(names[:3])}, ...)."
        )

    rows, cols = np.array([(find(a), find(b)) for a, b in pairs], np.int32).T
    return Entries(rows, cols, np.array(list(pairs.values()), float))


def _numbers(matrix: Any) -> Any:
    try:
        return real_matrix(matrix)
    except (TypeError, ValueError) as error:
        raise InputError(f"The penalty alpha must hold real numbers: {error}.") from error


def _array_entries(alpha: Any, names: Sequence[str]) -> tuple[float, Entries]:
    matrix = _numbers(in_order_of(names, alpha))
    _check_shape(matrix.shape, len(names))
    upper, lower = np.triu(matrix, 1), np.tril(matrix, -1)
    if not (upper.any() and lower.any()):
        matrix = matrix + upper.T + lower.T
    rows, cols = np.indices(matrix.shape, np.int32).reshape(2, -1)
    rows, cols, values = _one_triangle(Entries(rows, cols, matrix.ravel()), names)
    levels, counts = np.unique(values[rows != cols], return_counts=True)
    level = float(levels[counts.argmax()]) if levels.size else 0.0
    differs = (values != level) | (rows == cols)
    return level, Entries(rows[differs], cols[differs], values[differs])


def _one_triangle(given: Entries, names: Sequence[str]) -> Entries:
    rows, cols = np.minimum(given.rows, given.cols), np.maximum(given.rows, given.cols)
    keys = rows.astype(np.int64) * len(names) + cols
    order = np.argsort(keys, kind="stable")
    rows, cols, values = rows[order], cols[order], given.values[order]

    def place(index: int) -> str:
        return f"{names[rows[index]]!r} and {names[cols[index]]!r}"

    if (bad := first(~(values >= 0))) is not None:
        raise InputError(
            f"The penalty alpha between {place(bad)} is {values[bad]}. It must be zero or more."
        )
    is_first = np.diff(keys[order], prepend=-1) != 0
    disagrees = ~is_first[1:] & ~np.isclose(values[1:], values[:-1], rtol=1e-9, atol=0)
    if (bad := first(disagrees)) is not None:
        raise InputError(
            f"The penalty alpha is not symmetric: between {place(bad)} it is both {values[bad]:g} "
            f"and {values[bad + 1]:g}. Give one triangle, or two that agree."
        )
    return Entries(rows[is_first], cols[is_first], values[is_first])


def on_graph(pairs: tuple[Array, Array], size: int, level: float = 0.0) -> Penalty:
    """Only these pairs may be edges, and they have this penalty."""
    entries = sp.coo_array((np.full(len(pairs[0]), level), pairs), shape=(size, size))
    return Penalty(np.inf, entries)
