import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform

from squicx import InputError, report
from squicx.fit import EdgeList
from squicx.graph.communities import communities
from squicx.report.network import drawn_network

OF_A_FIT = [getattr(report, name) for name in report.__all__ if name != "plot_selection"]


@pytest.fixture
def ax():
    return Figure().subplots()


def network_of(precision, **options):
    return drawn_network(EdgeList.of(sp.csr_array(precision)), precision.shape[0], **options)


def test_planted_communities_are_found_and_drawn_apart():
    planted = np.arange(60) % 4
    precision = np.where(planted[:, None] == planted, -0.05, 0.0)
    precision[[0, 1, 2], [1, 2, 3]] = precision[[1, 2, 3], [0, 1, 2]] = 0.02
    np.fill_diagonal(precision, 1)
    network = network_of(precision)
    planted = planted[network.variables]
    together = planted[:, None] == planted
    assert np.array_equal(network.community[:, None] == network.community, together)
    distances = squareform(pdist(network.points)) + 9 * np.eye(60)
    assert np.array_equal(planted[distances.argmin(axis=1)], planted)


@pytest.mark.parametrize(
    "graph", [nx.karate_club_graph(), nx.les_miserables_graph(), nx.grid_2d_graph(15, 15)]
)
def test_communities_have_the_modularity_that_networkx_reaches(fit_of, graph):
    fit = fit_of(sp.eye_array(len(graph)) - nx.to_scipy_sparse_array(graph) / 200)
    labels, graph = communities(EdgeList.of(fit.precision), len(graph)), fit.to_networkx()
    ours = [np.array(fit.names)[labels == k] for k in range(labels.max() + 1)]
    theirs = nx.community.louvain_communities(graph, seed=0)
    assert nx.community.modularity(graph, ours) > nx.community.modularity(graph, theirs) - 0.015
    assert [*map(len, ours)] == sorted(map(len, ours), reverse=True)


@pytest.mark.parametrize("sizes", [[2], [3, 1, 1], [40, 40, 5], [2] * 300, [300] + [3] * 100])
def test_no_node_hides_another(banded, sizes):
    network = network_of(sp.block_diag([banded(size) for size in sizes]))
    assert len(network.points) == sum(sizes)
    radii = 2 * network.sizes
    assert (
        pdist(network.points) > radii[np.transpose(np.triu_indices(len(radii), 1))].max(axis=1)
    ).all()


def test_a_part_has_the_largest_hub_and_only_true_edges(banded):
    precision = banded(500).tolil()
    precision[250, 300:320] = precision[300:320, 250] = 0.004
    network = network_of(precision, max_nodes=50)
    assert (len(network.variables), network.variables[0]) == (50, 250)
    rows, cols = network.variables[network.edges.rows], network.variables[network.edges.cols]
    assert np.array_equal(precision.toarray()[rows, cols], network.edges.precision)


def test_network_figure(small_fit, ax):
    assert report.plot_network(small_fit, ax, groups=list("xxyyy")) is ax
    lines, nodes = ax.collections
    assert [red > blue for red, _, blue, _ in lines.get_colors()] == [False, False, True]
    assert len(nodes.get_paths()) == 5
    assert {text.get_text() for text in ax.texts} == set("abcde")
    assert [text.get_text() for text in ax.get_legend().texts] == ["x", "y"]


def test_bars_and_curves_hold_the_fits_numbers(small_fit):
    edges, hubs, history, scores = Figure().subplots(4)
    report.plot_edges(small_fit, edges, top=2)
    assert [bar.get_width() for bar in edges.patches] == [-0.5, 0.25]
    report.plot_hubs(small_fit, hubs)
    assert [label.get_text() for label in hubs.get_yticklabels()] == list("bcade")
    report.plot_convergence(small_fit, history)
    assert history.lines[0].get_xydata().tolist() == [[1, 0.02], [2, 3e-5]]
    report.plot_selection(
        {"alphas": [0.4, 0.2, 0.1], "scores": [5, 4, np.inf], "alpha": 0.2}, scores
    )
    assert scores.lines[0].get_xydata().tolist() == [[0.2, 4], [0.4, 5]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", OF_A_FIT)
@pytest.mark.parametrize("entry", [0, 0.3])
def test_figures_render_without_taking_names_for_mathematics(fit_of, ax, plot, entry):
    fit = fit_of(np.array([[1, entry], [entry, 1]]), names=[r"$\nonsense{$", "US$"], kkt=0.0)
    plot(fit, ax).figure.draw_without_rendering()


def test_a_bad_count_is_refused(small_fit, ax):
    with pytest.raises(InputError, match="top must be a whole number"):
        report.plot_edges(small_fit, ax, top=-1)
