"""Faulty and directed networks, minibatches, and the methods that were made for them."""

import json
import pickle
import warnings

import networkx as nx
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import dipgm_fast as dg
from dipgm_fast._methods.registry import METHODS

from .. import convex, plain
from ..samples import distinct_lassos, make_penalties, make_shards, relative_error

pytestmark = pytest.mark.filterwarnings("ignore::dipgm_fast.StepSizeWarning")
N = 6
WIDTH = 8
GRAPH = dg.Network.random(N, 0.6, 2)
ARCS = dg.Network.from_edges(
    [(k, (k + 1) % N) for k in range(N)] + [(0, 3), (4, 1)], N, directed=True
)
SHARDS = make_shards("logistic", [25] * N)
OWN = [
    make_penalties()[kind] for kind in ("oscar", "elastic-net", "overlapping-groups")
] + distinct_lassos(3)
PRIVATE, SHARED = (
    dg.Problem(SHARDS, dg.Logistic(), penalty, 0.02) for penalty in (OWN, dg.L1(0.02))
)
EVERYTHING = dg.Conditions(0.4, 0.35, 4, 0.35, dg.Quantize(4))
FAULTS = [
    dg.Conditions(activation=0.4),
    dg.Conditions(activation=np.linspace(0.3, 1, N)),
    dg.Conditions(loss=0.35),
    dg.Conditions(loss=0.35, burst=6),
    dg.Conditions(delay=4),
    dg.Conditions(edge_failure=0.35),
    *(
        dg.Conditions(compression=kind)
        for kind in (dg.Quantize(4), dg.Quantize(1), dg.TopK(0.25), dg.RandomK(0.25))
    ),
    EVERYTHING,
    dg.Conditions(0.4, 0.35, 4, 0.35, dg.TopK(0.25), seed=3),
]


@pytest.fixture(scope="module")
def optimum():
    return convex.optimum(SHARDS, dg.Logistic(), OWN, 0.02)[0]


def rounds(count, method="dipgm", problem=SHARED, network=GRAPH, **options):
    return dg.solve(problem, network, method, tol=0, max_iter=count, **options)


@pytest.mark.parametrize("network", [GRAPH, ARCS], ids=["edges", "arcs"])
@pytest.mark.parametrize("conditions", [None, *FAULTS], ids=repr)
def test_auto_is_exact_with_private_penalties(optimum, conditions, network):
    result = dg.solve(PRIVATE, network, conditions=conditions)
    assert result.converged
    assert relative_error(result.x_agents, optimum) < 2e-5


def test_auto_on_a_sequence_of_graphs_and_with_batches(optimum):
    for options in (
        {"conditions": dg.Conditions(graphs=np.array_split(GRAPH.edges, 3))},
        {"batch_size": 3},
    ):
        result = dg.solve(PRIVATE, GRAPH, **options)
        assert result.converged
        assert relative_error(result.x_agents, optimum) < 2e-5


def test_on_raw_columns_newton_takes_over_and_resumes(tmp_path):
    problem = dg.Problem(
        dg.partition(*load_breast_cancer(return_X_y=True), N),
        dg.Logistic(),
        dg.L1(0.01),
        intercept=True,
    )
    options = {"conditions": dg.Conditions(loss=0.3)}
    whole = dg.solve(problem, GRAPH, **options)
    assert (whole.converged, whole.route) == (True, "newton")
    assert relative_error(whole.x, dg.reference_solution(problem)) < 1e-5
    for stop in (100, whole.n_iter - 40, whole.n_iter - 7):
        with pytest.warns(dg.ConvergenceWarning):
            dg.solve(problem, GRAPH, max_iter=stop, checkpoint=tmp_path / "state", **options)
    resumed = dg.solve(problem, GRAPH, checkpoint=tmp_path / "state", **options)
    assert (resumed.n_iter, resumed.bits_sent) == (whole.n_iter, whole.bits_sent)
    np.testing.assert_array_equal(resumed.x_agents, whole.x_agents)


@pytest.mark.parametrize("network", [GRAPH, ARCS], ids=["edges", "arcs"])
@pytest.mark.parametrize(
    "cut", [{"loss": 1}, {"edge_failure": 1}, {"activation": 0}, {"activation": [1] * 5 + [0]}]
)
def test_nothing_crosses_a_dead_network(cut, network):
    with pytest.warns(dg.ConvergenceWarning):
        result = dg.solve(SHARED, network, conditions=dg.Conditions(**cut), max_iter=3000)
    other = dg.Problem(
        [*SHARDS[:-1], (SHARDS[-1][0], -SHARDS[-1][1])], dg.Logistic(), dg.L1(0.02), 0.02
    )
    unaware = rounds(result.n_iter, "auto", other, network, conditions=dg.Conditions(**cut))
    np.testing.assert_array_equal(result.x_agents[:-1], unaware.x_agents[:-1])


