"""The extended Bayesian information criterion (Foygel and Drton 2010)."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from squicx import arguments
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.linalg.dense import is_perfect
from squicx.methods.base import Moments
from squicx.problem.penalty import on_graph
from squicx.protocol.types import Array
from squicx.selection.criteria.base import Criterion
from squicx.selection.fit_cache import FitCache

# A score's error is of second order in the refit's residual, so large refits can be loose.
_EXACT_UP_TO, _SCORING_TOL = 500, 1e-3
# At the default tol a score is good to 0.01, or to 1 at large p. There, one that has already lost
# need only be good to a share of its distance from the best.
_SCORE_PER_TOL, _LOSERS_ERROR = 100, 0.01


@dataclass(eq=False, kw_only=True)
class Ebic(Criterion):
    """n loss + E log n + 4 gamma E log p, for a graph of E edges."""

    name = "ebic"
    compares_methods = True

    gamma: float = 0.5
    refit: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refit = arguments.flag("refit", self.refit)
        self.gamma = arguments.number("gamma", self.gamma, 0, from_low=True)

    def begin(self, cache: FitCache) -> None:
        super().begin(cache)
        if cache.data.n_samples is None:
            raise InputError(
                "EBIC needs the number of samples. Pass squicx.Covariance(S, n_samples=...)."
            )
        self.n = cache.data.n_effective or cache.data.n_samples
        if self.allows_for_autocorrelation and self.order and not self.order.is_mild:
            # Small batches make residuals look autocorrelated, and that loss is counted already.
            self.n = min(self.n, self.order.effective(cache.data.n_samples))
        self.edge_cost = math.log(self.n) + 4 * self.gamma * math.log(cache.size)
        tol = cache.spec.options.tol
        tol = tol if cache.size <= _EXACT_UP_TO else max(tol, _SCORING_TOL)
        self._refits = cache.session.for_scoring().with_options(
            penalize_diagonal=False, tol=tol, certificate="sampled"
        )
        self._by_graph: dict[bytes, tuple[float, float]] = {}
        self._has_duplicates = self._is_approximate = False
        self._unconverged = 0

    def measure(self, levels: list[float]) -> list[float]:
        return [self.score(level, self.cache.fits[level]) for level in levels]

    def score(self, level: float, fit: Fit) -> float:
        rows, cols = fit.pairs()
        # Only edges are picked from many, so other parameters pay BIC's price.
        others = fit.method_object.n_parameters(fit) - fit.n_edges
        cost = self.edge_cost * fit.n_edges + math.log(self.n) * others
        if not self.refit:
            return self.n * self._loss(fit) + cost
        graph = hashlib.sha256(rows.tobytes() + cols.tobytes() + f"{others}".encode()).digest()
        if graph not in self._by_graph:
            score = self._refit_score(fit, rows, cols, cost)
            self._by_graph[graph] = level, score
            return score
        # Of the penalties that give one graph the smallest shrinks it least, so it wins the tie.
        smallest, score = self._by_graph[graph]
        if math.isfinite(score):
            score = math.nextafter(score, -math.inf if level < smallest else math.inf)
        if level < smallest:
            self._by_graph[graph] = level, score
        return score

    def _loss(self, fit: Fit) -> float:
        """The objective without its penalties: tr(S T) - logdet T for the graphical lasso."""
        session, divisors = self._refits, self._refits.engine.divisors
        constant = np.log(math.sqrt(2 * math.pi) * divisors).sum()
        nll = session.method.nll(fit, Moments(session.trace, divisors))
        return float(session.method.ebic_weight * (nll - constant))

    def _refit_score(self, fit: Fit, rows: Array, cols: Array, cost: float) -> float:
        engine, run = self._refits.engine, self.cache.run
        # No refit can join two copies of a variable, and theirs is the first edge to enter.
        correlations = engine.data.source.entries(rows, cols, engine.backend, run)
        distinct = ~is_perfect(correlations)
        self._has_duplicates |= not distinct.all()
        pairs = rows[distinct], cols[distinct]
        with run.phase("refit"):
            loss = engine.refit_loss_from(fit, pairs, self._stopping_rule(cost))
        if engine.approximates_refits and not self._is_approximate:
            self._is_approximate = self.has_changed = True
            self._by_graph.clear()
        if loss is None:
            try:
                refit = self._refits.fit(on_graph(pairs, len(fit.names)), fit)
            except InputError:
                return math.inf
            run.check()
            self._unconverged += not refit.converged
            loss = self._loss(refit)
        return self.n * loss + cost

    def _stopping_rule(self, cost: float) -> Callable[[float, float], bool]:
        """When a lower bound on the score, which is `n * loss + cost`, is close enough."""
        best = min((score for _, score in self._by_graph.values()), default=math.inf)
        accuracy = max(_SCORE_PER_TOL * self.cache.spec.options.tol, 1e-11 * self.n)
        if self.cache.size <= _EXACT_UP_TO:
            return lambda _, rest: self.n * rest <= accuracy

        def is_enough(loss: float, rest: float) -> bool:
            behind = self.n * loss + cost - best
            return self.n * rest <= max(100 * accuracy, _LOSERS_ERROR * behind)

        return is_enough

    def is_past_best(self, levels: list[float], scores: Array) -> bool:
        # Shrunken edges pay their cost at once and earn it back slowly, so a rise proves nothing.
        return self.refit and super().is_past_best(levels, scores)

    def why(self, level: float, scores: Array) -> str:
        scored = "each graph's refit" if self.refit else "the shrunken fit"
        text = f"has the lowest EBIC of {len(scores)} penalties, "
        text += f"with gamma = {self.gamma:g} and scored on {scored}."
        if self._is_approximate:
            text += " At this size the refits were approximated by a regression for each variable."
        if self._has_duplicates:
            text += " Edges between perfectly correlated variables were left out of the refits."
        return text

    def complaints(self) -> list[str]:
        if not self._unconverged:
            return []
        return [f"{self._unconverged} refits did not converge, so their scores are upper bounds."]

    def why_unscored(self) -> str:
        return "No graph on this grid has a refit. Try larger alphas, or refit=False."

    def why_empty(self) -> str:
        if any(math.isinf(score) for _, score in self._by_graph.values()):
            return (
                "The search ended at graphs that have no refit, since some variables are nearly "
                "exact combinations of their neighbours. Outliers often cause that. Try "
                'correlation="spearman", logs, a target degree, or more samples.'
            )
        tries = ['"cv" or "stars" as the criterion', "a target degree"]
        if self.gamma > 0:
            tries.insert(0, "gamma=0")
        if not self.refit:
            tries.insert(0, "refit=True")
        return (
            f"With {self.n:,.0f} samples of {self.cache.size:,} variables an edge must improve the "
            f"deviance by {self.edge_cost:.1f}, which takes a partial correlation of about "
            f"{math.sqrt(-math.expm1(-self.edge_cost / self.n)):.2f}, and no graph on the path "
            f"earned that. Try {', '.join(tries)}, or more samples."
        )
