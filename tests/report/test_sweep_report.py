"""A sweep's means, LaTeX and figure, from made-up jobs."""

import itertools
import math

import numpy as np
import pytest

from squicx.report.aggregate import Aggregate, Entry
from squicx.report.latex import latex_tables
from squicx.report.study import saved_figure
from squicx.report.sweep_figure import grid_figure, search_figure


def entries(**keys):
    made = []
    for number, values in enumerate(itertools.product(*keys.values())):
        row = {"f1": number / 100, "seconds": 1.0 + number, "status": "converged"}
        made.append(
            Entry(number, dict(zip(keys, map(str, values), strict=True)), "done", [row], True)
        )
    return made


def test_only_whole_runs_count_and_short_ones_are_marked():
    jobs = entries(alpha=[0.1], seed=range(4))
    jobs[1], jobs[2] = jobs[1]._replace(status="max_iter"), jobs[2]._replace(status="interrupted")
    aggregate = Aggregate.of(jobs)
    columns = aggregate.columns()
    assert (columns["runs"], columns["fell_short"]) == ([3], [1])
    assert columns["seconds_se"] == [pytest.approx(np.std([1, 2, 4], ddof=1) / math.sqrt(3))]
    assert r"0.1 & 3$^\dagger$ & $0.013 \pm 0.009$ & $2.33 \pm 0.88$ \\" in latex_tables(aggregate)
    assert math.isnan(Aggregate.of(jobs[:1]).columns()["f1_se"][0])


def test_a_studys_rows_are_never_averaged_with_each_other():
    rows = [{"size": 10, "kkt": 1.0}, {"size": 20, "kkt": 3.0}]
    jobs = [each._replace(rows=rows) for each in entries(seed=[0, 1])]
    assert Aggregate.of(jobs).columns()["row"] == ["0", "1"]
    columns = Aggregate.of(jobs, [[10, 20]]).columns()
    assert (columns["size"], columns["kkt_mean"], columns["runs"]) == (["10", "20"], [1, 3], [2, 2])


def test_users_text_stays_text():
    aggregate = Aggregate.of(entries(file=[r"[a]_1 & $\input{x}$ 5%", "b"], by=["_c", "$d_$"]))
    assert r"{[}a{]}\_1 \& \$\textbackslash{}input\{x\}\$ 5\% & \_c & 1" in latex_tables(aggregate)
    figure, _ = grid_figure(aggregate)
    assert rb"$\input{x}$" in saved_figure(figure, "svg")
    assert [text.get_text() for text in figure.legends[0].texts] == ["_c", "$d_$"]


def test_a_table_is_fit_to_print():
    jobs = entries(alpha=[0.1 + 0.2], file=["λΩe\u0301"], seed=[0, 1])
    jobs = [job._replace(rows=[{"seconds": 0.004 + job.number / 2500}]) for job in jobs]
    text = latex_tables(Aggregate.of(jobs))
    assert r"0.3 & $\lambda$$\Omega$é & 2 & $0.0042 \pm 0.0002$" in text and "XeLaTeX" not in text
    assert "XeLaTeX" in latex_tables(Aggregate.of(entries(file=["数据"])))


def test_the_figure_follows_the_swept_keys():
    keys = {"solver": "ab", "backend": "cd", "dataset.p": [100, 1000, 10000], "method": "ef"}
    figure, caption = grid_figure(Aggregate.of(entries(**keys, seed=[0, 1])))
    titles = [ax.get_title("left") for ax in figure.axes]
    assert titles[0] == "(a) F-score\nmethod = e" and titles[3] == "(d) Time\nmethod = f"
    ax = figure.axes[1]
    assert ax.get_xscale() == "log" and "standard error" in caption
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["100", "1,000", "10,000"]
    assert len(ax.containers) == 4 and all(line.has_yerr for line in ax.containers)
    assert ax.containers[0].lines[0].get_ydata().tolist() == [1.5, 5.5, 9.5]


def test_a_searchs_figure_has_the_best_so_far():
    figure, _ = search_figure(entries(alpha=[0.1, 0.2, 0.3]), {0: 2.0, 1: 1.0, 2: 3.0}, "kl", 1)
    assert [*figure.axes[0].lines[0].get_ydata()] == [2, 1, 1]
    assert figure.axes[1].get_xlabel() == "Penalty"
