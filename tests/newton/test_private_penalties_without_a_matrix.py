"""The method of multipliers on implicit models, for penalties that differ or overlap."""

import numpy as np
import pytest
import scipy.sparse as sp
from dipgm_kernels.newton.model import DENSE
from sklearn.linear_model import Lasso

import dipgm_fast as dg
from dipgm_fast._newton import costs
from dipgm_fast._newton.models import Models
from dipgm_fast._newton.subproblems.linear_systems import ConjugateGradients

from .. import convex, generated
from ..samples import LOSSES, make_shards, relative_error

RING = dg.Network.ring(4)
N = 300
GROUPS = np.arange(N).reshape(-1, 5)
OVERLAPPING = [np.arange(first, min(first + 6, N)) for first in range(0, N - 3, 3)]
PENALTIES = {
    "weights": [dg.L1(0.02), dg.L1(0.1), None, dg.ElasticNet(0.08, 0.1)],
    "bounds": [dg.Box(0, None), dg.Box(None, 0.05), dg.L1(0.05), dg.L1(0.1)],
    "groups": [dg.GroupLasso(GROUPS, weight) for weight in (0.02, 0.05, 0.1, 0.15)],
    "overlapping": dg.GroupLasso(OVERLAPPING, 0.03),
    "ball": [dg.Ball(0.3), dg.L1(0.05), dg.L1(0.05), dg.L2Norm(0.02)],
    "max norm": [dg.LInf(0.05), dg.L1(0.05), dg.L1(0.03), dg.L1(0.08)],
}


@pytest.fixture
def are_dense(monkeypatch):
    """Whether each model that is made has a matrix."""
    made = []
    adopt = Models.adopt

    def noting(self, variables, form):
        made.append(form == DENSE)
        return adopt(self, variables, form)

    monkeypatch.setattr(Models, "adopt", noting)
    return made


@pytest.fixture
def no_matrices(monkeypatch):
    monkeypatch.setattr(costs, "MOST_VARIABLES", -1)


def shards_for(loss):
    shards = make_shards(loss, [60] * 4, N, density=0.2)
    if loss == "least-squares":
        return [(4 * X, y / y.std()) for X, y in shards]
    return [(4 * X, np.minimum(y, 3)) for X, y in shards]


@pytest.mark.parametrize("loss", ["least-squares", "logistic", "poisson"])
@pytest.mark.parametrize("kind", PENALTIES)
def test_products_alone_reach_the_optimum(kind, loss, no_matrices, are_dense):
    shards = shards_for(loss)
    result = dg.solve(dg.Problem(shards, LOSSES[loss], PENALTIES[kind], intercept=True), RING)
    optimum, value = convex.optimum(shards, LOSSES[loss], PENALTIES[kind], intercept=True)
    assert result.converged and result.route == "newton" and not any(are_dense)
    assert np.count_nonzero(result.coef) > 10
    assert result.objective <= value + 1e-7 * abs(value)
    assert relative_error(result.x, optimum) < 1e-3


@pytest.mark.parametrize("gap", [1e-1, 1e-3])
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_columns_that_nearly_repeat_hide_no_error(gap, tol, no_matrices):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, N))
    X[:, 1] = X[:, 0] + gap * rng.normal(size=800)
    y = X[:, :10].sum(axis=1) + 0.001 * rng.normal(size=800)
    weights = np.full(N, 0.1)
    weights[:10] = 0
    penalties = [dg.L1(share * weights) for share in (0.5, 1, 1, 1.5)]
    problem = dg.Problem(dg.partition(X, y, 4), dg.LeastSquares(), penalties)
    result = dg.solve(problem, RING, "newton", tol=tol)
    expected = np.pad(np.linalg.lstsq(X[:, :10], y)[0], (0, N - 10))
    assert result.converged
    assert relative_error(result.x, expected) <= tol


def test_more_features_in_use_than_any_matrix_holds():
    rng = np.random.default_rng(0)
    X = sp.random_array((12_000, 8000), density=10 / 8000, format="csr", rng=rng)
    y = X @ rng.normal(size=8000) + 0.1 * rng.normal(size=12_000)
    alpha = 1e-4
    penalties = [dg.L1(share * alpha) for share in (0.4, 0.8, 1.2, 1.6)]
    result = dg.solve(dg.Problem(dg.partition(X, y, 4), dg.LeastSquares(), penalties), RING)
    expected = Lasso(alpha, fit_intercept=False, tol=1e-12, max_iter=10_000).fit(X, y).coef_
    assert result.converged and result.route == "newton"
    assert np.count_nonzero(result.x) > costs.MOST_VARIABLES
    assert relative_error(result.x, expected) < 1e-6


def nearly_singular():
    rng = np.random.default_rng(1)
    X = generated.columns(rng, "correlated", 120, 900)
    y = generated.targets(rng, "squared-hinge", X, 1)
    penalties = [dg.GroupLasso(np.arange(900).reshape(-1, 5), w) for w in (1e-3, 2e-3, 3e-3, 4e-3)]
    return dg.Problem(dg.partition(X, y, 4), dg.SquaredHinge(), penalties)


def test_a_matrix_takes_over_once_the_products_have_run_out(are_dense, monkeypatch):
    finished = []
    solve = ConjugateGradients.solve

    def noting(self, force):
        step = solve(self, force)
        if self.is_exhausted:
            finished.append(len(are_dense))
        return step

    monkeypatch.setattr(ConjugateGradients, "solve", noting)
    result = dg.solve(nearly_singular(), RING)
    assert result.converged and result.route == "newton"
    assert finished and all(are_dense[next_model] for next_model in finished)


def test_slow_links_keep_the_matrix(are_dense):
    assert dg.solve(nearly_singular(), RING, latency=0.01).converged
    assert all(are_dense)


def test_latent_groups_keep_the_matrix(no_matrices, are_dense):
    penalties = [dg.LatentGroupLasso(OVERLAPPING, 0.3), *PENALTIES["weights"][1:]]
    problem = dg.Problem(shards_for("least-squares"), dg.LeastSquares(), penalties)
    assert dg.solve(problem, RING).converged
    assert all(are_dense)


@pytest.mark.parametrize("kind", ["weights", "groups"])
def test_threads_and_checkpoints_change_no_bit(kind, no_matrices, tmp_path):
    problem = dg.Problem(shards_for("logistic"), dg.Logistic(), PENALTIES[kind], intercept=True)
    one, two = (dg.solve(problem, RING, n_threads=count) for count in (1, 2))
    for rounds in range(1, one.n_iter):
        dg.solve(problem, RING, tol=0, max_iter=rounds, checkpoint=tmp_path / "state")
    resumed = dg.solve(problem, RING, checkpoint=tmp_path / "state")
    for other in (two, resumed):
        np.testing.assert_array_equal(other.x, one.x)
        assert (other.numbers_sent, other.n_hops) == (one.numbers_sent, one.n_hops)
