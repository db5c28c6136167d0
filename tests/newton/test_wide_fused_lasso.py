"""The fused lasso on more features than a Hessian of all would suit."""

import numpy as np
import pytest
import scipy.sparse as sp

import dipgm_fast as dg
from dipgm_fast._newton import costs
from dipgm_fast._newton.subproblems import proximal

from .. import convex
from ..samples import LOSSES, relative_error

RING = dg.Network.ring(4)
N = 700


def shards_for(loss, seed=0, n_used=N):
    """The columns differ in how often they occur, and those past `n_used` never do."""
    rng = np.random.default_rng(seed)
    columns = rng.permutation(N)[(n_used * rng.random(8000) ** 2).astype(int)]
    X = sp.csr_array((rng.random(8000) + 0.5, columns, 10 * np.arange(801)), shape=(800, N))
    X.sum_duplicates()
    z = X @ np.repeat(rng.normal(size=20) * (rng.random(20) < 0.4), N // 20)
    z = z / z.std() + 0.3 * rng.normal(size=800)
    return dg.partition(X, np.sign(z) if loss == "logistic" else z, 4)


def check(result, shards, loss, penalty):
    value = convex.optimum(shards, LOSSES[loss], penalty, intercept=True)[1]
    assert result.converged and result.route == "newton"
    assert value - 1e-5 * value <= result.objective <= value + 1e-8 * value


PENALTIES = {
    "sparse": dg.FusedLasso(2e-3, 5e-3),
    "total variation": dg.FusedLasso(0, 1e-2),
    "weighted": dg.FusedLasso(np.arange(N) % 3 * 1e-3, np.arange(N - 1) % 7 * 3e-3),
    "scaled": 0.01 * dg.FusedLasso(0.1, 1),
    "sum": dg.L1(np.arange(N) % 2 * 2e-3) + 0.5 * dg.FusedLasso(1e-3, 0.02),
}


@pytest.mark.parametrize("n_used", [N, N // 2])
@pytest.mark.parametrize("loss", ["least-squares", "logistic"])
@pytest.mark.parametrize("kind", PENALTIES)
def test_it_reaches_the_optimum_with_exact_ties(kind, loss, n_used):
    shards = shards_for(loss, n_used=n_used)
    result = dg.solve(dg.Problem(shards, LOSSES[loss], PENALTIES[kind], intercept=True), RING)
    check(result, shards, loss, PENALTIES[kind])
    assert 3 < len(np.unique(result.coef)) < np.count_nonzero(result.coef) / 2


@pytest.mark.parametrize("kind", ["sparse", "weighted"])
def test_the_method_of_multipliers_can_take_over(kind, monkeypatch):
    monkeypatch.setattr(proximal, "_PRODUCTS_PER_VARIABLE", 0)
    shards = shards_for("least-squares")
    problem = dg.Problem(shards, dg.LeastSquares(), PENALTIES[kind], intercept=True)
    check(dg.solve(problem, RING, latency=1.0), shards, "least-squares", PENALTIES[kind])


@pytest.mark.parametrize("kind", PENALTIES)
def test_a_start_that_is_wrong_only_in_unused_columns_is_mended(kind):
    shards = shards_for("least-squares", n_used=N // 2)
    problem = dg.Problem(shards, dg.LeastSquares(), PENALTIES[kind], intercept=True)
    optimum = dg.solve(problem, RING, tol=1e-9)
    is_unused = sum(abs(X).sum(axis=0) for X, _ in shards) == 0
    start = optimum.x + 1e-3 * np.append(is_unused, False)
    assert dg.solve(problem, RING, x0=start).objective == pytest.approx(optimum.objective, 1e-10)


def test_a_round_that_runs_out_of_products_still_counts_as_progress(monkeypatch):
    monkeypatch.setattr(costs, "MOST_VARIABLES", -1)
    monkeypatch.setattr(costs, "MOST_PRODUCTS", 12)
    shards = shards_for("least-squares")
    problem = dg.Problem(shards, dg.LeastSquares(), PENALTIES["sparse"], intercept=True)
    check(dg.solve(problem, RING), shards, "least-squares", PENALTIES["sparse"])


def test_a_blur_keeps_to_the_interior_route():
    X = sp.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
    y = X @ (np.arange(N) // 100 % 2) + np.sin(np.arange(N))
    problem = dg.Problem(dg.partition(X, y, 4), dg.LeastSquares(), PENALTIES["sparse"])
    result = dg.solve(problem, RING)
    assert result.converged and result.route == "interior"
    assert relative_error(dg.solve(problem, RING, "newton").x, result.x) < 2e-6


def test_threads_and_checkpoints_change_no_bit(tmp_path):
    problem = dg.Problem(shards_for("logistic"), dg.Logistic(), PENALTIES["scaled"], intercept=True)
    one, two = (dg.solve(problem, RING, n_threads=count) for count in (1, 2))
    for rounds in range(1, one.n_iter):
        dg.solve(problem, RING, tol=0, max_iter=rounds, checkpoint=tmp_path / "state")
    resumed = dg.solve(problem, RING, checkpoint=tmp_path / "state")
    for other in (two, resumed):
        np.testing.assert_array_equal(other.x, one.x)
