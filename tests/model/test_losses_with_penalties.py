"""Whole solves with each loss and penalty, against CVXPY."""

import numpy as np
import pytest

import dipgm_fast as dg

from .. import convex
from ..samples import LOSSES, distinct_lassos, make_penalties, make_shards, relative_error

UNEVEN = (7, 60, 23, 3, 41)
RING = dg.Network.ring(5)


def check(shards, loss, penalty, l2, methods=("auto", "dipgm"), intercept=False):
    optimum, value = convex.optimum(shards, loss, penalty, l2, intercept)
    problem = dg.Problem(shards, loss, penalty, l2, intercept=intercept)
    for method in methods:
        result = dg.solve(problem, dg.Network.ring(len(shards)), method)
        assert result.converged and result.n_inner_capped == 0, method
        assert relative_error(result.x, optimum) < 1e-4, method
        assert relative_error(result.x_agents, optimum) < 1e-4, method
        assert result.objective == pytest.approx(value, rel=1e-5, abs=1e-5), method
    reference = dg.reference_solution(problem)
    assert relative_error(reference, optimum) < 1e-4
    assert problem.objective(reference) <= value + 1e-8 * max(1, abs(value))


@pytest.mark.parametrize("kind", make_penalties())
@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_with_each_penalty(loss, kind):
    check(make_shards(loss, seed=3), LOSSES[loss], make_penalties()[kind], 0.05)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", LOSSES)
def test_mixed_kinds_over_uneven_shards(loss, seed):
    kinds = list(make_penalties(seed=seed).values())
    penalties = [None, *(kinds[k] for k in np.random.default_rng(seed).choice(len(kinds), 4))]
    check(
        make_shards(loss, UNEVEN, seed=seed),
        LOSSES[loss],
        penalties,
        0.05,
        ("auto", "dipgm", "nids", "pg-extra"),
    )


@pytest.mark.parametrize("density", [None, 0.4])
@pytest.mark.parametrize("loss", LOSSES)
def test_intercept_is_not_penalised(loss, density):
    check(make_shards(loss, UNEVEN, density=density), LOSSES[loss], dg.L1(0.1), 0.5, intercept=True)


@pytest.mark.parametrize("level", [3, 8, 12])
@pytest.mark.parametrize("intercept", [False, True])
def test_poisson_with_large_counts(level, intercept):
    rng = np.random.default_rng(level)
    X = np.column_stack((rng.normal(size=(200, 4)), np.ones(200)))
    y = rng.poisson(np.exp(X @ [0.5, -0.3, 0, 0.2, level])).astype(float)
    X = X[:, :4] if intercept else X
    problem = dg.Problem(dg.partition(X, y, 5), dg.Poisson(), intercept=intercept)
    A = np.column_stack((X[:, :4], np.ones(200)))
    optimum = np.array([0.5, -0.3, 0, 0.2, level])
    for _ in range(20):
        mean = np.exp(A @ optimum)
        optimum -= np.linalg.solve(A.T @ (mean[:, None] * A), A.T @ (mean - y))
    for method in ("auto", "dipgm", "nids", "pg-extra"):
        assert relative_error(dg.solve(problem, RING, method).x, optimum) < 1e-5


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_negative_log_stays_in_its_domain(scale):
    shards = [(X, scale * y) for X, y in make_shards("negative-log")]
    optimum = convex.optimum(make_shards("negative-log"), dg.NegativeLog())[0] / scale
    for method in ("auto", "dipgm"):
        result = dg.solve(dg.Problem(shards, dg.NegativeLog()), RING, method)
        assert relative_error(result.x, optimum) < 1e-4
        assert all((X @ x > 0).all() for (X, _), x in zip(shards, result.x_agents, strict=True))


def test_quadratic_terms():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(5, 3, 7))
    q = rng.normal(size=(5, 7))
    H = roots.transpose(0, 2, 1) @ roots
    result = dg.solve(dg.Problem(list(zip(H, q, strict=True)), dg.Quadratic()), RING)
    optimum = np.linalg.solve(H.sum(axis=0), -q.sum(axis=0))
    assert relative_error(result.x, optimum) < 1e-6
    assert result.objective == pytest.approx(q.sum(axis=0) @ optimum / 2)


@pytest.mark.parametrize("loss", LOSSES)
def test_sample_weights_equal_repeated_rows(loss):
    shards = make_shards(loss)
    rng = np.random.default_rng(0)
    counts = [rng.integers(0, 4, len(y)) for _, y in shards]
    repeated = [
        (X.repeat(k, axis=0), y.repeat(k)) for (X, y), k in zip(shards, counts, strict=True)
    ]
    weighted = dg.solve(
        dg.Problem(shards, LOSSES[loss], dg.L1(0.02), 0.1, sample_weight=counts), RING
    )
    optimum, value = convex.optimum(repeated, LOSSES[loss], dg.L1(0.02), 0.1)
    assert relative_error(weighted.x, optimum) < 1e-4
    assert weighted.objective == pytest.approx(value)


