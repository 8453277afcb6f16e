"""What replication saves in messages and words (HP-CONCORD, Figure 3 and Lemmas 3.2 to 3.4).

Obs or Cov takes the same steps at every possible pair of replication factors. The counts are those
of the busiest rank. Times mean something only where each rank has its own core, and the paper's
gain needs a network: start the study itself under mpiexec on a cluster, and it uses those ranks.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import squicx
from squicx import datasets
from squicx.distributed import Slice, Team, own_variables, possible_replications
from squicx_experiments import stopwatch
from squicx_experiments.findings import columns
from squicx_experiments.study import Study

_KINDS = ("rotate", "transpose", "team")


@dataclass(frozen=True)
class Settings:
    alpha: float
    p: int
    n: int
    ranks: int
    steps: int
    variant: Literal["obs", "cov"]


def run(study: Study, settings: Settings) -> None:
    options = study.options | {"comm": None, "progress": False, "max_iter": settings.steps}
    if study.comm is not None:
        found = study.once("pairs", _all_pairs, settings, study.seed, options)
    elif settings.ranks < 2:
        raise squicx.InputError(f"ranks must be 2 or more, not {settings.ranks}.")
    else:
        arguments = (settings, study.seed, options | {"threads": 1})
        measure = partial(study.measure, ranks=settings.ranks, threads=1)
        found = study.once("pairs", measure, _all_pairs, *arguments)
    study.converged = "rows" in found
    for row in found.get("rows", [found]):
        study.add(**row, backend=study.backend)


def _all_pairs(settings: Settings, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    from mpi4py.MPI import COMM_WORLD as comm

    own = own_variables(settings.p, comm)
    samples = Slice(datasets.chain(settings.p, settings.n, seed=seed, variables=own).samples)
    variant = squicx.ConcordObs if settings.variant == "obs" else squicx.ConcordCov
    stopwatch.load(options["backend"])

    def solve(solver: Any) -> tuple[squicx.Fit, Team]:
        chosen = {**options, "solver": solver, "comm": (team := Team(comm))}
        with warnings.catch_warnings(action="ignore", category=squicx.ConvergenceWarning):
            return squicx.concord(samples, settings.alpha, **chosen), team

    rows = []
    for data, omega in possible_replications(comm.size):
        solver = variant(replicate_data=data, replicate_omega=omega)
        timing = stopwatch.timed(partial(solve, solver), comm=comm)
        fit, team = timing.result
        row = {"replicate_data": data, "replicate_omega": omega, "objective": fit.objective}
        row |= {"iterations": fit.n_iter, **timing.row()}
        for name, counter in (("messages", team.messages), ("words", team.words)):
            counts = {f"{kind}_{name}": max(comm.allgather(counter[kind])) for kind in _KINDS}
            row |= counts | {name: sum(counts.values())}
        rows.append(row)
    return {"rows": rows}


def draw(study: Study, settings: Settings) -> None:
    if "messages" not in (table := study.table()):
        return
    caption = f"Cost of {settings.variant}, relative to no replication. Lighter is cheaper."
    figure = study.figure("replication", caption, figsize=(9.6, 3.6))
    for axes, column in zip(figure.subplots(1, 3), ("messages", "words", "seconds"), strict=True):
        costs = table.pivot_table(column, "replicate_omega", "replicate_data")
        costs /= costs.loc[1, 1]
        study.summary[f"best_saving_in_{column}"] = 1 / costs.min(axis=None)
        axes.imshow(costs, origin="lower", cmap="Blues", vmin=0, vmax=1.6 * costs.max(axis=None))
        axes.set(title=column, xlabel="replicate_data", ylabel="replicate_omega")
        axes.set_xticks(range(costs.shape[1]), costs.columns)
        axes.set_yticks(range(costs.shape[0]), costs.index)
        for (omega, data), cost in costs.stack().dropna().items():
            place = costs.columns.get_loc(data), costs.index.get_loc(omega)
            axes.text(*place, f"{cost:.2f}", ha="center", va="center")
    study.conclude(
        "At best, replication divides the busiest rank's messages by {best_saving_in_messages:.3g} "
        "and its words by {best_saving_in_words:.3g}.".format(**study.summary),
        columns(study.rows, "replicate_data replicate_omega messages words seconds"),
        repeats=1,
    )
