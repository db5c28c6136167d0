"""Verdicts far off the usual scales. The right one is known by construction."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import dipgm_fast as dg
from dipgm_fast import Outcome

RING = dg.Network.ring(3)
METHODS = ["auto", "accelerated", "dipgm"]
INF = np.inf


def solve(problem, method="auto", **options):
    with warnings.catch_warnings(action="ignore", category=dg.ConvergenceWarning):
        return dg.solve(problem, RING, method, max_iter=3000, **options)


def rows(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(90, 3))
    return rng, X, X @ [1, -0.5, 0.3]


def cut(*columns):
    return [tuple(column[k::3] for column in columns) for k in range(3)]


def weighted(weights):
    return {"sample_weight": [own for (own,) in cut(weights)], "agent_weights": "rows"}


# Constraints


FIRST = np.eye(3)[:1]
CLASHES = {
    "bounds": [dg.Box([1, -INF, -INF], None), dg.Box(None, [0, INF, INF]), None],
    "rows": [dg.Polyhedron(-FIRST, [-1]), dg.Polyhedron(FIRST, [0]), None],
    "a chain": [
        dg.Polyhedron(-FIRST, [-1]),
        dg.Polyhedron([[1, -1, 0]], [0]),
        dg.Box(None, [INF, 0, INF]),
    ],
    "sums": [dg.LinearEquality(np.ones(3), 1), dg.LinearEquality(np.ones(3), 1.01), None],
    "a ball": [dg.Ball(1), dg.Box([1.01, -INF, -INF], None), None],
}


@pytest.mark.parametrize("tol", [0.1, 1e-6])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("column", "target"), [(1, 1), (1e-8, 1e4), (1e-8, 1e12), (1, 1e12)])
@pytest.mark.parametrize("clash", CLASHES)
def test_contradictory_constraints_are_infeasible_at_any_scale(clash, column, target, method, tol):
    _, X, z = rows(0)
    problem = dg.Problem(
        cut(X * [column, column, 1], target * z), dg.LeastSquares(), CLASHES[clash]
    )
    assert solve(problem, method, tol=tol).outcome is Outcome.INFEASIBLE


@pytest.mark.parametrize("gap", 10.0 ** np.arange(-12, -3))
def test_a_narrow_gap_is_found_or_is_within_the_tolerance(gap):
    _, X, z = rows(0)
    bounds = [dg.Box([1, -INF, -INF], None), dg.Box(None, [1 - gap, INF, INF]), None]
    outcome = solve(dg.Problem(cut(X, 3 * z), dg.LeastSquares(), bounds)).outcome
    assert outcome is Outcome.INFEASIBLE or (outcome is Outcome.CONVERGED and gap < 1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_private_equality_is_met_beside_its_own_terms(seed):
    """The loss is nearly linear, so the optimum is a vertex of the simplex."""
    _, X, z = rows(seed)
    simplex = [dg.Box(0, None), dg.LinearEquality(np.ones(3), 1), None]
    problem = dg.Problem(cut(1e-8 * X, 1e4 * z), dg.LeastSquares(), simplex)
    for method in METHODS:
        result = solve(problem, method)
        assert not result.converged or np.allclose(result.x, np.eye(3)[(z @ X).argmax()], atol=1e-4)
    assert solve(dg.Problem(cut(1e-4 * X, 10 * z), dg.LeastSquares(), simplex)).converged


@pytest.mark.parametrize("weight", [1, 1e21, 1e60])
@pytest.mark.parametrize("least", [1e-13, 1])
def test_a_huge_weight_does_not_make_a_problem_infeasible(least, weight):
    _, X, z = rows(0)
    penalty = dg.LatentGroupLasso([[0, 1], [1, 2]], weight) + dg.Polyhedron(-FIRST, -least)
    problem = dg.Problem(cut(X, z), dg.LeastSquares(), penalty)
    with warnings.catch_warnings(action="ignore"):
        assert dg.solve(problem, RING, max_iter=3).outcome is not Outcome.INFEASIBLE


@pytest.mark.parametrize("method", METHODS)
def test_features_that_constraints_hold_at_zero_meet_them_exactly(method):
    _, X, _ = rows(0)
    rising = [dg.Polyhedron([[1, -1, 0]], [0]), dg.Polyhedron([[-2, -1, 0]], [0]), None]
    result = solve(dg.Problem(cut(X, X @ [0, -1, 1]), dg.LeastSquares(), rising), method)
    assert result.converged
    assert result.x[:2].tolist() == [0, 0] or result.optimality["infeasibility"] == 0


# Huge cells


def targets_for(loss, z, rng):
    if isinstance(loss, dg.Multinomial):
        return np.digitize(z + rng.logistic(size=90), [-1, 1])
    if isinstance(loss, dg.Poisson):
        return rng.poisson(np.exp(z))
    if isinstance(loss, dg.Logistic | dg.SquaredHinge):
        return np.sign(z + rng.logistic(size=90))
    return z + rng.normal(size=90)


@pytest.mark.parametrize("cell", [1e6, 1e13, 1e20])
@pytest.mark.parametrize(
    "loss", [dg.Logistic(), dg.SquaredHinge(), dg.Poisson(), dg.Multinomial()], ids=repr
)
@pytest.mark.parametrize("seed", range(3))
def test_a_huge_cell_that_fits_its_row_hides_no_gradient(seed, loss, cell):
    """The row has no loss at the others' optimum, so that is the optimum."""
    rng, X, z = rows(seed)
    y = targets_for(loss, z, rng)
    X[0, 0] = -cell if isinstance(loss, dg.Poisson) else cell
    y[0] = 0 if isinstance(loss, dg.Poisson) else y.max()
    options = {"intercept": True, "l2": 1e-3 * (seed > 0)}
    problem = dg.Problem(cut(X, y), loss, **options)
    options["l2"] *= 90 / 89
    others = solve(dg.Problem(cut(X, y), loss, **options, **weighted(np.arange(90) > 0)))
    for method in METHODS:
        result = solve(problem, method)
        assert result.outcome is not Outcome.NO_OPTIMUM
        assert result.converged or method != "auto" or isinstance(loss, dg.Multinomial)
        assert not result.converged or result.objective == pytest.approx(
            problem.objective(others.x)
        )


