"""Parcels of the cortex from a partial correlation graph (HP-CONCORD, 5; Eftekhari's thesis, 8.3).

The graphical lasso, CONCORD and thresholded correlations give graphs of equal density, which are
clustered by the Louvain method and by the persistence of the degree over the mesh.

`halves` is the matched Jaccard score between the parcels of the scan's two halves, and `atlas` that
of the whole scan's against the planted truth or your atlas. Each `chance` column has the score of
as many random, connected parcels. `contiguity` is the share of vertices in the largest piece of
their parcel. rest_surface_lh stands in for the papers' scan.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

import squicx
from squicx import InputError
from squicx.protocol.types import Array
from squicx_experiments import stopwatch
from squicx_experiments.cases import inputs, parcels, scans, surfaces
from squicx_experiments.cases.scans import Scan
from squicx_experiments.checks import check_at_least
from squicx_experiments.findings import columns, listed
from squicx_experiments.study import Study
from squicx_experiments.workloads import real_data

_ESTIMATORS = ("glasso", "concord")
_GRAPHS = (*_ESTIMATORS, "correlation")
_LIKE_DENSITY = 1.25
_CLUSTERINGS = ("louvain", "persistence")
_PASSED_ON = ("tol", "max_iter", "backend", "threads", "seed", "max_seconds", "max_memory")
_CHANCE_DRAWS = 10


@dataclass(frozen=True)
class Settings:
    scan: str
    mesh: str | None
    atlas: str | None
    degree: float
    alphas: dict[str, float | None]
    solvers: dict[str, str]
    ridge: float
    parcels: int
    smoothing: int
    resolution: float
    vertices: int
    time_points: int

    def __post_init__(self) -> None:
        check_at_least(0, smoothing=self.smoothing, resolution=self.resolution)
        check_at_least(2, parcels=self.parcels, degree=self.degree)
        check_at_least(6, vertices=self.vertices, time_points=self.time_points)
        for name in sorted({*self.alphas, *self.solvers} - {*_ESTIMATORS}):
            raise InputError(f"alphas and solvers take the keys glasso and concord, not {name}.")


@dataclass
class _Maps:
    """Each vertex's parcel by each method so far. It saves itself as a file of the study."""

    scan: Scan
    labels: dict[str, Array]

    def __call__(self, path: Any) -> None:
        pd.DataFrame(self.labels).to_csv(path, index_label="vertex")


def run(study: Study, settings: Settings) -> None:
    scan = _scan(study, settings)
    # A user's scan does not come through `study.data`.
    study.check_input("scan's data", _digest(scan))
    study.summary |= {"vertices": len(scan.used), "time_points": len(scan.series)}
    study.files["parcels.csv"] = maps = _Maps(scan, {})
    for method in _GRAPHS:
        for name, labels in study.once(method, _parcels_by, method, scan, study, settings).items():
            maps.labels[name] = np.array(labels)


def _parcels_by(method: str, scan: Scan, study: Study, settings: Settings) -> dict[str, Array]:
    """Add a row for each clustering of this method's graph, and give the whole scan's parcels."""
    parts = {name: series[:, scan.used] for name, series in scan.parts.items()}
    if method in _ESTIMATORS:
        graphs, facts = _estimated(method, parts, study, settings)
    else:
        edges = round(settings.degree * len(scan.used) / 2)
        graphs = {name: parcels.strongest_correlations(x, edges) for name, x in parts.items()}
        facts = {}
    degree, found = graphs["whole"].nnz / len(scan.used), {}
    for clustering in _CLUSTERINGS:
        labels = {
            name: _cluster(clustering, graph, scan, settings, study.seed)
            for name, graph in graphs.items()
        }
        found[f"{method} {clustering}"] = scan.spread(labels["whole"])
        scores = _scores(labels, scan, study.seed)
        study.add(graph=method, clustering=clustering, **scores, degree=degree, **facts)
    return found


def _scan(study: Study, settings: Settings) -> Scan:
    if name := inputs.own_name(study):
        scan = _own_scan(name, dict(study.config.dataset), settings.mesh)
    elif settings.scan == "planted":
        scan = scans.planted(settings.vertices, settings.time_points, settings.parcels, study.seed)
    else:
        arrays = real_data(settings.scan)
        if "faces" not in arrays and not settings.mesh:
            raise InputError(f"{settings.scan} has no mesh. Name one with mesh=FILE.")
        mesh = scans.read_mesh(settings.mesh) if settings.mesh else (arrays["faces"], None)
        scan = Scan(inputs.complete(arrays["X"], settings.scan), *mesh)
    return replace(scan, atlas=scans.read_atlas(settings.atlas)) if settings.atlas else scan


def _digest(scan: Scan) -> str:
    digest = hashlib.sha256()
    for array in (scan.series, scan.faces, scan.atlas):
        if array is not None:
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _own_scan(name: str, dataset: dict[str, Any], mesh: str | None) -> Scan:
    if dataset.pop("name") != "file" or not (mesh or name.endswith(".npz")):
        raise InputError(f"{name} has no mesh. Name a surface time series and add mesh=FILE.")
    path = dataset.pop("path")
    # study.data() would leave out the constant vertices, and the rest would lose their numbers.
    series = inputs.complete(squicx.read(path, **dataset), name)
    return Scan(series, *scans.read_mesh(mesh or path))


