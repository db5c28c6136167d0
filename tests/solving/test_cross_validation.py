"""Folds, scores and scikit-learn's contract for splitters."""

import gc

import numpy as np
import pytest
import sklearn
from sklearn import linear_model, model_selection, pipeline, preprocessing

import dipgm_fast as dg
from dipgm_fast.estimators import (
    DecentralizedClassifier,
    DecentralizedClassifierCV,
    DecentralizedRegressorCV,
)


def classes(seed, counts=(40, 30, 50)):
    y = np.repeat(np.arange(len(counts)), counts)
    X = np.random.default_rng(seed).normal(size=(len(y), 5)) + 2 * np.eye(len(counts), 5)[y]
    return X, y


def sites(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 5))
    return X, X @ [1, 0, -2, 0, 0] + rng.normal(size=100), rng.integers(0, 4, 100)


@pytest.mark.parametrize("n_sites, n_events", [(5, 1), (12, 1), (4, 2)])
@pytest.mark.parametrize("loss", [dg.Logistic, dg.Poisson])
def test_rare_events_are_dealt_over_all_folds(loss, n_sites, n_events):
    X = np.random.default_rng(n_sites).normal(size=(n_sites, 30, 2))
    y = np.zeros((n_sites, 30))
    y[:, :n_events] = 1
    X[..., 1] += 2.5 * y
    problem = dg.Problem((X, y), loss(), dg.L1(1), intercept=True)
    found = dg.cross_validate(problem, dg.Network.ring(n_sites), n_weights=5)
    assert np.isfinite(found.scores).any(axis=1).all()
    assert found.result.coef[1] > 0


def test_a_class_that_a_fold_lacks_is_named(dipgm, tmp_path):
    X, y = classes(0, (40, 30, 1))
    problem = dg.Problem(dg.partition(X, y, 3), dg.Multinomial(), dg.L1(1), intercept=True)
    with pytest.raises(ValueError, match="class"):
        dg.cross_validate(problem, dg.Network.ring(3), n_weights=4)
    np.savetxt(tmp_path / "rows.csv", np.column_stack((X, y)), delimiter=",")
    flags = [
        "--loss",
        "multinomial",
        "--penalty",
        "l1:1",
        "--intercept",
        "--agents",
        "3",
        "--folds",
        "5",
    ]
    status, _, errors = dipgm("path", tmp_path / "rows.csv", *flags)
    assert status != 0
    assert "class" in errors


def test_splitters_masks_and_row_numbers_agree():
    X, y = classes(1)
    splitter = model_selection.StratifiedKFold(3)
    numbers = list(splitter.split(X, y))
    masks = [[np.isin(np.arange(len(y)), rows) for rows in split] for split in numbers]
    first, *others = (
        DecentralizedClassifierCV(4, cv=cv, random_state=0).fit(X, y).scores_
        for cv in (splitter, numbers, masks)
    )
    np.testing.assert_allclose(others, [first, first], rtol=1e-6)


def test_groups_reach_the_splitter_directly_and_by_routing():
    X, y, site = sites(2)
    splitter = model_selection.LeaveOneGroupOut()
    listed = DecentralizedRegressorCV(4, cv=list(splitter.split(X, y, site)), random_state=0)
    expected = listed.fit(X, y).scores_
    model = DecentralizedRegressorCV(4, cv=splitter, random_state=0)
    np.testing.assert_allclose(model.fit(X, y, groups=site).scores_, expected)
    with sklearn.config_context(enable_metadata_routing=True):
        steps = pipeline.make_pipeline(preprocessing.FunctionTransformer(), model)
        np.testing.assert_allclose(steps.fit(X, y, groups=site)[-1].scores_, expected)


def test_a_list_of_ratios_gives_the_choice_of_scikit_learn():
    X, y, _ = sites(3)
    settings = {"alphas": [1, 0.3, 0.1, 0.01], "l1_ratio": [0.2, 1], "cv": model_selection.KFold(4)}
    theirs = linear_model.ElasticNetCV(tol=1e-10, **settings).fit(X, y)
    ours = DecentralizedRegressorCV(scoring="neg_mean_squared_error", **settings).fit(X, y)
    np.testing.assert_allclose(-ours.scores_, theirs.mse_path_.transpose(0, 2, 1), rtol=1e-4)
    assert (ours.alpha_, ours.l1_ratio_) == (theirs.alpha_, theirs.l1_ratio_)


@pytest.mark.parametrize("class_weight", ["balanced", {0: 3.0, 1: 0.5}])
def test_class_weights_are_those_of_scikit_learn(class_weight):
    X, y = classes(4, (50, 250))
    theirs = linear_model.LogisticRegression(C=np.inf, class_weight=class_weight, tol=1e-10)
    ours = DecentralizedClassifier(alpha=0, class_weight=class_weight, tol=1e-9)
    np.testing.assert_allclose(ours.fit(X, y).coef_, theirs.fit(X, y).coef_, rtol=1e-4)


@pytest.mark.parametrize("run", [dg.solve_path, dg.cross_validate])
def test_paths_and_folds_leave_nothing_to_the_collector(run):
    """A cycle would keep each fold's vectors and Hessian until the next collection."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 8))
    shards = dg.partition(X, X[:, 0] + rng.normal(size=200), 4)
    problem = dg.Problem(shards, dg.LeastSquares(), dg.L1(0.1))
    network = dg.Network.ring(4)
    run(problem, network)
    gc.collect()
    gc.disable()
    try:
        run(problem, network)
        assert gc.collect() == 0
    finally:
        gc.enable()
