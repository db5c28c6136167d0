"""Working sets, paths and cross-validation."""

import json
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import ElasticNetCV, Lasso
from sklearn.model_selection import KFold

import dipgm_fast as dg
from dipgm_fast.estimators import DecentralizedRegressorCV

from .. import convex
from ..samples import LOSSES, make_penalties, make_shards, relative_error

RING = dg.Network.ring(4)
N = 420
GROUPS = np.arange(N).reshape(-1, 6)
PENALTIES = {
    "l1": dg.L1(0.05),
    "elastic net": dg.ElasticNet(0.05, 0.1),
    "non-negative": dg.L1(0.04) + dg.Box(0, None),
    "offset bounds": dg.L1(0.05) + dg.Box(0.001, 0.2),
    "groups": dg.GroupLasso(GROUPS, 0.12),
    "sparse groups": dg.GroupLasso(GROUPS, 0.05) + dg.L1(0.03),
    "overlapping groups": make_penalties(N, weight=0.03)["overlapping-groups"],
    "latent groups": make_penalties(N, weight=0.03)["latent-groups"],
    "own weights": [dg.L1(0.02), dg.L1(0.1), None, dg.ElasticNet(0.08, 0.1)],
    "own groups": [dg.GroupLasso(GROUPS, weight) for weight in (0.05, 0.1, 0.15, 0.2)],
}


@pytest.mark.parametrize(
    ("kind", "loss"), list(zip(2 * list(PENALTIES), 4 * list(LOSSES), strict=False))
)
def test_a_working_set_reaches_the_optimum(kind, loss):
    shards = make_shards(loss, [15] * 4, N, density=0.3)
    shards = [
        (X, y / np.abs(y).max() if loss != "poisson" else np.minimum(y, 3)) for X, y in shards
    ]
    problem = dg.Problem(shards, LOSSES[loss], PENALTIES[kind], intercept=True)
    result = dg.solve(problem, RING)
    optimum, value = convex.optimum(shards, LOSSES[loss], PENALTIES[kind], intercept=True)
    assert result.converged and result.route == "newton"
    assert (
        result.objective <= value + 1e-8 * abs(value) and relative_error(result.x, optimum) < 1e-3
    )


def test_a_million_columns_need_no_vector_for_each_agent():
    rng = np.random.default_rng(0)
    n = 1_000_000
    columns = np.c_[rng.integers(0, 50, 2000), rng.integers(50, n, (2000, 20))]
    X = sp.csr_array(
        (np.ones(columns.size), (np.repeat(np.arange(2000), 21), columns.ravel())), shape=(2000, n)
    )
    y = np.sin(columns[:, 0])
    shards = dg.partition(X, y, 100)
    network = dg.Network.random(100, 0.05)
    tracemalloc.start()
    problem = dg.Problem(shards, dg.LeastSquares(), dg.L1(0.005), intercept=True)
    first = dg.solve(problem, network, history=True, callback=lambda progress: None)
    result = dg.solve(problem.with_penalty(dg.L1(0.003)), network, x0=first)
    assert result.x_agents.shape == (100, n + 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 100 * n / 2 and result.numbers_sent < 0.01 * 2 * network.n_edges * n
    np.testing.assert_allclose(
        result.coef[:50], Lasso(0.003, tol=1e-12).fit(X[:, :50].toarray(), y).coef_, atol=1e-7
    )


def test_the_dual_of_wide_data_warms_another_method():
    problem = dg.Problem(
        make_shards(sizes=[15] * 4, n=N, density=0.1), dg.LeastSquares(), dg.L1(0.3)
    )
    found = dg.solve(problem, RING)
    assert (
        relative_error(
            dg.solve(problem, RING, "dipgm", x0=found, tol=0, max_iter=5).x_agents, found.x
        )
        < 1e-8
    )


@pytest.mark.parametrize("loss", ["least-squares", "logistic", "poisson"])
@pytest.mark.parametrize("kind", ["l1", "groups", "wide-D", "elastic-net"])
def test_a_path_starts_at_the_strongest_useful_weight(loss, kind):
    shards = make_shards(loss, [30] * 4)
    penalty = make_penalties()[kind]
    problem = dg.Problem(shards, LOSSES[loss], penalty, intercept=True)
    path = dg.solve_path(problem, RING, n_weights=5)
    weaker = dg.solve(problem.with_penalty(0.99 * path.penalties[0]), RING)
    assert penalty.value(path[0].coef) < 1e-9 < penalty.value(weaker.coef)
    np.testing.assert_allclose(path.weights, path.weights[0] * np.geomspace(1, 1e-3, 5))
    for result, scaled in zip(path, path.penalties, strict=True):
        np.testing.assert_allclose(
            result.x, dg.solve(problem.with_penalty(scaled), RING).x, atol=1e-6
        )


def test_a_path_sums_its_hessian_once():
    problem = dg.Problem(make_shards(sizes=[80] * 4, n=60), dg.LeastSquares(), dg.L1(1))
    first, *rest = dg.solve_path(problem, RING)
    assert all(result.converged and result.numbers_sent < first.numbers_sent / 3 for result in rest)


def test_each_agent_holds_out_its_own_rows(tmp_path):
    shards = make_shards(sizes=[4] * 4, n=3)
    penalties = [dg.L1(1.0), dg.L1(0.01)]
    X = np.vstack([X for X, _ in shards])
    y = np.concatenate([y for _, y in shards])
    found = dg.cross_validate(
        dg.Problem(shards, dg.LeastSquares(), agent_weights="rows"), RING, penalties, folds=16
    )
    for scores, penalty in zip(found.scores.T, penalties, strict=True):
        fits = [
            Lasso(penalty.weight, fit_intercept=False, tol=1e-12).fit(
                np.delete(X, k, 0), np.delete(y, k)
            )
            for k in range(16)
        ]
        left_out = [(X[k] @ fit.coef_ - y[k]) ** 2 / 2 for k, fit in enumerate(fits)]
        np.testing.assert_allclose(np.sort(scores), np.sort(left_out), atol=1e-7)
    assert (
        found.result is found.path[found.scores.sum(axis=0).argmin()]
        and len(found.plot(tmp_path / "cv.png").axes) == 2
    )


def test_the_estimator_chooses_as_scikit_learn_does():
    X, y = make_shards(sizes=[60], n=30)[0]
    options = {"alphas": np.geomspace(1, 1e-3, 9), "cv": KFold(4)}
    ours = DecentralizedRegressorCV(**options).fit(X, y)
    theirs = ElasticNetCV(**options, tol=1e-12, max_iter=10**5).fit(X, y)
    np.testing.assert_allclose(2 * ours.scores_.T, theirs.mse_path_, rtol=1e-6)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)


