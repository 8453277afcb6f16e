"""The fits on all the data, at whichever penalties have been asked for so far."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from squicx import arguments
from squicx.errors import ConvergenceWarning, DataWarning, InputError
from squicx.fit import Fit
from squicx.problem.penalty import Penalty
from squicx.selection.grid import GridBounds, edge_budget, estimate_bounds, largest_level
from squicx.selection.spec import Spec
from squicx.session import Session

DEFAULT_COUNT = 20
# Keeps rounding from letting the strongest pair in at the top of a grid.
HEADROOM = 1 + 1e-9


class FitCache:
    """Fits of one data set by penalty, each warm-started from the next larger one.

    `grid` is the penalties that were given, or how many to make. `failures` says why a fit is
    missing.
    """

    def __init__(
        self, session: Session, alphas: Any, penalty: Penalty | None, max_degree: float | None
    ) -> None:
        if max_degree is not None:
            max_degree = arguments.number("max_degree", max_degree, 0)
        self.session, self.data, self.run = session, session.data, session.run
        self.spec, self.grid = _read_grid(Spec.of(session), alphas, penalty, self.data.names)
        self.engine, self.size = session.engine, len(self.data.names)
        self.budget = edge_budget(self.size, max_degree)
        self.fits: dict[float, Fit] = {}
        self.failures: dict[float, str] = {}

    @cached_property
    def bounds(self) -> GridBounds:
        return estimate_bounds(self.engine, self.spec.entries, self.budget)

    def screen(self, levels: list[float]) -> None:
        self.spec.screen(self.session, levels)

    @cached_property
    def top(self) -> float:
        """The largest useful penalty: the one at which the last edge leaves.

        The sampled rows give a lower bound, and the few edges of the fit there give the rest.
        """
        level = self.bounds.top * HEADROOM
        while isinstance(fit := next(self.spec.walk(self.session, [level], None)), Fit):
            largest = largest_level(self.engine, self.spec.entries, *fit.pairs())
            if largest <= level:
                break
            level = largest * HEADROOM
        return level

    def open(self) -> list[float]:
        """The grid's penalties, from the largest down, after the covariance pass for them."""
        if isinstance(grid := self.grid, int):
            self.screen([self.bounds.bottom])
            return np.geomspace(self.top, self.bounds.bottom, grid).tolist()
        self.screen(grid)
        return sorted(set(grid), reverse=True)

    def solve(self, level: float) -> Fit | None:
        if level not in self.fits and level not in self.failures:
            above = [other for other in self.fits if other > level]
            start = self.fits[min(above)] if above else None
            result = next(self.spec.walk(self.session, [level], start))
            if isinstance(result, Fit):
                self.fits[level] = result
            else:
                self.failures[level] = str(result)
        return self.fits.get(level)

    def is_over_budget(self, level: float) -> bool:
        return level in self.fits and self.fits[level].n_edges >= self.budget

    def complaints(self) -> list[str]:
        """Sentences on the penalties that failed or did not converge."""
        found = []
        if short := {level: fit for level, fit in self.fits.items() if not fit.converged}:
            worst = max(short.values(), key=lambda fit: fit.kkt)
            found.append(
                f"The fit did not converge at alpha = {listed(short)} (the worst ended with "
                f"{worst.status}, at kkt {worst.kkt:.1e} against tol {worst.tol:g})."
            )
            found += [note for note in worst.notes if note not in self.data.notes]
        if self.failures:
            first = next(iter(self.failures.values()))
            found.append(f"There is no fit at alpha = {listed(self.failures)}. {first}")
        return found


def _read_grid(
    spec: Spec, alphas: Any, penalty: Penalty | None, names: Sequence[str]
) -> tuple[Spec, int | list[float]]:
    """The spec with its fixed entries, and either the given penalties or how many to make."""
    if penalty is not None:
        if not isinstance(penalty, Penalty):
            raise InputError(f"penalty must be a squicx.Penalty, not {type(penalty).__name__}.")
        spec, _ = spec.with_entries(penalty, names)
    if isinstance(alphas, np.ndarray):
        alphas = alphas.tolist()
    if alphas is None or isinstance(alphas, Integral):
        return spec, arguments.whole_number(
            "alphas", DEFAULT_COUNT if alphas is None else alphas, 2
        )
    if isinstance(alphas, Penalty):
        return _read_grid(spec, None, alphas, names)
    if isinstance(alphas, str) or not isinstance(alphas, Iterable) or not (given := list(alphas)):
        raise InputError(
            f"alphas must be a list of penalties, or how many of them to try, not {alphas!r}."
        )
    if all(isinstance(alpha, Penalty) for alpha in given):
        return _shared_entries(spec, given, names), [alpha.default for alpha in given]
    return spec, [arguments.number("Each of alphas", alpha, 0, from_low=True) for alpha in given]


def _shared_entries(spec: Spec, given: list[Penalty], names: Sequence[str]) -> Spec:
    # At a level that no entry has, none of them is mistaken for the default.
    first, *others = (spec.with_entries(replace(p, default=math.pi), names)[0] for p in given)

    def contents(spec: Spec) -> list[list[float]]:
        matrix = spec.entries
        parts = () if matrix is None else (matrix.indptr, matrix.indices, matrix.data)
        return [part.tolist() for part in parts]

    if any(contents(other) != contents(first) for other in others):
        raise InputError(
            "A path varies only a Penalty's default, but these differ in their entries. "
            "Fit them one by one, with start= set to the fit before."
        )
    return first


def listed(levels: Iterable[float]) -> str:
    shown = [f"{level:.4g}" for level in sorted(levels, reverse=True)]
    return ", ".join(shown if len(shown) <= 5 else [*shown[:3], "...", shown[-1]])


def warn_once(sentences: list[str], doubts: Sequence[str] = (), wrappers: int = 1) -> None:
    """Points at the caller of a public function, past its `wrappers`."""
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=3 + wrappers)
    if sentences:
        warnings.warn(" ".join(sentences), ConvergenceWarning, stacklevel=3 + wrappers)
