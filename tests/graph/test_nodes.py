"""The table of nodes, against networkx, closed forms and qgraph."""

import json
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import squicx
from optimality import chain_samples
from squicx.fit import EdgeList
from squicx.graph import communities, nodes
from squicx.io.results import write_results
from squicx.report.network import drawn_network

COLUMNS = "name degree strength expected_influence closeness betweenness predictability"
COLUMNS = [*COLUMNS.split(), "community", "bridge_strength"]


def fit_of(weights):
    """One with these partial correlations, in uneven units."""
    weights = sp.csr_array(weights)
    size = weights.shape[0]
    units = sp.diags_array(np.linspace(1, 3, size))
    precision = sp.csr_array(units @ (sp.eye_array(size) - weights) @ units)
    fit = squicx.glasso(chain_samples(20, 2), 0.9)
    return replace(fit, precision=precision, names=[f"v{k}" for k in range(size)], centre=None)


def weights_of(graph, seed=0):
    upper = sp.triu(nx.to_scipy_sparse_array(graph, dtype=float), format="csr")
    rng = np.random.default_rng(seed)
    upper.data = rng.uniform(0.02, 0.12, upper.nnz) * rng.choice([-1, 1], upper.nnz)
    return upper + upper.T


def test_every_column_on_a_graph_of_many_components():
    parts = [nx.gnm_random_graph(m, 2 * m, seed=m) for m in (9, 45, 6, 40, 7, 8, 20)]
    fit = fit_of(
        P := weights_of(nx.disjoint_union_all([*parts, nx.path_graph(2), nx.empty_graph(1)]))
    )
    own = np.arange(P.shape[0]) % 3
    table, P, graph = fit.nodes(own), P.toarray(), fit.to_networkx()
    nx.set_edge_attributes(graph, {(a, b): 1 / w for a, b, w in graph.edges(data="weight")}, "far")
    largest = graph.subgraph(max(nx.connected_components(graph), key=len))
    paths = nx.all_pairs_dijkstra_path_length(largest, weight="far")
    closeness = {name: 1 / sum(lengths.values()) for name, lengths in paths}
    expected = {
        "degree": (P != 0).sum(axis=1),
        "strength": np.abs(P).sum(axis=1),
        "expected_influence": P.sum(axis=1),
        "closeness": [closeness.get(name, np.nan) for name in fit.names],
        "betweenness": [*nx.betweenness_centrality(graph, normalized=False, weight="far").values()],
        "predictability": 1 - 1 / np.linalg.inv(np.eye(len(P)) - P).diagonal(),
        "bridge_strength": (np.abs(P) * (own[:, None] != own)).sum(axis=1),
    }
    assert [*table] == COLUMNS and table.name.tolist() == fit.names
    for name, values in expected.items():
        np.testing.assert_allclose(table[name], values, rtol=1e-10, atol=1e-12, err_msg=name)
    assert not table.attrs["estimated"] + table.attrs["left_out"]
    assert "not connected" in table.attrs["notes"][0]


def test_equally_short_paths_share_their_betweenness():
    grid = nx.grid_2d_graph(4, 5)
    found = fit_of(0.1 * nx.to_numpy_array(grid)).nodes().betweenness
    assert found.tolist() == pytest.approx(
        [*nx.betweenness_centrality(grid, normalized=False).values()]
    )


def test_a_graph_without_edges():
    table = fit_of(np.zeros((3, 3))).nodes()
    assert table.closeness.isna().all() and not table.drop(columns=["name", "closeness"]).any(
        axis=None
    )


def test_predictability_is_undefined_where_the_estimate_is_indefinite():
    pair, clique = 0.6 * (1 - np.eye(2)), 1 - np.eye(3)
    table = fit_of(sp.block_diag([0.6 * clique, 0.2 * clique, pair])).nodes()
    expected = [np.nan] * 3 + [0.1] * 3 + [0.36] * 2
    np.testing.assert_allclose(table.predictability, expected)
    assert "not positive definite" in table.attrs["notes"][-1]


def test_concord_without_a_penalty_predicts_as_regression_does():
    X = chain_samples(300, 5)
    found = squicx.concord(X, 0.0, standardize=True, tol=1e-9).nodes().predictability
    np.testing.assert_allclose(found, 1 - 1 / np.linalg.inv(np.corrcoef(X.T)).diagonal(), atol=0.01)


