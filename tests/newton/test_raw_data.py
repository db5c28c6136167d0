"""Ordinary fits on columns as people have them, and problems that have no optimum."""

import dataclasses
import itertools

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

import dipgm_fast as dg
from dipgm_fast import Outcome
from dipgm_fast._comparison import reference
from dipgm_fast._newton.run import NewtonRun
from dipgm_fast.estimators import DecentralizedRegressor

from .. import convex
from ..samples import distinct_lassos, make_penalties, make_shards, relative_error

RING = dg.Network.ring(4)
X, Y = load_diabetes(return_X_y=True, scaled=False)
UNIFORM = np.random.default_rng(0).random(len(Y))


def pooled(X, y, loss, penalty=None):
    return dg.Problem(
        dg.partition(X, 1.0 * y, 4), loss, penalty, intercept=True, agent_weights="rows"
    )


def assert_fits(result, X, coef, accuracy=1e-6):
    assert (
        result.converged
        and relative_error(X.std(axis=0) * result.coef, X.std(axis=0) * coef) < accuracy
    )


def least_squares(X, y):
    centred = X - X.mean(axis=0)
    return np.linalg.lstsq(centred / X.std(axis=0), y - y.mean())[0] / X.std(axis=0)


YEAR = np.floor(1990 + 35 * UNIFORM)
TABLES = {
    "seconds": (np.c_[X, 1.7e9 + 3e7 * UNIFORM], Y),
    "microseconds": (np.c_[X, 1.7e15 + 3e13 * UNIFORM], Y),
    "dates": (np.c_[X, 20240101 + np.floor(1130 * UNIFORM)], Y),
    "offset target": (X, Y + 1.7e12),
    "year and its square": (np.c_[YEAR, YEAR**2], Y + (YEAR - 2005) ** 2),
    "nearly repeated": (np.c_[X, X[:, 2] + 1e-4 * UNIFORM], Y),
}


@pytest.mark.parametrize("name", TABLES)
def test_least_squares_on_raw_columns(name):
    result = dg.solve(pooled(*TABLES[name], dg.LeastSquares()), RING)
    assert_fits(result, TABLES[name][0], least_squares(*TABLES[name]))
    assert result.n_iter < 15


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
@pytest.mark.parametrize(("method", "least"), [("accelerated", 5), ("dipgm", 3), ("nids", 3)])
def test_first_order_methods_never_pretend(method, least):
    """Each table is tried raw and standardised."""
    n_converged = 0
    for (X, y), is_raw in itertools.product(TABLES.values(), (True, False)):
        X = X if is_raw else (X - X.mean(axis=0)) / X.std(axis=0)
        result = dg.solve(pooled(X, y, dg.LeastSquares()), RING, method, max_iter=20_000)
        n_converged += result.converged
        if result.converged:
            assert_fits(result, X, least_squares(X, y), 1e-4)
    assert n_converged >= least


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
@pytest.mark.parametrize("method", ["newton", "accelerated"])
@pytest.mark.parametrize("degree", range(2, 12))
def test_a_polynomial_is_right_or_blames_rounding(degree, method):
    powers = np.vander(np.arange(101.0), degree + 1, increasing=True)[:, 1:]
    result = dg.solve(
        pooled(powers, 1 + powers.sum(axis=1), dg.LeastSquares()), RING, method, max_iter=30_000
    )
    if result.converged:
        np.testing.assert_allclose(result.x, 1, atol=1e-4)
    else:
        assert degree > 3 and result.status.startswith(("stalled", "stopped at max_iter"))


def test_columns_too_alike_for_a_hessian_are_not_taken_for_equal():
    with pytest.warns(dg.ConvergenceWarning, match="rounding"):
        dg.solve(pooled(np.c_[X, X[:, 2] + 1e-9 * UNIFORM], Y, dg.LeastSquares()), RING)


def test_repeated_columns_share_their_weight_and_a_constant_gets_none():
    wider = np.c_[X, X[:, 2], np.full(len(Y), 37.7)]
    expected = np.r_[least_squares(X, Y), 0, 0]
    expected[[2, 10]] = expected[2] / 2
    np.testing.assert_allclose(
        dg.solve(pooled(wider, Y, dg.LeastSquares()), RING).coef, expected, rtol=1e-6
    )
    for method in ("auto", "accelerated"):
        assert DecentralizedRegressor(alpha=0, method=method).fit(wider, Y).coef_[-1] == 0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("intercept", [True, "agent"])