def test_datos_refuses_faults_as_its_agents_agree_on_each_step():
    with pytest.raises(ValueError, match=r"agree on a step .* cannot run with activation"):
        rounds(1, "datos", conditions=dg.Conditions(activation=0.5))


@pytest.mark.parametrize("method", [name for name in list(METHODS)[4:] if name != "datos"])
def test_no_method_claims_a_false_convergence(method):
    problem = dg.Problem(
        SHARDS, dg.Logistic(), None if METHODS[method].penalties == "none" else dg.L1(0.02), 0.1
    )
    best = dg.reference_solution(problem)
    for conditions in (
        *FAULTS[::2],
        dg.Conditions(noise=1e-3),
        dg.Conditions(activation=0.002),
        dg.Conditions(loss=1),
    ):
        with warnings.catch_warnings(action="ignore"):
            result = dg.solve(problem, GRAPH, method, conditions=conditions, max_iter=1200)
        assert not result.converged or relative_error(result.x_agents, best) < 1e-5


@pytest.mark.parametrize(
    "method", ["auto", "dipgm", "relaxed-admm", "mg-skip", "push-sonata", "sign-dgd"]
)
def test_the_same_bits_on_any_threads_and_after_a_resume(method, tmp_path):
    options = {"conditions": dg.Conditions(0.7, 0.2, 2, 0.1, dg.Quantize(5), 1e-4, 9)}
    options |= {} if method == "relaxed-admm" else {"batch_size": 4}
    whole = rounds(90, method, n_threads=1, **options)
    rounds(37, method, checkpoint=tmp_path / "state", **options)
    for other in (
        rounds(90, method, n_threads=2, **options),
        rounds(90, method, checkpoint=tmp_path / "state", **options),
    ):
        np.testing.assert_array_equal(other.x_agents, whole.x_agents)
        np.testing.assert_array_equal(other.history["bits_sent"], whole.history["bits_sent"])
    assert not np.array_equal(
        rounds(90, method, conditions=dg.Conditions(0.7, seed=1)).x,
        rounds(90, method, conditions=dg.Conditions(0.7)).x,
    )
    with pytest.raises(ValueError, match="another choice of conditions"):
        rounds(90, method, checkpoint=tmp_path / "state")


@pytest.mark.parametrize(
    ("method", "options", "network"),
    [
        ("prox-lead", {"gamma": 0.8}, GRAPH),
        ("choco", {"gamma": 0.4}, GRAPH),
        ("pmgt-saga", {"mixes": 3}, GRAPH),
        ("dapg", {"mixes": 3, "convexity": 0.05}, GRAPH),
        ("mg-skip", {"mixes": 2, "chance": 1}, GRAPH),
        ("push-sonata", {"alpha": 0.7}, ARCS),
        ("push-pull", {}, ARCS),
    ],
)
def test_rules(method, options, network):
    weight = 0.02 * (method != "push-pull")
    problem = dg.Problem(SHARDS, dg.Logistic(), dg.L1(weight), 0.02)
    rule = getattr(plain, method.replace("-", "_"))(
        plain.Plain(SHARDS, "logistic", weight, 0.02, network), 0.3, **options
    )
    np.testing.assert_allclose(
        rounds(25, method, problem, network, tau=0.3, **options).x_agents,
        plain.after(25, rule),
        atol=1e-12,
    )


def test_tripd_is_the_articles_rule():
    rule = plain.tripd(plain.Plain(SHARDS, "logistic", 0.02, 0.02, GRAPH), 0.4, 0.2)
    np.testing.assert_allclose(
        rounds(25, "tripd", tau=0.4, beta=0.2).x_agents, plain.after(25, rule), atol=1e-12
    )


def test_relaxed_admm_is_tvopts():
    from tvopt import costs, distributed_solvers, networks

    shards = make_shards(sizes=[20] * N)
    terms = costs.SeparableCost(
        [costs.Quadratic(X.T @ X / 20, -X.T @ y[:, None] / 20) for X, y in shards]
    )
    graph = networks.Network(nx.to_numpy_array(nx.Graph(GRAPH.edges.tolist()), range(N)))
    theirs, _ = distributed_solvers.admm({"f": terms, "network": graph}, 0.4, 0.7, num_iter=12)
    ours = rounds(
        12, "relaxed-admm", dg.Problem(shards, dg.LeastSquares()), beta=0.4, relaxation=0.7
    )
    np.testing.assert_allclose(ours.x_agents, theirs[:, 0].T, atol=1e-7)


