"""`squicx.compare`: the permutation test of van Borkulo et al. (2023)."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx import arguments, registry
from squicx.comparison import Comparison, Graph, graph_of, reaches, side_by_side, statistics
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.inference.pooling import Pool
from squicx.methods.base import Method, method_and_options
from squicx.problem.correlations.base import correlation_of
from squicx.problem.groups import naming
from squicx.problem.options import Options
from squicx.problem.penalty import penalty_level
from squicx.problem.samples import Samples
from squicx.protocol.types import Array
from squicx.runtime.run import Run, Stopped
from squicx.selection.criteria.base import Criterion
from squicx.selection.fit_cache import warn_once
from squicx.selection.repeated import Chooser
from squicx.selection.resampling import (
    Outcome,
    Resample,
    Resampler,
    Subsample,
    check_jobs,
    keyed_edges,
)
from squicx.selection.select import choose, make_criterion
from squicx.selection.spec import Spec
from squicx.session import Session

# qgraph's EBICglasso, by which NetworkComparisonTest estimates a network.
_AS_IN_QGRAPH = {"alphas": 100, "refit": False, "refine": False, "extend": False}
_USUAL_LEVEL = 0.05


def compare(
    first: Any,
    second: Any = None,
    *,
    permutations: int = 1000,
    paired: bool = False,
    centre: bool = True,
    labels: Any = None,
    alpha: Any = None,
    criterion: str | None = None,
    method: Any = "glasso",
    n_jobs: int | None = None,
    **options: Any,
) -> Comparison:
    """Test whether two groups have the same network, by shuffling rows between them.

    Args:
        first, second: The groups' samples, with the same variables. Or only `first`: a mapping
            of two data sets by name, or one data set with `labels`.
        permutations: How many times to shuffle.
        paired: Whether row k of both groups is one subject. Rows then swap within their pair.
            Frames with the same row labels are paired by those.
        centre: Take off each group's means before the rows are shuffled and, with `standardize`,
            its units. That is done for Pearson's correlation of dense data only. It leaves the
            statistics as they are. False gives NetworkComparisonTest's p-values.
        labels: Each row's group, or the name of the column that has it.
        alpha: One penalty for every network. Without it, each chooses its own.
        criterion: As for `squicx.select`. The default is "ebic" as NetworkComparisonTest has it:
            `alphas=100`, `refit=False`, `refine=False` and `extend=False`.
        method, n_jobs: As for `squicx.select`.
        **options: The criterion's settings, such as `gamma`, and those of `squicx.glasso` but for
            `start`, `checkpoint` and `comm`. Here `standardize` is True by default.
    """
    plan, settings = Permuting(permutations, paired, centre, n_jobs), _criterion_settings(options)
    if alpha is not None and (criterion is not None or settings):
        raise InputError("alpha fixes the penalty and a criterion chooses it. Give only one.")
    given = {"standardize": True} | {key: options[key] for key in options.keys() - settings.keys()}
    chosen = None if alpha is not None else criterion_for(criterion, settings)
    comparison, doubts, complaints = plan.run(
        (first, second, labels), *method_and_options(method, given), alpha, chosen
    )
    warn_once(complaints, doubts, wrappers=0)
    return comparison


def _criterion_settings(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if registry.owners("criterion", key)}


def criterion_for(name: str | None, settings: dict[str, Any]) -> Criterion:
    """EBIC, which is the default, starts from qgraph's settings and not from those of `select`."""
    name = name or ("degree" if "degree" in settings else "auto" if "noise" in settings else "ebic")
    criterion = make_criterion(name, (_AS_IN_QGRAPH if name == "ebic" else {}) | settings)
    if odd := min(settings.keys() - {*registry.setting_names(type(criterion))}, default=None):
        owner = registry.owners("criterion", odd)[0].name
        raise InputError(f"{odd} is for the criterion {owner!r}, not {name!r}. Leave one out.")
    return criterion