def test_a_corner_far_narrower_than_the_residuals_does_not_jam(seed, intercept):
    """The optimum is that of least absolute deviations, but for about 1e-5 of it."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(48, 60))
    y = X[:, :5].sum(axis=1) + rng.standard_t(2, 48) + 3
    groups = np.arange(60).reshape(-1, 5)
    shards = [(X[agent::4], 1e5 * y[agent::4]) for agent in range(4)]
    problem = dg.Problem(shards, dg.Huber(1.0), dg.GroupLasso(groups, 0.02), intercept=intercept)
    result = dg.solve(problem, RING, max_iter=800)

    x = cp.Variable(60)
    baselines = cp.Variable(4)[np.arange(48) % 4] if intercept == "agent" else cp.Variable()
    norms = sum(cp.norm2(x[group]) for group in groups)
    deviations = cp.norm1(X @ x + baselines - y) / 12
    best = 1e5 * cp.Problem(cp.Minimize(deviations + 0.08 * norms)).solve("CLARABEL")
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-4)


def test_huber_with_a_tiny_delta():
    result = dg.solve(pooled(X, 1e4 * Y, dg.Huber(1.0)), RING)
    assert_fits(
        result, X, 1e4 * convex.optimum([(X, Y)], dg.Huber(1e-4), intercept=True)[0][:-1], 1e-3
    )


def test_wide_poisson_with_large_counts():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(60, 200))
    counts = rng.poisson(np.exp(5 + rows[:, :5].sum(axis=1)))
    result = dg.solve(pooled(rows, counts, dg.Poisson(), dg.L1(1.0)), RING)
    slopes = (np.exp(rows @ result.coef + result.intercept) - counts) @ rows / 60
    assert result.converged and result.n_iter < 80
    np.testing.assert_allclose(dg.L1(1.0).prox(result.coef - slopes), result.coef, atol=1e-5)


def own_l1_value(x, parameters):
    return parameters[0] * np.abs(x).sum()


def own_l1_prox(v, step, parameters, out):
    for j in range(v.size):
        out[j] = np.sign(v[j]) * max(abs(v[j]) - step * parameters[0], 0.0)


@pytest.mark.parametrize("kind", ["oscar", "overlapping-groups", "latent+fused", "own"])
@pytest.mark.parametrize("data", ["cancer", "seconds"])
def test_hard_proxes_on_raw_columns(data, kind):
    rows, y = (
        load_breast_cancer(return_X_y=True)
        if data == "cancer"
        else (TABLES[data][0], 1 * (Y > 140))
    )
    penalty = make_penalties(rows.shape[1], weight=0.002)["l1" if kind == "own" else kind]
    given = dg.CustomPenalty(own_l1_value, own_l1_prox, [0.002]) if kind == "own" else penalty
    result = dg.solve(pooled(rows, y, dg.Logistic(), given), RING)
    optimum = convex.optimum(
        [(rows - rows.mean(axis=0), y)], dg.Logistic(), penalty, intercept=True
    )[0]
    assert_fits(result, rows, optimum[:-1], 1e-4)
    assert result.route == "newton" and result.n_iter < 40


def test_extrapolation_keeps_the_objective_down(data):
    problem = dg.Problem(
        dg.partition(*dg.load_data(data / "w8a.bz2"), 10),
        dg.Logistic(),
        dg.L1(5e-5),
        intercept=True,
    )
    result = dg.solve(problem, dg.Network.ring(10), "accelerated", tol=0, max_iter=600, history=5)
    assert result.history["objective"].max() <= 10 * np.log(2)


def without_optimum(name):
    level = np.array([[0.0], [0], [1], [1]] * 2)
    wine, grape = load_wine(return_X_y=True)
    rows, y = make_shards("logistic", [200])[0]
    # The two last columns differ only on rows of one class.
    mixed = np.c_[rows, rows[:, 0] + (y > 0) * (UNIFORM[:200] < 0.1)]
    return {
        "separable": lambda: pooled(wine, grape == 1, dg.Logistic()),
        "a pure level": lambda: pooled(level, np.array([0, 1, 0, 0] * 2), dg.Logistic()),
        "a pure combination": lambda: pooled(
            mixed, y, dg.Logistic(), dg.L1([0] + [0.01] * 7 + [0])
        ),
        "one class": lambda: pooled(rows, np.ones(200), dg.Logistic(), dg.L1(0.1)),
        "an empty level": lambda: pooled(level, np.array([2, 3, 0, 0] * 2), dg.Poisson()),
        "a slope": lambda: dg.Problem(
            [(np.diag([1.0, 0]), np.array([1.0, -1]))] * 4, dg.Quadratic(), dg.L1(0.5)
        ),
    }[name]()


@pytest.mark.parametrize("method", ["auto", "accelerated", "dipgm"])
@pytest.mark.parametrize(
    "name",
    ["separable", "a pure level", "a pure combination", "one class", "an empty level", "a slope"],
)
def test_no_optimum_is_found_out_early(name, method):
    if (name, method) == ("separable", "dipgm"):
        pytest.skip("on these raw columns D-iPGM takes too long to separate the classes at all")
    with pytest.warns(dg.ConvergenceWarning, match="add l2"):
        result = dg.solve(without_optimum(name), RING, method)
    assert result.status.startswith("no optimum") and result.n_iter <= (
        60 if method == "auto" else 20_000
    )


@pytest.mark.parametrize(
    "penalty",
    [dg.L1(1e-7), dg.Box(-20, 20), dg.Ball(20), dg.GeneralizedLasso(np.ones((1, 1)), 1e-5)],
)
def test_a_distant_optimum_is_still_one(penalty):
    level = np.array([[0.0], [0], [1], [1]] * 2)
    assert dg.solve(
        pooled(level, np.array([0, 1, 0, 0] * 2), dg.Logistic(), penalty), RING
    ).converged


def test_an_outlier_does_not_make_classes_separable():
    rows, y = make_shards("logistic", [200])[0]
    rows[0, 0] = 1e9 * y[0] * np.sign(rows[:, 0] @ y)
    assert dg.solve(pooled(rows, y, dg.Logistic()), RING).converged


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "accelerated", "dipgm"])
@pytest.mark.parametrize("scale", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("together", [False, True])
def test_constraints_at_a_tiny_angle_do_not_clash(scale, together, method):
    limits = [dg.Polyhedron([[1.0, 0.0]], [0.0]), dg.Polyhedron([[-scale, -1.0]], [-1.0])]
    problem = dg.Problem(
        [(np.eye(2), np.zeros(2))] * 2, dg.Quadratic(), sum(limits) if together else limits
    )
    result = dg.solve(problem, dg.Network.path(2), method, max_iter=600 if together else 5000)
    assert not result.status.startswith("infeasible")
    assert not result.converged or np.allclose(result.x, [0, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("first", "second"),
    [("newton", "dipgm"), ("newton", "accelerated"), ("dipgm", "newton"), ("newton", "newton")],
)
@pytest.mark.parametrize("penalty", [dg.L1(0.02), distinct_lassos(4, weight=0.02)])
def test_warm_starts_go_both_ways(first, second, penalty):
    shards = [
        (X + 40 * (np.arange(8) == 0) * (first == second), y)
        for X, y in make_shards("logistic", [40] * 4)
    ]
    problem = dg.Problem(shards, dg.Logistic(), penalty, 0.01, intercept=True)
    found = dg.solve(problem, RING, first, tol=1e-10)
    assert (
        relative_error(
            dg.solve(problem, RING, second, x0=found, tol=0, max_iter=3).x_agents, found.x
        )
        < 1e-8
    )


def test_auto_falls_back_and_resumes_there(monkeypatch, tmp_path):
    advance = NewtonRun.advance
    monkeypatch.setattr(NewtonRun, "advance", lambda *given: advance(*given) and Outcome.STALLED)
    problem = dg.Problem(shards := make_shards("logistic", [40] * 4), dg.Logistic(), dg.L1(0.001))
    dg.solve(problem, RING, checkpoint=tmp_path / "state", callback=lambda at: at.n_iter == 20)
    result = dg.solve(problem, RING, checkpoint=tmp_path / "state")
    assert (result.method, result.route) == ("auto", "accelerated")
    np.testing.assert_array_equal(result.x, dg.solve(problem, RING).x)
    assert relative_error(result.x, convex.optimum(shards, dg.Logistic(), dg.L1(0.001))[0]) < 1e-5
    with pytest.warns(dg.ConvergenceWarning, match="try auto"):
        dg.solve(problem, RING, "newton")


@pytest.mark.parametrize("penalty", [dg.L1(0.002), distinct_lassos(6, 40, weight=0.002)])
def test_newton_has_the_same_bits_on_any_threads_and_after_a_resume(penalty, tmp_path):
    problem = dg.Problem(
        make_shards("logistic", [9000, *[900] * 5], 40, density=0.4), dg.Logistic(), penalty
    )
    one, two = (dg.solve(problem, dg.Network.ring(6), "newton", n_threads=n) for n in (1, 2))
    for rounds in range(1, one.n_iter + 1):
        resumed = dg.solve(
            problem,
            dg.Network.ring(6),
            "newton",
            tol=0,
            max_iter=rounds,
            checkpoint=tmp_path / "state",
        )
    assert (
        one.x.tobytes() == two.x.tobytes() == resumed.x.tobytes()
        and one.numbers_sent == resumed.numbers_sent
    )
    assert one.objective == pytest.approx(problem.objective(one.x), rel=1e-13)


def test_the_reference_is_checked_apart_from_the_solver(monkeypatch):
    problem = pooled(*TABLES["year and its square"], dg.LeastSquares())
    x, conditions = dg.reference_solution(problem, report=True)
    assert set(conditions) == {"gradient_step", "newton_step"} and max(conditions.values()) < 1e-7
    # Along the columns' near dependence, which a gradient hardly sees.
    wrong = dataclasses.replace(
        dg.solve(problem, RING), x=x + 1e-3 * np.array([-4014, 1, 2007**2 - YEAR.var()])
    )
    monkeypatch.setattr(reference, "solve", lambda *arguments, **options: wrong)
    with pytest.raises(ValueError, match="independent check"):
        dg.reference_solution(problem)


def test_a_users_method_that_rests_elsewhere_has_not_converged():
    @dg.method
    def biased(ops):
        for _ in ops.rounds():
            ops.x[:] = ops.prox(ops.mix(ops.x) - 0.1 * ops.gradient(ops.x), 0.1)

    with pytest.warns(dg.ConvergenceWarning, match="not the optimum"):
        dg.solve(dg.Problem(make_shards(sizes=[30] * 4), dg.LeastSquares()), RING, biased)
