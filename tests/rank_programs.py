"""What the MPI tests run on every rank: python -m rank_programs FUNCTION FOLDER.

A launch costs seconds, so each function makes many calls.
"""

import os
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import scipy.sparse as sp

import recipes
import squicx
from optimality import chain_samples, covariance, sheet_samples
from outside_parts import admm
from squicx import api, registry
from squicx.distributed import Slice, Team, own_variables, ring
from squicx.distributed.replicated_product import possible_replications
from squicx.distributed.run import open_run
from squicx.methods.concord import hp_concord
from squicx.runtime import cgroups
from squicx_numba import NumbaBackend

# Neither is a multiple of 2, 3 or 4. The larger is past the size at which S is held whole.
LARGE, SMALL = 1103, 47
COUNTED_P, COUNTED_N = 64, 12


def large_samples():
    samples = chain_samples(120, LARGE, seed=1)
    samples[:, :200] = chain_samples(120, 200, rho=0.8, seed=2)
    return samples[:, np.random.default_rng(0).permutation(LARGE)]


def small_samples():
    return chain_samples(30, SMALL) * np.linspace(0.5, 2, SMALL)


def cases():
    """Each name with its function, data, penalty and options."""
    large, small = large_samples(), small_samples()
    gaps = small.copy()
    gaps[3, 40] = np.nan
    counts = sp.csr_array(np.where(large > 0.5, large, 0))
    own = squicx.Penalty.from_pairs(0.4, {(0, 46): 0, (1, 2): np.inf, (5, 30): 0.01})
    own_large = squicx.Penalty.from_pairs(0.55, {(0, 1100): 0.01})
    given = squicx.Covariance(covariance(small), 30)
    glasso, concord = squicx.glasso, squicx.concord
    # Ranks take the very steps that one process does, and meet often in each, so few are taken.
    cov, obs = ({"solver": name, "tol": 1e-2} for name in ("cov", "obs"))
    return {
        "glasso": (glasso, large, own_large, {}),
        "glasso small": (glasso, small, 0.4, {}),
        "glasso sparse": (glasso, counts, 0.6, {"standardize": True}),
        "glasso drop": (glasso, gaps, 0.4, {"missing": "drop"}),
        "glasso spearman": (glasso, small, 0.4, {"correlation": "spearman"}),
        "glasso of two": (glasso, small[:, :2], 0.05, {}),
        "column": (concord, small, own, {"ridge": 0.1}),
        "cov": (concord, small, own, cov),
        "obs": (concord, small, own, obs | {"ridge": 0.1}),
        "obs of two": (concord, small[:, :2], 0.05, obs),
        "cov given": (concord, given, 0.6, cov),
    }


def solve(case, **more):
    function, data, alpha, options = case
    return function(data, alpha, **{"tol": 1e-7} | options | more)


@dataclass(frozen=True)
class Faulty(NumbaBackend):
    is_broken: bool = False

    def large_products(self, *arguments):
        if self.is_broken:
            raise OSError("the node lost its disk")
        return super().large_products(*arguments)


def outcome(call):
    try:
        return call()
    except Exception as error:
        return error


