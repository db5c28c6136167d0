"""The quantile and hinge losses, against scikit-learn and Clarabel."""

import pickle

import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.svm import SVC

import dipgm_fast as dg
from dipgm_fast._cli.main import main
from dipgm_fast.estimators import (
    DecentralizedClassifier,
    DecentralizedRegressor,
    DecentralizedRegressorCV,
)

from .. import convex, generated
from ..samples import relative_error

RING = dg.Network.ring(4)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(203, 6))
Y = X[:, :3] @ [2, -1, 0.5] + 3 + RNG.standard_t(3, 203)
LABELS = np.where(Y > 3, "yes", "no")
KINKED = [(dg.Quantile(0.3), Y), (dg.Hinge(), 1.0 * (Y > 3))]


def pooled(loss, penalty=None, rows=X, targets=Y, **options):
    shards = dg.partition(rows, targets, 4)
    return dg.Problem(shards, loss, penalty, intercept=True, agent_weights="rows", **options)


@pytest.mark.parametrize("q", [0.03, 0.5, 0.9])
@pytest.mark.parametrize("alpha", [0.0, 0.05])
def test_quantile_regression(q, alpha):
    weights = np.random.default_rng(1).uniform(0, 2, len(Y))
    expected = QuantileRegressor(quantile=q, alpha=alpha).fit(X, Y, weights)
    model = DecentralizedRegressor(alpha, l1_ratio=1, loss=dg.Quantile(q)).fit(X, Y, weights)
    assert model.results_[0].route == "interior"
    np.testing.assert_allclose(model.predict(X), expected.predict(X), atol=1e-7)
    np.testing.assert_array_equal(model.coef_ == 0, np.abs(expected.coef_) < 1e-12)


def test_the_support_vector_machine():
    expected = SVC(C=1 / (0.05 * len(X)), kernel="linear", tol=1e-9).fit(X, LABELS)
    model = DecentralizedClassifier(0.05, l1_ratio=0, loss="hinge").fit(X, LABELS)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    np.testing.assert_array_equal(model.predict(X), expected.predict(X))
    assert not hasattr(model, "predict_proba")


@pytest.mark.parametrize("level", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("shifted", ["column", "targets"])
def test_data_far_off_centre(shifted, level):
    rows = X + level * (shifted == "column") * (np.arange(6) == 2)
    targets = Y + level * (shifted == "targets")
    result = dg.solve(pooled(dg.Quantile(0.3), dg.L1(0.01), rows, targets), RING)
    expected = QuantileRegressor(quantile=0.3, alpha=0.01).fit(X, Y)
    assert result.converged and relative_error(result.coef, expected.coef_) < 1e-5


@pytest.mark.parametrize(("draw", "least_right"), [("generate", 58), ("generate_extreme", 54)])
def test_generated_problems(draw, least_right):
    options = {"most_features": 60} if draw == "generate" else {}
    cases = [
        getattr(generated, draw)(seed, loss=generated.KINKED[seed % 2], **options)
        for seed in range(0, 300, 5)
    ]
    judged = [generated.judge(case, max_iter=500) for case in cases]
    assert [line for verdict, line, _ in judged if verdict not in ("right", "unfinished")] == []
    assert sum(verdict == "right" for verdict, _, _ in judged) >= least_right


@pytest.mark.parametrize("method", ["dipgm", "nids", "pg-extra", "accelerated", "newton"])
@pytest.mark.parametrize(("loss", "targets"), KINKED, ids=["quantile", "hinge"])
def test_other_methods_take_them_through_the_prox(loss, targets, method):
    shards = dg.partition(X, targets, 4)
    problem = dg.Problem(shards, loss, dg.L1(0.01), 0.05, intercept=True)
    result = dg.solve(problem, RING, method, max_iter=50_000)
    x, best = convex.optimum(shards, loss, dg.L1(0.01), 0.05, intercept=True)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-6)
    assert problem.objective(x) == pytest.approx(best, rel=1e-9)
    assert relative_error(dg.reference_solution(problem)[:6], x[:6]) < 1e-6


@pytest.mark.parametrize(("loss", "targets"), KINKED, ids=["quantile", "hinge"])
def test_a_path_begins_where_the_first_coefficient_enters(loss, targets):
    problem = pooled(loss, dg.L1(1), targets=targets)
    first, second = dg.solve_path(problem, RING, n_weights=2, least_share=0.99)
    assert first.converged and second.converged
    assert not first.coef.any() and second.coef.any()


def test_folds_score_by_the_loss_itself():
    folds = [(np.arange(203) % 3 != k, np.arange(203) % 3 == k) for k in range(3)]
    model = DecentralizedRegressorCV([0.2, 0.01], cv=folds, l1_ratio=1, loss=dg.Quantile(0.7))
    model.fit(X, Y)
    for scores, (fitted, scored) in zip(model.scores_, folds, strict=True):
        for score, alpha in zip(scores, model.alphas_, strict=True):
            peer = QuantileRegressor(quantile=0.7, alpha=alpha).fit(X[fitted], Y[fitted])
            expected = mean_pinball_loss(Y[scored], peer.predict(X[scored]), alpha=0.7)
            assert score == pytest.approx(expected, rel=1e-6)
    found = dg.cross_validate(pooled(dg.Hinge(), dg.L1(1), targets=LABELS), RING, n_weights=4)
    assert found.mean_scores.argmin() > 0


def test_the_command_and_pickles(tmp_path):
    np.savetxt(tmp_path / "rows.csv", np.column_stack((X, Y)), delimiter=",")
    words = "--loss quantile:0.8 --agents 4 --intercept --agent-weights rows --target -1 --out"
    out = tmp_path / "fit.npz"
    assert main(["solve", str(tmp_path / "rows.csv"), *words.split(), str(out)]) == 0
    problem = pickle.loads(pickle.dumps(pooled(dg.Quantile(0.8))))
    assert relative_error(dg.load_result(out).x, dg.solve(problem, RING).x) < 1e-8


def test_what_needs_a_gradient_is_refused_with_its_reason():
    problem = pooled(dg.Quantile())
    with pytest.raises(ValueError, match="no Hessian"):
        dg.infer(problem, RING, dg.solve(problem, RING))
    with pytest.raises(ValueError, match="diging cannot take the quantile loss"):
        dg.solve(problem, RING, "diging")
    with pytest.raises(ValueError, match="batch_size"):
        dg.solve(problem, RING, "dipgm", batch_size=3)
    for q in (0, 1, 1.5, np.nan):
        with pytest.raises(ValueError, match="q must"):
            dg.Quantile(q)
