"""Cox's loss, and an intercept for each agent: the models in which a site keeps its baseline."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import dipgm_fast as dg
from dipgm_fast._methods.registry import METHODS
from dipgm_fast.estimators import DecentralizedClassifier, DecentralizedRegressorCV

from ..samples import make_penalties, relative_error
from ..studies import Study, efron


def survival(seed, sizes=(40, 25, 60, 33), n=8):
    rng = np.random.default_rng(seed)
    truth = 0.5 * rng.normal(size=n)
    shards = []
    for size in sizes:
        X = rng.normal(size=(size, n)) * (rng.random((size, n)) < 0.6)
        times = np.round(4 * rng.exponential(np.exp(-X @ truth)))
        shards.append((X, np.column_stack((times, rng.random(size) < 0.7))))
    return shards


def cox_value_and_gradient(shards, x):
    found = [[part / len(X) for part in efron(X, y, x)] for X, y in shards]
    return sum(value for value, _ in found), sum(gradient for _, gradient in found)


@pytest.mark.parametrize("method", ["auto", "dipgm"])
@pytest.mark.parametrize("seed", range(4))
def test_cox_with_l1_meets_the_conditions_of_optimality(seed, method):
    shards = survival(seed)
    shards[1][1][:, 1] *= seed % 2
    given = [(sp.csr_array(X), y) for X, y in shards] if seed < 2 else shards
    problem = dg.Problem(given, dg.Cox(), dg.L1(0.03))
    x = dg.solve(problem, dg.Network.ring(4), method, tol=1e-10).x
    value, gradient = cox_value_and_gradient(shards, x)
    moved = x - gradient
    np.testing.assert_allclose(x, moved - np.clip(moved, -0.12, 0.12), atol=1e-7)
    assert problem.objective(x) == pytest.approx(value + 0.12 * np.abs(x).sum())


@pytest.mark.parametrize("kind", make_penalties())
def test_cox_takes_every_penalty(kind):
    problem = dg.Problem(survival(5), dg.Cox(), make_penalties(only=kind)[kind])
    default, first_order = (
        dg.solve(problem, dg.Network.ring(4), method, tol=1e-8) for method in ("auto", "dipgm")
    )
    assert relative_error(default.x, first_order.x) < 1e-5


def test_cox_on_a_path_and_cross_validated():
    problem = dg.Problem(survival(6, (90,) * 4), dg.Cox(), dg.L1(1))
    found = dg.cross_validate(problem, dg.Network.ring(4), n_weights=8)
    assert np.isfinite(found.scores).all()
    assert np.count_nonzero(found.result.x) >= 4


@pytest.mark.parametrize("row, words", [((-1, 1), "time"), ((2, 2), "event"), ((np.nan, 0), "")])
def test_bad_times_and_events_are_refused_by_row(row, words):
    shards = survival(7)
    shards[2][1][17] = row
    with pytest.raises(ValueError, match="17") as caught:
        dg.Problem(shards, dg.Cox())
    assert words in str(caught.value)


@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_orders_the_events_has_no_optimum(seed):
    shards = [(np.column_stack((X, -y[:, 0])), y) for X, y in survival(seed)]
    for _, y in shards:
        y[:, 0] += np.linspace(0, 0.5, len(y))
    shards = [(np.column_stack((X[:, :2], -y[:, 0])), y) for X, y in shards]
    with pytest.warns(dg.ConvergenceWarning):
        assert not dg.solve(dg.Problem(shards, dg.Cox()), dg.Network.ring(4)).converged


def with_indicators(study, loss, weight):
    """The same model, with the baselines as columns that have no penalty."""
    shards = list(
        zip(
            study.by_site(np.hstack((study.X, study.indicators))),
            study.by_site(study.y),
            strict=True,
        )
    )
    weights = np.append(np.full(3, weight), np.zeros(len(shards)))
    return dg.solve(dg.Problem(shards, loss(), dg.L1(weights)), study.network, tol=1e-11).x


@pytest.mark.parametrize("loss", [dg.LeastSquares, dg.Logistic, dg.Poisson, dg.Gamma, dg.Huber])
@pytest.mark.parametrize("method", ["auto", "dipgm"])
def test_own_intercepts_equal_indicator_columns(loss, method):
    study = Study(loss, 0, unit=True)
    problem = dg.Problem(study.shards, loss(), dg.L1(0.02), intercept="agent")
    result = dg.solve(problem, study.network, method, tol=1e-10)
    found = np.append(result.coef, result.intercepts)
    np.testing.assert_allclose(found, with_indicators(study, loss, 0.02), atol=1e-6)


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
@pytest.mark.parametrize("name", METHODS)
def test_own_intercepts_with_every_named_method(name):
    study = Study(dg.Logistic, 1, n_sites=4, unit=True)
    problem = dg.Problem(study.shards, dg.Logistic(), l2=0.05, intercept="agent")
    optimum = dg.solve(problem, study.network, tol=1e-11)
    try:
        result = dg.solve(problem, study.network, name, tol=1e-8, max_iter=3000)
    except ValueError as error:
        assert "rows" in str(error)
        return
    assert result.converged or not result.exact
    assert relative_error(result.x, optimum.x) < (1e-5 if result.converged else 0.3)


def test_no_baseline_is_sent():
    study = Study(dg.LeastSquares, 2, unit=True)
    sent = [
        dg.solve(
            dg.Problem(study.shards, dg.LeastSquares(), intercept=intercept),
            study.network,
            "dipgm",
            tol=0,
            max_iter=10,
        ).x_agents.shape
        for intercept in (False, "agent")
    ]
    assert sent == [(7, 3), (7, 3)]


def test_predictions_take_each_rows_agent(tmp_path):
    study = Study(dg.LeastSquares, 3)
    problem = dg.Problem(study.shards, dg.LeastSquares(), intercept="agent")
    dg.solve(pickle.loads(pickle.dumps(problem)), study.network).save(tmp_path / "fit.npz")
    result = dg.load_result(tmp_path / "fit.npz")
    residuals = study.y - result.predict(study.X, agents=study.site)
    np.testing.assert_allclose(residuals @ study.indicators, 0, atol=1e-6)
    with pytest.warns(UserWarning, match="mean of the agents' intercepts"):
        unknown = result.predict(study.X[:1], agents=[99])
    assert unknown == pytest.approx(study.X[0] @ result.coef + result.intercepts.mean())


@pytest.mark.parametrize("method", ["auto", "dipgm"])
def test_a_site_with_one_class_is_named(method):
    study = Study(dg.Logistic, 4, unit=True)
    study.shards[2][1][:] = 1
    problem = dg.Problem(study.shards, dg.Logistic(), intercept="agent")
    with pytest.warns(dg.ConvergenceWarning, match="agent 2 has only one class"):
        result = dg.solve(problem, study.network, method)
    assert result.outcome is dg.Outcome.NO_OPTIMUM


def test_own_intercepts_in_the_estimators():
    study = Study(dg.LeastSquares, 5, baseline=3, unit=True)
    names = np.array(list("abcdefg"))[study.site]
    model = DecentralizedRegressorCV(6, fit_intercept="agent", scoring="r2", random_state=0)
    model.fit(study.X, study.y, agents=names)
    assert np.std(model.predict(study.X, agents=names) - study.y) < 1.1
    assert model.scores_.max() > 0.7
    with pytest.raises(ValueError, match="owner"):
        DecentralizedClassifier(fit_intercept="agent").fit(study.X, study.y > 0)


def test_too_few_rows_are_refused_before_anything_is_sent():
    study = Study(dg.LeastSquares, 6)
    with pytest.raises(ValueError, match="min_rows asks for 200"):
        dg.Problem(study.shards, dg.LeastSquares(), min_rows=200)
    assert dg.Problem(study.shards, dg.LeastSquares(), min_rows=3).n_agents == 7
