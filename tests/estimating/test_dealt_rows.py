"""An estimator's dense rows are stored from where they lie, without a copy for each agent."""

import tracemalloc

import numpy as np
import pytest

import dipgm_fast as dg
from dipgm_fast._model.problem import data_of
from dipgm_fast._rows.intake import given
from dipgm_fast._rows.intake.batches import Deal, DealtRows
from dipgm_fast.estimators import DecentralizedRegressor

SHAPES = [(9, 1), (61, 7), (700, 13), (300, 130), (23, 1030)]


def dealt_at_random(X, y, centre, rng):
    """Return the same shards as a deal, and as a list of copies."""
    picks = rng.permutation(len(y))
    parts = np.split(picks, np.sort(rng.choice(np.arange(1, len(y)), 2, replace=False)))
    dealt = DealtRows(X, y[picks], Deal([len(own) for own in parts], picks, centre))
    return dealt, [(X[own] - centre, y[own]) for own in parts]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("zeros", ["none", "some columns", "late rows"])
@pytest.mark.parametrize("intercept", [False, True])
def test_dealt_rows_are_stored_as_their_copies_are(shape, zeros, intercept):
    rng = np.random.default_rng(shape)
    centre = rng.normal(size=shape[1])
    X = rng.normal(size=shape)
    is_zero = rng.random(shape) < (zeros != "none") * rng.random(shape[1])
    if zeros == "late rows":
        is_zero[:32] = False
    X = np.where(is_zero, centre, X)
    dealt, copies = dealt_at_random(X, rng.normal(size=len(X)), centre, rng)
    ours, theirs = (
        data_of(dg.Problem(shards, dg.LeastSquares(), intercept=intercept)).bound.smooth
        for shards in (dealt, copies)
    )
    assert np.array_equal(ours.rows.plans, theirs.rows.plans)
    for agent, (rows, targets) in enumerate(copies):
        stored_rows, stored_targets, _ = ours.shard(agent)
        order = ours.source[ours.own_rows(agent)]
        assert np.array_equal(stored_rows.toarray(), rows[order])
        assert np.array_equal(stored_targets, targets[order])


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_an_entry_that_overflows_once_it_is_centred_is_refused(shape):
    rng = np.random.default_rng(shape)
    X = rng.normal(size=shape)
    centre = np.zeros(shape[1])
    X[-1, 3] = 1e308
    centre[3] = -1e308
    dealt = DealtRows(X, X[:, 0], Deal([len(X) - 5, 5], np.arange(len(X))[::-1].copy(), centre))
    with pytest.raises(ValueError, match="agent 0's X has NaN or infinity in row 0, column 3"):
        dg.Problem(dealt, dg.LeastSquares())


def test_the_limit_on_entries_is_for_each_agent(monkeypatch):
    monkeypatch.setattr(given, "MAX_SHARD_ENTRIES", 100)
    X = np.random.default_rng(0).normal(size=(40, 10))
    assert DecentralizedRegressor(n_agents=4).fit(X, X[:, 0]).results_[0].converged
    with pytest.raises(ValueError, match="agent 0's X has more than 100 entries"):
        DecentralizedRegressor(n_agents=3).fit(X, X[:, 0])


def test_a_fit_holds_one_copy_of_the_rows():
    X = np.random.default_rng(0).normal(size=(20_000, 100))
    model = DecentralizedRegressor().fit(X, X[:, 0])
    tracemalloc.start()
    try:
        model.fit(X, X[:, 0])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * X.nbytes
