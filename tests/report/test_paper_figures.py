import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from squicx import InputError, report
from squicx.fit import with_columns

INTERVALS = pd.DataFrame(
    [["a", "b", 0.1, 0.4], ["b", "c", -0.6, -0.3], ["a", "e", 0, 0.05], ["c", "d", 0, 0.2]],
    columns=["source", "target", "lower", "upper"],
)


def axes(count=1):
    return Figure().subplots(1, count)


def discs(ax):
    """Each node's colour by its place, as drawn."""
    nodes = ax.collections[-1]
    places = (path.get_extents().get_points().mean(axis=0) for path in nodes.get_paths())
    return dict(
        zip(
            (tuple(xy.round(5) + 0) for xy in places),
            map(to_hex, nodes.get_facecolor()),
            strict=True,
        )
    )


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.fixture
def other_fit(fit_of):
    """Its hub is e, and its variables are in another order."""
    precision = np.eye(5)
    precision[0, 1:] = precision[1:, 0] = 0.2
    return fit_of(precision, names=list("edcba"))


def test_nodes_keep_their_places_and_colours(small_fit, other_fit, fit_of):
    groups = dict(zip("abcde", "xyyzz", strict=True))
    first = report.plot_network(small_fit, axes(), groups=groups)
    assert first.layout == report.network_layout(small_fit)
    assert {*discs(first)} == {tuple(np.round(xy, 5) + 0) for xy in first.layout.values()}
    for layout in (first, pd.DataFrame(first.layout).T * 30 + 7):
        second = report.plot_network(other_fit, axes(), groups=groups, layout=layout)
        assert discs(second) == discs(first)
    part = fit_of(np.eye(2), names=["e", "b"])
    third = report.plot_network(part, axes(), groups=groups, layout=first.layout)
    assert discs(third).items() < discs(first).items() and third.get_xlim() == first.get_xlim()
    own = report.plot_network(small_fit, axes(), groups=groups, colours={"y": "black"})
    assert [*discs(own).values()].count("#000000") == 2


def test_circles_and_shared_layouts(small_fit, fit_of):
    ax = report.plot_network(small_fit, axes(), layout="circle")
    assert len({*pdist([*ax.layout.values()]).round(9)}) == 2
    pairs = [fit_of(np.array([[1, 0.4], [0.4, 1]]), names=[*names]) for names in ("ab", "cb")]
    a, b, c = (np.array(report.network_layout(*pairs)[name]) for name in "abc")
    assert np.linalg.norm(a - c) > max(np.linalg.norm(a - b), np.linalg.norm(b - c))


def test_a_large_graph_is_drawn_where_the_layout_has_places(fit_of, banded):
    layout = {f"v{k}": (k, k % 3) for k in range(10)}
    ax = report.plot_network(fit_of(banded(120)), axes(), layout=layout, labels=0)
    assert len(discs(ax)) == 10 and "places for 10 of 120" in ax.texts[0].get_text()


def test_centralities_are_those_of_the_nodes(small_fit, other_fit):
    strength, influence = panels = axes(2)
    assert report.plot_centrality(small_fit, panels, top=4) is strength
    assert ticks(strength) == list("bcad") and "4 of 5" in strength.get_ylabel()
    assert strength.lines[0].get_xdata() == pytest.approx([0.75, 0.6, 0.25, 0.1])
    assert influence.lines[0].get_xdata() == pytest.approx([-0.25, -0.4, 0.25, 0.1])
    fits = {"one": small_fit, "_two": other_fit}
    ax = report.plot_centrality(fits, axes(), measures="degree", sort=False, standardize=True)
    assert ticks(ax) == list("abcde") and len(ax.get_legend().texts) == 2
    assert ax.lines[1].get_xdata() == pytest.approx(np.array([-1, -1, -1, -1, 4]) / np.sqrt(5))


def test_intervals_lie_beside_their_edges(small_fit):
    ax = report.plot_intervals(INTERVALS, axes(), fit=small_fit)
    assert ["".join(filter(str.isalpha, name)) for name in ticks(ax)] == ["ab", "cd", "ae", "bc"]
    bars = [segment[:, 0].tolist() for segment in ax.collections[0].get_segments()]
    assert bars == [[0.1, 0.4], [0, 0.2], [0, 0.05], [-0.6, -0.3]]
    dots = np.vstack([line.get_xydata() for line in ax.lines[1:]])
    assert dots == pytest.approx(np.array([[0.25, 0], [0.1, 1], [0, 2], [-0.5, 3]]))
    saved = with_columns(small_fit, INTERVALS, ["lower", "upper"])
    ax = report.plot_intervals(saved, axes(), top=1)
    assert ax.collections[0].get_segments()[0][:, 0].tolist() == [-0.6, -0.3]
    assert "1 of 3" in ax.get_ylabel()
    assert not ticks(report.plot_intervals(INTERVALS[:0], axes(), fit=small_fit))


def test_questions_with_one_opening_are_told_apart(fit_of, banded):
    topics = ["sleep", "appetite", "mood"]
    names = [f"{'How often were you bothered by this? ' * 3}{topic}" for topic in topics]
    fit = fit_of(banded(3), names=names)
    drawn = [[text.get_text() for text in report.plot_network(fit, axes()).texts]]
    for plot in (report.plot_centrality, report.plot_hubs, report.plot_sparsity, report.plot_edges):
        drawn.append(ticks(plot(fit, axes())))
    drawn.append(ticks(report.plot_intervals(fit.edges().assign(lower=-1, upper=1), axes())))
    for labels in drawn:
        assert all(topic in " ".join(labels) for topic in topics) and max(map(len, labels)) < 60


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (report.plot_network, {"layout": {"a": (0, 0)}}, "no place for 'b', 'c'"),
        (report.plot_network, {"layout": np.ones((4, 2))}, "each of 5 variables"),
        (report.plot_network, {"layout": "spring"}, "layout must"),
        (report.plot_network, {"colours": {"x": "red"}}, "needs groups"),
        (report.plot_network, {"groups": [*"xxxxx"], "colours": {"x": "rde"}}, "'rde'"),
        (report.plot_centrality, {"measures": ["fame"]}, "one of strength"),
        (report.plot_centrality, {"measures": ["degree", "strength"]}, "each of 2 measures"),
        (report.plot_intervals, {}, "no intervals"),
    ],
)
def test_refusals(small_fit, plot, options, message):
    with pytest.raises(InputError, match=message):
        plot(small_fit, axes(), **options)
