import numpy as np
import pytest
from tvopt import costs, distributed_solvers, networks

import dipgm_fast as dg
from dipgm_fast._methods.registry import METHODS

from .. import convex, plain
from ..samples import distinct_lassos, make_shards, relative_error

NETWORK = dg.Network.random(7, 0.45, seed=1)
SIZES = (30, 9, 52, 17, 30, 25, 41)
TAU = 0.03
BETA = 0.7
EXACT = [name for name, method in METHODS.items() if method.exact]
EQUAL_ONLY = [name for name, method in METHODS.items() if method.penalties == "equal"]

# The method, its options, its exchanges per round, and its transcription.
RULES = [
    ("dipgm", {"beta": BETA}, 1, lambda p: plain.dipgm(p, TAU, BETA)),
    ("nids", {"beta": BETA}, 1, lambda p: plain.nids(p, TAU, BETA)),
    ("pg-extra", {"beta": BETA}, 1, lambda p: plain.pg_extra(p, TAU, BETA)),
    ("abc", {}, 1, lambda p: plain.abc(p, TAU, p.V, p.V, p.L / 2)),
    ("extra", {}, 1, lambda p: plain.abc(p, TAU, p.V, p.I, p.L / 2)),
    ("exact-diffusion", {}, 1, lambda p: plain.abc(p, TAU, p.V, p.V, p.L / 2)),
    ("diging", {}, 2, lambda p: plain.abc(p, TAU, p.W @ p.W, p.I, p.L @ p.L)),
    ("aug-dgm", {}, 2, lambda p: plain.abc(p, TAU, p.W @ p.W, p.W @ p.W, p.L @ p.L)),
    ("puda", {}, 1, lambda p: plain.puda(p, TAU, p.V, p.L / 2, 0)),
    (
        "puda",
        {"variant": "prox-atc-1"},
        2,
        lambda p: plain.puda(p, TAU, p.V @ p.V, p.L @ p.L / 4, 0),
    ),
    (
        "puda",
        {"variant": "prox-atc-2"},
        2,
        lambda p: plain.puda(p, TAU, p.V, p.L @ p.L / 4, p.L / 2),
    ),
    ("sonata", {}, 2, lambda p: plain.sonata(p, TAU)),
    ("sonata", {"alpha": 0.6}, 2, lambda p: plain.sonata(p, TAU, 0.6)),
    ("pg-admm", {"beta": BETA}, 1, lambda p: plain.pg_admm(p, TAU, BETA)),
    ("ic-admm", {"beta": BETA}, 1, lambda p: plain.ic_admm(p, TAU, BETA)),
    ("dlm", {"beta": BETA}, 1, lambda p: plain.ic_admm(p, TAU, BETA)),
    ("pad", {"beta": BETA, "epsilon": 1e-2}, 1, lambda p: plain.pad(p, TAU, BETA, 1e-2)),
    ("dgd", {}, 1, lambda p: plain.dgd(p, TAU)),
    ("sign-dgd", {"rho": 0.5, "power": 0.6}, 1, lambda p: plain.sign_dgd(p, TAU, 0.5, 0.6)),
]


def both(loss="logistic", weights=0.02, density=None, sizes=SIZES, n=8):
    shards = make_shards(loss, sizes, n, density=density)
    twin = plain.Plain(shards, loss, weights, 0.3, NETWORK)
    smooth = dg.Logistic() if loss == "logistic" else dg.LeastSquares()
    return dg.Problem(shards, smooth, [dg.L1(weight) for weight in twin.weights[:, 0]], 0.3), twin


def assert_same(result, iterates, atol=1e-10):
    np.testing.assert_allclose(
        result.x_agents, plain.after(result.n_iter, iterates), rtol=0, atol=atol
    )


@pytest.mark.parametrize("loss", ["least-squares", "logistic"])
@pytest.mark.parametrize(("method", "options", "exchanges", "transcription"), RULES)
def test_iterates_equal_numpy(method, options, exchanges, transcription, loss):
    weights = {"any": np.linspace(0, 0.1, 7), "equal": 0.02, "none": 0.0}[METHODS[method].penalties]
    problem, twin = both(loss, weights)
    for rounds in (1, 2, 40):
        result = dg.solve(problem, NETWORK, method, tau=TAU, tol=0, max_iter=rounds, **options)
        assert (result.n_iter, result.n_exchanges) == (rounds, rounds * exchanges)
        assert result.numbers_sent == result.n_exchanges * 2 * NETWORK.n_edges * 8
        assert_same(result, transcription(twin))


