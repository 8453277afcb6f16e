"""`squicx.edge_tests`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from squicx import arguments, registry
from squicx.backend import find_backend
from squicx.distributed.first_rank import on_first_rank
from squicx.errors import InputError
from squicx.inference.discoveries import check_room, discoveries
from squicx.inference.factors import check_correlation, factor_of
from squicx.inference.gfc import Corrections, PairStatistics
from squicx.inference.pair_intervals import intervals
from squicx.problem.autocorrelation import chosen_series
from squicx.problem.options import Options
from squicx.problem.samples import counted, listed
from squicx.protocol.types import Array
from squicx.runtime.run import Run, Stopped
from squicx.selection.fit_cache import warn_once
from squicx.selection.spec import open_session
from squicx.session import Session

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS = (
    *("covariates", "correlation", "missing", "pseudocount", "ordinal", "seed"),
    *("backend", "threads", "max_seconds", "max_memory", "progress", "comm"),
)
_NUMBERS = ("partial_correlation", "lower", "upper", "z", "p_value", "q_value")
# A residual this much smaller than its variable makes that a near copy of others.
_EXPLAINED = 0.01
# With fewer samples, the normal tail that p-values come from is too thin.
_FEW_SAMPLES = 30
# A principal component is a common factor from this share of the variance. From this penalty, the
# regressions leave enough of one in to make false edges.
_COMMON, _LEAKY_LEVEL = 0.1, 0.15


@on_first_rank
def edge_tests(
    data: Any,
    *,
    fdr: float = 0.05,
    level: float = 0.95,
    heavy_tails: bool = True,
    autocorrelation: bool = True,
    **options: Any,
) -> "pd.DataFrame":
    """Test each pair of variables for a partial correlation, with no penalty to choose.

    Args:
        data: As for `squicx.glasso`. A `Covariance` needs its `n_samples`.
        fdr: The share of the pairs returned that may be false, on average. 1 gives every pair.
        level: The share of intervals that should cover the truth.
        heavy_tails: Allow for outliers and for rows of unequal spread.
        autocorrelation: Allow for rows that depend on those before them, if they do.
        **options: `covariates`, `correlation`, `missing`, `pseudocount`, `seed`, `backend`,
            `threads`, `max_seconds`, `max_memory`, `progress` and `comm`, as for `squicx.glasso`.

    Returns:
        A row for each pair that passes, the most significant first: `source`, `target`,
        `partial_correlation` with its bounds `lower` and `upper`, `z`, `p_value` and `q_value`.
        `attrs` has `fdr`, `level`, the number of `pairs` tested, the `threshold` of |z|, whether
        `heavy_tails` and `autocorrelation` were allowed for, `notes`, `warnings` and `status`. That
        is "finished", or else the limit that ended the run, and then the table is empty.
    """
    plan = EdgeTests(fdr, level, heavy_tails, autocorrelation)
    _check_options(options)
    session = open_session(data, "glasso", 0.0, options)
    check_correlation(session.correlation)  # Before the work that entering the session does.
    with session:
        frame, complaints = plan.run(session)
    warn_once(complaints, frame.attrs["warnings"])
    return frame


@dataclass(frozen=True)
class EdgeTests:
    """The arguments of `squicx.edge_tests`, checked before any work."""

    fdr: float = 0.05
    level: float = 0.95
    heavy_tails: bool = True
    autocorrelation: bool = True

    def __post_init__(self) -> None:
        arguments.number("fdr", self.fdr, 0, 1, to_high=True)
        arguments.number("level", self.level, 0, 1)
        arguments.flag("heavy_tails", self.heavy_tails)
        arguments.flag("autocorrelation", self.autocorrelation)

    def run(self, session: Session) -> tuple["pd.DataFrame", list[str]]:
        """The table, and sentences on work left undone. Doubts about the data are in `attrs`.

        The session must be on one rank.
        """
        try:
            with session.run.phase("tests"):
                return self._tested(session)
        except Stopped as stop:
            nothing = np.empty(0, int)
            frame = _table(session.data.names, nothing, nothing, [np.empty(0)] * len(_NUMBERS))
            frame.attrs.update(self._facts(), notes=[*session.data.notes], status=str(stop.status))
            return frame, [
                f"The run {stop.status.cause} before every pair was tested, so the table is "
                f"empty. {stop.status.advice}"
            ]

    def _facts(self) -> dict[str, Any]:
        """Those of a run that tested nothing."""
        given = {"fdr": float(self.fdr), "level": float(self.level)}
        found = {"pairs": 0, "threshold": math.inf, "warnings": []}
        return given | found | Corrections(False, False)._asdict()

    def _tested(self, session: Session) -> tuple["pd.DataFrame", list[str]]:
        names, run = session.data.names, cast(Run, _OwnPhases(session.run))
        if not (pairs := math.comb(len(names), 2)):
            raise InputError("Edge tests need at least 2 variables, and the data have 1.")
        if self.fdr == 1:
            check_room(pairs, run)
        backend = find_backend(session.options.backend)
        factor = factor_of(session, backend, run)
        wanted = Corrections(
            self.heavy_tails and factor.has_samples, self.autocorrelation and factor.has_samples
        )
        statistics = PairStatistics.of(factor, wanted, backend, run)
        found = discoveries(statistics.beyond, pairs, self.fdr, run)
        estimates = intervals(statistics, found.rows, found.cols, self.level)
        numbers = [*estimates, found.z, found.p_values, found.q_values]
        frame = _table(names, found.rows, found.cols, numbers)
        frame.attrs.update(
            self._facts(),
            pairs=pairs,
            threshold=found.threshold,
            heavy_tails=statistics.squares is not None,
            autocorrelation=statistics.profiles is not None,
            notes=[*factor.notes, *_notes(statistics)],
            warnings=_doubts(statistics, names),
            status="finished",
        )
        if not len(unsettled := statistics.regressions.unsettled):
            return frame, []
        return frame, [
            f"The regressions of {_named(names, unsettled)} did not converge, so their tests "
            "may be wrong."
        ]


@dataclass(frozen=True)
class _OwnPhases:
    """A run, less the progress that a backend reports anew for each of many products."""

    run: Run

    def __getattr__(self, name: str) -> Any:
        return getattr(self.run, name)

    def report(self, phase: str, done: float | None = None) -> None:
        if phase != "covariance":
            self.run.report(phase, done)


def _check_options(options: dict[str, Any]) -> None:
    if (name := min(options.keys() - {*_OPTIONS}, default=None)) is None:
        return
    if name in ("alpha", "method", "ridge", "start", *registry.setting_names(Options)):
        raise InputError(f"Edge tests make no penalised fit, so they have no {name}. Leave it out.")
    raise InputError(arguments.no_such("option", name, [*_OPTIONS, *vars(EdgeTests())]))


def _notes(statistics: PairStatistics) -> list[str]:
    notes = []
    if statistics.profiles is not None:
        notes.append("The rows are autocorrelated, and the tests allow for that.")
    if statistics.level >= 1:
        notes.append(
            "There are too few samples to regress a variable on any of "
            f"{len(statistics.residuals) - 1:,} others, so the tests are of plain correlations."
        )
    return notes


def _doubts(statistics: PairStatistics, names: list[str]) -> list[str]:
    doubts, is_few = [], statistics.worth < _FEW_SAMPLES
    may_wander = is_few and statistics.profiles is not None
    if is_few:
        worth = counted(round(statistics.worth), "independent sample")
        doubts.append(f"The rows are worth only about {worth}, so the p-values are rough.")
    if may_wander:
        doubts[-1] += " If they are levels that wander, take their differences."
    elif share := _common_share(statistics):
        doubts.append(
            f"One common factor has about {share:.0%} of the variance. With so few samples the "
            "regressions leave some of it in, and more edges may be false than fdr says. Pass the "
            "batches, the groups or the leading principal components as covariates."
        )
    if len(explained := np.flatnonzero(statistics.deviations < _EXPLAINED)):
        doubts.append(
            f"Other variables explain {_named(names, explained)} almost exactly, which hides "
            "their other edges. Leave out copies and totals."
        )
    return doubts


def _common_share(statistics: PairStatistics) -> float:
    """The first principal component's share of the variance, if that harms the tests. Else 0."""
    values, n = statistics.factor.values, statistics.worth
    if n >= len(values) or statistics.level < _LEAKY_LEVEL:
        return 0
    some = values[chosen_series(*values.shape)]
    share = float(np.linalg.eigvalsh(some @ some.T)[-1]) / len(some)
    by_chance = (n**-0.5 + len(some) ** -0.5) ** 2
    return share if share > max(_COMMON, 2 * by_chance) else 0


def _named(names: list[str], variables: Array) -> str:
    return listed(repr(names[k]) for k in variables)


def _table(names: list[str], rows: Array, cols: Array, numbers: list[Array]) -> "pd.DataFrame":
    import pandas as pd

    labels = pd.Index(names)
    ends = {"source": labels[rows], "target": labels[cols]}
    return pd.DataFrame(ends | dict(zip(_NUMBERS, numbers, strict=True)))
