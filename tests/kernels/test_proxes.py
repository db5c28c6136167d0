import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import isotonic_regression, lsq_linear

import dipgm_fast as dg
from dipgm_fast._model.penalties.base import form_of

from .. import convex
from ..samples import make_penalties

N = 9
KINDS = list(make_penalties())
INEXACT = [
    name for name, penalty in make_penalties(N).items() if form_of(penalty, N).term().state_size
]


def awkward_points(rng):
    yield from rng.normal(size=(4, N)) * [[0.03], [0.3], [1], [30]]
    yield np.zeros(N)
    yield np.full(N, 0.4)
    yield rng.integers(-1, 2, N) * 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_prox_equals_cvxpy(kind):
    penalty = make_penalties(N, 1)[kind]
    rng = np.random.default_rng(1)
    for v in awkward_points(rng):
        step = rng.choice([0.3, 1.0, 8.0])
        expected = convex.prox(penalty, v, step)
        np.testing.assert_allclose(
            penalty.prox(v, step), expected, rtol=0, atol=2e-5 * max(1, np.abs(v).max())
        )


@pytest.mark.parametrize("kind", KINDS)
def test_prox_is_optimal_and_firmly_nonexpansive(kind):
    for seed in range(12):
        penalty = make_penalties(N, seed)[kind]
        rng = np.random.default_rng(seed)
        step = 10 ** rng.uniform(-2, 2)
        points = list(awkward_points(rng))
        images = [penalty.prox(v, step) for v in points]
        values = [penalty.value(p) for p in images]
        assert np.isfinite(values).all()
        for v, p, value in zip(points, images, values, strict=True):
            for u, q, other in zip(points, images, values, strict=True):
                rounding = 1e-7 * (1 + v @ v + u @ u)
                assert step * (other - value) >= (v - p) @ (q - p) - rounding
                assert (p - q) @ (p - q) <= (p - q) @ (v - u) + rounding


@pytest.mark.parametrize("kind", INEXACT)
def test_error_never_exceeds_the_certificate(kind):
    for seed in range(12):
        penalty = make_penalties(N, seed, weight=0.3)[kind]
        rng = np.random.default_rng(seed)
        for v in awkward_points(rng):
            step = 10 ** rng.uniform(-1, 1)
            exact = penalty.prox(v, step)
            for options in (
                {"tol": 1.0},
                {"tol": 1e-2},
                {"tol": 1e-5},
                {"max_iter": 1},
                {"max_iter": 3},
            ):
                found = penalty.certified_prox(v, step, **options)
                assert np.linalg.norm(found.x - exact) <= found.bound + 1e-12
                assert (
                    found.capped
                    or found.bound <= max(options.get("tol", 0), 1e-5)
                    or found.bound == np.inf
                )


@pytest.mark.parametrize("kind", KINDS)
def test_value_equals_cvxpy(kind):
    penalty = make_penalties(N, 2)[kind]
    x = penalty.prox(np.random.default_rng(2).normal(size=N))
    assert penalty.value(x) == pytest.approx(convex.value(penalty, x), abs=1e-6)


def test_a_capped_loop_says_so():
    rng = np.random.default_rng(0)
    assert (
        dg.GeneralizedLasso(rng.normal(size=(40, 20)), 1)
        .certified_prox(rng.normal(size=20), max_iter=1)
        .capped
    )


def test_zeros_and_ties_are_exact():
    assert dg.L1(1).prox([0.5, -3, 1]).tolist() == [0, -2, 0]
    assert dg.LInf(2).prox([3, -3, 1]).tolist() == [2, -2, 1]
    assert dg.FusedLasso(0, 10).prox([1, 2, 6]).tolist() == [3, 3, 3]
    assert dg.OSCAR(0, 1).prox([3, -3]).tolist() == [2.5, -2.5]
    assert dg.GroupLasso([[0, 1], [1, 2]], 1).prox([0.1, 0.1, 5])[:2].tolist() == [0, 0]
    assert dg.LatentGroupLasso([[0, 1], [1, 2]], 1).prox([0.1, 0.1, 5])[0] == 0


@pytest.mark.parametrize("n", [1, 15, 16, 17, 32, 33, 64, 65, 129, 300, 1025])
@pytest.mark.parametrize("has_ties", [False, True])
def test_oscar_is_an_isotonic_regression_of_the_sorted_sizes(n, has_ties):
    v = np.random.default_rng(n).normal(size=n)
    if has_ties:
        v = v.round(1)
    weights = 0.05 + np.arange(n) / n
    order = np.argsort(np.abs(v))
    sizes = np.abs(v)[order]
    expected = np.empty(n)
    expected[order] = isotonic_regression(sizes - weights).x.clip(min=0)
    penalty = dg.OSCAR(0.05, 1 / n)
    assert penalty.prox(v) == pytest.approx(np.sign(v) * expected, abs=1e-12)
    assert penalty.value(v) == pytest.approx(weights @ sizes)