def _estimated(
    method: str, parts: dict[str, Array], study: Study, settings: Settings
) -> tuple[dict[str, sp.csr_array], dict[str, Any]]:
    """Each part's graph at one penalty, and the facts of the whole scan's fit from a cold start."""
    options: dict[str, Any] = inputs.options(study, *_PASSED_ON) | {"standardize": True}
    if method == "concord":
        options["ridge"] = settings.ridge
    else:
        options["penalize_diagonal"] = study.config.penalize_diagonal
    stopwatch.load(options["backend"])
    if (alpha := settings.alphas[method]) is None:
        degree = settings.degree
        alpha = squicx.select(
            parts["whole"], "degree", method=method, degree=degree, **options
        ).alpha
    options["solver"] = settings.solvers[method]
    solve = partial(getattr(squicx, method), alpha=alpha, **options)
    fits = {name: solve(series) for name, series in parts.items() if name != "whole"}
    timing = stopwatch.timed(partial(solve, parts["whole"]))
    whole = fits["whole"] = timing.result
    study.converged &= all(fit.converged for fit in fits.values())
    facts = {"backend": whole.backend, "alpha": alpha, "iterations": whole.n_iter, "kkt": whole.kkt}
    return {name: _weights(fit) for name, fit in fits.items()}, facts | timing.row()


def _weights(fit: squicx.Fit) -> sp.csr_array:
    upper = abs(sp.triu(fit.partial_correlations(), 1, format="csr"))
    return upper + upper.T


def _cluster(name: str, graph: sp.csr_array, scan: Scan, settings: Settings, seed: int) -> Array:
    if name == "louvain":
        return parcels.louvain(graph, settings.resolution, seed)
    height = parcels.smoothed_degree(graph, scan.neighbours, settings.smoothing)
    return parcels.persistence(height, scan.neighbours, settings.parcels)


def _scores(labels: dict[str, Array], scan: Scan, seed: int) -> dict[str, float]:
    rng, whole = np.random.default_rng(seed), labels["whole"]
    counts = {name: parcels.count(each) for name, each in labels.items()}
    draws = [
        {name: parcels.at_random(scan.neighbours, count, rng) for name, count in counts.items()}
        for _ in range(_CHANCE_DRAWS)
    ]
    chance = pd.DataFrame([_agreement(draw, scan) for draw in draws]).mean().add_suffix("_chance")
    return {
        "parcels": counts["whole"],
        "unassigned": np.mean(whole == scans.NO_PARCEL),
        "contiguity": parcels.contiguity(whole, scan.neighbours),
        **_agreement(labels, scan),
        **chance.to_dict(),
    }


def _agreement(labels: dict[str, Array], scan: Scan) -> dict[str, float]:
    scores = {"halves": parcels.matched_jaccard(labels["first"], labels["second"])}
    if scan.atlas is not None and (known := scan.atlas[scan.used] != scans.NO_PARCEL).any():
        scores["atlas"] = parcels.matched_jaccard(
            labels["whole"][known], scan.atlas[scan.used][known]
        )
    return scores


def draw(study: Study, settings: Settings) -> None:
    maps: Any = study.files["parcels.csv"]
    scan, positions = maps.scan, surfaces.layout(maps.scan)
    caption = "Parcels of the whole scan, from both sides. Grey is no parcel; colours repeat."
    figure = study.figure("parcels", caption, figsize=(9.0, 7.8))
    for place, (name, labels) in enumerate(maps.labels.items(), 1):
        axes = figure.add_subplot(len(_GRAPHS), len(_CLUSTERINGS), place)
        surfaces.paint(axes, scan.faces, positions, labels)
        axes.set_title(f"{name}: {parcels.count(labels)} parcels", fontsize="medium")
    if scan.atlas is not None:
        figure = study.figure("atlas", "The planted truth, or your atlas.", figsize=(4.5, 2.7))
        surfaces.paint(figure.add_subplot(), scan.faces, positions, scan.atlas)
    _draw_scores(study)
    score = "atlas" if "atlas" in study.rows[0] else "halves"
    best = max(study.rows, key=lambda row: row[score])
    what = "the atlas" if score == "atlas" else "each other across the scan's halves"
    study.conclude(
        f"The parcels by {best['graph']} and {best['clustering']} match {what} best, with a score "
        f"of {best[score]:.2f} where random ones get {best[f'{score}_chance']:.2f}."
        + _on_densities({row["graph"]: row["degree"] for row in study.rows}),
        columns(study.rows, "graph clustering parcels atlas atlas_chance halves halves_chance"),
    )


def _on_densities(degrees: dict[str, float]) -> str:
    """Given penalties may differ in effect, and a search may end short of its degree."""
    if max(degrees.values()) <= _LIKE_DENSITY * min(degrees.values()):
        return ""
    each = listed(f"{degree:.3g} for {graph}" for graph, degree in degrees.items())
    return f" That is no fair comparison, since the mean degree is {each}."


def _draw_scores(study: Study) -> None:
    table = study.table()
    names = table.graph + " " + table.clustering
    scores = [score for score in ("halves", "atlas", "contiguity") if score in table]
    caption = "Scores. A black mark is that of as many random, connected parcels."
    figure = study.figure("scores", caption, figsize=(2 + 2.4 * len(scores), 3.0))
    for score, axes in zip(scores, figure.subplots(1, len(scores), sharey=True), strict=True):
        axes.barh(names, table[score], height=0.6)
        if (chance := f"{score}_chance") in table:
            axes.plot(table[chance], names, "k|", markersize=18, markeredgewidth=2)
        axes.set(title=score, xlabel="score", xlim=(0, 1))
        axes.spines[["top", "right"]].set_visible(False)
    axes.invert_yaxis()
