import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import dipgm_fast as dg
from dipgm_fast.estimators import (
    DecentralizedClassifier,
    DecentralizedClassifierCV,
    DecentralizedRegressor,
    DecentralizedRegressorCV,
)

TIGHT = {"tol": 1e-12, "max_iter": 100_000}


@parametrize_with_checks(
    [
        DecentralizedRegressor(),
        DecentralizedClassifier(),
        DecentralizedRegressorCV(4, cv=3),
        DecentralizedClassifierCV(4, cv=3),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def assert_same_fit(ours, theirs):
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_matrix])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("theirs", [Lasso(0.5, **TIGHT), ElasticNet(0.5, l1_ratio=0.3, **TIGHT)])
def test_regressor_matches_scikit_learn(theirs, fit_intercept, form):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    weights = np.random.default_rng(0).integers(0, 4, len(y))
    ours = DecentralizedRegressor(
        0.5, l1_ratio=theirs.l1_ratio, fit_intercept=fit_intercept, n_agents=7
    )
    assert_same_fit(
        ours.fit(form(X), y, weights),
        clone(theirs).set_params(fit_intercept=fit_intercept).fit(X, y, weights),
    )


def test_poisson_matches_scikit_learn():
    X, y = load_diabetes(return_X_y=True)
    ours = DecentralizedRegressor(0.1, l1_ratio=0, loss="poisson").fit(X, y)
    theirs = PoissonRegressor(alpha=0.1, solver="newton-cholesky", **TIGHT).fit(X, y)
    assert_same_fit(ours, theirs)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-6)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_classifier_matches_scikit_learn(l1_ratio):
    X, y = load_breast_cancer(return_X_y=True)
    X = scale(X[:, 8:20])
    y = np.array(["malignant", "benign"])[y]
    ours = DecentralizedClassifier(0.02, l1_ratio=l1_ratio).fit(X, y)
    theirs = LogisticRegression(
        C=1 / (0.02 * len(y)), l1_ratio=l1_ratio, solver="saga", random_state=0, **TIGHT
    )
    assert_same_fit(ours, theirs.fit(X, y))
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


def test_several_classes_from_a_data_frame():
    X, y = load_wine(return_X_y=True, as_frame=True)
    y = y.map(dict(enumerate("cab")))
    ours = DecentralizedClassifier(0.1, l1_ratio=0).fit(X, y)
    theirs = OneVsRestClassifier(
        LogisticRegression(C=10 / len(y), solver="newton-cholesky", **TIGHT)
    ).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert ours.predict(X).tolist() == theirs.predict(X).tolist()
    assert ours.feature_names_in_.tolist() == X.columns.tolist()


def test_rows_go_to_the_agents_that_own_them():
    X, y = load_diabetes(return_X_y=True)
    clinics = pd.Series(np.array(["north", "south", "west"])[np.digitize(y, [60, 250])])
    model = DecentralizedRegressor(network=dg.Network.path(3)).fit(X, y, agents=clinics)
    assert_same_fit(model, DecentralizedRegressor().fit(X, y))
    assert len(model.results_[0].x_agents) == 3
    with pytest.raises(ValueError, match="3 agents, but the network has 4"):
        DecentralizedRegressor(network=dg.Network.path(4)).fit(X, y, agents=clinics)


def test_a_parallel_grid_search_over_a_pipeline():
    X, y = load_wine(return_X_y=True)
    model = DecentralizedClassifier(
        penalty=dg.GroupLasso([[0, 1], [1, 2]], 0.01), network=dg.Network.ring(5)
    )
    grid = {"decentralizedclassifier__alpha": [0.01, 10]}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), model), grid, cv=3, n_jobs=2, error_score="raise"
    ).fit(X, y)
    assert search.best_index_ == 0 and search.best_score_ > 0.9
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(search)).predict_proba(X), search.predict_proba(X)
    )


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("weight", [0.0, 1.0])
@pytest.mark.parametrize("row", [0, 17])
@pytest.mark.parametrize(("entry", "words"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_an_entry_that_is_not_finite_is_refused_whatever_its_weight(
    entry, words, row, weight, fit_intercept
):
    X = np.random.default_rng(0).normal(size=(20, 3))
    weights = np.ones(20)
    X[row, 1] = entry
    weights[row] = weight
    model = DecentralizedRegressor(fit_intercept=fit_intercept)
    with pytest.raises(ValueError, match=f"Input X contains {words}"):
        model.fit(X, np.arange(20.0), sample_weight=weights)
    assert not hasattr(model, "n_features_in_")
