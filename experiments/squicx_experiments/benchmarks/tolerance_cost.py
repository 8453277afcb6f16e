"""What a tighter tolerance costs, and how much it changes the graph."""

from dataclasses import dataclass
from functools import cache, partial

import squicx
from squicx.datasets import recovery
from squicx_experiments.study import Study


@dataclass(frozen=True)
class Settings:
    alpha: float
    tols: list[float]


def run(study: Study, settings: Settings) -> None:
    samples = study.data().samples
    solve = partial(squicx.glasso, samples, settings.alpha)
    best = cache(partial(solve, **study.options | {"tol": min(settings.tols)}))

    def one_row(tol: float) -> None:
        timing = study.timed(partial(solve, **study.options | {"tol": tol}))
        fit, study.summary["edges"] = timing.result, best().n_edges
        agreement = recovery(fit, best().precision).f1
        study.add(tol=tol, backend=fit.backend, kkt=fit.kkt, **timing.row(), agreement=agreement)
        study.converged &= fit.converged

    for tol in settings.tols:
        study.once(tol, one_row, tol)


def draw(study: Study, settings: Settings) -> None:
    caption = "Time against the residual reached."
    if figure := study.plot("time", caption, x="kkt", y="seconds", log="x"):
        figure.axes[0].set_ylim(0, 1.1 * figure.axes[0].get_ylim()[1])
    caption = "F-score of each graph against that at the tightest tolerance."
    study.plot("agreement", caption, x="tol", y="agreement", log="x")
    loose, tight = (pick(study.rows, key=lambda row: row["tol"]) for pick in (max, min))
    study.conclude(
        f"A tolerance of {tight['tol']:g} takes {tight['seconds'] / loose['seconds']:.2g} times as "
        f"long as one of {loose['tol']:g}, whose graph has an F-score of {loose['agreement']:.4f} "
        "against the tightest.",
        repeats=1,
    )