def test_weighting_agents_by_rows_gives_the_pooled_fit():
    shards = make_shards(sizes=UNEVEN)
    X, y = (np.concatenate(part) for part in zip(*shards, strict=True))
    result = dg.solve(dg.Problem(shards, dg.LeastSquares(), agent_weights="rows"), RING)
    assert relative_error(result.x, np.linalg.lstsq(X, y)[0]) < 1e-6


@pytest.mark.parametrize("solver", ["auto", "cv"])
@pytest.mark.parametrize(
    "schedule", ["1e-10", "1/k^2", "lnk/k^2", "dx/k", "dx/lnk", lambda k: 0.9**k]
)
def test_each_schedule_reaches_the_optimum(schedule, solver):
    shards = make_shards()
    penalties = distinct_lassos(5)
    optimum = convex.optimum(shards, dg.LeastSquares(), penalties, 0.5)[0]
    problem = dg.Problem(shards, dg.LeastSquares(), penalties, 0.5)
    result = dg.solve(problem, RING, "dipgm", inner=dg.Inner(schedule, solver))
    assert result.converged and result.n_inner >= 5 * result.n_iter
    assert relative_error(result.x, optimum) < 1e-5


def test_the_result_reports_capped_inner_loops():
    problem = dg.Problem(make_shards(), dg.LeastSquares(), make_penalties()["tall-D"], 0.5)
    result = dg.solve(problem, RING, "dipgm", inner=dg.Inner(1e-14, max_iter=1), tol=0, max_iter=5)
    assert result.n_inner_capped > 0 and "cap" in result.status


@pytest.mark.parametrize(
    "kind", ["l1", "groups", "overlapping-groups", "latent-groups", "fused", "l1+D", "l1+groups"]
)
def test_the_answer_has_exact_zeros(kind):
    shards = make_shards(n=12, seed=5)
    penalty = make_penalties(12, weight=0.2)[kind]
    optimum = convex.optimum(shards, dg.LeastSquares(), penalty, 0.1)[0]
    result = dg.solve(dg.Problem(shards, dg.LeastSquares(), penalty, 0.1), RING)
    np.testing.assert_array_equal(result.x == 0, np.abs(optimum) < 1e-6)


@pytest.mark.parametrize("method", ["auto", "dipgm", "nids", "pg-extra"])
@pytest.mark.parametrize(
    "pair",
    [
        (dg.Box(1, 2), dg.Box(-2, -1)),
        (dg.Box(1, 2), dg.Box(-2, 0.999)),
        (dg.Ball(1), dg.Box(1, None)),
        (dg.Polyhedron(np.ones((1, 8)), [-1]), dg.Polyhedron(-np.ones((1, 8)), [-1])),
        (dg.Ball(1) + dg.Box(1, 2), None),
        (dg.Polyhedron([np.ones(8), -np.ones(8)], [-1, -1]), None),
    ],
)
def test_constraints_without_a_common_point(pair, method):
    problem = dg.Problem(
        make_shards(), dg.LeastSquares(), [pair[0], None, pair[1], None, dg.L1(0.1)], 0.1
    )
    with pytest.warns(dg.ConvergenceWarning, match="cannot agree"):
        result = dg.solve(problem, RING, method)
    assert not result.converged and "cannot agree" in result.status
    assert result.n_iter < 50_000 and np.isfinite(result.x).all()


@pytest.mark.parametrize("method", ["auto", "dipgm"])
def test_constraints_that_only_touch(method):
    problem = dg.Problem(
        make_shards(), dg.LeastSquares(), [dg.Box(1, 2), None, dg.Box(0, 1), None, None], 0.1
    )
    assert dg.solve(problem, RING, method).x.tolist() == [1] * 8


@pytest.mark.parametrize("seed", range(6))
def test_a_sum_of_many_parts(seed):
    """Momentum over this many parts diverges unless it is reined in."""
    rng = np.random.default_rng(seed)
    penalty = dg.GroupLasso(
        [*(range(k, 18) for k in range(0, 18, 2)), [0, 17]], 0.3 * rng.random(10)
    )
    for v in rng.normal(size=(20, 18)) * 10 ** rng.uniform(-1, 0.5, (20, 1)):
        found = penalty.certified_prox(v, tol=1e-4, max_iter=10_000)
        assert not found.capped
    np.testing.assert_allclose(found.x, convex.prox(penalty, v, 1.0), atol=1e-4)