@dataclass(frozen=True)
class Permuting:
    """The arguments of `squicx.compare` that concern the test, checked before any work."""

    permutations: int = 1000
    paired: bool = False
    centre: bool = True
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        arguments.whole_number("permutations", self.permutations, 1)
        arguments.flag("paired", self.paired)
        arguments.flag("centre", self.centre)
        check_jobs(self.n_jobs)

    def run(
        self,
        data: tuple[Any, Any, Any],
        method: Method,
        options: Options,
        alpha: Any,
        criterion: Criterion | None,
    ) -> tuple[Comparison, list[str], list[str]]:
        """The result, the doubts about its data, and sentences on work that fell short.

        `data` are `first`, `second` and `labels`. With a criterion, `alpha` is None or a penalty
        whose entries stay fixed.
        """
        for name in ("checkpoint", "comm"):
            if getattr(options, name) is not None:
                raise InputError(f"A comparison takes no {name}. Leave it out.")
        method.check(options)
        pool = Pool.of(*data, bool(self.paired), options.covariates, options.missing)
        pool = replace(pool, samples=correlation_of(options).with_kinds(pool.samples))
        spec, level = Spec(method, replace(options, covariates=None)), math.nan
        if alpha is not None:
            spec, level = spec.with_entries(alpha, pool.samples.names)
        chooser = None if criterion is None else Chooser(criterion)
        with Run(options.threads, options.max_seconds, options.max_memory, options.progress) as run:
            observed = _Observed(pool, spec, run)
            first, second = (observed.fit(k, level, chooser) for k in range(2))
            tally = _Tally(*side_by_side(graph_of(first), graph_of(second)))
            draws = (
                Resample(rows, keyed_edges, own_fit=chooser)
                for rows in pool.permutations(options.seed)
            )
            resampler = Resampler(spec, observed.to_shuffle(self.centre), run, self.n_jobs)
            rounds = resampler.in_rounds(draws, 2 * self.permutations, level, "permutations")
            status, complaints = "finished", observed.complaints
            try:
                for (_, one), (_, other) in zip(rounds, rounds, strict=True):
                    tally.add(one, other)
            except Stopped as stop:
                status, done = str(stop.status), len(tally.statistics)
                complaints.append(
                    f"The run {stop.status.cause} after {done:,} of {self.permutations:,} "
                    "permutations."
                )
        complaints += tally.complaints(self.permutations)
        comparison = Comparison(
            first=first,
            second=second,
            groups=(str(pool.groups[0]), str(pool.groups[1])),
            paired=pool.paired,
            estimation=_estimation(first, criterion),
            permuted=np.reshape(tally.statistics, (-1, 2)),
            edge_counts=tally.counts,
            status=status,
            notes=[*pool.notes, *observed.notes(first, second), *tally.notes(len(first.names))],
            warnings=[*observed.doubts, *complaints],
        )
        return comparison, observed.doubts, complaints