@pytest.mark.parametrize("cell", [1e6, 1e13, 1e20])
@pytest.mark.parametrize("n_cells", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_huge_cells_in_one_row_act_as_a_constraint(seed, n_cells, cell):
    """One cell is always solved. With more, the Hessian has lost the other rows."""
    rng, X, z = rows(seed)
    y = z + rng.normal(size=90)
    X[0, :n_cells] = cell
    held = dg.LinearEquality(1.0 * (np.arange(3) < n_cells), 0)
    limit = solve(dg.Problem(cut(X, y), dg.LeastSquares(), held, **weighted(np.arange(90) > 0)))
    result = solve(dg.Problem(cut(X, y), dg.LeastSquares()))
    assert result.converged or n_cells > 1
    assert not result.converged or np.allclose(result.x, limit.x, atol=1e-4)


# Far starts and exact fits


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("reach", [1e3, 1e6, 1e9])
@pytest.mark.parametrize(
    "penalty",
    [dg.L1(1e-7), dg.L2Norm(1e-7), dg.ElasticNet(0, 1e-10), dg.FusedLasso(0, 1e-7)],
    ids=repr,
)
def test_a_far_start_hides_no_weak_penalty(penalty, reach, method):
    rng, X, z = rows(0)
    problem = dg.Problem(
        cut(np.c_[X, X[:, 0]], z + rng.normal(size=90)), dg.LeastSquares(), penalty
    )
    result = solve(problem, method, x0=[reach, 0, 0, -reach])
    assert not result.converged or result.objective < 1.0001 * solve(problem).objective
    assert solve(problem, method, x0=[0, 0, reach, 0]).converged or method != "auto"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x0", [None, np.ones(4)])
@pytest.mark.parametrize(("level", "slope"), [(0, 0), (3, 0), (1e9, 0), (0, 1), (3, 1)])
@pytest.mark.parametrize("loss", [dg.LeastSquares(), dg.Huber(1e10)], ids=repr)
def test_an_exact_fit_has_converged(loss, level, slope, x0, method):
    _, X, z = rows(0)
    result = solve(dg.Problem(cut(X, level + slope * z), loss, intercept=True), method, x0=x0)
    assert result.converged
    np.testing.assert_allclose(result.x, [slope, -0.5 * slope, 0.3 * slope, level], atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", [dg.Poisson(), dg.Gamma()], ids=repr)
@pytest.mark.parametrize("level", [1, 3])
def test_constant_counts_have_converged(level, loss, method):
    problem = dg.Problem(cut(rows(0)[1], np.full(90, level)), loss, intercept=True)
    result = solve(problem, method, x0=np.full(4, 0.1))
    assert result.converged
    np.testing.assert_allclose(result.x, [0, 0, 0, np.log(level)], atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("l2", [0, 1e-9])
def test_a_level_with_one_row_is_fitted_exactly(l2, method):
    rng, X, z = rows(0)
    X[:, 2] = 3.0 * (np.arange(90) == 4)
    y = z + rng.normal(size=90)
    result = solve(dg.Problem(cut(X, y), dg.LeastSquares(), l2=l2), method)
    assert result.converged
    np.testing.assert_allclose(result.x, np.linalg.lstsq(X, y)[0], atol=1e-5)


# No optimum


def separated(kind, seed, is_reference):
    """A rare level has targets that it fits the better the further its coefficient goes."""
    rng, X, z = rows(seed)
    is_rare = np.arange(90) < 7
    X[:, 2] = is_rare != is_reference
    loss = {"poisson": dg.Poisson(), "multinomial": dg.Multinomial(), "cox": dg.Cox()}.get(
        kind, dg.Logistic()
    )
    y = np.where(is_rare, kind in ("logistic", "sites"), targets_for(loss, z, rng))
    if kind == "cox":
        y = np.column_stack((rng.exponential(np.exp(-z)), ~is_rare))
    intercept = {"cox": False, "sites": "agent"}.get(kind, True)
    return dg.Problem(cut(X, y), loss, intercept=intercept, feature_names=["a", "b", "level"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_reference", [False, True])
@pytest.mark.parametrize("way", ["from 0", "loosely", "from afar"])
@pytest.mark.parametrize("kind", ["logistic", "poisson", "multinomial", "cox", "sites"])
def test_no_optimum_is_found_and_named_whatever_the_way_there(kind, way, is_reference, method):
    problem = separated(kind, 0, is_reference)
    options = {"tol": 0.3} if way == "loosely" else {}
    if way == "from afar":
        near = solve(problem).x.reshape(3 if kind == "multinomial" else 1, -1)
        far = near.copy()
        far[0, 2] += 1000 * np.sign(near[0, 2])
        far[0, 3:] -= 1000 * np.sign(near[0, 2]) * is_reference
        options = {"x0": far.ravel()}
    result = solve(problem, method, **options)
    assert result.outcome is Outcome.NO_OPTIMUM
    assert "the coefficient of column 'level' runs off" in result.status


@pytest.mark.parametrize("tol", [0.3, 1e-6])
@pytest.mark.parametrize(
    "penalty",
    [dg.FusedLasso(0, 0.1), dg.Box(0, None), dg.L1([1, 0, 0]), dg.LinearEquality([1, -2, 1], 0)],
    ids=repr,
)
def test_no_optimum_is_found_along_what_a_penalty_leaves_free(penalty, tol):
    _, X, _ = rows(0)
    y = X @ ([0, 1, 1] if isinstance(penalty, dg.L1) else [1, 1, 1]) > 0
    problem = dg.Problem(cut(X, y), dg.Logistic(), penalty)
    for x0 in (None, np.full(3, 1e6)):
        assert solve(problem, tol=tol, x0=x0).outcome is Outcome.NO_OPTIMUM


def test_the_columns_that_run_off_are_named():
    _, X, z = rows(0)
    frames = [(pd.DataFrame(own, columns=list("abc")), y) for own, y in cut(X, z > 0)]
    assert re.search(
        "columns '.', '.', '.' run off", solve(dg.Problem(frames, dg.Logistic())).status
    )
    zeros = dg.Problem(cut(X, 0 * z), dg.Poisson(), l2=1, intercept=True)
    for x0 in (None, [0, 0, 0, -1000]):
        assert "the intercept runs off" in solve(zeros, x0=x0).status


@pytest.mark.parametrize("weight", [1e-20, 1, 1e20])
@pytest.mark.parametrize("cell", [1, 1e13, -1e20])
@pytest.mark.parametrize("loss", [dg.Logistic(), dg.Poisson(), dg.Multinomial()], ids=repr)
def test_one_more_row_cannot_remove_an_optimum(loss, cell, weight):
    rng, X, z = rows(1)
    y = targets_for(loss, z, rng)
    X[0, 0] = cell
    weights = np.where(np.arange(90) == 0, weight, 1)
    problem = dg.Problem(cut(np.c_[X, X[:, 1]], y), loss, intercept=True, **weighted(weights))
    assert solve(problem).outcome is not Outcome.NO_OPTIMUM


# Tolerances


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9, 1e-17])
def test_the_status_says_what_was_reached(tol, method):
    rng, X, z = rows(0)
    problem = dg.Problem(cut(X, z + rng.normal(size=90)), dg.LeastSquares(), dg.L1(0.01), 0.1)
    result = solve(problem, method, tol=tol)
    assert result.outcome is Outcome.CONVERGED
    worst = max(result.optimality.values())
    short = f"converged to {worst:.1e}, which is short of tol=1e-17"
    assert result.status == (short if tol == 1e-17 else "converged")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_any_feasible_point_is_optimal_for_a_loss_of_zero(seed, method):
    A = np.eye(5)[:3, None] + 0.3 * np.random.default_rng(seed).normal(size=(3, 1, 5))
    held = [dg.LinearEquality(row, [1]) for row in A]
    result = solve(dg.Problem([(np.zeros((5, 5)), np.zeros(5))] * 3, dg.Quadratic(), held), method)
    assert result.converged
    np.testing.assert_allclose(A @ result.x, 1, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("far", [2, 1e20])
def test_a_bound_that_is_itself_rounding_is_forgiven(far, method):
    _, X, z = rows(0)
    for bound, outcome in ((0.3 - 3 * 0.1, Outcome.CONVERGED), (-1e-9, Outcome.INFEASIBLE)):
        held = [dg.Box(0, far), dg.Polyhedron([[1, 1, 0]], [bound]), None]
        assert solve(dg.Problem(cut(X, z), dg.LeastSquares(), held), method).outcome is outcome