def test_d_admm_equals_numpy():
    problem, twin = both(weights=np.linspace(0, 0.1, 7))
    assert_same(
        dg.solve(problem, NETWORK, "d-admm", beta=BETA, tol=0, max_iter=8), plain.d_admm(twin, BETA)
    )


@pytest.mark.parametrize("method", ["dipgm", "nids"])
def test_steps_per_agent(method):
    problem, twin = both()
    tau = 1.9 / problem.lipschitz
    result = dg.solve(problem, NETWORK, method, tau=tau, tol=0, max_iter=30)
    assert_same(result, getattr(plain, method)(twin, tau[:, None], 0.5 / tau.max()))


@pytest.mark.parametrize("loss", ["least-squares", "logistic"])
@pytest.mark.parametrize(
    ("sizes", "n", "density"),
    [
        (SIZES, 1, None),
        ((700,) * 7, 13, None),
        (SIZES, 90, 0.1),
        ((300,) * 7, 21, 0.5),
        ((1, 2, 3, 4, 5, 6, 7), 700, 0.01),
        ((20_000, 1, 2, 3, 4, 5, 6), 30, 0.4),
    ],
)
def test_every_layout_gives_the_same_iterates(loss, sizes, n, density):
    problem, twin = both(loss, density=density, sizes=sizes, n=n)
    tau = 1 / problem.lipschitz.max()
    one, two = (
        dg.solve(problem, NETWORK, "dipgm", tau=tau, tol=0, max_iter=15, n_threads=k)
        for k in (1, 2)
    )
    assert_same(one, plain.dipgm(twin, tau, 0.5 / tau))
    np.testing.assert_array_equal(one.x_agents, two.x_agents)


def test_abc_with_own_matrices():
    problem, twin = both()
    A = twin.V @ twin.V
    B = twin.V
    C = twin.L / 3
    result = dg.solve(problem, NETWORK, "abc", tau=TAU, tol=0, max_iter=30, A=A, B=B, C=C)
    assert_same(result, plain.abc(twin, TAU, A, B, C))
    with pytest.raises(ValueError, match="C must be symmetric, with rows that sum to 0"):
        dg.solve(problem, NETWORK, "abc", C=twin.W)


def tvopt_iterate(name, twin, rounds):
    smooth = [
        costs.Quadratic(A.T @ A / len(b) + 0.3 * np.eye(8), -(A.T @ b)[:, None] / len(b))
        for A, b in twin.shards
    ]
    peer = {"f": costs.SeparableCost(smooth), "network": networks.Network(twin.adjacency, twin.W)}
    peer["g"] = costs.SeparableCost([costs.Norm_1(8, weight) for weight in twin.weights[:, 0]])
    return getattr(distributed_solvers, name)(peer, TAU, num_iter=rounds)[:, 0].T


@pytest.mark.parametrize(
    ("method", "theirs"),
    [("nids", "nids"), ("pg-extra", "pg_extra"), ("puda", "prox_ed"), ("dgd", "dpgm")],
)
def test_iterates_equal_tvopt(method, theirs):
    problem, twin = both("least-squares")
    result = dg.solve(problem, NETWORK, method, tau=TAU, tol=0, max_iter=30)
    np.testing.assert_allclose(result.x_agents, tvopt_iterate(theirs, twin, 30), rtol=0, atol=1e-10)


def test_aug_dgm_has_the_recursion_of_tvopt():
    """Only the first round differs: tvopt mixes it once, and the ABC form twice."""
    problem, twin = both("least-squares", 0.0)
    ours = [
        dg.solve(problem, NETWORK, "aug-dgm", tau=TAU, tol=0, max_iter=k).x_agents
        for k in (5, 6, 7)
    ]
    for old, x, new in (ours, [tvopt_iterate("aug_dgm", twin, k) for k in (5, 6, 7)]):
        expected = twin.W @ (2 * x - twin.W @ (old + TAU * (twin.gradient(x) - twin.gradient(old))))
        np.testing.assert_allclose(new, expected, rtol=0, atol=1e-10)


def sorted_shards(n_agents):
    X, y = make_shards("logistic", [200])[0]
    return dg.partition(X + 0.5, y, n_agents, scheme="sorted")


