"""The choice of alpha and beta: a few lines through the plane, each walked from the empty graph."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from squicx.errors import InputError
from squicx.grouped.chance import JointChance
from squicx.grouped.score import JointCriterion, JointScore
from squicx.grouped.session import GroupsSession
from squicx.joint_fit import JointChoice, JointFit
from squicx.methods.joint.couplings import Clique
from squicx.methods.joint.engine import Solved
from squicx.problem.penalty import Alpha
from squicx.problem.samples import counted
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status
from squicx.selection import chance_words
from squicx.selection.fit_cache import HEADROOM
from squicx.selection.grid import edge_budget, strongest_levels

# A line gives the penalties at each level. They rise with it.
Line = Callable[[float], tuple[Alpha, float]]

# Beta's share of the level under the group penalty, and its ratio to alpha under the others.
_SHARES, _RATIOS = (0.7, 0.95, 0.35, 0.1), (0.5, 1.5, 0.15, 0.04)
_STEP, _BETA_STEP, _REFINEMENTS = 0.85, 0.7, 2
# How far under the top a line may go.
_DEPTH = 1e-3
# A line ends after so many rises of the score, once it has this many times its best's edges.
_RISES, _GROWTH = 2, 1.3


@dataclass(eq=False)
class _Point:
    fit: JointFit
    solved: Solved
    line: Line
    level: float
    score: float = math.inf
    chance: float = math.nan


def choose(
    session: GroupsSession, criterion: JointCriterion, alpha: Alpha | None, beta: float | None
) -> tuple[JointFit, list[str]]:
    """The fit at the best of those penalties that are None, and sentences on any shortfall."""
    search, status = _Search(session, criterion), None
    try:
        search.run(alpha, beta)
    except Stopped as stop:
        status = stop.status
    if not search.points:  # An early stop leaves the empty graph.
        alpha = math.inf if alpha is None else alpha
        search.points.append(search.solved(lambda _: (alpha, beta or 0.0), 1.0, None))
    return search.conclude(status), search.complaints(status)


class _Search:
    def __init__(self, session: GroupsSession, criterion: JointCriterion) -> None:
        self.session, self.engine, self.criterion = session, session.engine, criterion
        self.score, self.points = JointScore(session, criterion), list[_Point]()
        self.size = len(session.names)
        # Why a fit failed, by the fit that came before it.
        self.failures: dict[_Point | None, str] = {}

    @cached_property
    def chance(self) -> JointChance:
        return JointChance(self.session, self.criterion.autocorrelation)

    def run(self, alpha: Alpha | None, beta: float | None) -> None:
        top, groups, step = self._top(), len(self.engine.data), _STEP
        if alpha is not None:
            lines: list[Line] = [lambda level: (alpha, level * math.sqrt(groups))]
            step = _BETA_STEP
        elif beta is not None or groups == 1:
            lines = [lambda level: (level, beta or 0.0)]
        else:
            lines = self._lines(groups)
        level = top
        for line in lines:
            self._walk(line, level, step, _DEPTH * top, must_grow=alpha is None)
            # The other lines have their best near this one's.
            level = min(self.best.level / step**2, top) if self.best.fit.n_edges else top
        for halvings in range(1, _REFINEMENTS + 1):
            best, ratio = self.best, step ** (0.5**halvings)
            for level in (best.level * ratio, best.level / ratio):
                if level < top:
                    self._try(best.line, level, best)

    def _top(self) -> float:
        """No group's covariance exceeds this, so the graph is empty there."""
        tops = [
            weight
            * strongest_levels(own, own.data.source, own.units, None, 1).values.max(initial=0)
            for own, weight in zip(self.engine.alone, self.engine.weights, strict=True)
        ]
        return HEADROOM * float(max(tops) or self.engine.units.max() ** 2)

    def _lines(self, groups: int) -> list[Line]:
        """On each, a pair that is alike in all groups enters at the level."""
        coupling = self.engine.coupling
        if not coupling.fuses:
            terms = [(1 - share, share * math.sqrt(groups)) for share in _SHARES]
        else:
            links = groups - 1 if isinstance(coupling, Clique) else 1
            terms = [(1, ratio / links) for ratio in _RATIOS]
        return [lambda level, a=a, b=b: (a * level, b * level) for a, b in terms]  # type: ignore[misc]

    def _walk(self, line: Line, level: float, step: float, floor: float, must_grow: bool) -> None:
        own, before = list[_Point](), self.best if self.points else None
        while level > floor and (point := self._try(line, level, before)) is not None:
            own.append(before := point)
            level *= step
            edges, best = point.fit.n_edges, min(own, key=lambda each: each.score)
            last = [each.score for each in own[-_RISES - 1 :]]
            is_rising = len(last) > _RISES and all(map(float.__lt__, last, last[1:]))
            # A few strong edges can come well before the rest.
            has_grown = edges > _GROWTH * best.fit.n_edges + self.size / 2 * must_grow
            is_lost = len(last) > _RISES and min(last[1:]) == math.inf
            is_full = edges >= edge_budget(self.size, None) or (
                must_grow
                and min(one.n_edges for one in point.fit.values()) == math.comb(self.size, 2)
            )
            if (is_rising and has_grown) or is_lost or is_full:
                return

    def solved(self, line: Line, level: float, near: _Point | None) -> _Point:
        alpha, beta = line(level)
        start = near and [own.precision for own in near.fit.values()]
        solved = self.engine.solve(alpha, beta, start)
        return _Point(self.session.joint_fit(alpha, beta, solved), solved, line, level)

    def _try(self, line: Line, level: float, near: _Point | None) -> _Point | None:
        run = self.session.run
        run.check()
        try:
            self.engine.screen_ahead(*line(level))
            point = self.solved(line, level, near)
        except InputError as error:
            if not self.points:
                raise
            self.failures[near] = str(error)
            return None
        run.check()
        point.score = float(self.score(point.fit, point.solved))
        self.points.append(point)
        while self.score.take_change():
            for other in self.points:
                other.score = float(self.score(other.fit, other.solved))
        run.report(f"choosing penalties ({len(self.points)} tried)")
        return point

    @property
    def best(self) -> _Point:
        """Under "auto", the lowest score among the fits of which chance gives few edges."""
        ranked = sorted(
            self.points, key=lambda point: (not point.fit.converged, point.score, point.level)
        )
        if self.criterion.name != "auto":
            return ranked[0]
        allowed = (
            each for each in ranked if self._chance(each) <= self.criterion.noise * each.fit.n_edges
        )
        return next(allowed, min(ranked, key=lambda point: point.fit.n_edges))

    def _alpha(self, fit: JointFit) -> float:
        """That of most pairs, if some have their own."""
        return self.engine.problem(fit.alpha, fit.beta).alpha.level

    def _chance(self, point: _Point) -> float:
        fit = point.fit
        if math.isnan(point.chance) and not (fit.n_edges and self.session.run.stop_status):
            try:
                point.chance = fit.n_edges and self.chance.edges(
                    self._alpha(fit), fit.beta, fit.n_edges
                )
            except InputError:  # More pairs pass than memory holds.
                point.chance = fit.n_edges
            except Stopped:
                pass
        return point.chance

    def conclude(self, status: Status | None) -> JointFit:
        best, run = self.best, self.session.run
        fit, tried = (
            best.fit,
            [(self._alpha(p.fit), p.fit.beta, p.score) for p in self.points],
        )
        alphas, betas, scores = np.transpose(tried)
        fit.choice = JointChoice(
            self.criterion.name,
            *(alphas, betas, scores, np.array([point.fit.n_edges for point in self.points])),
            reason=self._reason(best, status),
            status=str(status or "finished"),
            noise_edges=self._chance(best),
        )
        fit.warnings += chance_words.chance_warnings(
            fit.n_edges, best.chance, self.criterion.of_a_group
        )
        for own in fit.values():
            own.reason = fit.choice.reason
            own.timings = {**run.timings, "total": time.perf_counter() - run.started}
        return fit

    def _reason(self, best: _Point, status: Status | None) -> str:
        fit, criterion = best.fit, self.criterion
        sentences = [
            f"alpha = {self._alpha(fit):.4g} and beta = {fit.beta:.4g} have the lowest "
            f"EBIC of {counted(len(self.points), 'pair')} of penalties, with gamma = "
            f"{criterion.gamma:g} and scored on each group's refit"
        ]
        if best.score > min(
            point.score for point in self.points if point.fit.converged or point is best
        ):
            sentences[0] += (
                f", among those where chance would give at most {criterion.noise:.0%} of the edges"
            )
        sentences[0] += "."
        if best.score == math.inf and status:
            sentences = ["These are only the first penalties: the search ended before a score."]
        sentences += self._on_failures()
        if status:
            sentences.append(f"The run {status.cause} before the search had finished.")
        elif not fit.n_edges and self.size > 1 and not self._is_at_a_failure:
            sentences.append(
                "The graphs are empty: these data cannot be told from noise. Try fewer variables, "
                "a rank correlation if there are outliers, or penalties of your own."
            )
        sentences += chance_words.on_chance(fit.n_edges, self._chance(best))
        on_rows: Any = (chance_words.on_rows(own) for own in self.score.of_groups)
        return " ".join(sentences + next(filter(None, on_rows), []))

    def _on_failures(self) -> list[str]:
        if not self.failures:
            return []
        return [f"Some smaller penalties have no fit. {next(iter(self.failures.values()))}"]

    @property
    def _is_at_a_failure(self) -> bool:
        """Whether the score was still at its best, or the graph unchanged, where fits ended."""
        best = self.best
        last = (near for near in self.failures if near is not None)
        return any(
            near.score <= best.score or near.fit.n_edges == best.fit.n_edges for near in last
        )

    def complaints(self, status: Status | None) -> list[str]:
        found = [f"The search for the penalties {status.cause}. {status.advice}"] if status else []
        if self._is_at_a_failure:
            found.append(" ".join(["The best penalties may be smaller.", *self._on_failures()]))
        if count := sum(not point.fit.converged for point in self.points if not status):
            found.append(f"{count} of the search's {len(self.points)} fits did not converge.")
        return found
