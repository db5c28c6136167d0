"""Multinomial and Gamma losses, offsets, equalities and infinite weights, against scikit-learn and
CVXPY.
"""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_iris, load_wine
from sklearn.linear_model import GammaRegressor, LogisticRegression, PoissonRegressor

import dipgm_fast as dg
from dipgm_fast.estimators import DecentralizedClassifier

RING = dg.Network.ring(4)
ROUTES = ["auto", "accelerated", "dipgm"]


def rows(seed, m=120, n=5):
    rng = np.random.default_rng(seed)
    return rng, rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7)


def shards(*columns):
    return list(zip(*(np.split(column, 4) for column in columns), strict=True))


def solved(problem, method):
    result = dg.solve(problem, RING, method, tol=1e-9)
    assert result.converged
    return result


@pytest.mark.parametrize("method", [*ROUTES, "pg-extra", "d-admm"])
@pytest.mark.parametrize("intercept", [False, True])
def test_multinomial_matches_scikit_learn(method, intercept):
    rng, X = rows(0)
    y = np.array(["a", "b", "c", "d"])[
        (X @ rng.normal(size=(5, 4)) + rng.gumbel(size=(120, 4))).argmax(axis=1)
    ]
    order = np.argsort(y)
    parts = [(sp.csr_array(A), b) for A, b in shards(X[order], y[order])]
    problem = pickle.loads(
        pickle.dumps(dg.Problem(parts, dg.Multinomial(), l2=0.05, intercept=intercept))
    )
    result = solved(problem, method)
    peer = LogisticRegression(
        C=1 / (0.05 * 120), fit_intercept=intercept, tol=1e-12, max_iter=10_000
    ).fit(X, y)
    np.testing.assert_allclose(result.coef, peer.coef_, atol=1e-5)
    np.testing.assert_allclose(result.intercept, peer.intercept_, atol=1e-5)
    np.testing.assert_allclose(result.predict_proba(X), peer.predict_proba(X), atol=1e-5)
    assert (result.predict(X) == peer.predict(X)).all()
    np.testing.assert_allclose(dg.reference_solution(problem), result.x, atol=1e-5)


@pytest.mark.parametrize("method", ROUTES)
def test_each_class_gets_each_agents_penalty(method):
    rng, X = rows(1)
    y = (X @ rng.normal(size=(5, 3)) + rng.gumbel(size=(120, 3))).argmax(axis=1)
    D = dg.difference_matrix(5)
    penalties = [
        dg.L1(0.02),
        dg.GroupLasso([[0, 1], [2, 3, 4]], 0.03),
        dg.GeneralizedLasso(D, 0.02),
        dg.LInf(0.05),
    ]
    W = cp.Variable((3, 5))
    b = cp.Variable((1, 3))
    Z = X @ W.T + np.ones((120, 1)) @ b
    cost = (
        cp.sum(cp.log_sum_exp(Z, axis=1)) - cp.sum(cp.multiply(np.eye(3)[y], Z))
    ) / 30 + 0.02 * cp.sum_squares(W)
    for w in W:
        cost += (
            0.02 * (cp.norm1(w) + cp.norm1(D @ w))
            + 0.03 * (cp.norm(w[:2]) + cp.norm(w[2:]))
            + 0.05 * cp.norm_inf(w)
        )
    best = cp.Problem(cp.Minimize(cost), [cp.sum(b) == 0]).solve(solver="CLARABEL")
    result = solved(
        dg.Problem(shards(X, y), dg.Multinomial(), penalties, 0.01, intercept=True), method
    )
    assert result.objective == pytest.approx(best, rel=1e-7)
    np.testing.assert_allclose(result.coef, W.value, atol=1e-3)


def test_separable_classes_have_no_optimum():
    with pytest.warns(dg.ConvergenceWarning):
        result = dg.solve(
            dg.Problem(
                dg.partition(*load_iris(return_X_y=True), 4), dg.Multinomial(), intercept=True
            ),
            RING,
        )
    assert result.status.startswith("no optimum")


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_multinomial_estimator_on_raw_columns(n_classes):
    X, y = load_wine(return_X_y=True)
    X = X[y < n_classes]
    y = y[y < n_classes]
    model = DecentralizedClassifier(0.01, l1_ratio=0, loss="multinomial").fit(X, y)
    peer = LogisticRegression(C=100 / len(y), solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-6)
    assert model.n_iter_ < 60


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
def test_gamma_matches_scikit_learn(method, scale):
    rng, X = rows(2, m=124)
    y = scale * rng.gamma(2, np.exp(0.5 * X @ rng.normal(size=5)))
    result = solved(dg.Problem(shards(X, y), dg.Gamma(), l2=0.01, intercept=True), method)
    peer = GammaRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(result.predict(X), peer.predict(X), rtol=1e-5)