def test_constraints_are_infinite_outside():
    for penalty in (dg.Box(0, 1), dg.Ball(1), dg.Polyhedron([[1, 1]], [1])):
        assert penalty.value([0.5, 0.5]) == 0
        assert penalty.value([2, 2]) == np.inf


@pytest.mark.parametrize("order", [1, 2, 3])
def test_long_trend_filter(order):
    rng = np.random.default_rng(order)
    v = np.sin(np.linspace(0, 9, 300)) + 0.3 * rng.normal(size=300)
    penalty = dg.GeneralizedLasso(dg.difference_matrix(300, order), 5.0)
    np.testing.assert_allclose(penalty.prox(v), convex.prox(penalty, v, 1.0), atol=1e-5)


def test_a_few_long_rows_on_many_features_need_no_matrix_of_the_features():
    rng = np.random.default_rng(0)
    D = rng.normal(size=(20, 30_000))
    v = rng.normal(size=30_000)
    multipliers = lsq_linear(D.T, v, (-0.004, 0.004), "bvls").x
    assert 0 < np.count_nonzero(np.abs(multipliers) == 0.004) < 20
    found = dg.GeneralizedLasso(D, 0.004).prox(v)
    np.testing.assert_allclose(found, v - multipliers @ D, atol=1e-7)


def test_matrix_helpers():
    np.testing.assert_array_equal(
        dg.difference_matrix(6, 2).toarray(), np.diff(np.eye(6), 2, axis=0)
    )
    assert dg.incidence_matrix([(0, 2)], 3).toarray().tolist() == [[-1, 0, 1]]
    assert dg.GeneralizedLasso(sp.eye(3), 2).value([1, -1, 0]) == 4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dg.L1(-1), "weight must be non-negative"),
        (lambda: dg.L1(np.nan), "NaN"),
        (lambda: dg.L1([1, 2]).prox([1, 2, 3]), "2 entries for 3 features"),
        (lambda: dg.L1(1).prox([1.0], -1), "step"),
        (lambda: dg.ElasticNet(1, -1), "l2"),
        (lambda: dg.OSCAR(1, -1), "pairwise"),
        (lambda: dg.Ball(-1), "radius"),
        (lambda: dg.Box(1, 0), "empty"),
        (lambda: dg.Huber(0), "delta"),
        (lambda: dg.GroupLasso([[0], []], 1), "group 1 is empty"),
        (lambda: dg.GroupLasso([[0, 0]], 1), "twice"),
        (lambda: dg.GroupLasso([[-1]], 1), "out of range"),
        (lambda: dg.GroupLasso([[0.5]], 1), "whole numbers"),
        (lambda: dg.GroupLasso([[0], [1]], [1, 2, 3]), "3 entries for 2 groups"),
        (lambda: dg.LatentGroupLasso([[5]], 1).prox([1, 2]), "out of range"),
        (lambda: dg.GeneralizedLasso(np.ones((2, 3)), 1).prox([1, 2]), "3 columns for 2 features"),
        (lambda: dg.GeneralizedLasso([[np.inf]], 1), "infinity"),
        (lambda: dg.Polyhedron([[0, 0]], [-1]), "empty"),
        (lambda: dg.Polyhedron(np.ones((2, 2)), [1, 2, 3]), "3 entries for 2 rows"),
        (lambda: dg.difference_matrix(2, 2), "n_features"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("n", [300, 5000])
@pytest.mark.parametrize("seed", range(3))
def test_the_projection_on_a_wide_simplex_takes_few_iterations(n, seed):
    v = np.random.default_rng(seed).normal(size=n)
    found = (dg.Box(0, None) + dg.LinearEquality(np.ones((1, n)), 1)).certified_prox(v)
    falling = -np.sort(-v)
    level = ((falling.cumsum() - 1) / np.arange(1, n + 1)).max()
    np.testing.assert_allclose(found.x, np.maximum(v - level, 0), atol=1e-11)
    assert found.n_inner < 100


@pytest.mark.parametrize("seed", range(5))
def test_an_equation_on_many_equal_features_settles(seed):
    rng = np.random.default_rng(seed)
    v = np.full(50_000, rng.random())
    v[:5000] = rng.normal(size=5000) * 1e-3
    found = dg.LinearEquality(np.ones((1, len(v))), 0).certified_prox(v, max_iter=50)
    np.testing.assert_allclose(found.x, v - v.mean(), atol=1e-12)
    assert not found.capped
