"""Hops and traffic: what results report, against what must have been sent."""

import pickle
import warnings

import networkx as nx
import numpy as np
import pytest

import dipgm_fast as dg
from dipgm_fast._communication.communicator import Communicator
from dipgm_fast._communication.ledger import Purpose
from dipgm_fast._communication.processes import Processes
from dipgm_fast._communication.tree import tree_of
from dipgm_fast._methods.registry import METHODS
from dipgm_fast._model.network import graph_of

from ..engine.test_saving import STORED
from ..samples import distinct_lassos, make_shards

pytestmark = pytest.mark.filterwarnings("ignore::dipgm_fast.StepSizeWarning")


def logistic(n_agents, penalty=None, **options):
    shards = make_shards("logistic", [20] * n_agents)
    return dg.Problem(shards, dg.Logistic(), penalty or dg.L1(0.02), 0.1, **options)


def one_way_ring(n_agents):
    arcs = [(k, (k + 1) % n_agents) for k in range(n_agents)]
    return dg.Network.from_edges(arcs, n_agents, directed=True)


def everything(result):
    return np.sum(list(result.traffic.values()), axis=0)


def reach_of_news(method, network, rounds, loss="logistic", **options):
    """How many agents before the last one notice a change of its targets, and the run's hops."""
    shards = make_shards(loss, [5] * network.n_agents)
    X, y = shards[-1]
    penalty = None if METHODS[method].penalties == "none" else dg.L1(0.01)
    kind = dg.Logistic() if loss == "logistic" else dg.Poisson()
    one, other = (
        dg.solve(
            dg.Problem(own, kind, penalty, 0.1), network, method, tol=0, max_iter=rounds, **options
        )
        for own in (shards, [*shards[:-1], (X, -y if loss == "logistic" else y[::-1])])
    )
    return np.flatnonzero((one.x_agents != other.x_agents).any(axis=1)), max(
        one.n_hops, other.n_hops
    )


@pytest.mark.parametrize("rounds", [1, 3])
@pytest.mark.parametrize("method", METHODS)
def test_news_never_outruns_the_hops(method, rounds):
    mixes = {"mixes": 4} if method in ("pmgt-saga", "dapg", "mg-skip") else {}
    changed, n_hops = reach_of_news(method, dg.Network.path(150), rounds, **mixes)
    assert 149 - changed.min(initial=149) <= n_hops


@pytest.mark.parametrize("method", ["auto", "newton", "dipgm", "relaxed-admm", "push-sonata"])
@pytest.mark.parametrize("conditions", [dg.Conditions(loss=0.2), dg.Conditions(0.7, delay=2)])
def test_nor_under_faults(method, conditions):
    changed, n_hops = reach_of_news(method, dg.Network.path(60), 20, conditions=conditions)
    assert 59 - changed.min(initial=59) <= n_hops


@pytest.mark.parametrize("method", ["auto", "push-sonata", "push-pull"])
def test_nor_against_one_way_links(method):
    changed, n_hops = reach_of_news(method, one_way_ring(40), 3)
    assert (changed[changed < 39] + 1).max(initial=0) <= n_hops


@pytest.mark.parametrize("seed", range(12))
def test_the_root_is_nearly_central(seed):
    graph = [
        nx.random_labeled_tree(40, seed=seed),
        nx.grid_2d_graph(3 + seed, 6),
        nx.connected_watts_strogatz_graph(50, 4, 0.1, seed=seed),
    ][seed % 3]
    tree = tree_of(graph_of(dg.Network.from_networkx(graph)))
    assert nx.radius(graph) <= tree.down_depth <= nx.radius(graph) + (seed % 3 == 2)


def test_a_named_method_counts_as_its_paper_does():
    network = dg.Network.ring(8)
    result = dg.solve(logistic(8), network, "dipgm")
    assert result.n_hops == result.n_iter == result.simulated_seconds(1, np.inf)
    assert result.traffic["method"] == (result.numbers_sent, result.bits_sent, result.n_iter)
    assert result.history["n_hops"].tolist() == list(range(1, result.n_iter + 1))
    # Each round ends with a sum of eight numbers, up and down a tree of seven links and depth four.
    assert result.traffic["stopping"].numbers > result.n_iter * 8 * 2 * 7
    assert result.traffic["stopping"].hops > result.n_iter * 2 * 4
    assert result.traffic["set-up"].hops > 0


def test_steps_that_are_chosen_again_cost_hops():
    # A strong ridge keeps the margins small, where this loss is steeper than its first caps.
    shards = make_shards("negative-log")
    result = dg.solve(
        dg.Problem(shards, dg.NegativeLog(), l2=1e3),
        dg.Network.ring(5),
        "dipgm",
        tol=0,
        max_iter=900,
    )
    assert result.n_hops > result.n_iter
    assert result.traffic["method"].numbers == result.numbers_sent


