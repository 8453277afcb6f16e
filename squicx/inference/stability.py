"""`squicx.centrality_stability`: the case-dropping bootstrap of Epskamp et al. (2018)."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from squicx import arguments
from squicx.distributed.first_rank import on_first_rank
from squicx.errors import InputError
from squicx.fit import EdgeList, Fit
from squicx.graph.centralities import ALL, BY_PATHS, USUAL, centralities
from squicx.graph.communities import communities as found_communities
from squicx.graph.communities import group_labels, is_quick
from squicx.problem.samples import Samples
from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Array
from squicx.runtime.run import Stopped
from squicx.selection.fit_cache import warn_once
from squicx.selection.like_fit import check_repeatable, fit_in, session_like
from squicx.selection.repeated import Chooser, on_held_model
from squicx.selection.resampling import Resample, Resampler, Subsample, check_jobs
from squicx.selection.select import Choice
from squicx.selection.spec import Spec
from squicx.session import Session

if TYPE_CHECKING:
    import pandas as pd

_SHARES = np.linspace(0.05, 0.75, 10)
_FEWEST_ROWS, _FEWEST_VARIABLES = 3, 3
# Variables times edges, up to which every resample can afford all the shortest paths.
_PATHS_UP_TO = 1e6
# With fewer resamples at a share, "over 95% of them" cannot be told from "most".
_ENOUGH_AT_A_SHARE = 20
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CentralityStability:
    """How well each centrality of fewer rows agrees with that of all.

    Attributes:
        cs: For each centrality, the largest share of the rows that can be dropped while over
            `level` of the resamples correlate with all the data by more than `threshold`, or
            else 0. NaN if a limit came before every share had a resample.
        curves: A row for each `centrality` and share `dropped`: the number of `resamples`, the
            `mean` of their correlations, the percentiles `lower` and `upper` that cover `level`
            of them, and the share of them `above_threshold`.
        correlations: A row for each resample: `dropped`, and its correlation for each centrality.
        status: "finished", or what cut the run short: "max_seconds" or "interrupted".
        notes: Sentences on how to read the result.
    """

    cs: dict[str, float]
    curves: "pd.DataFrame"
    correlations: "pd.DataFrame"
    threshold: float
    level: float
    status: str = "finished"
    notes: list[str] = field(default_factory=list)

    @property
    def resamples(self) -> int:
        """How many were drawn."""
        return len(self.correlations)

    def __repr__(self) -> str:
        lines = [f"  {name:<20}{value:.2f}" for name, value in self.cs.items()]
        return "\n".join(
            [f"CS coefficients from {self.resamples:,} resamples", *lines, *self.notes]
        )


@on_first_rank
def centrality_stability(
    data: Any,
    choice: Any,
    *,
    resamples: int = 1000,
    dropped: list[float] | None = None,
    centralities: list[str] | None = None,
    communities: Any = None,
    threshold: float = 0.7,
    level: float = 0.95,
    n_jobs: int | None = None,
    **options: Any,
) -> CentralityStability:
    """Drop more and more rows, estimate the network again, and see whether its centralities stay.

    Args:
        data: The samples that `choice` was made on.
        choice: What `squicx.select` returned. Each resample chooses its penalty in the same way.
            Or a fit, whose penalty all of them keep.
        resamples: How many to draw in all. They take the shares in turn.
        dropped: The shares of the rows to drop. By default, ten from 0.05 to 0.75.
        centralities: Columns of `fit.nodes()`. By default strength, expected influence, bridge
            strength and, unless the network is large, closeness and betweenness.
        communities: As for `fit.nodes`. All resamples use these, or those found in all the data.
        threshold, level: The correlation that counts as stable, and the share of resamples that
            must exceed it.
        n_jobs: As for `squicx.select`.
        **options: Those of `squicx.glasso`, such as `seed`. The rest are the fit's.
    """
    plan = CaseDropping(resamples, dropped, centralities, communities, threshold, level, n_jobs)
    check_repeatable(choice)
    if (fit := fit_in(choice)) is None:
        raise InputError(
            "choice must be what squicx.select returns, or a fit, not "
            f"{type(choice).__name__}. For a penalty of your own, pass squicx.glasso(data, alpha)."
        )
    with session_like(data, fit, options) as session:
        samples = plan.samples(session)
        own_choice = choice if isinstance(choice, Choice) else None
        stability, complaints = plan.run(session, samples, session.fit(fit.alpha, fit), own_choice)
    warn_once(complaints)
    return stability


@dataclass(frozen=True)
class CaseDropping:
    """The arguments of `squicx.centrality_stability`, checked before any work."""

    resamples: int = 1000
    dropped: Any = None
    centralities: Any = None
    communities: Any = None
    threshold: float = 0.7
    level: float = 0.95
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        arguments.whole_number("resamples", self.resamples, len(self.shares))
        arguments.number("threshold", self.threshold, 0, 1)
        arguments.number("level", self.level, 0, 1)
        check_jobs(self.n_jobs)
        for name in [] if self.centralities is None else _listed("centralities", self.centralities):
            arguments.choice("Each of centralities", name, ALL)

    @property
    def shares(self) -> Array:
        given = _SHARES if self.dropped is None else _listed("dropped", self.dropped)
        return np.unique([arguments.number("Each of dropped", share, 0, 1) for share in given])

    def samples(self, session: Session) -> Samples:
        """Call it before the fit, which a refusal would waste."""
        samples = session.samples("Centrality stability")
        (n, p), most = samples.values.shape, self.shares[-1]
        if p < _FEWEST_VARIABLES:
            raise InputError(
                f"Centralities are correlated across variables, which takes at least "
                f"{_FEWEST_VARIABLES} of them, not {p}."
            )
        if _kept(n, most) < _FEWEST_ROWS:
            raise InputError(
                f"Dropping {most:.0%} of {n} rows leaves fewer than {_FEWEST_ROWS}. Give smaller "
                "shares as dropped."
            )
        group_labels(self.communities, samples.names, "communities")
        return samples

    def run(
        self, session: Session, samples: Samples, fit: Fit, choice: Choice | None
    ) -> tuple[CentralityStability, list[str]]:
        """The result, and sentences on the resamples that have no fit or were not drawn."""
        spec, penalty = Spec.of(session).with_entries(fit.alpha, fit.names)
        chooser = None if choice is None else Chooser.of(choice, session)
        agreement, notes = self._agreement(fit)
        draws = self._draws(session, spec, agreement, chooser)
        resampler = Resampler(spec, samples, session.run, self.n_jobs)
        rounds = resampler.in_rounds(draws, self.resamples, penalty, "centrality stability")
        rows: list[list[float]] = []
        failures, unconverged, status, complaints = [], 0, "finished", []
        try:
            for _, outcome in rounds:
                rows += outcome.summaries.values() or [[0.0] * len(agreement.whole)]
                failures += [] if outcome.summaries else [outcome.failure]
                unconverged += outcome.unconverged
        except Stopped as stop:
            status = str(stop.status)
            complaints.append(
                f"The run {stop.status.cause} after {len(rows):,} of {self.resamples:,} resamples."
            )
        if len(failures) == self.resamples:
            raise InputError(f"No resample of the data has a fit. {failures[0]}")
        if failures:
            complaints.append(
                f"{len(failures):,} resamples have no fit, and count as unstable. {failures[0]}"
            )
        if unconverged:
            complaints.append(f"The fits of {unconverged:,} resamples did not converge.")
        if choice is None:
            notes.append(
                "Every resample kept the fit's penalty, since it was given and not chosen."
            )
        notes += on_held_model(choice)
        if 0 < len(rows) < _ENOUGH_AT_A_SHARE * len(self.shares):
            notes.append(f"{len(rows):,} resamples give only a rough CS coefficient. Use 1,000.")
        return self._result(rows, [*agreement.whole], status, notes), complaints

    def _agreement(self, fit: Fit) -> tuple["_Agreement", list[str]]:
        edges, size, notes = EdgeList.of(fit.precision), len(fit.names), []
        labels = group_labels(self.communities, fit.names, "communities")
        wanted = [
            *dict.fromkeys(
                _listed("centralities", USUAL if self.centralities is None else self.centralities)
            )
        ]
        if self.centralities is None and size * len(edges.rows) > _PATHS_UP_TO:
            costly = [*BY_PATHS, *([] if labels or is_quick(edges) else ["bridge_strength"])]
            wanted = [name for name in wanted if name not in costly]
            notes.append(
                f"Left out, because the network is large: {', '.join(costly)}. Name them in "
                "centralities to have them anyway."
            )
        community = np.unique(labels or np.zeros(size), return_inverse=True)[1]
        if labels is None and "bridge_strength" in wanted:
            community = found_communities(edges, size)
        whole = centralities(fit.precision, community, wanted)
        if flat := [name for name, values in whole.items() if not _varies(values)]:
            notes.append(
                f"These have a CS coefficient of 0 because in all the data they are the same for "
                f"every variable, or undefined for some: {', '.join(flat)}."
            )
        return _Agreement(whole, community), notes

    def _draws(
        self, session: Session, spec: Spec, agreement: "_Agreement", chooser: Chooser | None
    ) -> Iterator[Resample[list[float]]]:
        rng, n = np.random.default_rng(spec.options.seed), session.samples("").values.shape[0]
        choosers: dict[float, Chooser] = {}
        for share in cycle(self.shares):
            rows = np.sort(rng.choice(n, _kept(n, share), replace=False))
            if chooser is not None and share not in choosers:
                choosers[share] = chooser.sharing_chance(session, spec, rows)
            yield Resample(rows, agreement, own_fit=choosers.get(share))

    def _result(
        self, rows: list[list[float]], names: list[str], status: str, notes: list[str]
    ) -> CentralityStability:
        import pandas as pd

        values, shares = np.reshape(rows, (len(rows), len(names))), self.shares
        dropped, tails = np.resize(shares, len(rows)), [(1 - self.level) / 2, (1 + self.level) / 2]
        lines, cs = [], dict.fromkeys(names, 0.0 if len(rows) >= len(shares) else math.nan)
        for name, column in zip(names, values.T, strict=True):
            for share in shares[: len(rows)]:
                own = column[dropped == share]
                above = np.mean(own > self.threshold)
                lines.append((name, share, len(own), own.mean(), *np.quantile(own, tails), above))
                if above > self.level and not math.isnan(cs[name]):
                    cs[name] = float(share)
        titles = ["centrality", "dropped", "resamples", "mean", "lower", "upper", "above_threshold"]
        return CentralityStability(
            cs=cs,
            curves=pd.DataFrame(lines, columns=titles),
            correlations=pd.DataFrame(
                {"dropped": dropped} | dict(zip(names, values.T, strict=True))
            ),
            threshold=float(self.threshold),
            level=float(self.level),
            status=status,
            notes=notes,
        )


@dataclass(frozen=True, eq=False)
class _Agreement:
    """A summariser: each centrality's correlation with the `whole` data's."""

    whole: dict[str, Array]
    community: Array

    def __call__(self, samples: Samples, part: Subsample) -> Callable[[Fit], list[float]]:
        def summarise(fit: Fit) -> list[float]:
            precision = _among_all(fit.precision, part.variables, len(samples.names))
            own = centralities(precision, self.community, self.whole)
            return [_correlation(own[name], values) for name, values in self.whole.items()]

        return summarise


def _among_all(precision: sp.csr_array, variables: Array, size: int) -> sp.csr_array:
    """A variable that is constant in a resample has no edges there."""
    if len(variables) == size:
        return precision
    pairs = variables[row_indices(precision)], variables[precision.indices]
    absent = sp.diags_array(1.0 - np.bincount(variables, minlength=size), format="csr")
    return sp.csr_array((precision.data, pairs), shape=(size, size)) + absent


def _varies(values: Array) -> bool:
    return bool(np.ptp(values) > _ROUNDING * np.abs(values).max())


def _correlation(own: Array, whole: Array) -> float:
    """As in bootnet, 0 for a constant centrality, and for a disconnected graph's closeness."""
    if not (_varies(own) and _varies(whole)):
        return 0.0
    own, whole = own - own.mean(), whole - whole.mean()
    return float(np.clip(own @ whole / math.sqrt((own @ own) * (whole @ whole)), -1, 1))


def _kept(n: int, share: float) -> int:
    return min(round((1 - share) * n), n - 1)


def _listed(name: str, given: Any) -> list[Any]:
    values = [given] if isinstance(given, str) or not isinstance(given, Iterable) else [*given]
    if not values:
        raise InputError(f"{name} is empty. Give at least one, or leave it out.")
    return values
