import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import dipgm_fast as dg

BUILDERS = {
    "random": lambda n, **k: dg.Network.random(n, 0.15, 3, **k),
    "geometric": lambda n, **k: dg.Network.geometric(n, 0.1, 3, **k),
    "grid": lambda n, **k: dg.Network.grid(3, n, **k),
    **{
        name: getattr(dg.Network, name)
        for name in ("ring", "path", "star", "complete", "exponential")
    },
}


@pytest.mark.parametrize("weights", ["metropolis", "lazy", "max-degree"])
@pytest.mark.parametrize("n", [1, 2, 3, 30])
@pytest.mark.parametrize("kind", BUILDERS)
def test_weights_and_gap(kind, n, weights):
    network = BUILDERS[kind](n, weights=weights)
    assert network.mixing_matrix.format == "csr"
    W = network.mixing_matrix.toarray()
    degree = network.degrees
    np.testing.assert_array_equal(W, W.T)
    np.testing.assert_allclose(W.sum(axis=1), 1)
    i, j = network.edges.T
    larger = degree.max() if weights == "max-degree" else np.maximum(degree[i], degree[j])
    np.testing.assert_allclose(W[i, j], (0.5 if weights == "lazy" else 1) / (1 + larger))
    assert network.spectral_gap == pytest.approx(
        1 - np.sort(np.abs(np.append(np.linalg.eigvalsh(W), 0)))[-2]
    )


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("n", "ratio", "n_edges"), [(50, 0.1, 122), (50, 0.001, 49), (6, 1, 15)])
def test_random_graphs_are_connected_with_the_papers_edge_count(n, ratio, n_edges, seed):
    network = dg.Network.random(n, ratio, seed)
    graph = nx.Graph(network.edges.tolist())
    assert (len(graph), graph.number_of_edges(), nx.is_connected(graph)) == (n, n_edges, True)
    np.testing.assert_array_equal(network.edges, dg.Network.random(n, ratio, seed).edges)


def test_large_graphs_stay_sparse():
    assert dg.Network.ring(20_000).spectral_gap == pytest.approx(
        4 / 3 * np.sin(np.pi / 20_000) ** 2, rel=1e-4
    )
    assert dg.Network.random(50_000, 1e-4).n_edges == 124_997


def test_other_sources_give_the_same_network():
    graph = nx.petersen_graph()
    W = dg.Network.from_networkx(graph).mixing_matrix
    for other in (
        dg.Network.from_edges([*graph.edges, (1, 0)], 10),
        dg.Network.from_networkx(nx.relabel_nodes(graph, str)),
        dg.Network.from_mixing_matrix(W),
        dg.Network.from_mixing_matrix(W.toarray()),
    ):
        np.testing.assert_allclose(other.mixing_matrix.toarray(), W.toarray())


def test_the_locality_order_cuts_few_edges():
    shuffled = dg.Network.ring(60).reordered(np.random.default_rng(0).permutation(60))
    block = shuffled.reordered(shuffled.locality_order()).edges // 20
    assert (block[:, 0] != block[:, 1]).sum() <= 4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dg.Network.from_edges([(0, 1), (2, 3)], 4), "disconnected"),
        (lambda: dg.Network.from_edges([(0, 1), (1, 2), (2, 0)], 4), "agent 3"),
        (lambda: dg.Network.from_edges([(0, 4)], 2), "out of range"),
        (lambda: dg.Network.from_edges([(0, -1)], 2), "out of range"),
        (lambda: dg.Network.from_mixing_matrix(sp.eye(3)), "disconnected"),
        (lambda: dg.Network.from_mixing_matrix([[0.5, 0.5], [0.4, 0.6]]), "symmetric"),
        (lambda: dg.Network.from_mixing_matrix([[0.5, 0.4], [0.4, 0.5]]), "doubly stochastic"),
        (lambda: dg.Network.from_mixing_matrix([[1.5, -0.5], [-0.5, 1.5]]), "negative"),
        (lambda: dg.Network.from_mixing_matrix([[0, 1], [1, 0]]), "eigenvalue -1"),
        (lambda: dg.Network.from_mixing_matrix([[np.nan]]), "NaN"),
        (lambda: dg.Network.from_networkx(nx.DiGraph([(0, 1)])), "directed"),
        (lambda: dg.Network.ring(0), "n_agents"),
        (lambda: dg.Network.random(5, 1.5), "connectivity"),
        (lambda: dg.Network.complete(10_000_000), "memory"),
    ],
)
def test_bad_networks(build, message):
    with pytest.raises(ValueError, match=message):
        build()
