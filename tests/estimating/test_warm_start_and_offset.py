import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from sklearn.base import clone
from sklearn.model_selection import KFold

from dipgm_fast.estimators import (
    DecentralizedClassifier,
    DecentralizedRegressor,
    DecentralizedRegressorCV,
)


def table(seed, n=6):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, n)) + 2
    offset = rng.normal(size=400)
    margins = (X - 2) @ rng.normal(size=n) / 3 + offset
    return X, margins, offset, rng


@pytest.mark.parametrize("as_given", [np.asarray, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("loss", ["least-squares", "poisson", "logistic"])
def test_offsets_give_the_fit_of_statsmodels(loss, as_given):
    X, margins, offset, rng = table(1)
    y, family = {
        "least-squares": (margins + rng.normal(size=400), sm.families.Gaussian()),
        "poisson": (rng.poisson(np.exp(margins)), sm.families.Poisson()),
        "logistic": (1 * (margins > rng.logistic(size=400)), sm.families.Binomial()),
    }[loss]
    theirs = sm.GLM(y, sm.add_constant(X), family, offset=offset).fit(tol=1e-12)
    kind = DecentralizedClassifier if loss == "logistic" else DecentralizedRegressor
    model = kind(0, loss=loss).fit(as_given(X), y, offset=offset)
    np.testing.assert_allclose(np.append(model.intercept_, model.coef_), theirs.params, atol=1e-6)
    if loss == "logistic":
        means = model.predict_proba(X, offset=offset)[:, 1]
    else:
        means = model.predict(X, offset=offset)
    np.testing.assert_allclose(means, theirs.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_folds_keep_their_offsets(scoring):
    X, margins, offset, rng = table(2)
    y = margins + rng.normal(size=400)
    model = DecentralizedRegressorCV(6, cv=KFold(3), scoring=scoring)
    shifted = clone(model).fit(X, y - offset)
    model.fit(X, y, offset=offset)
    np.testing.assert_allclose(model.scores_, shifted.scores_, rtol=1e-6)


@pytest.mark.parametrize("offset", [np.zeros(3), np.full(400, np.nan), np.zeros((400, 2))])
def test_a_bad_offset_is_named_and_the_last_fit_stays(offset):
    X, y, *_ = table(3)
    model = DecentralizedRegressor().fit(X[:, :2], y)
    before = model.predict(X[:, :2])
    with pytest.raises(ValueError, match="offset"):
        model.fit(X, y, offset=offset)
    np.testing.assert_array_equal(model.predict(X[:, :2]), before)


@pytest.mark.parametrize("intercept", [True, False, "agent"])
@pytest.mark.parametrize(("loss", "n_classes"), [(None, 2), (None, 3), ("multinomial", 3)])
def test_a_warm_start_saves_rounds(loss, n_classes, intercept):
    if loss and intercept == "agent":
        intercept = True
    X, margins, _, _ = table(4)
    y = np.digitize(margins, [-0.5, 0.5][: n_classes - 1])
    agents = np.arange(400) % 3
    model = DecentralizedClassifier(loss=loss, fit_intercept=intercept, warm_start=True)
    cold = clone(model).fit(X, y, agents=agents)
    model.fit(X, y, agents=agents).fit(X, y, agents=agents)
    assert model.n_iter_ <= 2 < cold.n_iter_
    np.testing.assert_allclose(model.coef_, cold.coef_, atol=1e-6)


def test_a_warm_start_goes_by_names_and_labels():
    X, margins, _, _ = table(5)
    frame = pd.DataFrame(X, columns=list("abcdef"))
    model = DecentralizedClassifier(warm_start=True).fit(frame, margins > 0)
    tomorrow = frame[list("fedcba")].assign(new=0.0)
    assert model.fit(tomorrow, margins > 0).n_iter_ <= 2

    fewer = tomorrow[["new", "b", "a"]]
    y = np.digitize(margins, [-0.5, 0.5])
    cold = DecentralizedClassifier().fit(fewer, y)
    np.testing.assert_allclose(model.fit(fewer, y).coef_, cold.coef_, atol=1e-6)


def test_a_warm_start_refuses_unnamed_columns_of_another_number():
    X, y, *_ = table(6)
    model = DecentralizedRegressor(warm_start=True).fit(X, y)
    with pytest.raises(ValueError, match="warm_start cannot match X's 5 features"):
        model.fit(X[:, :5], y)
    assert model.predict(X).shape == y.shape
