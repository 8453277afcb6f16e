"""Several data sets with the same variables: given one by one, by labels, or as rolling windows."""

import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx import arguments
from squicx.errors import InputError
from squicx.problem.covariates import in_order_of, split_off, with_covariates
from squicx.problem.prepare import Covariance
from squicx.problem.samples import Samples, as_samples, counted, listed

_NUMBER = re.compile(r"((?:^-)?\d+(?:\.\d+)?)")


@dataclass(frozen=True, eq=False)
class Groups:
    """Each group's `Samples` or `Covariance`, all with the same variables in the same order.

    Samples carry their covariates. `notes` say what was done to arrive at the groups.
    `overlap` is the number of groups that a row is in.
    """

    members: dict[Hashable, Any]
    notes: tuple[str, ...] = ()
    overlap: float = 1.0


def as_groups(
    given: Any,
    labels: Any = None,
    *,
    window: int | None = None,
    step: int | None = None,
    covariates: Any = None,
    missing: str = "raise",
) -> Groups:
    """`given` is a list or mapping of data sets, or one data set with `labels` or a `window`.

    `labels` has a value for each row, or names a column. With several data sets, `covariates`
    are names of columns, or a list or mapping with each group's own.
    """
    if step is not None and window is None:
        raise InputError("step is the distance between rolling windows. Give window too.")
    if isinstance(given, Groups):
        return given
    if labels is not None and window is not None:
        raise InputError("labels and window both cut the rows into groups. Give only one.")
    if labels is not None or window is not None:
        if isinstance(given, Covariance) or is_several(given):
            raise InputError(
                f"{'window' if labels is None else 'labels'} cuts one table of samples into "
                "groups, but these data are not one. Leave it out."
            )
        groups = _cut(given, labels, window, step, covariates, missing)
    elif is_several(given):
        members = dict(given) if isinstance(given, Mapping) else dict(enumerate(given))
        groups = Groups(_aligned(_checked(members, covariates, missing)))
    else:
        raise InputError(
            "The groups must be a list or mapping of data sets, or one data set with labels= "
            "that gives each row's group."
        )
    _check_sizes(groups.members)
    return groups


