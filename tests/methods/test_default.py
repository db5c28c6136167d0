import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

import dipgm_fast as dg

from .. import convex
from ..samples import LOSSES, distinct_lassos, make_penalties, make_shards, relative_error

RING = dg.Network.ring(5)


def random_network(rng, n_agents):
    builders = (
        dg.Network.ring,
        dg.Network.star,
        dg.Network.path,
        dg.Network.exponential,
        dg.Network.complete,
    )
    if rng.random() < 0.3:
        return dg.Network.random(n_agents, 0.2, rng)
    return builders[rng.integers(len(builders))](
        n_agents, weights=rng.choice(["metropolis", "lazy", "max-degree"])
    )


ROUTES = ["newton", "accelerated"]


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("seed", range(60))
def test_random_problems_reach_the_optimum(seed, method):
    rng = np.random.default_rng(seed)
    n_agents = int(rng.integers(1, 14))
    n = int(rng.integers(6, 16))
    loss = rng.choice(list(LOSSES))
    scales = 10 ** rng.uniform(-1, 1, n) if rng.random() < 0.5 else 1.0
    shards = [(X * scales, y) for X, y in make_shards(loss, rng.integers(3, 60, n_agents), n, seed)]
    weight = 10 ** rng.uniform(-2.5, -1.3)
    l2 = 10 ** rng.uniform(-3, 0)
    kinds = rng.choice(list(make_penalties()), rng.choice([1, n_agents]))
    penalties = [
        make_penalties(n, seed + agent, weight)[kinds[agent % len(kinds)]]
        for agent in range(n_agents)
    ]
    problem = dg.Problem(shards, LOSSES[loss], penalties, l2)
    result = dg.solve(problem, random_network(rng, n_agents), method)
    optimum = convex.optimum(shards, LOSSES[loss], penalties, l2)[0]
    assert result.converged
    assert np.linalg.norm(result.x - optimum) < 1e-4 * max(np.linalg.norm(optimum), 0.1)


def raw_case(name):
    wine, grape = load_wine(return_X_y=True)
    cancer, benign = load_breast_cancer(return_X_y=True)
    X, y = make_shards(sizes=[1000], seed=1)[0]
    overlapping = make_penalties(30, weight=0.01)["overlapping-groups"]
    return {
        "wine": (dg.partition(wine, 1.0 * grape, 6), dg.LeastSquares(), dg.L1(0.01), 0.0),
        "wine by label": (
            dg.partition(wine, grape == 1, 6, scheme="sorted"),
            dg.Logistic(),
            dg.L1(0.01),
            0.01,
        ),
        "cancer": (dg.partition(cancer, benign, 10), dg.Logistic(), dg.L1(0.01), 0.0),
        "cancer by label": (
            dg.partition(cancer, benign, 10, scheme="sorted"),
            dg.Logistic(),
            None,
            1e-3,
        ),
        "cancer, no penalty": (dg.partition(cancer, benign, 10), dg.LeastSquares(), None, 0.0),
        "cancer, overlapping groups": (
            dg.partition(cancer, benign, 8),
            dg.LeastSquares(),
            overlapping,
            0.0,
        ),
        "diabetes": (
            dg.partition(*load_diabetes(return_X_y=True, scaled=False), 8),
            dg.Huber(20),
            dg.L1(0.1),
            0.0,
        ),
        "more columns than rows": (
            make_shards(sizes=[8] * 5, n=120),
            dg.LeastSquares(),
            dg.L1(0.1),
            0.0,
        ),
        "ring of 200": (
            dg.partition(X, y, 200, scheme="sorted"),
            dg.LeastSquares(),
            dg.L1(0.01),
            0.0,
        ),
    }[name]


@pytest.mark.parametrize(
    "name",
    [
        "wine",
        "wine by label",
        "cancer",
        "cancer by label",
        "cancer, no penalty",
        "cancer, overlapping groups",
        "diabetes",
        "more columns than rows",
        "ring of 200",
    ],
)
@pytest.mark.parametrize("method", ROUTES)
def test_raw_data_with_default_settings(name, method):
    case = raw_case(name)
    result = dg.solve(dg.Problem(*case), dg.Network.ring(len(case[0])), method)
    assert result.converged
    assert relative_error(result.x_agents, convex.optimum(*case)[0]) < 1e-4


