"""Smooth penalties, nonconvex losses, and the gradient of a problem."""

import math
import pickle

import numpy as np
import pytest
from scipy.special import expit

import dipgm_fast as dg
from dipgm_fast._methods.registry import METHODS

from ..samples import LOSSES, make_shards

RING = dg.Network.ring(5)
SHARDS = make_shards("logistic")
TERM = dg.GemanMcClure(0.05)


def plain_gradient(shards, x, weight, intercept=False):
    w = x[: len(x) - intercept]
    slopes = [-y * expit(-y * (X @ w + intercept * x[-1])) / len(y) for X, y in shards]
    of_loss = sum(u @ X for u, (X, _) in zip(slopes, shards, strict=True))
    of_term = len(shards) * 2 * weight * w / (1 + w * w) ** 2
    return np.append(of_loss + of_term, [sum(map(np.sum, slopes))] * intercept)


def problems():
    X = np.random.default_rng(0).normal(size=(5, 30, 4))
    for name, loss in LOSSES.items():
        yield dg.Problem(make_shards(name), loss, l2=0.1, intercept=True, smooth_penalty=TERM)
    classes = [(A[:, 1:], A.argmax(axis=1)) for A in X]
    yield dg.Problem(classes, dg.Multinomial(), intercept=True, smooth_penalty=TERM)
    yield dg.Problem(SHARDS, dg.Logistic(), intercept="agent", smooth_penalty=TERM)
    yield dg.Problem([(A[:, :3], np.c_[np.exp(A[:, 3]), A[:, 0] > -1]) for A in X], dg.Cox())
    yield dg.Problem([(A.T @ A, A[0]) for A in X], dg.Quadratic(), smooth_penalty=TERM)