@pytest.mark.parametrize("method", ["newton", "accelerated"])
def test_the_default_routes_count_all_that_steers_them(method):
    result = dg.solve(logistic(8), dg.Network.ring(8), method)
    steering = np.add(result.traffic["method"], result.traffic["set-up"])
    assert steering.tolist() == [result.numbers_sent, result.bits_sent, result.n_hops]
    assert result.n_hops == result.simulated_seconds(1, np.inf) == result.history["n_hops"][-1]
    assert result.n_hops >= result.n_iter * 2 * 4


@pytest.mark.parametrize("method", ["auto", "accelerated", "dipgm"])
def test_watching_costs_no_traffic(method):
    plain = dg.solve(logistic(5), dg.Network.ring(5), method)
    watched = dg.solve(
        logistic(5), dg.Network.ring(5), method, history=True, callback=lambda _: None
    )
    assert watched.traffic == plain.traffic


def test_one_way_links_cost_the_same_with_or_without_a_possible_loss():
    clean, nearly = (
        dg.solve(logistic(20), one_way_ring(20), conditions=dg.Conditions(loss=loss))
        for loss in (0, 1e-12)
    )
    assert clean.n_hops == nearly.n_hops >= clean.n_iter * 2 * 19


def test_a_sender_on_one_way_links_repeats_until_the_root_speaks_again():
    """On a ring of four, 1 → 2 → 3 → 0 leads up, and 0 → 1 → 2 → 3 down.

    Each takes three rounds.
    """
    communicator = Communicator(graph_of(one_way_ring(4)), dg.Conditions(loss=1e-12), Processes())
    communicator.sum(1.0)
    messages = (3 + 2 + 1) + (1 + 2 + 3) + (3 + 2 + 1)
    assert communicator.ledger.accounts[Purpose.SET_UP].numbers == 2 * messages


@pytest.mark.parametrize("method", ["auto", "newton", "dipgm"])
def test_nothing_crosses_dead_edges_and_nothing_is_concluded(method):
    problem = logistic(4, [dg.Box(1, 2), None, dg.Box(-2, -1), None])
    with pytest.warns(dg.ConvergenceWarning, match="max_iter"):
        result = dg.solve(
            problem,
            dg.Network.ring(4),
            method,
            conditions=dg.Conditions(edge_failure=1),
            max_iter=600,
        )
    assert everything(result)[0] == 0


def test_paths_and_folds_count_everything():
    problem = logistic(6, dg.L1(1))
    network = dg.Network.ring(6)
    path = dg.solve_path(problem, network, n_weights=4)
    given = dg.solve_path(problem, network, path.penalties)
    totals = [given.numbers_sent, given.bits_sent, given.n_hops]
    assert totals == sum(map(everything, given)).tolist()
    assert path.numbers_sent > given.numbers_sent and path.n_hops > given.n_hops
    found = pickle.loads(pickle.dumps(dg.cross_validate(problem, network, n_weights=4, folds=3)))
    assert found.path.numbers_sent == path.numbers_sent
    assert found.numbers_sent > path.numbers_sent + 2 * given.numbers_sent


def test_the_search_for_weights_uses_the_callers_method_and_conditions(monkeypatch):
    expected = dg.solve_path(logistic(4, dg.L1(1)), dg.Network.ring(4), n_weights=1).weights
    monkeypatch.setattr("dipgm_fast._rows.passes.Passes.hessian", None)
    clean, lossy = (
        dg.solve_path(
            logistic(4, dg.L1(1)), dg.Network.ring(4), n_weights=1, method="tripd", **options
        )
        for options in ({}, {"conditions": dg.Conditions(loss=0.5)})
    )
    np.testing.assert_allclose([clean.weights, lossy.weights], [expected] * 2, rtol=3e-3)
    assert lossy.n_hops - everything(lossy[0])[2] != clean.n_hops - everything(clean[0])[2]


def test_comparisons_show_hops():
    comparison = dg.compare(logistic(5), dg.Network.ring(5), ["auto", "dipgm"])
    assert all("hops" in comparison.table(style) for style in ("text", "latex", "markdown", "csv"))
    assert "hops" in [axes.get_xlabel() for axes in comparison.plot().axes]


def test_what_old_results_lack_is_unknown():
    later = pickle.loads((STORED / "others-2b4eeb6.pickle").read_bytes())
    for result in (dg.load_result(STORED / "result-v1.npz"), later["result"]):
        assert result.n_hops is result.traffic is result.optimality is None
    assert later["path"].numbers_sent is later["validation"].n_hops is None


@pytest.mark.parametrize(
    "penalty", [dg.L1(1e-3), distinct_lassos(30, weight=1e-3)], ids=["l1", "own"]
)
def test_the_default_takes_few_trips_on_easy_problems(penalty):
    problem = dg.Problem(make_shards("logistic", [100] * 30), dg.Logistic(), penalty, 0.01)
    with warnings.catch_warnings(action="error"):
        result = dg.solve(
            problem, dg.Network.ring(30), x_ref=dg.reference_solution(problem), tol=1e-5
        )
    assert result.n_hops <= 30 * (10 if isinstance(penalty, dg.L1) else 40)