@pytest.mark.parametrize("method", [*ROUTES, "dipgm"])
@pytest.mark.parametrize(
    ("of_X", "of_y"), [(1e-6, 1e-6), (1e5, 1e5), (1, 1e-9), (1, 1e9), (1e-5, 1)]
)
def test_stopping_ignores_the_scale(of_X, of_y, method):
    shards = make_shards()
    optimum = convex.optimum(shards, dg.LeastSquares(), dg.L1(0.1))[0] * of_y / of_X
    problem = dg.Problem(
        [(of_X * X, of_y * y) for X, y in shards], dg.LeastSquares(), dg.L1(0.1 * of_X * of_y)
    )
    result = dg.solve(problem, RING, method)
    assert result.converged and relative_error(result.x, optimum) < 1e-5


def test_slow_progress_is_not_convergence():
    with pytest.warns(dg.ConvergenceWarning, match="max_iter"):
        result = dg.solve(
            dg.Problem(*raw_case("cancer, no penalty")),
            dg.Network.ring(10),
            "dipgm",
            max_iter=50_000,
        )
    assert not result.converged


def test_separable_data_without_a_penalty_has_no_optimum():
    X = make_shards(sizes=[60])[0][0]
    with pytest.warns(dg.ConvergenceWarning, match="separated"):
        result = dg.solve(
            dg.Problem(dg.partition(X, X[:, 0] > 0, 5), dg.Logistic()), RING, max_iter=20_000
        )
    assert not result.converged and np.isfinite(result.x).all()


def test_it_takes_far_fewer_rounds_than_algorithm_1():
    problem = dg.Problem(make_shards(sizes=[30] * 20), dg.LeastSquares(), distinct_lassos(20), 0.01)
    network = dg.Network.ring(20)
    fast, slow = (dg.solve(problem, network, method) for method in ("accelerated", "dipgm"))
    assert 4 * fast.n_iter < slow.n_iter
    assert fast.n_iter < fast.n_global_sums < 40 * fast.n_iter


def test_information_travels_along_edges_only():
    shards = make_shards(sizes=[30] * 40)
    network = dg.Network.path(40)
    flipped = [(shards[0][0], -shards[0][1]), *shards[1:]]
    one, other = (
        dg.solve(dg.Problem(s, dg.LeastSquares()), network, "accelerated", tol=0, max_iter=1)
        for s in (shards, flipped)
    )
    assert one.n_exchanges < 39
    np.testing.assert_array_equal(
        (one.x_agents != other.x_agents).any(axis=1), np.arange(40) <= one.n_exchanges
    )


@pytest.mark.parametrize(
    "method", ["accelerated", "dipgm", "nids", "pg-extra", "pg-admm", "extra", "diging", "sonata"]
)
def test_a_warm_start_carries_the_dual(method):
    problem = dg.Problem(make_shards(), dg.LeastSquares(), make_penalties()["wide-D"], 0.1)
    first = dg.solve(problem, RING, method, tol=1e-10)
    again = dg.solve(problem, RING, method, x0=first, tol=0, max_iter=3)
    assert relative_error(again.x_agents, first.x) < 1e-8
    assert dg.solve(problem, RING, method, x0=first).n_iter < first.n_iter / 3


def test_a_warm_start_continues_a_named_method_exactly():
    problem = dg.Problem(make_shards(), dg.LeastSquares(), dg.L1(0.05))
    half = dg.solve(problem, RING, "dipgm", tol=0, max_iter=10)
    rest, whole = (
        dg.solve(problem, RING, "dipgm", tol=0, max_iter=k, x0=x0)
        for k, x0 in ((10, half), (20, None))
    )
    np.testing.assert_allclose(rest.x_agents, whole.x_agents, rtol=0, atol=1e-13)


def test_regularization_path():
    shards = make_shards("logistic", n=12)
    penalties = [dg.L1(weight) for weight in np.geomspace(1, 0.003, 12)]
    problem = dg.Problem(shards, dg.Logistic())
    path = dg.solve_path(problem, RING, penalties)
    for result, penalty in zip(path, penalties, strict=True):
        np.testing.assert_allclose(
            result.x, convex.optimum(shards, dg.Logistic(), penalty)[0], atol=1e-5
        )
    assert not path[0].x.any()
    cold = [dg.solve(problem.with_penalty(penalty), RING) for penalty in penalties]
    assert sum(result.n_iter for result in path) < sum(result.n_iter for result in cold)
