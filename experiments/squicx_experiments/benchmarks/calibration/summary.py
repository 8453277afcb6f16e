"""The study's means and its two figures."""

from typing import TYPE_CHECKING, Any

import numpy as np

from squicx_experiments import plots
from squicx_experiments.findings import listed
from squicx_experiments.study import Study

if TYPE_CHECKING:
    import pandas as pd

# From this many samples the tests are meant to keep their level.
_ENOUGH_SAMPLES = 200
_MARKERS = "os^vD"


def summarise(study: Study, seeds: int) -> None:
    columns = ["task", "case", "finder", "n", "edges", "seconds", "f1", "false_share", "type_1"]
    rows, found = study.table().reindex(columns=columns), study.summary
    for (task, finder), part in rows.dropna(subset="f1").groupby(["task", "finder"]):
        key = f"{task}_{finder}".replace(" ", "_")
        found[f"f1_{key}"] = part["f1"].mean()
        if task == "graphs":
            found[f"false_share_{finder}"] = part["false_share"].mean()
    for task, part in rows[rows["n"] >= _ENOUGH_SAMPLES].groupby("task"):
        found[f"type_1_{str(task).split()[-1]}"] = part["type_1"].mean()
    noise = _medians(rows[rows["task"] == "noise"], "edges")
    found |= {f"most_noise_edges_{finder}": most for finder, most in noise.max().items()}
    seconds = _medians(rows[rows["task"].isin(["noise", "real"])], "seconds")
    if {"auto", "ebic"} <= {*seconds}:
        found["auto_over_ebic_at_most"] = (seconds["auto"] / seconds["ebic"]).max()
    _conclude(study, [*rows["finder"].dropna().unique()], seeds)
    caption = "Edges found where there are none: the median and range over the seeds."
    _dots(study, "noise", caption, rows[rows["task"] == "noise"], "edges", "median")
    caption = "How well known graphs are found: the mean and range over the seeds."
    _dots(study, "graphs", caption, rows[rows["task"] == "graphs"], "f1", "mean")


def _conclude(study: Study, finders: list[str], seeds: int) -> None:
    names = {
        "most_noise_edges": "most_noise_edges",
        "f1_graphs": "f1",
        "false_share": "false_share",
    }
    table: list[dict[str, Any]] = [
        {"finder": finder} | {name: study.summary.get(f"{k}_{finder}") for k, name in names.items()}
        for finder in finders
    ]
    said = []
    if noisy := [row for row in table if row["most_noise_edges"] is not None]:
        counts = listed("{most_noise_edges:,.0f} by {finder}".format(**row) for row in noisy)
        said.append(f"The most edges found in noise are {counts}.")
    if scored := [row for row in table if row["f1"] is not None]:
        best = max(scored, key=lambda row: row["f1"])
        said.append("On known graphs, {finder} has the best mean F-score, {f1:.3f}.".format(**best))
    study.conclude(" ".join(said), table, repeats=seeds)


def _medians(rows: "pd.DataFrame", column: str) -> "pd.DataFrame":
    return rows.pivot_table(column, "case", "finder", "median", sort=False)


def _dots(
    study: Study, name: str, caption: str, rows: "pd.DataFrame", column: str, middle: Any
) -> None:
    table, least, most = (
        rows.pivot_table(column, "case", "finder", how, sort=False)
        for how in (middle, "min", "max")
    )
    if table.empty:
        return
    axes = study.figure(name, caption, figsize=(7.5, 1.6 + 0.35 * len(table))).subplots()
    places, offsets = np.arange(len(table)), np.linspace(-0.25, 0.25, table.shape[1])
    for finder, marker, offset in zip(table, _MARKERS, offsets, strict=False):
        bars = [(table[finder] - end[finder]).abs().to_numpy() for end in (least, most)]
        look: dict[str, Any] = {"fmt": marker, "markersize": 5, "elinewidth": 1, "clip_on": False}
        axes.errorbar(table[finder].to_numpy(), places + offset, xerr=bars, label=finder, **look)
    if column == "edges":
        axes.set_xscale("symlog", linthresh=1, linscale=0.5)
        axes.xaxis.set_major_formatter("{x:,.0f}")
    label = "F-score" if column == "f1" else column
    axes.set(yticks=places, yticklabels=table.index, ylim=(len(table) - 0.5, -0.5), xlabel=label)
    axes.set_xlim(left=0)
    plots.tidy(axes)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