@contextmanager
def naming(group: Hashable) -> Iterator[None]:
    """An error about the data inside says which group it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In group {group!r}: {error}") from None


def is_several(given: Any) -> bool:
    """Whether it is a mapping, list or stack of tables, and not one table."""
    if isinstance(given, Mapping):
        return True
    if isinstance(given, np.ndarray):
        return given.ndim == 3
    if not isinstance(given, list | tuple):
        return False
    first = given[0] if given else [[]]
    if isinstance(first, list | tuple):
        return bool(first) and np.ndim(first[0]) > 0
    return isinstance(first, Samples | Covariance) or len(getattr(first, "shape", ())) == 2


def _check_sizes(members: dict[Hashable, Any]) -> None:
    if not members:
        raise InputError("There are no groups. Give at least one data set.")
    for group, data in members.items():
        if isinstance(data, Samples) and (n := data.values.shape[0]) < 2:
            raise InputError(
                f"Group {group!r} has {counted(n, 'row')}, and a covariance needs at least 2 "
                "samples. Leave the group out, or merge it with another."
            )


def _checked(members: dict[Hashable, Any], covariates: Any, missing: str) -> dict[Hashable, Any]:
    checked: dict[Hashable, Any] = {}
    for (group, data), own in zip(members.items(), _each(covariates, [*members]), strict=True):
        with naming(group):
            if isinstance(data, Covariance) and own is not None:
                raise InputError("Covariates are removed from samples, not from a covariance.")
            if own is not None:
                data = with_covariates(data, own, missing)
            checked[group] = data if isinstance(data, Covariance) else as_samples(data)
    return checked


def _each(covariates: Any, groups: list[Hashable]) -> list[Any]:
    is_list = isinstance(covariates, list | tuple)
    if covariates is None or isinstance(covariates, str):
        return [covariates] * len(groups)
    if is_list and all(isinstance(name, str) for name in covariates):
        return [covariates] * len(groups)
    if isinstance(covariates, Mapping) and covariates.keys() == {*groups}:
        return [covariates[group] for group in groups]
    if is_list and len(covariates) == len(groups):
        return [*covariates]
    raise InputError(
        "With several data sets, covariates must be names of columns that each has, or a list or "
        "mapping with those of each group."
    )


def _aligned(members: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """Named columns are matched by name, and others by their place."""
    tables = {}
    for group, data in members.items():
        with naming(group):
            tables[group] = as_samples(data.S) if isinstance(data, Covariance) else data
    if not tables:
        return {}
    leader = next((group for group in tables if tables[group].is_named), next(iter(tables)))
    for group, table in tables.items():
        _check_columns(leader, tables[leader], group, table)
    return {group: _like(tables[leader], tables[group], members[group]) for group in members}


def _check_columns(leader: Hashable, model: Samples, group: Hashable, table: Samples) -> None:
    advice = "All groups need the same variables."
    if model.is_named and table.is_named and (odd := {*model.names} ^ {*table.names}):
        sides = {leader: model.names, group: table.names}
        own = {key: [repr(name) for name in names if name in odd] for key, names in sides.items()}
        facts = [f"only group {key!r} has {listed(names)}" for key, names in own.items() if names]
        raise InputError(f"The groups have different columns: {', and '.join(facts)}. {advice}")
    if len(model.names) != len(table.names):
        raise InputError(
            f"The groups have different columns: group {leader!r} has {len(model.names):,} and "
            f"group {group!r} has {len(table.names):,}. {advice}"
        )


def _like(model: Samples, table: Samples, data: Any) -> Any:
    if table.names == model.names:
        return data
    place = {name: k for k, name in enumerate(table.names if table.is_named else model.names)}
    order = np.array([place[name] for name in model.names])
    if isinstance(data, Covariance):
        import pandas as pd

        values = table.values.toarray() if sp.issparse(table.values) else table.values
        return replace(data, S=pd.DataFrame(values[np.ix_(order, order)], model.names, model.names))
    return replace(table.among(order), names=model.names)


def _cut(data: Any, labels: Any, window: Any, step: Any, covariates: Any, missing: str) -> Groups:
    if isinstance(labels, str):
        data, columns = split_off(data, [labels], "labels")
        labels = columns[labels]
    else:
        labels = in_order_of(data, labels, "labels")
    if isinstance(labels, list | tuple) and any(isinstance(label, tuple) for label in labels):
        labels = np.fromiter(labels, object)  # A tuple, such as a site and an arm, is one label.
    n = np.shape(data.values if isinstance(data, Samples) else data)[:1]
    if labels is not None and np.shape(labels) != n:
        shape = " x ".join(map(str, np.shape(labels))) or "1"
        raise InputError(
            f"labels must give the group of each row, but there are {shape} labels for "
            f"{counted(n[0] if n else 0, 'row')}."
        )
    samples = as_samples(data) if covariates is None else with_covariates(data, covariates, missing)
    if labels is None:
        return _windows(samples, window, step)
    cells = _cells(labels)
    if len(cells) != samples.values.shape[0]:  # Some rows lack a covariate.
        cells = cells[np.searchsorted(_numbers(data, len(cells)), samples.by_row["number"])]
    if all(cell is None for cell in cells):
        raise InputError("No row has a label, so there are no groups.")
    return _by_labels(samples, cells, _order(labels, cells))


def _cells(labels: Any) -> Any:
    """Plain Python values, with None where a label is missing or blank."""
    import pandas as pd

    series = pd.Series(labels.tolist() if hasattr(labels, "tolist") else [*labels], dtype=object)
    cells = np.empty(len(series), object)
    for row, (cell, is_gap) in enumerate(zip(series.tolist(), series.isna(), strict=True)):
        if not (is_gap or cell == ""):
            cells[row] = int(cell) if isinstance(cell, float) and cell.is_integer() else cell
    return cells


def _numbers(data: Any, n: int) -> Any:
    return data.by_row.get("number", np.arange(n)) if isinstance(data, Samples) else np.arange(n)


def _by_labels(samples: Samples, cells: Any, order: list[Any]) -> Groups:
    rows: dict[Any, list[int]] = {group: [] for group in [*order, None]}
    for row, cell in enumerate(cells):
        rows[cell].append(row)
    notes = samples.notes
    if unlabelled := len(rows.pop(None)):
        notes += (f"Dropped {unlabelled:,} of {len(cells):,} rows because they have no label.",)
    samples = replace(samples, notes=())
    return Groups({group: samples.take(np.array(own)) for group, own in rows.items()}, notes)


def _order(labels: Any, cells: Any) -> list[Any]:
    """A category's own order; else by the numbers in the labels; else as they first appear."""
    present = dict.fromkeys(cell for cell in cells if cell is not None)
    if (categories := getattr(getattr(labels, "dtype", None), "categories", None)) is not None:
        return [group for group in _cells(categories) if group in present]
    if not any(isinstance(group, str) for group in present):
        with suppress(TypeError):
            return sorted(present)
    if not all(_NUMBER.search(str(group)) for group in present):
        return [*present]

    def by_numbers(group: Any) -> list[Any]:
        return [float(x) if k % 2 else x for k, x in enumerate(_NUMBER.split(str(group)))]

    return sorted(present, key=by_numbers)


def _windows(samples: Samples, window: Any, step: Any) -> Groups:
    """The last window ends at the last row, since the latest rows are those that users want."""
    n = samples.values.shape[0]
    window = arguments.whole_number("window", window, 2, max(n, 2))
    step = window if step is None else arguments.whole_number("step", step, 1)
    starts, notes = range((n - window) % step, n - window + 1, step), samples.notes
    if starts and starts[0]:
        notes += (f"The windows leave out the first {counted(starts[0], 'row')} of {n:,}.",)
    samples = replace(samples, notes=())
    members: dict[Hashable, Any] = {at: samples.take(slice(at, at + window)) for at in starts}
    return Groups(members, notes, max(len(starts) * window / max(n - starts.start, 1), 1))
