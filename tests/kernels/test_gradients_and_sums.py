"""Each layout and shortcut of the hot kernels, against plain NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from dipgm_kernels.smooth.binary import nibbles, patterns
from scipy.optimize import lsq_linear
from scipy.special import expit

import dipgm_fast as dg
from dipgm_fast._machine.host import Host
from dipgm_fast._model.problem import data_of
from dipgm_fast._rows.passes import Passes
from dipgm_fast._smooth.terms import NO_CAPS


@dg.method(penalties="none", exact=False)
def one_gradient(ops):
    for _ in ops.rounds():
        ops.x[:] = ops.gradient(ops.x)


def one_hot(rng, n_rows, sizes, n_real=0):
    """Levels of very uneven frequency, some rows without any, and real columns among them."""
    blocks = [
        np.eye(k + 1)[rng.choice(k + 1, n_rows, p=rng.dirichlet(np.full(k + 1, 0.7)))][:, :k]
        for k in sizes
    ]
    blocks.insert(rng.integers(len(blocks) + 1), rng.normal(size=(n_rows, n_real)))
    return np.hstack(blocks)


def ways_of(problem):
    smooth = data_of(problem).bound.smooth
    return {way.source[0] for way in smooth.gradient(NO_CAPS, 1)[2].ways}


def check_gradients(rng, matrices, loss, weighted=False, intercept=False, sparse=False):
    targets = [rng.choice([-1.0, 1.0], len(X)) for X in matrices]
    weights = [
        rng.integers(0, 3, len(X)) + (np.arange(len(X)) == 0) if weighted else np.ones(len(X))
        for X in matrices
    ]
    shards = [(sp.csr_array(X) if sparse else X, y) for X, y in zip(matrices, targets, strict=True)]
    problem = dg.Problem(shards, loss, l2=0.3, intercept=intercept, sample_weight=weights)
    n = matrices[0].shape[1]
    points = rng.normal(size=(len(shards), n + intercept)) * (rng.random(n + intercept) < 0.7)
    found = [
        dg.solve(
            problem,
            dg.Network.complete(len(shards)),
            one_gradient,
            x0=points,
            tol=0,
            max_iter=1,
            n_threads=k,
        )
        for k in (1, 2)
    ]
    np.testing.assert_array_equal(found[0].x_agents, found[1].x_agents)
    for X, y, w, x, gradient in zip(
        matrices, targets, weights, points, found[0].x_agents, strict=True
    ):
        A = np.column_stack((X, np.ones(len(X)))) if intercept else X
        slopes = A @ x - y if loss == dg.LeastSquares() else -y * expit(-y * (A @ x))
        exact = A.T @ (w * slopes) / w.sum() + 0.3 * x * (np.arange(len(x)) < n)
        np.testing.assert_allclose(gradient, exact, rtol=0, atol=1e-13 * (1 + np.abs(exact).max()))
    return problem


@pytest.mark.parametrize("has_avx512", [False, True])
@pytest.mark.parametrize("seed", range(30))
def test_gradients_of_one_hot_data(seed, has_avx512, monkeypatch):
    monkeypatch.setattr("dipgm_fast._rows.gradients.binary.has_avx512", lambda: has_avx512)
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, rng.choice([4, 12, 40]), rng.integers(1, 30))
    n_real = rng.choice([0, 0, 1, 6, 23, 70])
    matrices = [
        one_hot(rng, n_rows, sizes, n_real)
        for n_rows in (rng.integers(1, 128), *rng.integers(128, 900, 3))
    ]
    for loss in (dg.Logistic(), dg.LeastSquares()):
        check_gradients(rng, matrices, loss, *map(bool, rng.random(3) < 0.4))


@pytest.mark.parametrize(
    ("sizes", "has_avx512", "way"),
    [
        ([4, 20], True, patterns.add_gradient),
        ([6] * 14, False, patterns.add_gradient),
        ([6] * 14, True, nibbles.add_gradient),
    ],
)
@pytest.mark.parametrize("heights", [(801, 950, 1024), (40_003, 700)], ids=["even", "one-large"])
def test_one_hot_rows_are_read_as_patterns_or_nibbles(sizes, has_avx512, way, heights, monkeypatch):
    monkeypatch.setattr("dipgm_fast._rows.gradients.binary.has_avx512", lambda: has_avx512)
    rng = np.random.default_rng(0)
    matrices = [one_hot(rng, n_rows, sizes) for n_rows in heights]
    assert ways_of(check_gradients(rng, matrices, dg.Logistic(), intercept=True)) == {way}


@pytest.mark.parametrize("has_avx512", [False, True])
@pytest.mark.parametrize(
    ("n", "share"), [(30, 0.45), (300, 0.04), (1024, 0.02), (1024, 0.3), (1025, 0.1)]
)
def test_gradients_of_unrelated_flags(n, share, has_avx512, monkeypatch):
    monkeypatch.setattr("dipgm_fast._rows.gradients.binary.has_avx512", lambda: has_avx512)
    rng = np.random.default_rng(n)
    check_gradients(
        rng, [1.0 * (rng.random((n_rows, n)) < share) for n_rows in (128, 2500)], dg.Logistic()
    )


@pytest.mark.parametrize("n", range(1, 14))
def test_dense_gradients_of_every_small_shape(n):
    rng = np.random.default_rng(n)
    matrices = [rng.normal(size=(n_rows, n)) for n_rows in (1, 4, 5, 9, 16, 127, 133, 260)]
    for loss in (dg.Logistic(), dg.LeastSquares()):
        check_gradients(rng, matrices, loss)


@pytest.mark.parametrize("seed", range(40))
def test_hessians_on_any_columns(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 12, rng.choice([1, 2, 9]))
    n_real = rng.choice([0, 1, 4, 10, 12, 17, 60])
    matrices = [one_hot(rng, n_rows, sizes, n_real) for n_rows in rng.integers(1, 400, 4)]
    matrices = [X * rng.normal(size=X.shape) if rng.random() < 0.3 else X for X in matrices]
    weights = [rng.integers(seed % 2, 3, len(X)) + (np.arange(len(X)) == 0) for X in matrices]
    problem = dg.Problem([(X, X[:, 0]) for X in matrices], dg.LeastSquares(), sample_weight=weights)
    smooth = data_of(problem).bound.smooth
    exact = sum((X.T * w / w.sum()) @ X for X, w in zip(matrices, weights, strict=True))
    passes = Passes(smooth.rows, smooth.n, 2)
    for share in (1, 0.7, 0.2):
        columns = np.flatnonzero(rng.random(smooth.n) < share)
        found = np.zeros((len(columns), len(columns)))
        host = Host()
        host.perform(passes.hessian(smooth.weight, np.zeros(0), columns, 0, found))
        np.testing.assert_allclose(found, exact[np.ix_(columns, columns)], atol=1e-13)


@pytest.mark.parametrize("n", [1, 4, 7, 12, 21, 28, 53])
@pytest.mark.parametrize("is_shared", [False, True])
def test_sums_mixing_and_thresholds_at_every_width(n, is_shared):
    rng = np.random.default_rng(n)
    network = dg.Network.ring(7)
    factors = np.full(7, 0.4) if is_shared else rng.uniform(0.1, 1, 7)
    l1 = rng.uniform(0, 1, (7, n))
    factor = 0.4 if is_shared else factors

    @dg.method(exact=False)
    def all_steps(ops):
        for _ in ops.rounds():
            mixed = ops.laplacian(ops.x)
            shrunk = ops.prox(ops.x, factor)
            three = ops.computed(
                ops.computed(ops.x - factor * mixed) + factor * shrunk - 3.0 * mixed
            )
            ops.x[:] = factor * ops.x + three + 2.0 * mixed - shrunk

    problem = dg.Problem(
        [(np.eye(n), np.ones(n))] * 7, dg.LeastSquares(), list(map(dg.L1, l1)), intercept=True
    )
    x = rng.normal(size=(7, n + 1))
    f = factors[:, None]
    result = dg.solve(problem, network, all_steps, x0=x, tol=0, max_iter=1)
    mixed = x - network.mixing_matrix @ x
    limits = f * np.column_stack((l1, np.zeros(7)))
    shrunk = x - np.clip(x, -limits, limits)
    new = f * x + (x - f * mixed + f * shrunk - 3 * mixed) + 2 * mixed - shrunk
    np.testing.assert_allclose(result.x_agents, new, atol=1e-14)
    change = np.linalg.norm(new - x)
    assert result.history["residual"][0] == pytest.approx(
        change / max(np.linalg.norm(new), change), rel=1e-12
    )


@pytest.mark.parametrize("density", [1.0, 0.7, 0.2])
@pytest.mark.parametrize(("m", "n"), [(1, 3), (2, 9), (3, 16), (5, 13), (6, 33), (11, 45), (12, 7)])
@pytest.mark.parametrize("solver", ["cv", "dual"])
def test_both_inner_solvers_at_every_shape(solver, m, n, density):
    rng = np.random.default_rng(m)
    D = rng.normal(size=(m, n)) * (rng.random((m, n)) < density)
    v = rng.normal(size=n)
    D[:, 0] += 1

    @dg.method(exact=False)
    def one_prox(ops):
        for _ in ops.rounds():
            ops.x[:] = ops.prox(ops.x, 0.5)

    problem = dg.Problem([(np.eye(n), v)], dg.LeastSquares(), dg.GeneralizedLasso(D, 0.3))
    inner = dg.Inner(1e-13, "cv", max_iter=10**6) if solver == "cv" else dg.Inner(1e-13)
    found = dg.solve(
        problem, dg.Network.complete(1), one_prox, x0=v, inner=inner, tol=0, max_iter=1
    ).x_agents[0]
    dual = lsq_linear(D.T, v, (-0.15, 0.15), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(found, v - D.T @ dual, atol=1e-9)
