"""Scores, tags and pickles."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, make_scorer, r2_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import check_estimator

from dipgm_fast.estimators import (
    DecentralizedClassifier,
    DecentralizedClassifierCV,
    DecentralizedRegressor,
    DecentralizedRegressorCV,
)


@pytest.fixture
def sites():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3))
    site = rng.integers(0, 4, 300)
    return X, X[:, 0] + 5.0 * site + rng.normal(size=300), site


def test_a_search_scores_with_the_sites_intercepts(sites):
    X, y, site = sites
    model = DecentralizedRegressor(0.01, fit_intercept="agent").fit(X, y, agents=site)
    assert model.score(X, y, agents=site) == r2_score(y, model.predict(X, agents=site)) > 0.9
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(model, {"alpha": [0.01, 0.1]}, cv=KFold(3)).fit(X, y, agents=site)
    assert search.best_score_ > 0.9


def test_the_score_of_cross_validation_follows_scoring(sites):
    X, y, _ = sites
    labels = y > np.median(y)
    model = DecentralizedClassifierCV(3, cv=3, scoring="neg_log_loss").fit(X, labels)
    assert model.score(X, labels) == pytest.approx(-log_loss(labels, model.predict_proba(X)))


@pytest.mark.parametrize(
    "scoring",
    [
        make_scorer(lambda y, predicted: -np.abs(y - predicted).max()),
        lambda model, X, y: -np.abs(y - model.predict(X)).max(),
    ],
)
def test_a_scorer_need_take_no_weights(sites, scoring):
    X, y, _ = sites
    with pytest.warns(UserWarning, match="not weighted"):
        model = DecentralizedRegressorCV(3, cv=3, scoring=scoring).fit(X, y, np.ones(300))
    assert model.score(X, y) == -np.abs(y - model.predict(X)).max()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "model",
    [DecentralizedRegressor(loss=loss) for loss in ("poisson", "gamma", "huber", "quantile")]
    + [DecentralizedClassifier(loss=loss) for loss in ("multinomial", "hinge", "squared-hinge")],
    ids=lambda model: model.loss,
)
def test_every_loss_passes_scikit_learns_checks(model):
    check_estimator(model)


def test_the_manuals_alpha_allows_for_class_weights(sites):
    X, y, _ = sites
    labels = y > 12
    weights = {False: 1, True: 6}
    m = compute_sample_weight(weights, labels).sum()
    theirs = LogisticRegression(C=0.05, class_weight=weights, tol=1e-10).fit(X, labels)
    ours = DecentralizedClassifier(1 / (0.05 * m), l1_ratio=0, class_weight=weights).fit(X, labels)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-4)


def test_a_pickle_is_about_as_large_as_the_coefficients():
    rng = np.random.default_rng(0)
    X = sp.random(200, 20_000, 0.002, random_state=rng, format="csr")
    model = DecentralizedRegressor(0.01, n_agents=20).fit(X, rng.normal(size=200))
    stored = pickle.dumps(model)
    assert len(stored) < 2.5 * model.coef_.nbytes
    again = pickle.loads(stored)
    np.testing.assert_array_equal(again.predict(X), model.predict(X))
    assert again.results_[0].x_agents.shape == model.results_[0].x_agents.shape