@pytest.mark.parametrize("problem", list(problems()), ids=lambda one: repr(one.loss))
def test_the_gradient_is_the_slope_of_the_objective(problem):
    result = dg.solve(problem, RING)
    assert result.converged
    assert result.objective == pytest.approx(problem.objective(result.x))
    x = result.x + 0.01 * np.random.default_rng(1).random(len(result.x))
    steps = 1e-6 * np.eye(len(x))
    slopes = [(problem.objective(x + h) - problem.objective(x - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(problem.gradient(x), slopes, rtol=1e-5, atol=1e-7)
    assert np.linalg.norm(problem.gradient(result.x)) < 1e-3 * np.linalg.norm(slopes)


@pytest.mark.parametrize("method", [name for name in METHODS if METHODS[name].exact])
def test_every_method_ends_at_a_stationary_point_or_refuses(method):
    problem = dg.Problem(SHARDS, dg.Logistic(), intercept=True, smooth_penalty=TERM)
    if method in ("newton", "interior"):
        with pytest.raises(ValueError, match="takes no smooth_penalty"):
            dg.solve(problem, RING, method)
        return
    result = dg.solve(problem, RING, method)
    assert result.converged and result.outcome is dg.Outcome.STATIONARY
    assert np.linalg.norm(plain_gradient(SHARDS, result.x, 0.05, True)) < 1e-5


@pytest.mark.parametrize("seed", range(30))
def test_the_default_on_harsh_draws(seed):
    rng = np.random.default_rng(seed)
    n_agents, n = rng.integers(2, 25), rng.integers(1, 30)
    scales = 10 ** rng.uniform(-1, 1, n)
    truth = 3 * rng.normal(size=n) / scales
    matrices = [
        scales * rng.normal(rng.normal(), 1, (rng.integers(2, 40), n)) for _ in range(n_agents)
    ]
    shards = [(X, np.where(X @ truth > rng.logistic(size=len(X)), 1.0, -1.0)) for X in matrices]
    weight = 10 ** rng.uniform(-3, 0)
    l1 = 0.01 * (seed % 2)
    problem = dg.Problem(shards, dg.Logistic(), dg.L1(l1), smooth_penalty=dg.GemanMcClure(weight))
    result = dg.solve(problem, dg.Network.ring(n_agents), x0=rng.normal(size=n) * (seed % 3 == 0))
    slope = plain_gradient(shards, result.x, weight) / n_agents
    left = np.where(result.x, slope + l1 * np.sign(result.x), np.maximum(np.abs(slope) - l1, 0))
    assert result.outcome is dg.Outcome.STATIONARY
    assert np.abs(left / scales).max() < 1e-5


def test_a_users_term_equals_the_built_in_one_and_survives_a_pickle(tmp_path):
    own = dg.CustomSmooth(
        lambda x: 0.05 * x * x / (1 + x * x), lambda x: 0.1 * x / (1 + x * x) ** 2, 0.1
    )
    first, second = (dg.Problem(SHARDS, dg.Logistic(), smooth_penalty=one) for one in (TERM, own))
    options = {"tol": 0, "max_iter": 30, "batch_size": 4}
    expected = dg.solve(first, RING, "deepstorm", checkpoint=tmp_path / "run", **options)
    for problem in (second, pickle.loads(pickle.dumps(first)), first.with_shard(0, *SHARDS[0])):
        np.testing.assert_allclose(dg.solve(problem, RING, "deepstorm", **options).x, expected.x)
    with pytest.raises(ValueError, match="another problem"):
        plain = dg.Problem(SHARDS, dg.Logistic())
        dg.solve(plain, RING, "deepstorm", checkpoint=tmp_path / "run", **options)
    with pytest.raises(ValueError, match="smooth_penalty"):
        dg.infer(first, RING, dg.solve(first, RING))
    with pytest.raises(TypeError, match="GemanMcClure or CustomSmooth"):
        dg.Problem(SHARDS, dg.Logistic(), smooth_penalty=dg.L1(0.1))


def test_a_path_and_its_folds_keep_the_term():
    problem = dg.Problem(SHARDS, dg.Logistic(), dg.L1(1.0), smooth_penalty=TERM)
    found = dg.cross_validate(problem, RING, n_weights=4, folds=2)
    assert {result.outcome for result in found.path} == {dg.Outcome.STATIONARY}


def test_an_intercept_that_runs_off_is_still_seen():
    shards = [(X, np.zeros(len(y))) for X, y in SHARDS]
    problem = dg.Problem(shards, dg.Poisson(), intercept=True, smooth_penalty=TERM)
    with pytest.warns(dg.ConvergenceWarning):
        assert not dg.solve(problem, RING, max_iter=3000).converged


CAUCHY = dg.CustomLoss(
    lambda z, b: math.log1p((z - b) ** 2), lambda z, b: 2 * (z - b) / (1 + (z - b) ** 2), 2.0
)
SCALED = dg.CustomLoss(
    lambda z, b: b * math.hypot(1, z - 1), lambda z, b: b * (z - 1) / math.hypot(1, z - 1), 3.0
)


@pytest.mark.parametrize("method", ["auto", "dipgm"])
@pytest.mark.parametrize(
    ("loss", "targets", "outcome"),
    [
        (CAUCHY, [-3, 3], dg.Outcome.STATIONARY),
        (CAUCHY, [0.5, 1], dg.Outcome.STATIONARY),
        (SCALED, [1, 3], dg.Outcome.CONVERGED),
        (SCALED, [-1, 3], dg.Outcome.STATIONARY),
    ],
)
def test_a_loss_is_tried_for_convexity_on_its_own_targets(loss, targets, outcome, method):
    problem = dg.Problem([(np.ones((2, 1)), targets)] * 5, loss)
    assert dg.solve(problem, RING, method).outcome is outcome
    path = dg.solve_path(problem, RING, [dg.L1(0.1), dg.L1(0.05), dg.L1(0.01)], method=method)
    assert {result.outcome for result in path} == {outcome}