@dataclass
class _Observed:
    """Fits the groups as they are, in the very way of the permutations."""

    pool: Pool
    spec: Spec
    run: Run
    doubts: list[str] = field(default_factory=list)
    complaints: list[str] = field(default_factory=list)
    is_centred: bool = False

    def fit(self, which: int, level: float, chooser: Chooser | None) -> Fit:
        group, samples = self.pool.groups[which], self.pool.samples.take(self.pool.rows[which])
        with naming(group):
            session = Session(samples, self.spec.method, self.spec.options, self.run)
            if chooser is None:
                fit = session.fit(self.spec.penalty(level))
            else:
                fit = self._chosen(session, chooser)
        fit.warnings = []
        session.examine(fit)
        self._doubt(group, session, fit)
        return fit

    def to_shuffle(self, centre: bool) -> Samples:
        """Ranks, levels and log-ratios would not survive centring, nor would a sparse matrix."""
        pool, options = self.pool, self.spec.options
        if (
            centre
            and correlation_of(options).is_covariance
            and not sp.issparse(pool.samples.values)
        ):
            self.is_centred = True
            return pool.centred(options.standardize)
        if share := pool.share_apart():
            self.doubts.append(
                f"The groups' means differ in {max(share, 0.01):.0%} of the variables, and the "
                "rows were shuffled uncentred. A small p-value may come from that, and not from "
                "the networks."
            )
        return pool.samples

    def notes(self, *fits: Fit) -> list[str]:
        shared = [note for note in fits[0].notes if note in fits[1].notes]
        own = zip(self.pool.groups, fits, strict=True)
        centring = (
            ["Each group was centred before the rows were shuffled."] if self.is_centred else []
        )
        return (
            centring
            + shared
            + [
                f"In group {group!r}: {note}"
                for group, fit in own
                for note in fit.notes
                if note not in shared
            ]
        )

    def _chosen(self, session: Session, chooser: Chooser) -> Fit:
        try:
            return chooser(Subsample(session, np.arange(len(session.data.names)), self.spec))
        except Stopped:  # A plain search gives a fit even so. No permutation will follow.
            return choose(session, chooser.fresh())[0].fit

    def _doubt(self, group: Hashable, session: Session, fit: Fit) -> None:
        found = [*fit.warnings]
        if (order := session.autocorrelation) is not None and not order.is_mild:
            found.append(
                "The rows are autocorrelated. Shuffling treats them as independent, so the "
                "p-values are too small. Keep only rows that lie far enough apart."
            )
        self.doubts += [f"In group {group!r}: {doubt}" for doubt in found]
        if not fit.converged:
            self.complaints.append(f"The fit of group {group!r} ended with {fit.status}.")


class _Tally:
    """What the permutations so far have given. Their graphs are not kept."""

    def __init__(self, keys: Array, weights: Array) -> None:
        self.keys, self.observed = keys, np.abs(weights[0] - weights[1])
        self.counts = np.zeros(len(keys), np.int64)
        self.statistics: list[tuple[float, float]] = []
        self.failures: list[str] = []
        self.unconverged = 0

    def add(self, one: Outcome[Graph], other: Outcome[Graph]) -> None:
        self.unconverged += one.unconverged + other.unconverged
        if not (one.summaries and other.summaries):
            self.failures.append(one.failure or other.failure)
            return
        keys, weights = side_by_side(*one.summaries.values(), *other.summaries.values())
        _, ours, theirs = np.intersect1d(self.keys, keys, assume_unique=True, return_indices=True)
        differences = np.zeros(len(self.keys))
        differences[ours] = np.abs(weights[0] - weights[1])[theirs]
        self.counts += reaches(differences, self.observed)
        self.statistics.append(statistics(weights))

    def complaints(self, wanted: int) -> list[str]:
        if len(self.failures) == wanted:
            raise InputError(f"No permutation of the rows has a fit. {self.failures[0]}")
        found = []
        if self.failures:
            found.append(
                f"{len(self.failures):,} permutations have no fit and were left out. "
                f"{self.failures[0]}"
            )
        if self.unconverged:
            found.append(f"{self.unconverged:,} fits of permuted groups did not converge.")
        return found

    def notes(self, size: int) -> list[str]:
        if not len(self.keys):
            return ["Neither network has an edge, so the test has nothing to compare."]
        pairs, count = math.comb(size, 2), len(self.statistics)
        if not count or (needed := math.ceil(pairs / (count + 1) / _USUAL_LEVEL)) == 1:
            return []
        return [
            f"With {count:,} permutations and {pairs:,} pairs, no q-value can reach 0.05 unless "
            f"{needed:,} edges differ. The family-wise p-value can find a single one."
        ]


def _estimation(fit: Fit, criterion: Criterion | None) -> str:
    method = f"Every network is a fit by {fit.method_object.title}"
    if criterion is None:
        level = penalty_level(fit.alpha)
        return f"{method}, at {'the given penalties' if level is None else f'alpha = {level:.4g}'}."
    usual = type(criterion)
    own = {name: getattr(criterion, name) for name in registry.setting_names(usual)}
    settings = "".join(
        f", {name} = {value}"
        for name, value in own.items()
        if isinstance(value, int | float) and name not in ("n_jobs", "autocorrelation")
    )
    return f"{method}, with a penalty of its own choice (criterion = {criterion.name}{settings})."
