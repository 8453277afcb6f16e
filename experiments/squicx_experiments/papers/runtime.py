"""The time for a path of penalties as p grows (block SQUIC Fig. 4, HP-CONCORD Fig. 4).

Our solvers run `squicx.path`, which computes the covariance once and starts each fit from the last.
A peer solves each penalty afresh, at the loosest tolerance that reaches the target `kkt`, and its
covariance counts once. `cold` is the like-for-like row: our default solver on each penalty afresh.
A solver is not run at a larger p once it has passed a limit, or once its times so far grow so fast
that it would.

The solvers `concord`, `obs` and `cov` minimise CONCORD's objective at the same penalties, so
compare their edges too. The papers' BigQUIC, EQUAL, FASTCLIME and MDMC are left out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import squicx
from squicx.protocol.types import Array
from squicx_experiments import isolation, plots, stopwatch
from squicx_experiments.benchmarks import judge
from squicx_experiments.benchmarks.peer_programs import PEERS, Peer, find_peers, run_peer
from squicx_experiments.checks import check_at_least
from squicx_experiments.findings import fewest_repeats, listed
from squicx_experiments.papers import phases, setups
from squicx_experiments.study import Study

_WARM_UP_VARIABLES = 300
# A path as short as this is timed again, and the median counts.
_SHORT_SECONDS = 1.0
# Shorter times are mostly overhead, and say nothing of the growth.
_TELLING_SECONDS = 2.0


@dataclass(frozen=True)
class Family:
    """A generator, and the ends of its path as multiples of sqrt(log p)."""

    generator: setups.Generator
    n: int
    factors: tuple[float, float]

    def at(self, p: int) -> setups.Case:
        low, high = (factor * math.sqrt(math.log(p)) for factor in self.factors)
        return setups.Case(self.generator, p, self.n, (low, high))


@dataclass(frozen=True)
class Settings:
    cases: list[str]
    recipes: dict[str, Family]
    ps: list[int]
    points: int
    solvers: list[setups.SolverName | Literal["cold"]]
    peers: list[str]
    python: list[str]
    rscript: list[str]
    target: float


def run(study: Study, settings: Settings) -> None:
    check_at_least(1, points=settings.points, ps=min(settings.ps, default=1))
    families = setups.chosen("case", settings.cases, settings.recipes)
    timers: dict[str, Callable[[setups.Case, list[float]], dict[str, Any]]] = {
        solver: partial(_our_path, study, solver) for solver in settings.solvers
    }
    for peer in _peers(study, settings):
        timers[peer.name] = partial(_peer_path, study, peer, settings.target)
    for name, family in families.items():
        for solver, timer in timers.items():
            done: list[dict[str, Any]] = []
            for p in sorted({*settings.ps}):
                if reason := _why_hopeless(done, p, study.config.max_seconds):
                    row = {"status": "skipped", "detail": reason}
                else:
                    case = family.at(p)
                    row = study.once((name, solver, p), timer, case, case.alphas(settings.points))
                    done.append({"p": p} | row)
                study.add(case=name, solver=solver, p=p, **row)
                study.converged &= solver != "auto" or row["status"] == "ok"


def _why_hopeless(done: list[dict[str, Any]], p: int, max_seconds: float | None) -> str | None:
    if any(row["status"] in ("max_seconds", "max_memory") for row in done):
        return "It passed a limit at a smaller p."
    finished = [row for row in done if row["status"] == "ok"]
    if max_seconds is None or len(finished) < 2 or finished[-1]["seconds"] < _TELLING_SECONDS:
        return None
    before, last = finished[-2:]
    power = math.log(last["seconds"] / before["seconds"], last["p"] / before["p"])
    expected = last["seconds"] * (p / last["p"]) ** power
    if expected > max_seconds:
        return f"Its times so far point to {expected:,.0f} s, which is past max_seconds."
    return None


def _peers(study: Study, settings: Settings) -> list[Peer]:
    wanted = setups.chosen("peer", settings.peers, dict.fromkeys(PEERS))
    installed = find_peers(settings.python, settings.rscript) if wanted else {}
    if absent := [name for name in wanted if name not in installed]:
        study.notes.append(f"Not installed: {', '.join(absent)}. See python= and rscript=.")
    study.summary["peers"] = {name: installed[name].version for name in wanted if name in installed}
    return [installed[name] for name in study.summary["peers"]]


def _our_path(study: Study, solver: str, case: setups.Case, alphas: list[float]) -> dict[str, Any]:
    is_cold = solver == "cold"
    options = setups.path_options(study, "auto" if is_cold else solver, max_seconds=None)
    prepare = partial(_warmed_up, case, study.seed, alphas, options)
    row = study.measure(_timed_path, alphas, is_cold, options, prepare=prepare)
    return {"backend": study.backend} | row


def _warmed_up(case: setups.Case, seed: int, alphas: list[float], options: dict[str, Any]) -> Array:
    samples = case.draw(seed).samples
    brief: dict[str, Any] = options | {"max_iter": 3}
    with stopwatch.warming_up(options):
        squicx.path(samples[:, :_WARM_UP_VARIABLES], alphas, **brief)
    return samples


def _timed_path(
    samples: Array, alphas: list[float], is_cold: bool, options: dict[str, Any]
) -> dict[str, Any]:
    def solve() -> list[squicx.Fit]:
        if is_cold:
            return [squicx.glasso(samples, alpha, **options) for alpha in alphas]
        return list(squicx.path(samples, alphas, **options))

    timing = stopwatch.timed(solve, at_least=_SHORT_SECONDS)
    fits = timing.result
    isolation.stop_clock()
    memory, last = isolation.own_peak(), fits[-1]
    judged = judge.kkt(samples, last.precision, alphas[-1]) if last.method == "glasso" else 0.0
    status = next((fit.status for fit in fits if not fit.converged), "ok")
    return {
        "status": status if len(fits) == len(alphas) else "failed",
        "backend": last.backend,
        **timing.row(),
        "kkt": max(judged, *(fit.kkt for fit in fits)),
        "edges": last.n_edges,
        **memory,
    }


def _peer_path(
    study: Study, peer: Peer, target: float, case: setups.Case, alphas: list[float]
) -> dict[str, Any]:
    samples, config = case.draw(study.seed).samples, study.config
    attempts: list[dict[str, Any]] = []
    limits: dict[str, Any] = {"max_memory": config.max_memory, "threads": config.threads}
    seconds, kkt = 0.0, 0.0
    for alpha in alphas:
        if config.max_seconds is not None:
            limits["max_seconds"] = max(config.max_seconds - seconds, 0.0)
        run_peer(peer, samples, alpha, lambda **row: attempts.append(row), target=target, **limits)
        last = attempts[-1]
        if last["status"] != "ok":
            why = last.get("detail", f"kkt = {last.get('kkt', math.nan):.2g}")
            return {"status": last["status"], "detail": f"at alpha = {alpha:.3g}: {why}"}
        seconds += last["seconds"] - last["covariance_seconds"]
        kkt = max(kkt, last["kkt"])
    seconds += last["covariance_seconds"]
    return {"status": "ok", "seconds": seconds, "kkt": kkt, "edges": last["edges"]}


def draw(study: Study, settings: Settings) -> None:
    finished = [row for row in study.rows if row["status"] == "ok"]
    found: list[dict[str, Any]] = []
    for case, p in dict.fromkeys((row["case"], row["p"]) for row in finished):
        times = {r["solver"]: r["seconds"] for r in finished if (r["case"], r["p"]) == (case, p)}
        best_peer = min((times[name] for name in PEERS if name in times), default=None)
        figures = {"scalar_over_block": phases.ratio(times.get("scalar"), times.get("block"))}
        for solver in ("block", "scalar", "auto", "cold"):
            figures[f"best_peer_over_{solver}"] = phases.ratio(best_peer, times.get(solver))
        study.summary.setdefault(case, {})[str(p)] = {"seconds": times, **figures}
        seconds = {f"{solver}_seconds": time for solver, time in times.items()}
        ratios = {key: figures[key] for key in ("scalar_over_block", "best_peer_over_block")}
        found.append({"case": case, "p": p} | seconds | {k: v for k, v in ratios.items() if v})
    if finished:
        found.sort(key=lambda row: (settings.cases.index(row["case"]), row["p"]))
        said = " ".join(map(partial(_sentence, finished), dict.fromkeys(r["case"] for r in found)))
        study.conclude(said, found, repeats=fewest_repeats(finished))
        figure = study.figure("time", "The time for the whole path. Unfinished runs are left out.")
        table = study.table().query("status == 'ok'")
        plots.lines(figure, table, x="p", y="seconds", by="solver", panels="case", log="xy")


def _sentence(finished: list[dict[str, Any]], case: str) -> str:
    """Each solver's time at the largest p that it reached."""
    largest = {row["solver"]: row for row in finished if row["case"] == case}
    said = [
        f"at p = {p:,} it takes "
        + listed(
            "{seconds:.3g} s with {solver}".format(**r) for r in largest.values() if r["p"] == p
        )
        for p in sorted({row["p"] for row in largest.values()}, reverse=True)
    ]
    return f"For the path on {case}, {'; '.join(said)}."