def fits(comm, folder):
    # Several parcels to a slice, as there are at scale.
    ring._PARCEL_BYTES = 2**17
    warnings.simplefilter("ignore", squicx.ConvergenceWarning)
    all_cases, is_last = cases(), comm.rank == comm.size - 1
    found = {name: solve(case, comm=comm) for name, case in all_cases.items()}
    function, large, alpha, options = all_cases["glasso"]
    uneven = (LARGE * (np.arange(comm.size + 1) / comm.size) ** 2).astype(int)
    mine = Slice(large[:, uneven[comm.rank] : uneven[comm.rank + 1]])
    found["slices"] = solve((function, mine, alpha, options), comm=comm)
    team = Team(comm)
    solve(all_cases["glasso"], comm=team, checkpoint=folder / "kept")
    found["ring words"] = team.words["ring"]
    broken = Faulty(is_broken=True)
    found["resumed"] = solve(
        all_cases["glasso"], comm=comm, checkpoint=folder / "kept", backend=broken
    )
    found["other data"] = outcome(
        lambda: squicx.glasso(large[1:], 0.5, comm=comm, checkpoint=folder / "kept")
    )
    found["broken"] = outcome(
        lambda: squicx.glasso(large, 0.5, comm=comm, backend=Faulty(is_broken=is_last))
    )
    small = small_samples()
    found["first only"] = squicx.glasso(small if comm.rank == 0 else None, 0.4, comm=comm, tol=1e-7)
    own = small[:, own_variables(SMALL, comm)].copy()
    own[:, -1] = 7 if is_last else own[:, -1]
    found["constant"] = outcome(lambda: squicx.concord(Slice(own), 0.4, comm=comm))
    found["unlike data"] = outcome(lambda: squicx.glasso(small + comm.rank, 0.4, comm=comm))
    found["unlike alpha"] = outcome(lambda: squicx.glasso(small, 0.4 + is_last, comm=comm))
    impossible = squicx.ConcordObs(replicate_data=5)
    found["impossible"] = outcome(lambda: squicx.concord(small, 0.4, solver=impossible, comm=comm))
    late = {"comm": comm, "max_seconds": 0 if is_last else None}
    found["late glasso"] = squicx.glasso(large, 0.5, **late)
    for name in ("column", "cov", "obs"):
        found[f"late {name}"] = squicx.concord(small, 0.4, solver=name, **late)
    # Obs takes its gradient in panels only when a rank's share is large.
    hp_concord._PANEL_CELLS = 150
    replicated = squicx.ConcordObs(replicate_omega=comm.size)
    found["panels"] = solve(all_cases["obs"], comm=comm, max_iter=3, solver=replicated)
    return found


def threaded_cases():
    """Sizes on each side of those at which S is held whole, and of one stripe of it."""
    counts = np.random.default_rng(0).poisson(8 * np.exp(0.8 * chain_samples(60, 700)))
    cases = {}
    for method in recipes.names("method"):
        kind = registry.look_up("method", method).solver_kind
        for solver in recipes.names(kind) if kind else ["auto"]:
            is_ours = solver in registry.BUILT_IN.get(kind, ())
            is_grouped = registry.look_up("method", method).takes_groups
            for p in (40, 350, 700) if is_ours and not is_grouped else (140,):
                cases[method, solver, p] = method, np.log1p(counts[:, :p]), {"solver": solver}
    for correlation in recipes.names("correlation"):
        cases[correlation] = "glasso", counts[:, :200], {"correlation": correlation}
    common = {"standardize": True, "threads": 2, "tol": 1e-6}
    return {
        name: partial(api.fit_once, method, data, 0.5, None, **common, **options)
        for name, (method, data, options) in cases.items()
    }


def joint_cases():
    """Groups on each side of the size at which S is held whole, and a choice of penalties."""
    groups = [chain_samples(60, 700, seed=seed) for seed in (0, 1)]
    joint = partial(squicx.joint, standardize=True, threads=2, tol=1e-6)
    return {
        "small": partial(joint, [X[:, :90] for X in groups], 0.4, 0.1, penalty="fused"),
        "large": partial(joint, groups, 0.4, 0.2, penalize_diagonal=True),
        "chosen": partial(joint, [X[:, :8] for X in groups]),
    }


def crewed_cases():
    """One component that is most of the work, beside a small one."""
    X = np.hstack([sheet_samples(100, 26), chain_samples(100, 10, 0.9)])
    fit = partial(squicx.glasso, X, 0.6, threads=2, certificate="exact")
    return {solver: partial(fit, solver=solver) for solver in ("factor", "column")}