def test_d_admm_is_relaxed_admm_at_a_half():
    relaxed = rounds(10, "relaxed-admm", beta=0.6, relaxation=0.5)
    np.testing.assert_allclose(rounds(10, "d-admm", beta=0.3).x_agents, relaxed.x_agents, atol=1e-7)


@dg.method
def listen(ops):
    """x becomes the sum of the differences that were heard from a fixed vector at each agent."""
    fixed = ops.state("fixed")
    fixed[:] = ops.x
    for _ in ops.rounds():
        ops.x[:] = ops.laplacian(fixed, "unit", memory=1.0)


def heard(count, start, **faults):
    seen = []
    problem = dg.Problem(make_shards(sizes=[3, 3]), dg.LeastSquares())
    options = {
        "x0": start,
        "conditions": dg.Conditions(**faults),
        "callback": lambda now: seen.append(now.x_agents),
    }
    rounds(count, listen, problem, dg.Network.path(2), **options)
    return np.array(seen)


def test_faults_have_their_rates():
    start = np.array([np.zeros(WIDTH), np.ones(WIDTH)])
    lost, failed, bursts = (
        heard(3000, start, **faults)[:, :, 0] == 0
        for faults in ({"loss": 0.3}, {"edge_failure": 0.3}, {"loss": 0.3, "burst": 5})
    )
    np.testing.assert_allclose(
        [lost.mean(), lost.all(axis=1).mean(), failed.all(axis=1).mean(), bursts.mean()],
        [0.3, 0.09, 0.3, 0.3],
        atol=0.04,
    )
    assert np.mean(bursts[1:] != bursts[:-1]) < 0.3 * np.mean(lost[1:] != lost[:-1])
    assert heard(3000, start, noise=0.1)[:, 0].std() == pytest.approx(0.1, rel=0.05)
    firsts = [(heard(8, start, delay=3, seed=seed)[:, 0, 0] != 0).argmax() for seed in range(60)]
    assert 1 < max(firsts) <= 3


def test_compressors():
    start = np.array([np.zeros(WIDTH), np.random.default_rng(0).normal(size=WIDTH)])
    is_large = np.abs(start[1]) >= np.sort(np.abs(start[1]))[-2]
    np.testing.assert_array_equal(
        heard(1, start, compression=dg.TopK(0.25))[0, 1], start[1] * is_large
    )
    assert np.count_nonzero(heard(1, start, compression=dg.RandomK(0.5))[0, 1]) == 4
    rounded = np.array(
        [heard(1, start, compression=dg.Quantize(3), seed=seed)[0, 1] for seed in range(200)]
    )
    assert len(np.unique(rounded)) <= 7
    np.testing.assert_allclose(rounded.mean(axis=0), start[1], atol=0.06)


def test_what_is_counted():
    messages = 100 * 2 * GRAPH.n_edges
    clean = rounds(100)
    assert (clean.bits_sent, clean.rows_touched) == (64 * WIDTH * messages, 100 * 25 * N)
    assert clean.simulated_seconds(0.01, 1e3) == pytest.approx(100 * (0.01 + 64 * WIDTH / 1e3))
    assert rounds(
        100, conditions=dg.Conditions(compression=dg.Quantize(4))
    ).bits_sent == messages * (4 * WIDTH + 64)
    assert rounds(
        100, conditions=dg.Conditions(compression=dg.TopK(0.25))
    ).bits_sent == messages * 2 * (64 + 3)
    assert rounds(100, conditions=dg.Conditions(loss=0.5)).bits_sent == clean.bits_sent
    assert rounds(100, batch_size=5).rows_touched == 100 * 5 * N
    sleepy = rounds(2000, conditions=dg.Conditions(activation=0.5))
    assert sleepy.n_gradients == pytest.approx(1000 * N, rel=0.05)
    assert (
        sleepy.history["bits_sent"][-1]
        == sleepy.bits_sent
        == pytest.approx(5 * clean.bits_sent, rel=0.1)
    )
    assert rounds(2000, "mg-skip", mixes=1).n_exchanges == pytest.approx(400, rel=0.15)