@pytest.mark.parametrize(
    "network",
    [dg.Network.ring(12), dg.Network.star(12), dg.Network.complete(4), dg.Network.path(1)],
)
@pytest.mark.parametrize("loss", [dg.LeastSquares(), dg.Logistic()])
@pytest.mark.parametrize("method", EXACT)
def test_default_steps_converge(method, loss, network):
    shards = sorted_shards(network.n_agents)
    penalty = None if METHODS[method].penalties == "none" else dg.L1(0.02)
    result = dg.solve(dg.Problem(shards, loss, penalty, 0.1), network, method)
    assert result.converged and result.exact
    assert relative_error(result.x_agents, convex.optimum(shards, loss, penalty, 0.1)[0]) < 1e-5


@pytest.mark.parametrize("method", [name for name in EXACT if METHODS[name].penalties == "any"])
def test_distinct_inexact_penalties(method):
    shards = make_shards(sizes=SIZES)
    penalties = distinct_lassos(7)
    result = dg.solve(dg.Problem(shards, dg.LeastSquares(), penalties, 0.2), NETWORK, method)
    # Only the interior route has no inner loop.
    assert result.converged and (result.n_inner > 0) == (method != "interior")
    assert (
        relative_error(result.x, convex.optimum(shards, dg.LeastSquares(), penalties, 0.2)[0])
        < 1e-5
    )


@pytest.mark.parametrize(("method", "reach"), [("pad", 1e-4), ("dgd", 0.1), ("sign-dgd", 0.1)])
def test_inexact_methods_say_so(method, reach):
    problem = both()[0]
    with pytest.warns(dg.ConvergenceWarning, match="inexact"):
        result = dg.solve(problem, NETWORK, method, max_iter=20_000)
    assert not result.exact and not result.converged and "inexact" in result.status
    assert relative_error(result.x_agents, dg.reference_solution(problem)) < reach


@pytest.mark.parametrize("method", EQUAL_ONLY)
def test_unequal_penalties_are_refused(method):
    with pytest.raises(ValueError, match="same penalty.*dipgm"):
        dg.solve(both(weights=np.linspace(0, 0.1, 7))[0], NETWORK, method)


def test_dlm_takes_no_penalty():
    with pytest.raises(ValueError, match="ic-admm"):
        dg.solve(both()[0], NETWORK, "dlm")


def test_a_method_of_ones_own_is_counted_and_checked():
    def own_dgd(agents, x, tau):
        while True:
            x = agents.prox(agents.mix(x) - tau * agents.gradient(x), tau)
            yield x

    problem, twin = both()
    result = dg.solve(problem, NETWORK, own_dgd, tau=TAU, tol=0, max_iter=20)
    assert_same(result, plain.dgd(twin, TAU))
    assert (result.n_exchanges, result.n_gradients) == (20, 20 * 7)
    with pytest.raises(ValueError, match="must have shape"):
        dg.solve(problem, NETWORK, lambda agents, x: (yield agents.gradient(x[1:])))


@pytest.mark.parametrize("odd_entry", [1.0, 0.3])
def test_large_gram_matrices_of_zeros_and_ones(odd_entry):
    rng = np.random.default_rng(0)
    shards = [
        (1.0 * (rng.random((900, 240)) < np.linspace(0.05, 0.9, 240)), rng.normal(size=900))
        for _ in range(7)
    ]
    shards[3][0][5, -1] = odd_entry
    result = dg.solve(
        dg.Problem(shards, dg.LeastSquares(), dg.L1(0.02), 0.3),
        NETWORK,
        "dipgm",
        tau=0.01,
        tol=0,
        max_iter=9,
    )
    assert_same(
        result,
        plain.dipgm(plain.Plain(shards, "least-squares", 0.02, 0.3, NETWORK), 0.01, 50),
        1e-13,
    )


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
@pytest.mark.parametrize(
    "edges",
    [
        [(a, b) for a in range(8) for b in range(8, 16)],
        [(0, b) for b in range(1, 16)],
        [(a, a + 1) for a in range(15)],
        [(a, (a + 1) % 16) for a in range(16)],
    ],
    ids=["bipartite", "star", "path", "even-ring"],
)
@pytest.mark.parametrize("name", METHODS)
def test_default_steps_are_safe_where_w_has_negative_eigenvalues(name, edges):
    problem = dg.Problem(make_shards(sizes=(20,) * 16, n=4), dg.LeastSquares(), l2=0.05)
    network = dg.Network.from_edges(edges)
    result = dg.solve(problem, network, name, tol=1e-8, max_iter=6000)
    error = relative_error(result.x_agents, dg.solve(problem, network, tol=1e-11).x)
    # The path mixes so slowly that tracking methods need more rounds there.
    assert result.converged or not result.exact or (network.spectral_gap < 0.02 and error < 0.1)
    assert error < (1e-5 if result.converged else 0.3)
