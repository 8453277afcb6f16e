"""`squicx.select`."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from squicx import arguments, registry
from squicx.distributed.first_rank import on_first_rank
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.methods.base import Method
from squicx.problem.penalty import Penalty
from squicx.protocol.types import Array
from squicx.selection import chance_words
from squicx.selection.contest import Contest
from squicx.selection.criteria.base import Criterion
from squicx.selection.criteria.stars import Stars
from squicx.selection.fit_cache import warn_once
from squicx.selection.search import Search
from squicx.selection.spec import open_session
from squicx.session import Session

Select = TypeVar("Select", bound=Callable[..., Any])
_SETTINGS_OF_NAMED = frozenset(("gamma", "refit", "folds", "subsamples", "threshold"))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Choice:
    """A chosen penalty, its fit, and the evidence.

    Attributes:
        fit: The penalised fit on all the data at `alpha`. Its `timings` are the whole search's.
        alphas: The penalties that were scored, from the largest down.
        scores: For each of `alphas`: EBIC or the held-out negative log-likelihood of a row,
            where the lowest is best; StARS' instability; or the mean degree.
        n_edges: For each of `alphas`, the edges of the fit on all the data.
        reason: Sentences on why `alpha` won and, if the graph is empty, what to try.
        status: "finished", or what cut the search short: "max_seconds" or "interrupted".
        noise_edges: How many of the fit's edges chance would give: their mean number in surrogate
            data. NaN if a limit came first, or for a covariance without `n_samples`.
        settings: The criterion's arguments, by which a resample can repeat the choice.
        methods: Each method object that was searched, with its score at its own chosen penalty.
            All else describes the one that won, which is `fit.method_object`.
    """

    fit: Fit
    alpha: float
    criterion: str
    alphas: Array
    scores: Array
    n_edges: Array
    reason: str
    status: str = "finished"
    noise_edges: float = math.nan
    methods: tuple[tuple[Any, float], ...] = ()
    settings: dict[str, Any] | None = None

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        exports: bool = True,
        bootstrap: Any = None,
        data_name: str | None = None,
    ) -> None:
        """As `Fit.save`, with the score of each penalty in summary.json and the report."""
        from squicx.io.results import save

        save(self.fit, folder, exports, bootstrap, data_name, self)

    def __repr__(self) -> str:
        lines = [self.reason, f"{'alpha':>10} {'edges':>10} {self.criterion:>14}"]
        for alpha, edges, score in zip(self.alphas, self.n_edges, self.scores, strict=True):
            mark = "  chosen" if alpha == self.alpha else ""
            lines.append(f"{alpha:10.4g} {edges:10,} {score:14.7g}{mark}")
        return "\n".join(lines)


def default_criterion(settings: Any) -> str:
    """A call that has the settings of another criterion was written for EBIC as the default."""
    return "ebic" if _SETTINGS_OF_NAMED & {*settings} and "noise" not in settings else "auto"


def _with_default_criterion(search: Select) -> Select:
    @wraps(search)
    def call(data: Any, *args: Any, **given: Any) -> Any:
        name = args[0] if args else given.setdefault("criterion", default_criterion(given))
        if "noise" in given and name != "auto":
            raise InputError(f'noise is for the criterion "auto", not {name!r}. Leave one out.')
        return search(data, *args, **given)

    return cast(Select, call)


@_with_default_criterion
@on_first_rank
def select(
    data: Any,
    criterion: str = "auto",
    *,
    alphas: Any = None,
    method: Any = "glasso",
    noise: float = 0.05,
    autocorrelation: bool = True,
    gamma: float = 0.5,
    refit: bool = True,
    folds: Any = 5,
    subsamples: int = 20,
    threshold: float = 0.1,
    degree: float | None = None,
    extend: bool = True,
    refine: bool = True,
    max_degree: float | None = None,
    penalty: Penalty | None = None,
    ridge: float = 0.0,
    n_jobs: int | None = None,
    **options: Any,
) -> Choice:
    """Choose the penalty, and fit it.

    Args:
        data: As for `squicx.glasso`. "cv", "time_cv" and "stars" need samples.
        criterion: "auto" (EBIC's choice, raised above the noise), "ebic", "cv" (shuffled folds),
            "time_cv" (each block of rows is predicted from those before it), "stars" or "degree".
            A call that gives no criterion but one of their settings, such as `gamma`, gets "ebic".
        method: As for `squicx.path`, or a list such as `[squicx.Latent(mu=m) for m in (1, 2)]`.
            Each gets a search of its own, and the best score wins. "latent" without `mu` or `rank`
            stands for several ranks.
        alphas, max_degree, penalty, ridge: As for `squicx.path`. A default grid ends
            once the score is clearly rising, and is then refined around the best penalty.
        noise: The share of the edges that "auto" lets chance give.
        autocorrelation: Whether to allow for rows that depend on those before them, if they do.
        gamma: EBIC's price for each edge beyond BIC's.
        refit: Whether EBIC scores the unpenalised fit on each graph. False scores the shrunken
            fit, as qgraph does.
        folds: How many folds to cross-validate on, or a scikit-learn splitter.
        subsamples, threshold: StARS' number of subsamples, and the instability that it allows.
        degree: The mean number of neighbours that "degree" aims at.
        extend: Whether the grid grows when the best penalty is at one of its ends.
        refine: Whether a default grid gains penalties around its best. qgraph's does not.
        n_jobs: joblib's workers for the resamples. By default, `threads` threads.
        **options: Those of `squicx.glasso`, but for `start` and `checkpoint`. `seed`
            fixes the resamples and surrogates, and `max_seconds` is for the whole search.

    Many chance edges draw a `DataWarning`, as do outliers, raw counts and price levels.
    """
    chosen = make_criterion(criterion, locals())
    Stars(subsamples=subsamples, threshold=threshold)  # Refused under any criterion, if wrong.
    methods = [*method] if isinstance(method, list | tuple) else [method]
    if not methods:
        raise InputError("method is an empty list. Give at least one.")
    rivals = [open_session(None, each, ridge, options).method for each in methods]
    _check_comparable(rivals, chosen)
    with open_session(data, methods[0], ridge, options) as session:
        choice, complaints = choose(session, chosen, penalty, rivals[1:])
    warn_once(complaints, choice.fit.warnings, wrappers=2)
    return choice


def make_criterion(name: str, settings: dict[str, Any]) -> Criterion:
    arguments.choice("criterion", name, registry.BUILT_IN["criterion"])
    aims_at_degree = "degree" in registry.setting_names(registry.look_up("criterion", name))
    if aims_at_degree != (settings.get("degree") is not None):
        raise InputError('The criterion "degree" and a target such as degree=4 go together.')
    return registry.build("criterion", name, settings)


def choose(
    session: Session,
    criterion: Criterion,
    penalty: Penalty | None = None,
    rivals: Sequence[Method] = (),
) -> tuple[Choice, list[str]]:
    """The choice among the session's method and its `rivals`, and sentences for the one warning.

    The criterion is left with the cache of the method that won.
    """
    contest = Contest(criterion, penalty)
    contest.run([session, *map(session.with_method, rivals)])
    search = contest.winner
    criterion.cache, choice = search.cache, _conclude(search)
    reason = " ".join([choice.reason, *contest.why()])
    choice = replace(choice, reason=reason, methods=contest.scores)
    choice.fit.warnings = chance_words.chance_warnings(
        search.free_edges, search.noise_edges, search.criterion
    )
    session.examine(choice.fit)
    complaints = search.complaints()
    if contest.status and not search.status:
        cut_short = f"The run {contest.status.cause} before every method was compared."
        choice = replace(choice, status=str(contest.status), reason=f"{reason} {cut_short}")
        complaints = [cut_short, *complaints]
    choice.fit.reason = choice.reason
    if complaints:
        choice.fit.shortfalls = (" ".join(["The search for a penalty fell short.", *complaints]),)
    return choice, complaints


def _check_comparable(methods: list[Method], criterion: Criterion) -> None:
    if len(methods) > 1 and not criterion.compares_methods:
        raise InputError(
            f'"{criterion.name}" cannot compare methods, since it does not score how well they '
            'fit. Give one method, or use "auto", "ebic", "cv" or "time_cv".'
        )
    if len(kinds := {method.likelihood for method in methods}) > 1:
        raise InputError(
            f"These methods cannot be compared: some have a {' and some a '.join(sorted(kinds))}."
        )


def _conclude(search: Search) -> Choice:
    cache = search.cache
    if search.chosen is not None:
        levels, scores, level = search.levels, search.scores, search.chosen
        reason = _reason(search, level)
    else:
        level = max(cache.fits)
        levels, scores = [level], np.array([np.nan])
        reason = f"alpha = {level:.4g} is only the first penalty: the search ended before a score."
    timings = {**cache.run.timings, "total": time.perf_counter() - cache.run.started}
    own = registry.setting_names(type(search.criterion))
    return Choice(
        fit=replace(cache.fits[level], timings=timings),
        alpha=level,
        criterion=search.criterion.name,
        alphas=np.array(levels),
        scores=scores,
        n_edges=np.array([cache.fits[other].n_edges for other in levels]),
        reason=reason,
        status=str(search.status or "finished"),
        noise_edges=search.noise_edges,
        settings={name: getattr(search.criterion, name) for name in own} | {"alphas": cache.grid},
    )


def _reason(search: Search, level: float) -> str:
    criterion, cache = search.criterion, search.cache
    sentences = [f"alpha = {level:.4g} {criterion.why(level, search.scores)}"]
    edges = cache.fits[level].n_edges
    if search.status:
        sentences.append(f"The run {search.status.cause} before the search had finished.")
    elif cache.size == 1:
        sentences.append("A single variable has no edges.")
    elif edges == 0:
        sentences.append(f"The graph is empty. {criterion.why_empty()}")
    elif (
        level == search.levels[-1]
        and search.wants_smaller
        and edges < cache.size * (cache.size - 1) / 2
    ):
        sentences.append("It is the smallest penalty tried, so a smaller one may be better.")
        if criterion.extend:
            sentences.append("The grid ends at its density budget, which max_degree raises.")
    elif search.best == 0 and not criterion.extend:
        sentences.append("It is the largest penalty tried, so a larger one may be better.")
    sentences += chance_words.on_chance(search.free_edges, search.noise_edges)
    return " ".join(sentences + ([] if search.status else chance_words.on_rows(criterion)))