def test_a_batch_of_all_rows_is_the_gradient():
    problem = dg.Problem(
        make_shards("poisson", [25] * N, 30, density=0.2),
        dg.Poisson(),
        dg.L1(0.01),
        0.1,
        intercept=True,
    )
    for method in ("dipgm", "dgd"):
        np.testing.assert_allclose(
            rounds(20, method, problem, batch_size=99).x, rounds(20, method, problem).x, atol=1e-12
        )


def test_prox_lead_saves_three_quarters_of_the_bits():
    problem = dg.Problem(make_shards("logistic", [60] * N, 24), dg.Logistic(), dg.L1(0.01), 0.01)
    methods = {
        "lead": ("prox-lead", {"conditions": dg.Conditions(compression=dg.Quantize(4))}),
        "dipgm": "dipgm",
    }
    lead, whole = dg.compare(problem, GRAPH, methods).rows
    assert lead["converged"]
    assert lead["bits_sent"] < whole["bits_sent"] / 4


@pytest.mark.parametrize("network", [GRAPH, ARCS], ids=["edges", "arcs"])
def test_clashes_and_escapes_are_found_under_faults(network):
    clashing = SHARED.with_penalty([dg.Box(1, 2), dg.Box(-2, -1), *[None] * 4])
    separable = dg.Problem([(X, X[:, 0] > 0) for X, _ in SHARDS], dg.Logistic())
    for problem, status in ((clashing, "infeasible"), (separable, "no optimum")):
        with pytest.warns(dg.ConvergenceWarning):
            assert dg.solve(
                problem, network, conditions=dg.Conditions(0.6, 0.2, 2)
            ).status.startswith(status)


def test_a_method_warns_outside_its_theory_only():
    with pytest.warns(dg.StepSizeWarning, match="dipgm is outside its theory with loss"):
        rounds(1, conditions=dg.Conditions(loss=0.1))
    with warnings.catch_warnings(action="error"):
        assert rounds(1, "relaxed-admm", conditions=dg.Conditions(0.5, 0.1)).n_iter == 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: dg.Conditions(loss=1.5), "loss must be a probability"),
        (lambda: dg.Conditions(activation=[0.5, -0.1]), "activation must be a probability"),
        (lambda: dg.TopK(0), "share"),
        (
            lambda: dg.Network.from_edges([(0, 1), (1, 2), (0, 2)], directed=True),
            "not strongly connected",
        ),
        (lambda: rounds(1, conditions=dg.Conditions([1, 1])), "2 entries for 6 agents"),
        (
            lambda: rounds(1, conditions=dg.Conditions(graphs=[GRAPH.edges[:1]])),
            "strongly connected",
        ),
        (lambda: rounds(1, conditions=dg.Conditions(graphs=[[(0, 9)]])), "which the network lacks"),
        (lambda: rounds(1, network=ARCS), "directed"),
        (lambda: rounds(1, "accelerated", network=ARCS), "directed"),
        (lambda: rounds(1, "newton", conditions=dg.Conditions(noise=1)), "noise"),
        (lambda: rounds(1, "push-sonata", network=ARCS, conditions=EVERYTHING), "acknowledgements"),
        (lambda: rounds(1, "d-admm", batch_size=2), "no batch_size"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_directed_graphs_keep_their_arcs(tmp_path):
    np.savetxt(tmp_path / "arcs", ARCS.edges, fmt="%d")
    made = (
        dg.load_network(tmp_path / "arcs", directed=True),
        dg.Network.from_networkx(nx.DiGraph(ARCS.edges.tolist())),
    )
    for network in (*made, pickle.loads(pickle.dumps(ARCS)), ARCS.reordered(range(N))):
        assert network.directed
        assert sorted(network.edges.tolist()) == sorted(ARCS.edges.tolist())


def test_the_command(dipgm, libsvm_file):
    common = libsvm_file, "--penalty", "l1:0.01", "--l2", 0.1, "--agents", 4, "--json"
    faults = (
        "--activation",
        0.6,
        "--message-loss",
        0.2,
        "--delay",
        2,
        "--compression",
        "top-k:0.5",
        "--latency",
        0.01,
    )
    clean, *others = (
        json.loads(dipgm("solve", *common, *more)[1])
        for more in ((), faults, (*faults, "--network", "ring", "--directed"))
    )
    for found in others:
        np.testing.assert_allclose(found["x"], clean["x"], atol=1e-5)
        assert found["simulated_seconds"] == pytest.approx(0.01 * found["n_iter"])
