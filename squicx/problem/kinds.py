"""Which variables are ordinal: by the option `ordinal`, by their type, or by their values."""

from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import numpy as np

from squicx import arguments
from squicx.errors import InputError
from squicx.problem.samples import ORDERED, Samples, counted, listed
from squicx.protocol.types import Array
from squicx.runtime.run import spans

ORDINAL, CONTINUOUS = "ordinal", "continuous"
# qgraph's limit, and one that lets a scale from 0 to 100 through.
USUAL_LEVELS, MOST_LEVELS = 7, 127
# A few fractions are levels only if each comes up about this often.
_REPEATS = 5
# With fewer rows, counts and rounded measurements have few values too.
_ROWS_TO_SUGGEST = 30
_CHUNK_CELLS = 2**20
# A note lists so many columns of a kind, unless their names are whole questions.
_MOST_LISTED, _LONGEST_LISTED = 30, 30

Ordinal = bool | int | list[str] | None


def checked_ordinal(given: Any) -> Ordinal:
    """The option as a plain value."""
    if given is None or isinstance(given, bool | np.bool_):
        return None if given is None else bool(given)
    if isinstance(given, Integral):
        return arguments.whole_number("ordinal, as a number of levels,", given, 2)
    names = [given] if isinstance(given, str) else given
    if isinstance(names, Iterable):
        names = [*names]
        if all(isinstance(name, str | Integral) and not isinstance(name, bool) for name in names):
            return [*dict.fromkeys(map(str, names))]
    raise InputError(
        "ordinal must be a list of the columns' names, true for all of them, or the most levels "
        f"that an ordinal column has, not {given!r}."
    )


def each_column(samples: Samples, which: Array) -> Iterator[Array]:
    for span in spans(len(which), _CHUNK_CELLS // samples.values.shape[0] + 1):
        yield from np.ascontiguousarray(samples.columns(which[slice(*span)]).T)


def _levels_of(column: Array) -> Array:
    levels = np.unique(column)
    return levels[~np.isnan(levels)]


def find_kinds(samples: Samples, ordinal: Ordinal) -> dict[str, str]:
    """Each variable's kind. Those that a resample has from all the rows stay as they are."""
    if all(samples.kinds.get(name) in (ORDINAL, CONTINUOUS) for name in samples.names):
        return {name: samples.kinds[name] for name in samples.names}
    named = {*ordinal} if isinstance(ordinal, list) else set()
    if unknown := named - {*samples.names}:
        raise InputError(f"In ordinal: {arguments.no_such('column', min(unknown), samples.names)}")
    kinds = {}
    columns = each_column(samples, np.arange(len(samples.names)))
    for k, (name, column) in enumerate(zip(samples.names, columns, strict=True)):
        levels = _levels_of(column)
        if isinstance(ordinal, bool | list):
            is_ordinal = ordinal is True or name in named
        elif ordinal is not None:
            is_ordinal = len(levels) <= ordinal
        else:
            is_declared = samples.kinds.get(name) == ORDERED and len(levels) <= MOST_LEVELS
            is_ordinal = is_declared or _looks_ordinal(column, levels)
        if is_ordinal and len(levels) > MOST_LEVELS:
            raise InputError(
                f"Column {samples.label(k)} has {len(levels):,} different values, and an ordinal "
                f"one may have {MOST_LEVELS}. Name only the others in ordinal."
            )
        kinds[name] = ORDINAL if is_ordinal else CONTINUOUS
    return kinds


def _looks_ordinal(column: Array, levels: Array) -> bool:
    if len(levels) > USUAL_LEVELS:
        return False
    return not (levels % 1).any() or bool((column == column).sum() >= _REPEATS * len(levels))


def suggestion(samples: Samples) -> list[str]:
    """A note for a fit of Pearson's correlations, if most of these columns look ordinal."""
    (n, p), head = samples.values.shape, samples.take(slice(_ROWS_TO_SUGGEST))
    if n < _ROWS_TO_SUGGEST or p < 2 or "covariates" in samples.by_row:
        return []
    # Most data show in their first rows that they are not.
    steps = np.diff(np.sort(head.columns(np.arange(p)), axis=0), axis=0)
    if 2 * len(maybe := np.flatnonzero((steps > 0).sum(axis=0) < USUAL_LEVELS)) <= p:
        return []
    if 2 * sum(_looks_ordinal(each, _levels_of(each)) for each in each_column(samples, maybe)) <= p:
        return []
    return [
        f"The columns look ordinal, with at most {USUAL_LEVELS} different values. If they are "
        "answers on a scale, Pearson's correlations understate their links: try "
        "correlation=polychoric."
    ]


def kinds_note(names: list[str], is_ordinal: Array) -> str:
    ordinal, others = (np.array(names, object)[which] for which in (is_ordinal, ~is_ordinal))
    most = _MOST_LISTED if max(map(len, names)) <= _LONGEST_LISTED else 2
    if not len(others):
        return (
            f"Took every column as ordinal ({listed(ordinal, min(most, 5))}), and used polychoric "
            "correlations."
        )
    if not len(ordinal):
        return (
            "Took no column as ordinal, so the correlations are Pearson's. The option ordinal "
            "names such columns, or gives their most levels, as in ordinal=11."
        )
    return (
        f"Took {counted(len(ordinal), 'column')} as ordinal ({listed(ordinal, most)}) and "
        f"{len(others):,} as continuous ({listed(others, most)}). The correlations are polychoric, "
        "polyserial or Pearson's, by the kinds of a pair. The option ordinal changes the kinds."
    )
