"""However rows are given and stored, every pass over them must equal plain NumPy."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from dipgm_kernels.smooth import long_rows
from sklearn.linear_model import ElasticNet

import dipgm_fast as dg
from dipgm_fast._certificate.optimality.slopes import slopes_for
from dipgm_fast._machine.host import Host
from dipgm_fast._model.problem import data_of
from dipgm_fast._rows.compacting import compacted
from dipgm_fast._rows.merged import MergedPasses
from dipgm_fast._rows.passes import Passes
from dipgm_fast._smooth.terms import NO_CAPS

from ..samples import relative_error

RING = dg.Network.ring(4)


def smooth_of(shards, loss=None, **options):
    return data_of(dg.Problem(shards, loss or dg.LeastSquares(), **options)).bound.smooth


def mixed_shards(seed):
    """Short shards that are stored row by row and others in tiles, with sparse columns in both."""
    rng = np.random.default_rng(seed)
    n = long_rows.LEAST_COLUMNS + 300 + seed
    density = rng.choice([0.0, 0.1, 1.0], n, p=[0.02, 0.08, 0.9]) if seed % 2 else np.ones(n)
    shards = []
    for height in (1, 6, 11, long_rows.MOST_ROWS + 3 * (seed % 3)):
        X = rng.normal(size=(height, n)) * (rng.random((height, n)) < density)
        shards.append((X, rng.normal(size=height)))
    return shards


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("given_as", [np.asarray, sp.csr_array])
def test_passes_over_long_rows(seed, given_as):
    shards = mixed_shards(seed)
    smooth = smooth_of([(given_as(X), y) for X, y in shards])
    assert smooth.rows.plans["pitch"][:3].all()
    n = smooth.n
    rng = np.random.default_rng(seed)
    hessian = sum(X.T @ X / len(X) for X, _ in shards)
    v = rng.normal(size=n) * (rng.random(n) < 0.3)
    columns = np.flatnonzero(rng.random(n) < 0.05)
    block = hessian[np.ix_(columns, columns)]

    for kind in (Passes, MergedPasses):
        passes = kind(smooth.rows, n, 2, smooth.storage)
        firsts, seconds = passes.moments(smooth.weight)
        np.testing.assert_allclose(firsts, sum(X.mean(axis=0) for X, _ in shards), atol=1e-12)
        np.testing.assert_allclose(seconds, hessian.diagonal(), atol=1e-12)
        np.testing.assert_allclose(passes.product(smooth.weight, v), hessian @ v, atol=1e-10)
        in_two_passes = passes.transposed_total(smooth.weight * passes.margins(v))
        np.testing.assert_allclose(in_two_passes, hessian @ v, atol=1e-10)
        narrow = kind(compacted(passes, columns), len(columns), 2, smooth.storage)
        product = narrow.product(smooth.weight, v[columns])
        np.testing.assert_allclose(product, block @ v[columns], atol=1e-10)

    found = np.zeros(block.shape)
    host = Host()
    host.perform(passes.hessian(smooth.weight, np.zeros(0), columns, 0, found))
    np.testing.assert_allclose(found, block, atol=1e-12)
    np.testing.assert_allclose(smooth.column_curvature(NO_CAPS, 1)[:n], hessian.diagonal())
    sizes = sum((np.abs(X) @ np.abs(v)).sum() for X, _ in shards)
    assert passes.term_sizes(v).sum() == pytest.approx(sizes)
    for agent, (X, _) in enumerate(shards):
        order = smooth.source[smooth.own_rows(agent)]
        np.testing.assert_array_equal(smooth.shard(agent)[0].toarray(), X[order])


def full_and_other_shards(seed):
    """In any order: full shards, shards that lack a column, and some too tall for long rows."""
    rng = np.random.default_rng(seed)
    n = long_rows.LEAST_COLUMNS + 1 + int(rng.integers(300))
    shards = []
    for height in rng.choice([1, 4, 7, 10, long_rows.MOST_ROWS + 1], 12):
        X = rng.normal(size=(height, n))
        if rng.random() < 0.3:
            X[1:, rng.integers(n)] = 0
        shards.append((X, rng.normal(size=height)))
    return shards


@pytest.mark.parametrize("seed", range(8))
def test_full_shards_among_others(seed):
    shards = full_and_other_shards(seed)
    has_intercept = bool(seed % 2)
    smooth = smooth_of(shards, intercept=has_intercept)
    n = smooth.n
    assert 0 < np.count_nonzero(smooth.rows.plans["n_dense"] == n) < len(shards)
    X, y = map(np.concatenate, zip(*shards, strict=True))
    X = np.column_stack((X, np.ones(len(X))))[:, :n]
    weight = np.concatenate([np.full(len(own), 1 / len(own)) for _, own in shards])
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(3, n)) * (rng.random((3, n)) < 0.1)
    columns = np.flatnonzero(points[0])
    block = X[:, columns].T @ (weight[:, None] * X[:, columns])

    passes = MergedPasses(smooth.rows, n, 2, smooth.storage)
    firsts, seconds = passes.moments(smooth.weight)
    np.testing.assert_allclose([firsts, seconds], [weight @ X, weight @ X**2], atol=1e-12)
    product = passes.product(smooth.weight, points[0])
    np.testing.assert_allclose(product, X.T @ (weight * (X @ points[0])), atol=1e-10)
    narrow = MergedPasses(compacted(passes, columns), len(columns), 2, smooth.storage)
    product = narrow.product(smooth.weight, points[0, columns])
    np.testing.assert_allclose(product, block @ points[0, columns], atol=1e-10)
    found = np.zeros(block.shape)
    host = Host()
    host.perform(passes.hessian(smooth.weight, np.zeros(0), columns, 0, found))
    np.testing.assert_allclose(found, block, atol=1e-12)

    sums = slopes_for(smooth, len(shards), 2).at(points)
    slopes = weight * (points @ X.T - y)
    np.testing.assert_allclose(sums.gradients.values, slopes @ X, atol=1e-10)
    np.testing.assert_allclose(sums.first_moments.values, slopes**2 @ X, atol=1e-9)
    np.testing.assert_allclose(sums.second_moments.values, slopes**2 @ X**2, rtol=1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("level", [0, 1e4])
def test_a_fit_on_long_rows_equals_scikit_learn(seed, level):
    shards = [(X + level, y) for X, y in mixed_shards(seed)]
    X, y = map(np.concatenate, zip(*shards, strict=True))
    penalty = dg.ElasticNet(0.02, 0.02)
    problem = dg.Problem(shards, dg.LeastSquares(), penalty, intercept=True, agent_weights="rows")
    result = dg.solve(problem, RING, tol=1e-8)
    peer = ElasticNet(0.04, tol=1e-12, max_iter=100_000).fit(X - level, y)
    assert result.converged
    assert relative_error(result.coef, peer.coef_) < 1e-6
    copy = pickle.loads(pickle.dumps(problem))
    assert relative_error(dg.solve(copy, RING, tol=1e-8).coef, peer.coef_) < 1e-6


@pytest.mark.parametrize("batch_size", [None, 100])
def test_a_first_step_on_long_rows_follows_the_gradient(batch_size):
    shards = mixed_shards(1)
    problem = dg.Problem(shards, dg.LeastSquares())
    for X, constant in zip([X for X, _ in shards], problem.lipschitz, strict=True):
        assert constant == pytest.approx(np.linalg.norm(X, 2) ** 2 / len(X), rel=2e-3)
    result = dg.solve(problem, RING, "dgd", tau=1e-4, tol=0, max_iter=1, batch_size=batch_size)
    expected = [1e-4 * X.T @ y / len(y) for X, y in shards]
    np.testing.assert_allclose(result.x_agents, expected, atol=1e-14)


def test_site_intercepts_on_long_rows():
    shards = mixed_shards(1)[1:]
    problem = dg.Problem(shards, dg.LeastSquares(), dg.L1(0.05), intercept="agent")
    centred = [(X - X.mean(axis=0), y - y.mean()) for X, y in shards]
    plain = dg.Problem(centred, dg.LeastSquares(), dg.L1(0.05))
    one, other = (dg.solve(own, dg.Network.ring(3)) for own in (problem, plain))
    assert one.converged
    assert relative_error(one.x, other.x) < 1e-6


def reordered_within_rows(X, rng, is_falling):
    rows = np.repeat(np.arange(X.shape[0]), np.diff(X.indptr))
    order = np.lexsort((-X.indices if is_falling else rng.random(X.nnz), rows))
    return sp.csr_array((X.data[order], X.indices[order], X.indptr), shape=X.shape)


@pytest.mark.parametrize("seed", range(8))
def test_the_order_of_sparse_entries_changes_nothing_that_is_stored(seed):
    rng = np.random.default_rng(seed)
    density = rng.choice([0.05, 0.3, 0.9], 150)
    shards = []
    for height in rng.integers(1, 90, 5):
        X = (rng.random((height, 150)) < density) * rng.normal(size=(height, 150)) ** (seed % 2)
        shards.append((sp.csr_array(X), np.zeros(height)))
    unsorted = [(reordered_within_rows(X, rng, k % 2), y) for k, (X, y) in enumerate(shards)]
    given = [X.indices.copy() for X, _ in unsorted]
    one, other = (smooth_of(own).rows for own in (shards, unsorted))
    for pool in ("plans", "columns", "dense", "indices", "values"):
        np.testing.assert_array_equal(getattr(one, pool), getattr(other, pool))
    np.testing.assert_equal([X.indices for X, _ in unsorted], given)


def test_entries_that_are_given_twice_add_up():
    X = sp.csr_array(([1.0, 2, 4, 8], [5, 0, 5, 3], [0, 3, 4, 4]), shape=(3, 70))
    stored = smooth_of([(X, np.zeros(3))]).shard(0)[0]
    np.testing.assert_array_equal(stored.toarray(), X.toarray())


@pytest.mark.parametrize("n_rows", [100, 4000])
def test_rows_that_only_begin_without_zeros_are_stored_like_any_others(n_rows):
    X = np.random.default_rng(0).normal(size=(n_rows, 20))
    X[40:, 3] = 0
    y = np.zeros(n_rows)
    one, other = (smooth_of([(own, y)] * 2).rows for own in (X, sp.csr_array(X)))
    assert one.plans["n_dense"].tolist() == [19, 19]
    np.testing.assert_array_equal(one.dense, other.dense)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize("n_rows", [50, 4001])
def test_a_late_entry_that_is_not_finite_is_named(value, n_rows):
    X = np.ones((2, n_rows, 9))
    X[1, -1, 7] = value
    with pytest.raises(ValueError, match=f"agent 1's X has NaN .* row {n_rows - 1}, column 7"):
        dg.Problem((X, np.ones((2, n_rows))), dg.LeastSquares())
