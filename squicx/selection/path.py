"""`squicx.path`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from squicx.distributed.first_rank import on_first_rank
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.problem.penalty import Penalty
from squicx.protocol.types import Array
from squicx.selection.fit_cache import FitCache, warn_once
from squicx.selection.spec import open_session


@dataclass(frozen=True, eq=False, repr=False)
class Path(Sequence[Fit]):
    """A sequence of fits, one for each of `alphas`.

    Attributes:
        failures: For each penalty that has no fit, the reason.
    """

    fits: tuple[Fit, ...]
    alphas: Array
    failures: dict[float, str]

    @property
    def n_edges(self) -> Array:
        """The number of edges of each fit."""
        return np.array([fit.n_edges for fit in self.fits])

    def __len__(self) -> int:
        return len(self.fits)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Fit]: ...
    def __getitem__(self, index: int | slice) -> Fit | Sequence[Fit]:
        return self.fits[index]

    def __repr__(self) -> str:
        lines = [f"Path of {len(self)} fits", f"{'alpha':>10} {'edges':>10} {'kkt':>8}  status"]
        for alpha, edges, fit in zip(self.alphas, self.n_edges, self.fits, strict=True):
            lines.append(f"{alpha:10.4g} {edges:10,} {fit.kkt:8.1e}  {fit.status}")
        lines += [f"{alpha:10.4g}  no fit: {why}" for alpha, why in self.failures.items()]
        return "\n".join(lines)


@on_first_rank
def path(
    data: Any,
    alphas: Any = None,
    *,
    method: Any = "glasso",
    penalty: Penalty | None = None,
    max_degree: float | None = None,
    ridge: float = 0.0,
    **options: Any,
) -> Path:
    """Fit many penalties with one covariance pass, each from the fit before it.

    Args:
        data: As for `squicx.glasso`.
        alphas: The penalties; the fits come back in their order. Or how many to take (20 by
            default) from the empty graph down to the density budget.
        method: "glasso", "concord", "latent", or a method object.
        penalty: A `Penalty` whose entries stay fixed. `alphas` replace its default.
        max_degree: The density budget. A default grid ends at the first fit with this mean
            degree. None means 20, or 25,000 edges if that is more.
        ridge: CONCORD's ridge.
        **options: Those of `squicx.glasso`, but for `start` and `checkpoint`.
            `max_seconds` is for the whole path.

    A penalty that fails is left out and listed in `failures`. That, a fit that did not
    converge, or an early end gives one `ConvergenceWarning`.
    """
    with open_session(data, method, ridge, options) as session:
        cache = FitCache(session, alphas, penalty, max_degree)
        levels, grid = cache.open(), cache.grid
        early_end = _descend(cache, levels, within_budget=isinstance(grid, int))
    if not cache.fits:
        raise InputError(next(iter(cache.failures.values())))
    warn_once(early_end + cache.complaints())
    solved = [level for level in (levels if isinstance(grid, int) else grid) if level in cache.fits]
    return Path(tuple(cache.fits[level] for level in solved), np.array(solved), cache.failures)


def _descend(cache: FitCache, levels: list[float], within_budget: bool) -> list[str]:
    """Solve from the largest penalty down. Returns a sentence if a limit ended that."""
    for done, level in enumerate(levels):
        if cache.fits and (status := cache.run.stop_status):
            return [f"The run {status.cause} after {done} of {len(levels)} penalties."]
        cache.run.report("path", done / len(levels))
        cache.solve(level)
        if within_budget and cache.is_over_budget(level):
            break
    return []