def test_gamma_refuses_a_zero():
    with pytest.raises(ValueError, match="agent 0's y has a zero"):
        dg.Problem([(np.eye(2), [1.0, 0.0])], dg.Gamma())


@pytest.mark.parametrize("method", ROUTES)
def test_poisson_rates(method):
    rng, X = rows(3, n=30)
    X *= rng.random(X.shape) < 0.2
    exposure = rng.uniform(0.1, 20, 120)
    y = rng.poisson(exposure * np.exp(0.3 * X @ rng.normal(size=30)))
    parts = [(sp.csr_array(A), b) for A, b in shards(X, y)]
    problem = dg.Problem(
        parts, dg.Poisson(), l2=0.1, intercept=True, offset=np.split(np.log(exposure), 4)
    )
    result = solved(pickle.loads(pickle.dumps(problem)), method)
    peer = PoissonRegressor(alpha=0.1 / exposure.mean(), solver="newton-cholesky", tol=1e-12)
    peer.fit(X, y / exposure, sample_weight=exposure)
    np.testing.assert_allclose(
        result.predict(X, np.log(exposure)), exposure * peer.predict(X), rtol=1e-5
    )
    np.testing.assert_allclose(dg.reference_solution(problem), result.x, atol=1e-5)


def test_an_offset_in_least_squares_moves_the_target():
    rng, X = rows(4)
    y, offset = rng.normal(size=(2, 120))
    result = solved(dg.Problem(shards(X, y), dg.LeastSquares(), offset=np.split(offset, 4)), "auto")
    np.testing.assert_allclose(result.x, np.linalg.lstsq(X, y - offset)[0], atol=1e-8)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("is_shared", [False, True])
def test_equalities(method, is_shared):
    rng, X = rows(5)
    y = rng.normal(size=120)
    A = rng.normal(size=(2, 5))
    b = rng.normal(size=2)
    own = [dg.LinearEquality(A[0], b[0]), dg.L1(0.2), dg.LinearEquality(A[[1, 1]], b[1]), None]
    result = solved(
        dg.Problem(
            shards(X, y),
            dg.LeastSquares(),
            dg.LinearEquality(A, b) + dg.L1(0.05) if is_shared else own,
        ),
        method,
    )
    x = cp.Variable(5)
    cp.Problem(cp.Minimize(cp.sum_squares(X @ x - y) / 60 + 0.2 * cp.norm1(x)), [A @ x == b]).solve(
        solver="CLARABEL"
    )
    np.testing.assert_allclose(result.x, x.value, atol=1e-5)


def test_an_equality_on_a_long_signal():
    y = np.random.default_rng(6).normal(size=300).cumsum()
    penalty = dg.LinearEquality(np.ones(300), 5) + dg.GeneralizedLasso(
        D := dg.difference_matrix(300, 2), 0.01
    )
    result = solved(dg.Problem([(sp.eye_array(300), y)] * 4, dg.LeastSquares(), penalty), "auto")
    x = cp.Variable(300)
    cost = cp.sum_squares(x - y) / 600 + 0.01 * cp.norm1(D @ x)
    cp.Problem(cp.Minimize(cost), [cp.sum(x) == 5]).solve(
        solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    np.testing.assert_allclose(result.x, x.value, atol=1e-4)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("is_shared", [False, True])
def test_clashing_equalities_are_infeasible(method, is_shared):
    rng, X = rows(7)
    clash = (
        dg.LinearEquality(np.ones((2, 5)), [1, 2])
        if is_shared
        else [dg.LinearEquality(np.ones(5), k) for k in range(4)]
    )
    with pytest.warns(dg.ConvergenceWarning):
        result = dg.solve(
            dg.Problem(shards(X, rng.normal(size=120)), dg.LeastSquares(), clash), RING, method
        )
    assert "infeasible" in result.status


@pytest.mark.parametrize("method", ROUTES)
def test_an_infinite_weight_drops_its_feature(method):
    rng, X = rows(8)
    y = X.sum(axis=1) + rng.normal(size=120)
    result = solved(
        dg.Problem(shards(X, y), dg.LeastSquares(), 2 * dg.L1([0, np.inf, 0, 0, 0])), method
    )
    np.testing.assert_allclose(
        result.x, np.insert(np.linalg.lstsq(np.delete(X, 1, 1), y)[0], 1, 0), atol=1e-6
    )
    assert result.x[1] == 0
    assert np.isfinite(result.objective)
