"""Kinked losses and linear constraints on many features, against HiGHS and Clarabel."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import QuantileRegressor

import dipgm_fast as dg
from dipgm_fast._interior import columns
from dipgm_fast._methods.routes import policy
from dipgm_fast.estimators import DecentralizedRegressor

from .. import convex
from ..certificate.test_mutations import mislead_solvers
from ..dual.test_dual_route import LOSSES, RING, N, documents, drawn, posed
from ..samples import relative_error

LASSO = dg.L1(3e-3)
PENALTIES = {
    "lasso": LASSO,
    "some spared": dg.L1(np.where(np.arange(N) % 100, 3e-3, 0)),
    "uneven net": dg.L1(np.arange(N) % 3 * 1e-3) + 2 * dg.ElasticNet(1e-3, np.arange(N) % 2 * 0.01),
    "strong": dg.L1(10.0),
}


def lasso(loss="quantile", penalty=LASSO, **options):
    return posed(loss, penalty, 0.0, **options)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_it_reaches_the_optimum(loss, kind, intercept):
    shards = dg.partition(*documents(loss), 4)
    problem = dg.Problem(shards, LOSSES[loss], PENALTIES[kind], intercept=intercept)
    result = dg.solve(problem, RING)
    value = convex.optimum(shards, LOSSES[loss], PENALTIES[kind], intercept=intercept)[1]
    assert result.converged and result.route == "columns"
    assert result.objective == pytest.approx(value, rel=1e-7)
    assert result.objective == pytest.approx(problem.objective(result.x), rel=1e-12)
    assert np.abs(result.dual.sum(axis=0)).max() < 1e-8


ONES = np.ones((1, N))
SIGNED_ROWS = np.random.default_rng(0).normal(size=(6, N))
FLOORS = np.select([np.arange(N) % 90 == 0, np.arange(N) % 2 == 0], [0.01, 0.0], -1.0)
CONSTRAINED = {
    "a sum of 0": LASSO + dg.LinearEquality(ONES, 0),
    "the simplex": dg.Box(0, None) + dg.LinearEquality(ONES, 1),
    "half-spaces that exclude 0": LASSO + dg.Polyhedron(SIGNED_ROWS, -np.ones(6)),
    "an equation on rare features": LASSO + dg.LinearEquality(np.arange(N)[None] > N - 4, 2),
    "some differences": LASSO + dg.GeneralizedLasso(dg.difference_matrix(N)[::7], 1e-3),
    "private": [
        dg.L1(5e-3) + dg.Box(FLOORS, None),
        dg.Polyhedron(SIGNED_ROWS[:2], -np.ones(2)),
        dg.Box(None, np.where(FLOORS < 0, 0.0, 2.0)),
        dg.ElasticNet(1e-3, 0.01),
    ],
}


@pytest.mark.parametrize("loss", [dg.LeastSquares(), dg.Logistic(), dg.Quantile(0.3)], ids=repr)
@pytest.mark.parametrize("kind", CONSTRAINED)
def test_constraints_and_rows(kind, loss):
    X, y = documents("hinge" if loss == dg.Logistic() else "quantile")
    shards = dg.partition(X, y, 4)
    problem = dg.Problem(shards, loss, CONSTRAINED[kind], intercept=True)
    result = dg.solve(problem, RING)
    value = convex.optimum(shards, loss, CONSTRAINED[kind], intercept=True)[1]
    assert result.converged and result.route == "columns"
    assert problem.objective(result.x) == pytest.approx(value, rel=1e-6)
    assert np.abs(result.dual.sum(axis=0)).max() < 1e-8


def test_columns_far_off_centre_and_the_agents_multipliers():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, N)) + 1e4 * rng.random(N)
    shards = dg.partition(X, X[:, :3] @ [2, -3, 1] + rng.normal(size=80), 4)
    problem = dg.Problem(
        shards, dg.LeastSquares(), dg.L1(0.2) + dg.LinearEquality(ONES, 0), intercept=True
    )
    result = dg.solve(problem, RING)
    expected = dg.solve(problem, RING, "interior")
    assert result.converged and result.route == "columns"
    assert relative_error(result.x, expected.x) < 1e-8
    assert relative_error(result.dual, expected.dual) < 1e-6


def test_many_rows_keep_to_the_interior_route():
    result = dg.solve(
        lasso(penalty=LASSO + dg.GeneralizedLasso(dg.difference_matrix(N), 1e-3)), RING
    )
    assert result.converged and result.route == "interior" and result.n_iter < 50


def test_constraints_that_clash_are_reported():
    held = [CONSTRAINED["the simplex"]] + 3 * [dg.Polyhedron(ONES, 0.5)]
    problem = dg.Problem(dg.partition(*documents("quantile"), 4), dg.LeastSquares(), held)
    with pytest.warns(dg.ConvergenceWarning, match="infeasible"):
        assert dg.solve(problem, RING).outcome is dg.Outcome.INFEASIBLE


def test_quantile_regression_on_more_features_than_a_matrix_can_have():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 4000)) + 5
    y = X[:, :4] @ [3, -2, 2, 1] + rng.standard_t(2, 60)
    expected = QuantileRegressor(quantile=0.7, alpha=0.08).fit(X, y)
    model = DecentralizedRegressor(0.08, l1_ratio=1, loss=dg.Quantile(0.7)).fit(X, y)
    assert model.results_[0].converged and model.results_[0].route == "columns"
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-8)
    np.testing.assert_array_equal(model.coef_ == 0, np.abs(expected.coef_) < 1e-12)


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
@pytest.mark.parametrize("n_free_sets", [0, 10])
def test_small_sets_lead_to_the_interior_routes_answer(monkeypatch, n_free_sets):
    monkeypatch.setattr(policy, "_order_of_routes", lambda *_: ("columns", "interior"))
    monkeypatch.setattr(columns, "FIRST_SIZE", 6)
    monkeypatch.setattr(columns, "_N_FREE_SETS", n_free_sets)
    errors = []
    for seed in range(24):
        problem = drawn(seed, shares=(0.01, 0.1))
        result = dg.solve(problem, RING)
        if result.converged and result.route == "columns":
            errors.append(relative_error(result.x, dg.solve(problem, RING, "interior").x))
    assert len(errors) >= 22 and max(errors) <= 1e-6


def test_it_takes_over_from_a_slow_dual_route():
    problem = posed(penalty=dg.L1(0.01), l2=1e-7)
    result = dg.solve(problem, RING)
    expected = dg.solve(problem, RING, "interior")
    assert result.converged and result.route == "columns" and result.n_iter < N
    assert result.objective == pytest.approx(expected.objective, rel=1e-9)


def test_a_set_that_grows_too_large_hands_over(monkeypatch):
    monkeypatch.setattr(columns, "MOST_VARIABLES", 150)
    result = dg.solve(lasso(), RING)
    assert result.converged and result.route == "interior"


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
def test_the_certificate_notices_a_feature_that_was_never_priced(monkeypatch):
    optimum = dg.solve(lasso(), RING)
    weights = np.full(N, 3e-3)
    weights[np.abs(optimum.coef).argmax()] = 1.0
    mislead_solvers(monkeypatch, lasso(penalty=dg.L1(weights)))
    misled = dg.solve(lasso(penalty=dg.L1(weights)), RING)
    assert misled.converged and misled.route == "columns"
    assert not dg.solve(lasso(), RING, max_iter=misled.n_iter + 5).converged


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
def test_a_checkpoint_resumes_with_the_same_bits(tmp_path):
    whole = dg.solve(lasso(), RING)
    for n_rounds in range(1, whole.n_iter, 3):
        dg.solve(lasso(), RING, max_iter=n_rounds, checkpoint=tmp_path / "state")
    resumed = dg.solve(lasso(), RING, checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert (resumed.n_iter, resumed.n_hops) == (whole.n_iter, whole.n_hops)


def test_the_iterates_depend_on_neither_threads_nor_the_tolerance():
    loose = dg.solve(lasso(), RING, tol=1e-2, n_threads=1)
    fixed = dg.solve(lasso(), RING, tol=0, max_iter=loose.n_iter + 3, n_threads=2)
    assert fixed.route == "columns" and fixed.n_iter == loose.n_iter + 3
    np.testing.assert_array_equal(loose.x, fixed.x)


def test_a_start_gives_the_first_set():
    cold = dg.solve(lasso(), RING)
    warm = dg.solve(lasso(penalty=dg.L1(3.1e-3)), RING, x0=cold)
    assert warm.converged and warm.n_iter < cold.n_iter


def test_a_path_begins_where_the_first_coefficient_enters():
    first, second = dg.solve_path(lasso(penalty=dg.L1(1)), RING, n_weights=2, least_share=0.98)
    assert first.converged and second.converged
    assert not first.coef.any() and second.coef.any()


def test_agents_may_lack_every_column_of_a_set():
    X, y = documents("quantile")
    X = sp.csr_array(X.toarray() * (np.arange(N) % 4 == np.arange(200)[:, None] // 50))
    shards = [(X[top : top + 50], y[top : top + 50]) for top in range(0, 200, 50)]
    problem = dg.Problem(shards, dg.Quantile(), LASSO)
    result = dg.solve(problem, RING)
    assert result.converged and result.route == "columns"
    assert result.objective == pytest.approx(dg.solve(problem, RING, "interior").objective)


def test_it_serves_lossy_links_where_no_matrix_can_be_afforded(monkeypatch):
    expected = dg.solve(lasso(), RING)
    monkeypatch.setattr(policy, "_interior_plan", lambda _: None)
    monkeypatch.setattr(policy, "_hand_over_round", lambda _: 1)
    result = dg.solve(lasso(), RING, conditions=dg.Conditions(loss=0.2, seed=1))
    assert result.converged and result.route == "columns"
    assert result.objective == pytest.approx(expected.objective, rel=1e-9)
