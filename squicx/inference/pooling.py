"""Two groups as one table, whose rows a permutation test deals out again."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.problem.covariates import Coding
from squicx.problem.doubts import spread_over
from squicx.problem.groups import Groups, as_groups
from squicx.problem.samples import Samples, counted, listed
from squicx.protocol.types import Array

# In standard deviations, and in standard errors.
_LARGE_SHIFT, _CLEAR = 0.5, 3.5


@dataclass(frozen=True, eq=False)
class Pool:
    """The first group's `n_first` rows, and then the second's. Paired rows are in one order."""

    samples: Samples
    groups: tuple[Hashable, Hashable]
    n_first: int
    paired: bool
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, first: Any, second: Any, labels: Any, paired: bool, covariates: Any, missing: str
    ) -> Self:
        if second is not None and labels is not None:
            raise InputError("Give two data sets, or one with labels, but not both.")
        given = first if second is None else {"first": first, "second": second}
        groups = _two_groups(given, labels, covariates, missing)
        (name, one), (other_name, other) = groups.members.items()
        notes = (*groups.notes, *_of(name, one.notes), *_of(other_name, other.notes))
        if paired:
            if covariates is not None:
                _check_covariates(given, labels, covariates)
            other = _partners(
                groups, [_row_labels(given, labels, groups, group) for group in groups.members]
            )
        return cls(_stacked(one, other), (name, other_name), one.values.shape[0], paired, notes)

    @property
    def rows(self) -> tuple[Array, Array]:
        return np.arange(self.n_first), np.arange(self.n_first, self.samples.values.shape[0])

    def centred(self, with_scale: bool) -> Samples:
        """Dense samples, each group about its own means, and perhaps in its own units.

        A shuffled group mixes both, so a difference in means would add edges to it alone.
        """
        values, by_row = self.samples.values.astype(float), dict(self.samples.by_row)
        if has_design := "covariates" in by_row:
            by_row["covariates"] = by_row["covariates"].copy()
        for own in np.split(values, [self.n_first]):
            own -= np.nanmean(own, axis=0)
            if with_scale and not has_design:
                own /= np.nanstd(own, axis=0, ddof=1)
        for own in np.split(by_row["covariates"], [self.n_first]) if has_design else ():
            own -= own.mean(axis=0)
        return replace(self.samples, values=values, by_row=by_row)

    def share_apart(self) -> float:
        """The share of the variables whose means clearly differ, by much of their spread."""
        both = np.split(self.samples.columns(spread_over(len(self.samples.names))), [self.n_first])
        gap = np.abs(np.nanmean(both[0], axis=0) - np.nanmean(both[1], axis=0))
        spread = np.sqrt(sum(np.nanvar(own, axis=0) for own in both) / 2)
        error = np.sqrt(sum(1 / len(own) for own in both))
        return float(np.mean(gap > spread * max(_LARGE_SHIFT, _CLEAR * error)))

    def permutations(self, seed: int) -> Iterator[Array]:
        """The rows of a first group, then those of its second, and so on without end."""
        rng, (first, second) = np.random.default_rng(seed), self.rows
        while True:
            if self.paired:
                is_swapped = rng.random(self.n_first) < 0.5
                yield np.where(is_swapped, second, first)
                yield np.where(is_swapped, first, second)
            else:
                order = rng.permutation(len(first) + len(second))
                yield from map(np.sort, np.split(order, [self.n_first]))


def _of(group: Hashable, notes: tuple[str, ...]) -> list[str]:
    return [f"In group {group!r}: {note}" for note in notes]


def _two_groups(given: Any, labels: Any, covariates: Any, missing: str) -> Groups:
    if labels is None and len(getattr(given, "shape", ())) == 2:
        raise InputError(
            "A comparison needs two groups. Give a second data set, or labels= with each row's "
            "group."
        )
    groups = as_groups(given, labels, covariates=covariates, missing=missing)
    if (count := len(groups.members)) != 2:
        raise InputError(
            f"A comparison takes exactly two groups, but there {'is' if count == 1 else 'are'} "
            f"{count:,}: {listed(map(repr, groups.members))}. Keep the rows of two of them."
        )
    if not all(isinstance(data, Samples) for data in groups.members.values()):
        raise InputError(
            "A comparison shuffles rows, which a covariance matrix does not have. Pass the samples."
        )
    return groups


def _check_covariates(given: Any, labels: Any, covariates: Any) -> None:
    try:
        as_groups(given, labels, covariates=covariates, missing="raise")
    except InputError:
        raise InputError(
            "A covariate is missing in some rows, and dropping those would break up the pairs. "
            "Leave out both rows of each such pair."
        ) from None


def _row_labels(given: Any, labels: Any, groups: Groups, group: Any) -> list[Any]:
    """Samples keep no index that is a range, though a reversed one says who is who."""
    if labels is None and hasattr(given[group], "iloc"):
        return [*given[group].index]
    return [*groups.members[group].by_row.get("name", ())]


def _partners(groups: Groups, row_labels: list[list[Any]]) -> Samples:
    """The second group. Rows that carry the first's labels in another order are matched by them."""
    (name, one), (other_name, other) = groups.members.items()
    if (n := one.values.shape[0]) != other.values.shape[0]:
        raise InputError(
            f"Paired groups need a row each for every pair, but group {name!r} has "
            f"{counted(n, 'row')} and group {other_name!r} has {other.values.shape[0]:,}. Keep the "
            "complete pairs, in one order, or compare them unpaired."
        )
    ours, theirs = row_labels
    if len(places := {label: k for k, label in enumerate(theirs)}) == n and {*ours} == {*theirs}:
        return other.take(np.array([places[label] for label in ours]))
    return other


def _stacked(one: Samples, other: Samples) -> Samples:
    parts = [one.values, other.values]
    is_sparse = any(map(sp.issparse, parts))
    values = (
        sp.csc_array(sp.vstack([*map(sp.csc_array, parts)]), dtype=float)
        if is_sparse
        else np.vstack(parts)
    )
    numbers = [each.by_row.get("number", np.arange(each.values.shape[0])) for each in (one, other)]
    by_row, coding = {"number": np.concatenate(numbers)}, None
    if one.coding or other.coding:
        by_row["covariates"], coding = _one_design(one, other)
    return replace(one, values=values, notes=(), by_row=by_row, coding=coding)


def _one_design(one: Samples, other: Samples) -> tuple[Array, Coding]:
    """Each group's covariates were coded alone, and may have levels that the other lacks."""
    terms = [each.coding.terms if each.coding else () for each in (one, other)]
    ours, theirs = ({(name, level is None) for name, level in own} for own in terms)
    if odd := sorted({name for name, _ in ours ^ theirs}):
        raise InputError(
            f"The groups differ in the covariates {listed(odd)}. Give both the same ones, as "
            "numbers in both or as categories in both."
        )
    merged = [*dict.fromkeys([*terms[0], *terms[1]])]
    designs = [np.zeros((each.values.shape[0], len(merged))) for each in (one, other)]
    for design, each, own in zip(designs, (one, other), terms, strict=True):
        design[:, [merged.index(term) for term in own]] = each.by_row["covariates"]
    return np.vstack(designs), Coding(tuple(merged))