def crewed(comm):
    """The fits, each with the number of panels that this rank judged."""
    from squicx.methods.glasso import engine
    from squicx.methods.glasso.certificate import exact, survey

    found, findings = {}, survey._Judge.findings
    with (
        mock.patch.object(engine, "_CREW_FROM", 601),
        mock.patch.object(exact, "EXACT_IF_NEEDED_UP_TO", 600),
        mock.patch.object(exact, "DENSE_BYTES_PER_ENTRY", 1e12),
        mock.patch.object(survey._Judge, "findings", autospec=True, side_effect=findings) as spy,
    ):
        for name, call in crewed_cases().items():
            found[name] = fit, _ = call(comm=comm), spy.call_count
            spy.reset_mock()
        found["certify"] = squicx.certify(call.args[0], fit, 0.55, comm=comm), spy.call_count
    return found


def threaded(comm, folder):
    found = {name: outcome(partial(call, comm=comm)) for name, call in threaded_cases().items()}
    found["crewed"] = crewed(comm)
    found["joint"] = {
        name: outcome(partial(call, comm=comm)) for name, call in joint_cases().items()
    }
    with (team := Team(comm)).together(), ThreadPoolExecutor(1) as other:
        found["second thread"] = other.submit(team.sum, 1.0).exception()
    return found


def unlike(comm, folder):
    """Calls that differ between the ranks, each in one thing that is easy to miss."""
    small, last = small_samples(), comm.rank == comm.size - 1
    changed, S = small.copy(), covariance(small)
    changed[-1, 0] += last
    S[0, 1] = S[1, 0] = S[0, 1] * (1 + last / 100)
    frame = pd.DataFrame(small).rename(columns={0: f"rank {comm.rank}"})
    glasso = partial(squicx.glasso, alpha=0.4, comm=comm)
    calls = {
        "last row": partial(glasso, changed),
        "off the diagonal": partial(glasso, squicx.Covariance(S)),
        "sparse": partial(glasso, sp.csr_array(changed)),
        "names": partial(glasso, frame),
        "certificate": partial(glasso, small, certificate="exact" if last else "auto"),
        "start": partial(glasso, small, start=np.eye(SMALL) * (1 + last)),
        "solver": partial(glasso, small, solver=partial(admm, rho=1 + last)),
        "ridge": partial(squicx.concord, small, 0.4, ridge=last / 10, comm=comm),
        "search": partial(squicx.select, changed, comm=comm),
        "search's setting": partial(squicx.select, small, gamma=last / 2, comm=comm),
        "path": partial(squicx.path, small, np.array([0.5, 0.4 + last]), comm=comm),
        "alike": partial(
            glasso, small.astype(">f8" if last else float), solver=admm, threads=1 + last
        ),
    }
    return {name: outcome(call) for name, call in calls.items()}


def list_nothing(_):
    return []


def cores(comm, folder):
    """A rank's threads on a machine of eight cores with no affinity, and under a quota of six."""
    with (
        mock.patch.dict(os.environ),
        mock.patch("os.cpu_count", lambda: 8),
        mock.patch("psutil.Process.cpu_affinity", list_nothing),
    ):
        del os.environ["OMP_NUM_THREADS"]
        vars(os).pop("sched_getaffinity", None)
        found = []
        for quota in (np.inf, 6.0):
            with (
                mock.patch.object(cgroups, "cpu_quota", lambda quota=quota: quota),
                open_run(comm) as run,
            ):
                found.append(run.threads)
    return tuple(found)


def counts(comm, folder):
    warnings.simplefilter("ignore", squicx.ConvergenceWarning)
    samples, found = chain_samples(COUNTED_N, COUNTED_P), {}
    for solver in (squicx.ConcordCov(spectral_step=False), squicx.ConcordObs(spectral_step=False)):
        for data, omega in possible_replications(comm.size):
            team, chosen = Team(comm), replace(solver, replicate_data=data, replicate_omega=omega)
            fit = squicx.concord(samples, 0.7, solver=chosen, max_iter=1, comm=team)
            found[solver.name, data, omega] = fit, team.messages, team.words
    return found


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD

    result = globals()[sys.argv[1]](COMM_WORLD, Path(sys.argv[2]))
    Path(sys.argv[2], f"{COMM_WORLD.rank}.pickle").write_bytes(pickle.dumps(result))
