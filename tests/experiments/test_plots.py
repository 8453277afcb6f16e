from itertools import pairwise

import pandas as pd
import pytest
from matplotlib.figure import Figure

from squicx_experiments import plots


def drawn(rows, **what):
    figure = Figure(layout="constrained")
    repeats = plots.lines(figure, pd.DataFrame(rows), x="x", y="y", **what)
    figure.draw_without_rendering()
    return figure, repeats


@pytest.mark.parametrize(
    "ends", [(0.98, 1.02), (201, 611), (0.013, 0.4), (3.3, 2500.5), (1.1e-7, 3e-7), (1.3e-12, 0.1)]
)
def test_a_log_axis_has_a_few_labels_that_differ_and_do_not_touch(ends):
    (axes,) = drawn({"x": ends, "y": ends}, log="xy")[0].axes
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
        labels = [tick.label1 for tick in ticks]
        assert 2 <= len({label.get_text() for label in labels}) == len(labels) <= 9
        boxes = [label.get_window_extent() for label in labels]
        assert not any(first.overlaps(second) for first, second in pairwise(boxes))


@pytest.mark.parametrize(
    "rows",
    [
        {"x": [1, 1, 1], "y": [2, 3, 7]},
        {"x": [1], "y": [3], "y_least": [2], "y_most": [7], "repeats": [3]},
    ],
)
def test_repeats_are_a_bar_in_a_named_panel(rows):
    figure, repeats = drawn(rows | {"data_set": r"$\bad$"}, by="data_set", panels="data_set")
    (axes,) = figure.axes
    assert axes.collections[0].get_segments()[0].tolist() == [[1, 2], [1, 7]]
    assert repeats == 3 and axes.get_title() == r"data set: $\bad$"