def test_the_command(dipgm, libsvm_file, tmp_path):
    call = [
        "path",
        libsvm_file,
        "--loss",
        "logistic",
        "--agents",
        3,
        "--n-weights",
        6,
        "--least-share",
        0.01,
    ]
    status, output, _ = dipgm(
        *call, "--folds", 3, "--json", "--out", tmp_path / "best.npz", "--plot", tmp_path / "cv.png"
    )
    rows = json.loads(output)
    best = min(rows, key=lambda row: row["held_out_loss"])
    assert (
        status == 0
        and len(rows) == 6
        and rows[0]["non_zero"] == 0
        and best["best"]
        and (tmp_path / "cv.png").exists()
    )
    assert dg.load_result(tmp_path / "best.npz").x.tolist() == best["x"]
    assert len(dipgm(*call)[1].splitlines()) == 8 and dipgm(*call, "--folds", 1)[0] == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds"),
        ({"folds": 999}, "999 folds"),
        ({"least_share": 2}, "least_share"),
        ({"penalties": []}, "empty"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        dg.cross_validate(
            dg.Problem(make_shards(sizes=[9] * 4), dg.LeastSquares(), dg.L1(1)), RING, **options
        )


@pytest.mark.parametrize("penalty", ["own weights", "oscar"])
def test_a_long_subproblem_is_spread_over_rounds(monkeypatch, tmp_path, penalty):
    X = np.random.default_rng(0).normal(size=(40, 300)) * np.geomspace(1, 1e3, 300)
    held = [dg.L1(1.0 + k) for k in range(4)] if penalty == "own weights" else dg.OSCAR(1, 0.01)
    problem = dg.Problem(dg.partition(X, X[:, ::30].sum(axis=1), 4), dg.LeastSquares(), held)
    ring = dg.Network.ring(4)
    whole = dg.solve(problem, ring, "newton")
    monkeypatch.setattr("dipgm_fast._machine.nanoseconds.LONGEST_ROUND", 0.0)
    spread = dg.solve(problem, ring, "newton")
    assert spread.converged and spread.n_iter > 3 * whole.n_iter
    dg.solve(problem, ring, "newton", tol=0, max_iter=9, checkpoint=tmp_path / "state")
    resumed = dg.solve(problem, ring, "newton", checkpoint=tmp_path / "state")
    for result in (spread, resumed):
        np.testing.assert_allclose(result.x, whole.x, atol=1e-6)


def test_pricing_many_latent_groups_comes_to_an_end():
    """Over 300 groups want to move at once, where the prox has only its slow sweeps."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 5000))
    X[:, 1:] += 0.6 * X[:, :-1]
    X /= X.std(axis=0)
    signal = X[:, :200:10] @ rng.normal(size=20)
    y = signal / signal.std() + 0.5 * rng.normal(size=200)
    groups = [list(range(first, first + 10)) for first in range(0, 4991, 5)]
    penalty = dg.LatentGroupLasso(groups, 0.12)
    problem = dg.Problem(dg.partition(X, y, 8), dg.LeastSquares(), penalty, intercept=True)
    result = dg.solve(problem, dg.Network.ring(8))
    slopes = X.T @ (y - X @ result.coef - result.intercept) / 200
    assert result.converged and result.route == "newton"
    assert np.linalg.norm(slopes[groups], axis=1).max() == pytest.approx(0.12, rel=1e-5)
