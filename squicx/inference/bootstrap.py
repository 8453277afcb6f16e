"""`squicx.bootstrap`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from squicx import arguments, registry
from squicx.distributed.first_rank import on_first_rank
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.inference.chance_frequency import chance_frequency
from squicx.inference.subsamples import FEWEST_ROWS, half_of_rows, matching_level, runs_of_rows
from squicx.problem.autocorrelation import Autocorrelation
from squicx.problem.samples import Samples
from squicx.protocol.types import Array
from squicx.runtime.run import Stopped, spans
from squicx.selection.fit_cache import warn_once
from squicx.selection.grid import count_above
from squicx.selection.like_fit import check_repeatable, fit_in, session_like
from squicx.selection.repeated import Chooser, on_held_model
from squicx.selection.resampling import Outcome, Resample, Resampler, check_jobs, keyed_edges
from squicx.selection.select import Choice
from squicx.selection.spec import Spec, open_session
from squicx.session import Session

if TYPE_CHECKING:
    import pandas as pd

_WORKING_CELLS = 2**22
# The variables for each sample from which subsamples are drawn.
_WIDE = 2
_MUCH_DENSER, _FEW_EDGES = 3, 10
_USUAL_METHOD = "glasso"
# The resamples that surrogate pairs are followed through.
_FOLLOWED = 100

Graph = tuple[Array, Array]


@on_first_rank
def bootstrap(
    data: Any,
    alpha: Any,
    *,
    resamples: int = 100,
    level: float = 0.95,
    block: int = 1,
    subsample: bool | None = None,
    reselect: bool = False,
    method: Any = _USUAL_METHOD,
    ridge: float = 0.0,
    n_jobs: int | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """How stable each edge is when the rows are drawn again.

    Args:
        data, **options: As for `squicx.glasso`, but for `start` and `checkpoint`.
        alpha: A penalty. Or a fit or a choice, whose penalty, method, settings and covariates
            are then used, but for the options that are given.
        resamples: How many times to draw.
        level: The share of resamples that an interval covers.
        block: Draw runs of this many consecutive rows, for time series.
        subsample: Draw half the rows without replacement, each time at the penalty that keeps
            the fit's density. False draws all of them with replacement, at the fit's penalty. By
            default it is true from twice as many variables as samples.
        reselect: Choose the penalty afresh in each resample, as bootnet does. `alpha` must be a
            choice, whose criterion is used.
        method, ridge, n_jobs: As for `squicx.select`.

    Returns:
        A row for each pair that is an edge of the fit or of any resample's, the most frequent
        first: `source`, `target`, `frequency`, and the percentiles `lower` and `upper` of its
        partial correlation. `attrs` has the number of `resamples` that had a fit, whether they
        were `subsamples`, the `chance_frequency` that the luckiest pair of unrelated variables
        would reach, `notes`, `warnings`, `shortfalls`, and `status`: "finished" or the limit that
        ended the run.
    """
    plan, start = Bootstrap(resamples, level, block, subsample, n_jobs, reselect), fit_in(alpha)
    check_repeatable(alpha)
    choice = alpha if isinstance(alpha, Choice) else None
    if reselect and choice is None:
        raise InputError(
            "reselect repeats the choice of the penalty, but this one was given. Pass what "
            "squicx.select returns."
        )
    if start is None:
        session = open_session(data, method, ridge, options)
    elif registry.name_of(method) in (_USUAL_METHOD, start.method):
        session, alpha = (
            session_like(data, start, options | ({"ridge": ridge} if ridge else {})),
            start.alpha,
        )
    else:
        raise InputError(f"The fit was made by {start.method_object.title}. Leave method out.")
    with session:
        samples = plan.samples(session)
        frame, complaints = plan.run(session, samples, session.fit(alpha, start), choice)
    warn_once(complaints, frame.attrs["warnings"])
    return frame


@dataclass(frozen=True)
class Bootstrap:
    """The arguments of `squicx.bootstrap`, checked before any work."""

    resamples: int = 100
    level: float = 0.95
    block: int = 1
    subsample: bool | None = None
    n_jobs: int | None = None
    reselect: bool = False

    def __post_init__(self) -> None:
        arguments.whole_number("resamples", self.resamples, 2)
        arguments.number("level", self.level, 0, 1)
        arguments.whole_number("block", self.block, 1)
        if self.subsample is not None:
            arguments.flag("subsample", self.subsample)
        check_jobs(self.n_jobs)
        arguments.flag("reselect", self.reselect)

    def samples(self, session: Session) -> Samples:
        """Call it before the fit, which a refusal would waste."""
        samples = session.samples("The bootstrap")
        if self.block >= (n := samples.values.shape[0]):
            raise InputError(f"block must be less than the {n} samples, not {self.block}.")
        if self.subsample and n <= FEWEST_ROWS:
            raise InputError(f"Subsamples need more than {FEWEST_ROWS} samples, not {n}.")
        return samples

    def run(
        self, session: Session, samples: Samples, fit: Fit, choice: Choice | None = None
    ) -> tuple["pd.DataFrame", list[str]]:
        """The table, and sentences on the resamples that have no fit or were not drawn."""
        spec, penalty = Spec.of(session).with_entries(fit.alpha, fit.names)
        resampler = Resampler(spec, samples, session.run, self.n_jobs)
        (n, p), count, tally = samples.values.shape, self.resamples, _Tally()
        is_wide = p >= _WIDE * n and n > FEWEST_ROWS and 0 < penalty < math.inf
        halves = is_wide if self.subsample is None else bool(self.subsample)
        status, chance, order, complaints = "finished", math.nan, None, []
        try:
            order, drawn = session.autocorrelation, self._draws(session, spec, penalty, halves)
            if self.reselect and choice is not None:
                drawn = _reselected(drawn, session, spec, choice)
            for resample, outcome in resampler.in_rounds(drawn, count, penalty, "bootstrap"):
                tally.add(resample, outcome)
            if 0 < penalty < math.inf:
                with session.run.phase("surrogates"):
                    chance = chance_frequency(session, spec, tally.fitted, order is not None)
        except Stopped as stop:
            status = str(stop.status)
            complaints.append(
                f"The run {stop.status.cause} after {len(tally.graphs)} of {count} resamples."
            )
        complaints += tally.complaints(count)
        rows, cols = fit.pairs()
        frame = _table(tally.graphs, rows.astype(np.int64) * p + cols, fit.names, self.level)
        density = frame["frequency"].sum() / max(fit.n_edges, _FEW_EDGES)
        frame.attrs.update(
            resamples=len(tally.graphs),
            level=float(self.level),
            status=status,
            subsamples=halves,
            chance_frequency=chance,
            notes=_notes(halves, self.reselect, chance, density) + on_held_model(choice),
            warnings=self._on_blocks(order, n),
            shortfalls=[" ".join(["The bootstrap fell short.", *complaints])] if complaints else [],
        )
        return frame, complaints

    def _draws(
        self, session: Session, spec: Spec, penalty: float, halves: bool
    ) -> Iterator[Resample[Graph]]:
        n, block = session.samples("").values.shape[0], self.block
        rng, own_level = np.random.default_rng(spec.options.seed), None
        if halves and 0 < penalty < math.inf:
            pairs = count_above(session.engine, spec.entries, penalty)
            own_level = partial(matching_level, pairs, penalty)
        while True:
            if halves:
                yield Resample(half_of_rows(n, block, rng), keyed_edges, own_level)
            else:
                firsts = rng.integers(n, size=-(-n // block))
                yield Resample(runs_of_rows(firsts, block, n, n), keyed_edges)

    def _on_blocks(self, order: Autocorrelation | None, n: int) -> list[str]:
        if order is None or order.is_mild or 2 * self.block > (advised := order.block_length(n)):
            return []
        return [
            "The rows are autocorrelated, and resamples that break them up make edges look more "
            f"stable than they are. Draw runs of rows: block={advised} "
            f"(resampling.block={advised})."
        ]


@dataclass
class _Tally:
    """`fitted` has the rows and the penalty of the first resamples that have a graph."""

    graphs: list[Graph] = field(default_factory=list)
    fitted: list[tuple[Array, float]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    unconverged: int = 0

    def add(self, resample: Resample[Graph], outcome: Outcome[Graph]) -> None:
        self.graphs += outcome.summaries.values()
        self.unconverged += outcome.unconverged
        if not outcome.summaries:
            self.failures.append(outcome.failure)
        elif len(self.fitted) < _FOLLOWED:
            self.fitted.append((resample.rows, next(iter(outcome.summaries))))

    def complaints(self, count: int) -> list[str]:
        if len(self.failures) == count:
            raise InputError(f"No resample of the data has a fit. {self.failures[0]}")
        found = []
        if self.failures:
            found.append(
                f"{len(self.failures)} resamples have no fit and were left out. {self.failures[0]}"
            )
        if self.unconverged:
            found.append(f"The fits of {self.unconverged} resamples did not converge.")
        return found


def _reselected(
    drawn: Iterator[Resample[Graph]], session: Session, spec: Spec, choice: Choice
) -> Iterator[Resample[Graph]]:
    chooser = None
    for resample in drawn:
        chooser = chooser or Chooser.of(choice, session).sharing_chance(
            session, spec, resample.rows
        )
        yield Resample(resample.rows, keyed_edges, own_fit=chooser)


def _notes(halves: bool, reselects: bool, chance: float, density: float) -> list[str]:
    notes = []
    if reselects:
        notes.append(
            f"The penalty was chosen afresh in each {'half of the rows' if halves else 'resample'}."
        )
    if density > _MUCH_DENSER and not halves:
        notes.append(
            "A resample has several times as many edges as the fit. subsample=True "
            "(resampling.subsample=true) keeps the fit's density."
        )
    if halves and not reselects:
        notes.append(
            "Each resample is half the rows, at a penalty that keeps the fit's density. That "
            "penalty is larger, so the intervals lie nearer zero than the fit's weights."
        )
    if not math.isnan(chance):
        share = f"about {chance:.0%}" if chance else "none"
        notes.append(
            f"By chance, the luckiest unrelated pair would be in {share} of the resamples."
        )
    return notes


def _table(graphs: list[Graph], own_keys: Array, names: list[str], level: float) -> "pd.DataFrame":
    import pandas as pd

    keys = np.unique(np.concatenate([own_keys, *(graph[0] for graph in graphs)]))
    frequency, bounds = np.full(len(keys), np.nan), np.full((2, len(keys)), np.nan)
    if graphs:
        places, values = (np.concatenate(parts) for parts in zip(*graphs, strict=True))
        starts = np.cumsum([0, *(len(graph[0]) for graph in graphs)])
        shape = len(keys), len(graphs)
        draws = sp.csc_array((values, np.searchsorted(keys, places), starts), shape=shape).tocsr()
        frequency = np.diff(draws.indptr) / len(graphs)
        for a, b in spans(len(keys), _WORKING_CELLS // len(graphs) + 1):
            bounds[:, a:b] = np.quantile(
                draws[a:b].toarray(), [(1 - level) / 2, (1 + level) / 2], 1
            )
    source, target = np.array(names, dtype=object)[np.array(np.divmod(keys, len(names)))]
    frame = pd.DataFrame({"source": source, "target": target, "frequency": frequency})
    frame["lower"], frame["upper"] = bounds
    return frame.sort_values("frequency", ascending=False, kind="stable", ignore_index=True)