def test_costly_columns_are_estimated_or_left_out_and_it_is_said(monkeypatch, tmp_path):
    fit = fit_of(weights_of(nx.barabasi_albert_graph(300, 2, seed=0)) / 3)
    exact = fit.nodes()
    monkeypatch.setattr(nodes, "_PATIENCE_IF_ASKED", 1)
    monkeypatch.setattr(nodes, "_PATH_BUDGET", 3e5)  # An estimate would save less than half.
    pd.testing.assert_frame_equal(fit.nodes(), exact)
    monkeypatch.setattr(nodes, "_PATH_BUDGET", 2.6e5)
    rough = fit.nodes()
    assert rough.attrs["estimated"] == ["closeness", "betweenness"]
    assert 1e-6 < (rough.closeness / exact.closeness - 1).abs().max() < 0.1
    assert rough.betweenness.corr(exact.betweenness) > 0.98
    assert rough.betweenness.sum() == pytest.approx(exact.betweenness.sum(), rel=0.1)
    monkeypatch.setattr(nodes, "_PATH_BUDGET", 1e5)
    monkeypatch.setattr(nodes, "_INVERSE_BUDGET", 1e5)
    monkeypatch.setattr(communities, "_QUICK_UP_TO", 100)
    pd.testing.assert_frame_equal(fit.nodes(exact=True), exact)
    fit.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["nodes"]["left_out"] == COLUMNS[4:]
    saved = pd.read_csv(tmp_path / "nodes.csv")
    assert [*saved] == COLUMNS and saved[COLUMNS[4:]].isna().all(axis=None)
    assert [*nx.read_graphml(tmp_path / "graph.graphml").nodes["v0"]] == ["label", *COLUMNS[1:4]]


def test_communities_are_the_planted_ones_and_those_of_the_picture():
    blocks = nx.random_partition_graph([10, 30, 20], 0.8, 0.02, seed=1)
    fit = fit_of(weights_of(nx.disjoint_union(blocks, nx.empty_graph(1))) / 5)
    community = fit.nodes().community.to_numpy()
    assert community.tolist() == [3] * 10 + [1] * 30 + [2] * 20 + [0]
    part = drawn_network(EdgeList.of(fit.precision), 61, max_nodes=25)
    assert (part.community + 1).tolist() == community[part.variables].tolist()


def test_the_files_have_the_table_with_groups_and_annotations(tmp_path):
    fit, groups = fit_of(weights_of(nx.wheel_graph(6))), [*"aaabbb"]
    about = {"strength": np.array(["=1", "<b>", "c", "d", "e", "f"], object)}
    write_results(fit, tmp_path, groups=groups, annotations=about)
    saved = pd.read_csv(tmp_path / "nodes.csv")
    pd.testing.assert_frame_equal(saved[COLUMNS], fit.nodes())
    by_name = fit.nodes(dict(zip(fit.names[::-1], groups[::-1], strict=True)))
    np.testing.assert_allclose(saved.group_bridge_strength, by_name.bridge_strength)
    assert saved.annotation_strength[0] == "'=1"
    attributes = pd.DataFrame(nx.read_graphml(tmp_path / "graph.graphml").nodes.values())
    pd.testing.assert_frame_equal(attributes[COLUMNS[1:]], saved[COLUMNS[1:]])
    assert attributes.annotation_strength.tolist() == about["strength"].tolist()


@pytest.mark.parametrize("given", [["a", "b"], {"x": 1}, "abc", 3])
def test_communities_must_label_every_variable(given):
    with pytest.raises(squicx.InputError, match="communities must give a label to each of the 3"):
        fit_of(np.zeros((3, 3))).nodes(given)


def test_bfi_has_the_centralities_of_qgraph(shared_data):
    X = np.load(shared_data / "bfi.npz")["X"].astype(float)
    options = {"correlation": "polychoric", "missing": "pairwise"}
    table = squicx.glasso(X, 0.02811163773861, **options).nodes(np.arange(25) // 5).head(3)
    # qgraph 1.9.3 and networktools 1.6.0, for A1 to A3.
    expected = {
        "strength": [0.956387249, 1.236046656, 1.068256151],
        "expected_influence": [0.002054668, 0.579068889, 0.79394523],
        "betweenness": [3, 19, 23],
        "predictability": [0.192627049, 0.406414408, 0.455804921],
        "bridge_strength": [0.55377872, 0.417252442, 0.253056469],
    }
    np.testing.assert_allclose(table[[*expected]].T, [*expected.values()], atol=2e-4)
    np.testing.assert_allclose(table.closeness, [0.002586875, 0.002882397, 0.002969809], rtol=2e-4)
