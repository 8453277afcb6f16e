"""The study's means and its two figures."""

from typing import TYPE_CHECKING

import numpy as np

from squicx_experiments.study import Study

if TYPE_CHECKING:
    import pandas as pd

# From this many samples the tests are meant to keep their level.
_ENOUGH_SAMPLES = 200
_MARKERS = "os^vD"


def summarise(study: Study) -> None:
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
    _dots(study, "noise", "Edges found where there are none", noise, "edges (median)", is_log=True)
    scores = rows[rows["task"] == "graphs"].pivot_table("f1", "case", "finder", sort=False)
    _dots(study, "graphs", "How well known graphs are found", scores, "F-score (mean)")


def _medians(rows: "pd.DataFrame", column: str) -> "pd.DataFrame":
    return rows.pivot_table(column, "case", "finder", "median", sort=False)


def _dots(
    study: Study, name: str, caption: str, table: "pd.DataFrame", label: str, is_log: bool = False
) -> None:
    if table.empty:
        return
    axes = study.figure(name, caption, figsize=(7.5, 1.6 + 0.3 * len(table))).subplots()
    places, offsets = np.arange(len(table)), np.linspace(-0.2, 0.2, table.shape[1])
    for finder, marker, offset in zip(table, _MARKERS, offsets, strict=False):
        axes.plot(table[finder], places + offset, marker, markersize=5, label=finder, clip_on=False)
    if is_log:
        axes.set_xscale("symlog", linthresh=1, linscale=0.5)
        axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(yticks=places, yticklabels=table.index, ylim=(len(table) - 0.5, -0.5), xlabel=label)
    axes.set_xlim(left=0)
    axes.grid(axis="y", color="0.9")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
