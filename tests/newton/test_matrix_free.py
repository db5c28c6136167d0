"""Subproblems without a matrix, the block solver for groups, and Hessians that are extended."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from dipgm_kernels.newton.model import DENSE
from scipy.optimize import nnls
from scipy.sparse.linalg import cg
from sklearn.linear_model import LogisticRegression, Ridge, lars_path

import dipgm_fast as dg
from dipgm_fast._model.problem import data_of
from dipgm_fast._newton import costs, shape
from dipgm_fast._newton.models import Models
from dipgm_fast._rows.merged import MergedPasses
from dipgm_fast._rows.passes import Passes

from .. import generated
from ..samples import correlated_classes, relative_error

RING = dg.Network.ring(4)
GROUPS = ("l2-norm", "groups", "l1+groups")
BLOCKWISE = (*GROUPS, "l1", "elastic-net", "box", "l1+offset-box", "none", "ridge", "non-negative")


@pytest.fixture
def no_matrices(monkeypatch):
    monkeypatch.setattr(costs, "MOST_VARIABLES", -1)
    monkeypatch.setattr(shape, "_FEW_FEATURES", 0)
    monkeypatch.setattr(shape, "FIRST_SIZE", 0)


@pytest.fixture
def models(monkeypatch):
    """The name and the order of each model that is made."""
    made = []
    adopt = Models.adopt

    def noting(self, variables, form):
        made.append(("dense" if form == DENSE else "implicit", len(variables)))
        return adopt(self, variables, form)

    monkeypatch.setattr(Models, "adopt", noting)
    return made


def sparse_rows(m, n, seed=0):
    rng = np.random.default_rng(seed)
    X = sp.random_array((m, n), density=20 / n, format="csr", rng=rng)
    return X, X @ rng.normal(size=n) + 0.1 * rng.normal(size=m)


@pytest.mark.parametrize("seed", range(0, 90, 2))
def test_conjugate_gradients_on_generated_problems(seed, no_matrices):
    verdict, line, _ = generated.judge(generated.generate(seed, BLOCKWISE), "newton", 120)
    # Seed 22 has three times as many free variables as rows, which needs a matrix.
    assert verdict == "right" or (seed, verdict) == (22, "unfinished"), line


@pytest.mark.parametrize("seed", [*range(27), 157])
def test_the_block_solver_on_generated_problems(seed):
    verdict, line, _ = generated.judge(generated.generate(seed, GROUPS), "newton", 120)
    assert verdict == "right", line


def support_vector_machine(X, y, l2):
    """Minimise mean(max(1 − y·Xw, 0)²) + (l2/2)‖w‖² through its dual, which has only bounds."""
    signed = y[:, None] * X
    root = np.linalg.cholesky(signed @ signed.T / l2 + len(y) / 2 * np.eye(len(y)))
    multipliers, _ = nnls(root.T, np.linalg.solve(root, np.ones(len(y))))
    return multipliers @ signed / l2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", [300, 1000, 4000])
@pytest.mark.parametrize("cost", [0.1, 10])
def test_the_squared_hinge_near_a_hard_margin_takes_few_rounds(seed, n, cost, no_matrices):
    rng = np.random.default_rng(seed)
    m = 120
    X = rng.normal(size=(m, n))
    y = np.sign(X[:, :20].sum(axis=1) + rng.normal(size=m))
    l2 = 1 / (cost * m)
    result = dg.solve(dg.Problem(dg.partition(X, y, 4), dg.SquaredHinge(), l2=l2), RING)
    assert result.converged
    assert result.n_iter <= 40
    assert relative_error(result.x, support_vector_machine(X, y, l2)) < 1e-6


@pytest.mark.parametrize("l2", [1e-2, 1e-7])
@pytest.mark.parametrize("spread", [0, 2])
def test_wide_ridge_on_raw_columns(l2, spread, models):
    rng = np.random.default_rng(spread)
    m = 60
    n = 3100
    X = (rng.normal(size=(m, n)) + 7) * 10 ** rng.uniform(-spread, spread, n)
    y = X[:, :20].sum(axis=1) + rng.normal(size=m)
    problem = dg.Problem(dg.partition(X, y, 4), dg.LeastSquares(), l2=l2, intercept=True)
    result = dg.solve(problem, RING)
    assert result.converged and {name for name, _ in models} == {"implicit"}
    assert relative_error(result.coef, Ridge(m * l2, solver="svd").fit(X, y).coef_) < 1e-5


@pytest.mark.parametrize("gap", [1e-2, 1e-4])
def test_columns_that_nearly_repeat_hide_no_error(gap, no_matrices):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 30))
    X[:, 1] = X[:, 0] + gap * rng.normal(size=400)
    y = X @ rng.normal(size=30) + rng.normal(size=400)
    result = dg.solve(dg.Problem(dg.partition(X, y, 4), dg.LeastSquares()), RING)
    assert result.converged and relative_error(result.x, np.linalg.lstsq(X, y)[0]) < 1e-5


def test_slow_products_give_way_to_a_matrix(models):
    rng = np.random.default_rng(0)
    n = 1000
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    X = rng.normal(size=(1200, n)) * np.geomspace(1, 1e-4, n) @ rotation
    y = X @ rng.normal(size=n) + 1e-3 * rng.normal(size=1200)
    result = dg.solve(dg.Problem(dg.partition(X, y, 4), dg.Huber(1.0)), RING)
    assert models[0][0] == "implicit" and models[-1][0] == "dense"
    assert result.converged and relative_error(result.x, np.linalg.lstsq(X, y)[0]) < 1e-5


@pytest.mark.parametrize("n_classes", [3, 4, 5, 41])
def test_many_classes_and_sparse_columns(n_classes):
    rng = np.random.default_rng(0)
    m = 820
    n = 30
    y = np.arange(m) // 4 % n_classes
    X = rng.normal(size=(n_classes, n))[y] + rng.normal(size=(m, n))
    X *= rng.random((m, n)) < np.linspace(0.1, 1, n)
    shards = [(X[agent::4], y[agent::4]) for agent in range(4)]
    result = dg.solve(dg.Problem(shards, dg.Multinomial(), l2=1 / m, intercept=True), RING)
    peer = LogisticRegression(tol=1e-10, solver="newton-cg").fit(X, y)
    assert result.converged and relative_error(result.coef.ravel(), peer.coef_.ravel()) < 1e-5


@pytest.mark.parametrize("intercept", [False, True])
def test_the_classes_blocks_save_products(intercept, monkeypatch):
    X, y = correlated_classes()
    problem = dg.Problem(dg.partition(X, y, 4), dg.Multinomial(), l2=1e-4, intercept=intercept)
    result = dg.solve(problem, RING)
    peer = LogisticRegression(
        C=1e4 / len(y), fit_intercept=intercept, tol=1e-10, solver="newton-cg"
    )
    assert result.converged
    assert relative_error(result.coef.ravel(), peer.fit(X, y).coef_.ravel()) < 1e-5
    monkeypatch.setattr(costs, "_SAVED_BY_BLOCKS", 0.0)
    assert result.n_gradients < 0.7 * dg.solve(problem, RING).n_gradients


@pytest.mark.parametrize("penalty", [None, dg.L1(1e-4), dg.Box(-0.2, 0.3)], ids=str)
def test_the_classes_blocks_on_any_face_and_after_a_resume(penalty, monkeypatch, tmp_path):
    X, y = correlated_classes(400, 40, 5)
    X[:, 1] = X[:, 0]
    problem = dg.Problem(dg.partition(X, y, 4), dg.Multinomial(), penalty, 1e-5, intercept=True)
    by_matrix = dg.solve(problem, RING, latency=1.0)
    monkeypatch.setattr(costs.Costs, "_dense_cost", lambda *given: 1e12)
    monkeypatch.setattr(costs, "_SAVED_BY_BLOCKS", 100.0)
    result = dg.solve(problem, RING)
    assert result.converged and result.objective == pytest.approx(by_matrix.objective, rel=1e-9)
    for rounds in (3, 5, 7):
        resumed = dg.solve(problem, RING, tol=0, max_iter=rounds, checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(resumed.x, dg.solve(problem, RING, tol=0, max_iter=7).x)


def test_memory_is_a_few_vectors_whatever_the_agents():
    n = 100_000
    X, y = sparse_rows(2000, n)
    problem = dg.Problem(dg.partition(X, y, 500), dg.LeastSquares(), l2=1e-3)
    network = dg.Network.random(500, 0.02)
    dg.solve(problem, network, max_iter=1, tol=0)
    tracemalloc.start()
    result = dg.solve(problem, network)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < 80 * 8 * n


def in_fives(n):
    return np.arange(n).reshape(-1, 5)


@pytest.mark.parametrize(
    ("loss", "penalty", "n", "kind"),
    [
        (dg.Logistic(), None, 5000, "implicit"),
        (dg.LeastSquares(), None, 5000, "implicit"),
        (dg.LeastSquares(), dg.L1(2e-4), 5000, "implicit"),
        (dg.LeastSquares(), dg.GroupLasso(in_fives(5000), 5e-4), 5000, "implicit"),
        (dg.LeastSquares(), dg.L1(0.01), 400, "dense"),
        (dg.LeastSquares(), dg.GroupLasso(in_fives(400), 0.03), 400, "dense"),
    ],
)
def test_the_same_bits_on_any_threads_and_after_a_resume(loss, penalty, n, kind, models, tmp_path):
    X, y = sparse_rows(3000, n)
    y = np.sign(y) if isinstance(loss, dg.Logistic) else y
    problem = dg.Problem(dg.partition(X, y, 4), loss, penalty, l2=1e-4, intercept=True)
    one, two = (dg.solve(problem, RING, n_threads=count) for count in (1, 2))
    assert one.converged and models[-1][0] == kind
    assert penalty is None or len({order for _, order in models}) > 1
    for rounds in range(1, one.n_iter):
        dg.solve(problem, RING, tol=0, max_iter=rounds, checkpoint=tmp_path / "state")
    resumed = dg.solve(problem, RING, checkpoint=tmp_path / "state")
    for other in (two, resumed):
        np.testing.assert_array_equal(other.x, one.x)
        assert (other.numbers_sent, other.n_hops) == (one.numbers_sent, one.n_hops)


def test_each_product_is_counted(models):
    X, y = sparse_rows(400, 5000)
    problem = dg.Problem(dg.partition(X, y, 5), dg.LeastSquares(), l2=1e-3)
    result = dg.solve(problem, dg.Network.path(5))
    n_products = result.n_gradients // 5 - result.n_iter
    assert models[0][0] == "implicit" and n_products == result.n_inner > 10
    # The root is the path's centre, two edges from either end.
    assert result.n_hops >= 4 * (n_products + result.n_iter)
    assert result.numbers_sent >= 4 * n_products * np.count_nonzero(result.x)


def test_a_path_sums_each_entry_of_a_constant_hessian_once(models):
    rng = np.random.default_rng(0)
    n = 400
    X = rng.normal(size=(1000, n))
    problem = dg.Problem(dg.partition(X, X @ rng.normal(size=n), 2), dg.LeastSquares())
    penalties = [dg.L1(weight) for weight in (1.2, 0.8, 0.5, 0.2, 0.01)]
    path = dg.solve_path(problem, dg.Network.ring(2), penalties)
    entries = [order * (order + 1) // 2 for _, order in models]
    vectors = 4 * n * sum(result.n_iter for result in path)
    assert sum(entries) > 1.5 * entries[-1]
    assert sum(result.numbers_sent for result in path) < 1.25 * entries[-1] + vectors
    alone = dg.solve(problem.with_penalty(penalties[-1]), dg.Network.ring(2))
    assert relative_error(path[-1].x, alone.x) < 1e-8


@pytest.mark.parametrize("seed", range(8))
def test_merged_passes_equal_those_by_agent(seed):
    rng = np.random.default_rng(seed)
    n = 70
    density = rng.choice([0.05, 0.45, 1.0], n)
    shards = []
    for height in rng.integers(1, 300 if seed % 2 else 9, 12):
        X = 1.0 * (rng.random((height, n)) < density)
        shards.append((X * rng.normal(size=X.shape) ** rng.integers(2), np.zeros(height)))
    smooth = data_of(dg.Problem(shards, dg.LeastSquares())).bound.smooth
    hessian = sum(X.T @ X / len(X) for X, _ in shards)
    v = rng.normal(size=n)
    for passes in (Passes(smooth.rows, n, 2), MergedPasses(smooth.rows, n, 2, smooth.storage)):
        firsts, seconds = passes.moments(smooth.weight)
        np.testing.assert_allclose(passes.product(smooth.weight, v), hessian @ v, atol=1e-11)
        np.testing.assert_allclose(firsts, sum(X.mean(axis=0) for X, _ in shards), atol=1e-12)
        np.testing.assert_allclose(seconds, hessian.diagonal(), atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_path_with_updated_factors_equals_the_exact_one(seed):
    rng = np.random.default_rng(seed)
    m = 150
    n = 120
    X = rng.normal(size=(m, n)) + rng.normal(size=(m, 1))
    y = X @ rng.normal(size=n) + rng.normal(size=m)
    weights, _, exact = lars_path(X, y, method="lasso")
    penalties = [dg.L1(weight) for weight in (weights[1:-1] + weights[2:]) / 2]
    problem = dg.Problem(dg.partition(X, y, 3), dg.LeastSquares())
    path = dg.solve_path(problem, dg.Network.ring(3), penalties)
    assert {result.n_iter for result in path} == {2}
    np.testing.assert_allclose(path.coefs, (exact[:, 1:-1] + exact[:, 2:]).T / 2, atol=1e-8)


def correlated_rows(m, n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(m, n))
    X[:, 1:] += 0.6 * X[:, :-1]
    return X, X[:, :40] @ rng.normal(size=40) + rng.normal(size=m)


def test_a_slow_link_gets_a_matrix_and_so_fewer_hops(models):
    X, y = correlated_rows(240, 3000)
    problem = dg.Problem(
        dg.partition(X, y, 20), dg.LeastSquares(), dg.GroupLasso(in_fives(3000), 0.1)
    )
    network = dg.Network.ring(20)
    quick = dg.solve(problem, network)
    assert models[-1][0] == "implicit"
    models.clear()
    slow = dg.solve(problem, network, latency=0.01)
    assert {name for name, _ in models} == {"dense"}
    assert quick.converged and slow.converged
    assert 4 * slow.n_hops < quick.n_hops
    assert relative_error(quick.x, slow.x) < 1e-6
    study = dg.compare(problem, network, ["auto"], x_ref=slow.x, latency=0.01)
    assert study.rows[0]["n_hops"] <= slow.n_hops


@pytest.mark.parametrize("latency", [-1.0, np.nan, "slow"])
def test_a_bad_latency_is_named(latency):
    problem = dg.Problem(dg.partition(*correlated_rows(20, 40), 4), dg.LeastSquares())
    with pytest.raises((TypeError, ValueError), match="latency"):
        dg.solve(problem, RING, latency=latency)


def test_conjugate_gradients_lose_nothing_between_the_rounds_of_a_ridge():
    X, y = sparse_rows(1500, 4000)
    result = dg.solve(dg.Problem(dg.partition(X, y, 4), dg.LeastSquares(), l2=1e-4), RING)
    steps = []
    matrix = X.T @ X / len(y) + 1e-4 * sp.eye_array(4000)
    exact = Ridge(1e-4 * len(y), fit_intercept=False, tol=1e-13).fit(X, y).coef_
    cg(
        matrix,
        X.T @ y / len(y),
        rtol=1e-14,
        callback=lambda x: steps.append(relative_error(x, exact)),
    )
    n_needed = np.count_nonzero(np.array(steps) > relative_error(result.x, exact))
    assert result.converged and result.n_iter > 2
    assert result.n_inner <= n_needed + 2


def wide_ridge(seed):
    """Return a problem that only products can solve, and its optimum."""
    rng = np.random.default_rng(seed)
    X, y = sparse_rows(4 * int(rng.integers(100, 300)), 4000, seed)
    l2 = 10 ** rng.uniform(-4, -2)
    exact = X.T @ np.linalg.solve((X @ X.T).toarray() + l2 * len(y) * np.eye(len(y)), y)
    return dg.Problem(dg.partition(X, y, 4), dg.LeastSquares(), l2=l2), exact


def test_products_stop_just_within_the_default_tolerance(no_matrices):
    for problem, exact in map(wide_ridge, range(12)):
        result = dg.solve(problem, RING)
        assert result.converged
        assert relative_error(result.x, exact) < result.optimality["error"]
        assert 4e-8 < result.optimality["error"] <= 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_the_error_at_rest_is_that_of_the_point_that_is_returned(seed, no_matrices):
    problem, exact = wide_ridge(seed)
    result = dg.solve(problem, RING, tol=1e-11)
    assert result.converged
    assert relative_error(result.x, exact) < 1e-11


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-7, 1e-10])
def test_where_products_stop_does_not_depend_on_the_tolerance(tol, no_matrices):
    problem, exact = wide_ridge(0)
    result = dg.solve(problem, RING, tol=tol)
    assert result.converged and relative_error(result.x, exact) < tol
    unwatched = dg.solve(problem, RING, tol=0, max_iter=result.n_iter)
    np.testing.assert_array_equal(unwatched.x, result.x)


def test_groups_on_tall_rows_end_with_a_constant_hessian(models):
    X, y = correlated_rows(6000, 500)
    penalty = dg.GroupLasso(in_fives(500), 0.002)
    result = dg.solve(dg.Problem(dg.partition(X, y, 4), dg.LeastSquares(), penalty), RING)
    assert result.converged and np.count_nonzero(result.x) > 400
    assert models[-1] == ("dense", 500)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("has_matrix", [True, False])
def test_proximal_steps_reach_the_optimum_of_oscar(seed, has_matrix, monkeypatch):
    """On columns of very different sizes they fail, and the method of multipliers takes over."""
    X, y = correlated_rows(60, 300, seed)
    X *= 10 ** np.random.default_rng(seed).uniform(-1.5, 1.5, 300) if seed % 3 == 2 else 1
    y = np.sign(y) if seed % 2 else y
    loss = dg.Logistic() if seed % 2 else dg.LeastSquares()
    problem = dg.Problem(dg.partition(X, y, 4), loss, dg.OSCAR(0.03, 1e-4), intercept=True)
    with monkeypatch.context() as patch:
        patch.setattr(shape, "restrictable_block", lambda form, count: None)
        expected = dg.solve(problem, RING, tol=1e-9)
    if not has_matrix and seed % 3 != 2:
        monkeypatch.setattr(costs, "MOST_VARIABLES", -1)
    result = dg.solve(problem, RING)
    assert result.converged and result.route == "newton"
    assert relative_error(result.x, expected.x) < 2e-6
    if seed % 3 != 2:
        sizes = np.unique(np.abs(result.coef))
        assert np.diff(sizes).min() > 1e-7


@pytest.mark.parametrize("seed", range(12))
def test_a_ridge_on_columns_off_centre_is_within_its_tolerance(seed, monkeypatch):
    """The error of the coefficients moves the intercept by as much as the means are long."""
    monkeypatch.setattr(costs, "MOST_VARIABLES", -1)
    rng = np.random.default_rng(4 * seed)
    X = rng.normal(size=(40 + 30 * seed, 200)) + rng.normal(size=200) * 10 ** rng.uniform(0, 3)
    y = X @ rng.normal(size=200) + rng.normal(size=len(X))
    l2 = 10 ** rng.uniform(-4, 1)
    U, S, V = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    coef = (S / (S**2 + len(y) * l2) * ((y - y.mean()) @ U)) @ V
    expected = np.append(coef, y.mean() - X.mean(axis=0) @ coef)
    shards = dg.partition(X, y, 4)
    problem = dg.Problem(shards, dg.LeastSquares(), l2=l2, intercept=True, agent_weights="rows")
    for tol in (1e-3, 1e-6):
        result = dg.solve(problem, RING, tol=tol)
        assert result.converged and result.n_iter <= 5
        assert relative_error(result.x, expected) <= tol
