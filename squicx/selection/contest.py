"""One search in alpha for each method object. The best score wins."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from squicx import registry
from squicx.errors import InputError
from squicx.methods.base import Method
from squicx.problem.penalty import Penalty
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status
from squicx.selection.criteria.base import Criterion
from squicx.selection.fit_cache import FitCache
from squicx.selection.search import Search
from squicx.session import Session


class Contest:
    """`status` names the limit that ended it, if one did. Only the `winner`'s fits are kept."""

    winner: Search

    def __init__(self, criterion: Criterion, penalty: Penalty | None) -> None:
        self.criterion, self.penalty = criterion, penalty
        self.scores: tuple[tuple[Method, float], ...] = ()
        self.status: Status | None = None
        self._refusals: list[InputError] = []

    def run(self, sessions: Sequence[Session]) -> None:
        """Raises the first method's `InputError` if none has a fit."""
        for session in sessions:
            for series in self._variants(session):
                for method in series:
                    if self.status or not self._leads(session, method):
                        break
        if not self.scores:
            raise self._refusals[0]

    def why(self) -> list[str]:
        """Sentences on the comparison, if there was one."""
        found = []
        if len(self.scores) > 1:
            table = "; ".join(f"{label(method)}: {score:.7g}" for method, score in self.scores)
            won = label(self.winner.cache.spec.method)
            found.append(f"Of {len(self.scores)} models, {won} scored best ({table}).")
        return found + [f"A model was left out. {refusal}" for refusal in self._refusals[:1]]

    def _variants(self, session: Session) -> Sequence[Iterable[Method]]:
        try:
            found = self.criterion.compares_methods and session.method.variants(session.engine)
        except Stopped:  # The search reports it.
            found = []
        return found or [[session.method]]

    def _leads(self, session: Session, method: Method) -> bool:
        """Search, and say whether this method has the best score so far."""
        try:
            search = self._searched(
                session if method is session.method else session.with_method(method)
            )
        except InputError as refusal:
            self._refusals.append(refusal)
            return False
        self.status, score = search.status, math.inf
        if search.chosen is not None:
            score = float(search.scores[search.levels.index(search.chosen)])
        leads = all(score < other for _, other in self.scores)
        if leads:
            self.winner = search
        self.scores += ((method, score),)
        return leads

    def _searched(self, session: Session) -> Search:
        criterion = replace(self.criterion)
        criterion.begin(FitCache(session, criterion.alphas, self.penalty, criterion.max_degree))
        search = Search(criterion)
        search.run(min((score for _, score in self.scores), default=math.inf))
        if not search.cache.fits:
            raise InputError(next(iter(search.cache.failures.values())))
        if search.chosen is not None and np.isinf(search.scores).all() and not search.status:
            raise InputError(criterion.why_unscored())
        return search


def label(method: Any) -> str:
    own = {name: getattr(method, name) for name in registry.setting_names(method)}
    return ", ".join(f"{k}={v}" for k, v in own.items() if v is not None) or method.name
