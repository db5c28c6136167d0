"""A slice of the generated problems, and one case of each fault that the default has had."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

import dipgm_fast as dg

from .. import convex, generated, oracle
from ..samples import relative_error

RING = dg.Network.ring(4)
# A stride that shares no factor with the losses meets every loss and every penalty.
SEEDS = range(0, 600, 5)


@pytest.mark.parametrize("seed", [*SEEDS, 1065, 1461, 3234])
def test_the_default_finishes_and_is_right(seed):
    verdict, line, _ = generated.judge(generated.generate(seed), patience=120)
    assert verdict == "right", line


def require_right_or_unfinished(cases, least_right, method, **options):
    judged = [generated.judge(case, method, 120, **options) for case in cases]
    assert [line for verdict, line, _ in judged if verdict not in ("right", "unfinished")] == []
    assert sum(verdict == "right" for verdict, _, _ in judged) >= least_right


@pytest.mark.parametrize(("method", "least_right"), [("accelerated", 25), ("dipgm", 16)])
def test_first_order_methods_are_right_or_unfinished(method, least_right):
    cases = [*map(generated.generate, SEEDS[1::8]), *map(generated.generate_extreme, range(30))]
    require_right_or_unfinished(cases, least_right, method, max_iter=1500)


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_the_default_finishes_nearly_all_extreme_problems(first):
    cases = map(generated.generate_extreme, range(first, first + 50))
    require_right_or_unfinished(cases, 47, "auto", max_iter=500)


@pytest.mark.parametrize("seed", [162, 192, 269, 450, 637, 855, 1035, 1214, 2166, 2654, 3708])
def test_extreme_problems_that_once_failed(seed):
    verdict, line, _ = generated.judge(generated.generate_extreme(seed), patience=120)
    assert verdict == "right", line


@pytest.mark.parametrize("penalty", [dg.LInf(0.01), dg.OSCAR(1, 0.25), dg.Ball(0.5)], ids=repr)
def test_multinomial_on_raw_columns(penalty):
    X, y = load_wine(return_X_y=True)
    shards = dg.partition(X + 1e6 * (np.arange(13) == 2), y, 4)
    case = generated.Case(
        "", "multinomial", shards, [penalty] * 4, 0, True, None, None, False, 1, 3, False
    )
    result = dg.solve(case.problem(), RING)
    best = oracle.objective(case, *oracle.clarabel(case)[0])[0]
    assert result.converged and result.objective == pytest.approx(best, rel=1e-6)
    assert abs(result.intercept.sum()) < 1e-6 * np.abs(result.intercept).max()


@pytest.mark.parametrize("seed", range(6))
def test_linear_programs(seed):
    from scipy.optimize import linprog

    rng = np.random.default_rng(seed)
    A = rng.integers(0, 3, (8, 12))
    cost = -1.0 * rng.integers(1, 4, 12)
    held = [dg.Polyhedron(A[k::4], np.full(2, 7)) + dg.Box(0, 10) for k in range(4)]
    result = dg.solve(dg.Problem([(np.zeros((12, 12)), cost / 4)] * 4, dg.Quadratic(), held), RING)
    assert result.converged
    assert result.objective == pytest.approx(linprog(cost, A, np.full(8, 7), bounds=(0, 10)).fun)


@pytest.mark.parametrize("seed", range(4))
def test_a_working_set_under_groups_that_differ(seed):
    rng = np.random.default_rng(seed)
    n = 280
    X = rng.normal(size=(40, n))
    shards = dg.partition(X, X[:, rng.choice(n, 6)].sum(axis=1) + rng.normal(size=40), 4)
    held = [dg.GroupLasso(np.roll(np.arange(n), 3 * k).reshape(-1, 10), 0.8) for k in range(4)]
    result = dg.solve(dg.Problem(shards, dg.LeastSquares(), held), RING)
    assert result.converged
    assert result.objective <= convex.optimum(shards, dg.LeastSquares(), held)[1] * (1 + 1e-8)


def test_a_hard_margin():
    X = np.random.default_rng(1).normal(size=(40, 60))
    y = np.sign(X[:, :5].sum(axis=1))
    result = dg.solve(dg.Problem(dg.partition(1000 * X, y, 4), dg.SquaredHinge(), l2=1e-3), RING)
    widest = convex.prox(dg.Polyhedron(-y[:, None] * X, -np.ones(40)), np.zeros(60), 1.0)
    assert result.converged and relative_error(1000 * result.x, widest) < 1e-5


@pytest.mark.parametrize("scaled", [True, False])
def test_a_ridge_path_goes_from_the_null_model_to_the_full_one(scaled):
    X, y = load_diabetes(return_X_y=True, scaled=scaled)
    problem = dg.Problem(
        dg.partition(X, y, 4), dg.LeastSquares(), dg.ElasticNet(0, 1), intercept=True
    )
    errors = [
        np.mean((fit.predict(X) - y) ** 2) for fit in dg.solve_path(problem, RING, n_weights=9)
    ]
    least = np.mean((dg.solve(problem.with_penalty(None), RING).predict(X) - y) ** 2)
    shares = (np.array(errors) - least) / (y.var() - least)
    assert 0.98 < shares[0] < 0.9999 and shares[-1] < 2e-3
    assert np.count_nonzero((shares > 0.02) & (shares < 0.98)) >= 3


def test_a_path_of_total_variation_on_raw_columns():
    shards = dg.partition(*load_breast_cancer(return_X_y=True), 4)
    problem = dg.Problem(shards, dg.Logistic(), dg.FusedLasso(0, 1), intercept=True)
    first, second = dg.solve_path(problem, RING, n_weights=2, least_share=0.99)
    assert np.ptp(first.coef) < 1e-8 * abs(first.coef[0]) and np.ptp(second.coef) > 1e-5 * abs(
        first.coef[0]
    )
