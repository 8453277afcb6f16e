"""The extended Bayesian information criterion (Foygel and Drton 2010)."""

import hashlib
import math
from dataclasses import replace

import numpy as np

from squicx.errors import InputError
from squicx.fit import Fit
from squicx.protocol.types import Array
from squicx.selection import checks
from squicx.selection.criterion import Criterion
from squicx.selection.ladder import Ladder
from squicx.selection.model import pairs_of, support_penalty

# A score's error is of second order in the refit's residual, so large refits can be loose.
_EXACT_UP_TO, _SCORING_TOL = 500, 1e-3
_DUPLICATE = 1 - 1e-10


class Ebic(Criterion):
    """n loss + E log n + 4 gamma E log p, for a graph of E edges."""

    def __init__(self, ladder: Ladder, gamma: float, refit: bool) -> None:
        super().__init__(ladder)
        if ladder.data.n_samples is None:
            raise InputError(
                "EBIC needs the number of samples. Pass squicx.Covariance(S, n_samples=...)."
            )
        self.n, self.refit = ladder.data.n_samples, checks.flag("refit", refit)
        self.gamma = checks.number("gamma", gamma, 0, from_low=True)
        self.edge_cost = math.log(self.n) + 4 * gamma * math.log(ladder.size)
        options = ladder.model.options
        tol = options.tol if ladder.size <= _EXACT_UP_TO else max(options.tol, _SCORING_TOL)
        self._model = replace(
            ladder.model, options=replace(options, penalize_diagonal=False, tol=tol)
        )
        self._engine = self._model.engine(ladder.data, ladder.run)
        self._by_graph: dict[bytes, tuple[float, float]] = {}
        self._has_duplicates, self._unconverged = False, 0

    def measure(self, levels: list[float]) -> list[float]:
        return [self._score(level, self.ladder.fits[level]) for level in levels]

    def _score(self, level: float, fit: Fit) -> float:
        rows, cols = pairs_of(fit)
        cost = self.edge_cost * len(rows)
        if not self.refit:
            return self.n * self._model.loss(fit, self.ladder.data) + cost
        graph = hashlib.sha256(rows.tobytes() + cols.tobytes()).digest()
        if graph not in self._by_graph:
            self._by_graph[graph] = level, self.n * self._refit_loss(fit, rows, cols) + cost
            return self._by_graph[graph][1]
        # Of the penalties that give one graph the smallest shrinks it least, so it wins the tie.
        smallest, score = self._by_graph[graph]
        if math.isfinite(score):
            score = math.nextafter(score, -math.inf if level < smallest else math.inf)
        if level < smallest:
            self._by_graph[graph] = level, score
        return score

    def _refit_loss(self, fit: Fit, rows: Array, cols: Array) -> float:
        data, run = self.ladder.data, self.ladder.run
        # No refit can join two copies of a variable, and theirs is the first edge to enter.
        distinct = np.abs(data.source.entries(rows, cols, self._model.backend, run)) < _DUPLICATE
        self._has_duplicates |= not distinct.all()
        support = support_penalty(rows[distinct], cols[distinct], self.ladder.size)
        try:
            refit = self._engine.solve(support, fit)
        except InputError:
            return math.inf
        run.check()
        self._unconverged += not refit.converged
        return self._model.loss(refit, data)

    def is_past_best(self, levels: list[float], scores: Array) -> bool:
        # Shrunken edges pay their cost at once and earn it back slowly, so a rise proves nothing.
        return self.refit and super().is_past_best(levels, scores)

    def why(self, level: float, scores: Array) -> str:
        scored = "each graph's refit" if self.refit else "the shrunken fit"
        text = f"has the lowest EBIC of {len(scores)} penalties, "
        text += f"with gamma = {self.gamma:g} and scored on {scored}."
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
        tries = ['"cv" or "stars" as the criterion', "a target degree"]
        if self.gamma > 0:
            tries.insert(0, "gamma=0")
        if not self.refit:
            tries.insert(0, "refit=True")
        return (
            f"With {self.n:,} samples of {self.ladder.size:,} variables an edge must improve the "
            f"deviance by {self.edge_cost:.1f}, which takes a partial correlation of about "
            f"{math.sqrt(-math.expm1(-self.edge_cost / self.n)):.2f}, and no graph on the path "
            f"earned that. Try {', '.join(tries)}, or more samples."
        )
