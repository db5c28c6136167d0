"""The interior route on sparse penalties and constraints, against Clarabel and HiGHS."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import dipgm_fast as dg
from dipgm_fast._methods.registry import METHODS

from .. import convex, generated
from ..samples import distinct_lassos, make_shards, relative_error

N = 4
RING = dg.Network.ring(N)
PIECEWISE_LINEAR = ["l1", "fused", "wide-D", "tall-D", "trend", "polyhedron", "equality", "linf"]


def banded(loss, n=700, seed=0):
    """Banded rows, and for each agent differences between nearby features of its own choice."""
    rng = np.random.default_rng(seed)
    bands = [sp.diags(list(rng.normal(size=(4, n))), range(4), (n, n)) for _ in range(3)]
    X = sp.vstack(bands, format="csr")
    z = X @ np.repeat(rng.normal(size=10), n // 10) / 3
    targets = {
        dg.Logistic: z + rng.logistic(size=3 * n) > 0,
        dg.Poisson: rng.poisson(np.exp(z / 2)),
    }
    y = 1.0 * targets.get(type(loss), z + rng.normal(size=3 * n))
    penalties = []
    for _ in range(N):
        left = rng.integers(n - 4, size=n)
        pairs = np.column_stack((left, left + rng.integers(1, 4, n)))
        penalties.append(dg.GeneralizedLasso(dg.incidence_matrix(pairs, n), 1e-3))
    return dg.partition(X, y, N), penalties


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    "loss", [dg.LeastSquares(), dg.Logistic(), dg.Poisson(), dg.Huber(0.5)], ids=repr
)
def test_each_agent_has_sparse_differences_of_its_own(loss, intercept):
    shards, penalties = banded(loss)
    result = dg.solve(dg.Problem(shards, loss, penalties, 1e-5, intercept=intercept), RING)
    assert result.converged and result.route == "interior" and result.n_iter < 45
    x, best = convex.optimum(shards, loss, penalties, 1e-5, intercept)
    assert result.objective == pytest.approx(best, rel=1e-8)
    assert relative_error(result.x, x) < 1e-4
    differences = np.abs(sp.vstack([penalty.D for penalty in penalties]) @ result.coef)
    assert (differences == 0).mean() > 0.3 and differences[differences > 0].min() > 1e-9


def test_the_steps_do_not_depend_on_the_units():
    shards, penalties = banded(dg.LeastSquares())
    rng = np.random.default_rng(1)
    units = 10 ** rng.uniform(-5, 5, 700)
    factors = 10 ** rng.uniform(-5, 5, 700)
    rescaled = dg.Problem(
        [(X.multiply(units), 1e4 * y) for X, y in shards],
        dg.LeastSquares(),
        [dg.GeneralizedLasso(one.D * units * factors[:, None], 10 / factors) for one in penalties],
    )
    plain = dg.solve(dg.Problem(shards, dg.LeastSquares(), penalties), RING)
    other = dg.solve(rescaled, RING)
    assert other.converged and abs(other.n_iter - plain.n_iter) <= 2
    assert relative_error(other.x * units / 1e4, plain.x) < 1e-6


def sparse_program(seed, n=400):
    """A feasible program with H, q, Ax ≤ b, Ex = e and bounds. It is linear for odd seeds."""
    rng = np.random.default_rng(seed)
    root, A, E = (sp.random_array((m, n), density=3 / n, rng=rng) for m in (n // 2, n, n // 8))
    A = sp.csr_array(A * 10 ** rng.uniform(-3, 3, (n, 1)))
    point = rng.random(n) * (rng.random(n) < 0.7)
    b = A @ (point + 0.1 * (rng.random() < 0.5))
    H = sp.csr_array(root.T @ root) * (1 - seed % 2)
    return H, rng.normal(size=n), A, b, sp.csr_array(E), E @ point


def posed(H, q, A, b, E, e):
    held = [dg.Polyhedron(A[k::N], b[k::N]) + dg.LinearEquality(E[k::N], e[k::N]) for k in range(N)]
    held[1] += dg.Box(0, 2)
    return dg.Problem([(H / N, q / N)] * N, dg.Quadratic(), held)


@pytest.mark.parametrize("seed", range(8))
def test_sparse_programs(seed):
    H, q, A, b, E, e = program = sparse_program(seed)
    result = dg.solve(posed(*program), RING)
    assert result.converged and result.route == "interior" and result.n_iter < 50
    if seed % 2:
        best = linprog(q, A, b, E, e, (0, 2)).fun
    else:
        x = cp.Variable(len(q))
        objective = cp.quad_form(x, cp.psd_wrap(H)) / 2 + q @ x
        best = convex.minimise(objective, [A @ x <= b, E @ x == e, x >= 0, x <= 2])
    assert result.objective == pytest.approx(best, rel=1e-7)
    assert result.x.min() == 0 and not ((result.x > 0) & (result.x < 1e-10)).any()


def test_an_infeasible_program_and_an_unbounded_one():
    H, q, A, b, E, e = sparse_program(1)
    free = dg.Problem([(H, q)] * N, dg.Quadratic(), dg.Polyhedron(A, b))
    for problem, outcome in [
        (posed(H, q, A, b, E, -e), dg.Outcome.INFEASIBLE),
        (free, dg.Outcome.NO_OPTIMUM),
    ]:
        with pytest.warns(dg.ConvergenceWarning):
            assert dg.solve(problem, RING).outcome is outcome


@pytest.mark.parametrize("method", ["auto", "accelerated", "dipgm"])
def test_a_sparse_quadratic_is_never_made_dense(method):
    n = 60_000
    D = dg.difference_matrix(n)
    H = sp.csr_array(D.T @ D + sp.eye_array(n))
    q = np.sin(np.arange(n) / 50)
    problem = dg.Problem([(H, q)] * N, dg.Quadratic(), dg.Box(-0.5, None))
    assert problem.lipschitz == pytest.approx(5, rel=1e-6)
    result = dg.solve(problem, RING, method)
    gradient = H @ result.x + q
    assert result.converged and result.x.min() == -0.5
    assert np.abs(np.minimum(gradient, result.x + 0.5)).max() < 1e-6


@pytest.mark.parametrize("method", ["auto", "dipgm"])
def test_sparse_and_dense_quadratics_mix_and_are_checked(method):
    H = sp.csr_array(sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (150, 150)))
    q = np.cos(np.arange(150.0))
    full = np.eye(150) + 0.1
    result = dg.solve(dg.Problem([(H, q), (full, q)] * 2, dg.Quadratic()), RING, method)
    assert relative_error(result.x, np.linalg.solve(H + full, -2 * q)) < 1e-5
    with pytest.raises(ValueError, match="agent 1's H is not positive semidefinite"):
        dg.Problem([(H, q), (H - 2 * sp.eye_array(150), q)], dg.Quadratic())
    with pytest.raises(ValueError, match="agent 0's H is not symmetric"):
        dg.Problem([(sp.triu(H), q)], dg.Quadratic())


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_a_sparse_quadratic_as_it_would_a_dense_one(monkeypatch, method):
    shards = [
        (sp.diags([-1.0, 3.0 + k, -1.0], [-1, 0, 1], (110, 110)), np.cos(k + np.arange(110.0)))
        for k in range(N)
    ]
    sparse = dg.Problem(shards, dg.Quadratic(), l2=0.1)
    monkeypatch.setattr("dipgm_fast._rows.quadratics._MOST_SPARSE_SHARE", 0.0)
    dense = dg.Problem(shards, dg.Quadratic(), l2=0.1)
    one, other = (dg.solve(own, RING, method, tol=0, max_iter=6) for own in (sparse, dense))
    np.testing.assert_allclose(one.x_agents, other.x_agents, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "interior", "dipgm"])
def test_rows_with_infinite_bounds_are_free(method):
    shards = make_shards(sizes=[30] * N)
    A = np.random.default_rng(0).normal(size=(4, 8))
    b = np.array([-1, np.inf, -0.5, np.inf])
    for bounds, same in [(b, dg.Polyhedron(A[::2], b[::2])), (np.inf, None)]:
        problem = dg.Problem(shards, dg.LeastSquares(), dg.Polyhedron(A, bounds))
        result = dg.solve(problem, RING, method)
        expected = convex.optimum(shards, dg.LeastSquares(), same)[0]
        assert result.converged and relative_error(result.x, expected) < 1e-5
    for bad, message in [(-np.inf, "empty"), (np.nan, "NaN")]:
        with pytest.raises(ValueError, match=message):
            dg.Polyhedron(A, bad)


@pytest.mark.parametrize(
    ("n", "penalty"),
    [(900, dg.LInf(1.0)), (300, dg.LInf(0.1) + dg.L1(0.01)), (6000, dg.Ball(0.01))],
)
def test_wide_rows_under_penalties_that_keep_all_features_in_play(n, penalty):
    shards = make_shards(sizes=[15] * N, n=n)
    result = dg.solve(dg.Problem(shards, dg.LeastSquares(), penalty), RING)
    assert result.converged and result.n_iter < 50
    best = convex.optimum(shards, dg.LeastSquares(), penalty)[1]
    assert result.objective == pytest.approx(best, rel=1e-7)
    if isinstance(penalty, dg.LInf):
        assert np.isclose(np.abs(result.x), np.abs(result.x).max(), 1e-12, 0).sum() > n - 60


def test_thousands_of_distinct_penalties_give_the_same_bits_on_any_threads():
    shards = make_shards(sizes=[3] * 2000, n=20)
    held = [dg.GroupLasso(np.arange(20).reshape(-1, 4), 1e-3 * k) for k in range(2000)]
    problem = dg.Problem(shards, dg.LeastSquares(), held)
    one, two = (dg.solve(problem, dg.Network.star(2000), n_threads=k) for k in (1, 2))
    np.testing.assert_array_equal(one.x, two.x)
    mean = dg.solve(problem.with_penalty(held[1] * 999.5), dg.Network.star(2000))
    assert one.converged and relative_error(one.x, mean.x) < 1e-6


def test_generated_problems():
    cases = [generated.generate(seed, PIECEWISE_LINEAR, most_features=60) for seed in range(72)]
    suited = [case for case in cases if case.loss not in ("multinomial", "negative-log")]
    judged = [generated.judge(case, "interior") for case in suited]
    assert [line for verdict, line, _ in judged if verdict not in ("right", "unfinished")] == []
    assert sum(verdict == "right" for verdict, _, _ in judged) >= len(suited) - 2


def test_it_refuses_what_it_cannot_take():
    shards = make_shards(sizes=[30] * N)
    with pytest.raises(ValueError, match="only piecewise linear"):
        dg.solve(dg.Problem(shards, dg.LeastSquares(), dg.Ball(1)), RING, "interior")


def test_the_bits_depend_on_neither_threads_nor_checkpoints(tmp_path):
    shards, penalties = banded(dg.Logistic(), n=3000)
    problem = dg.Problem(shards, dg.Logistic(), penalties, 1e-5)
    unbroken = dg.solve(problem, RING, n_threads=1)
    for rounds in range(1, unbroken.n_iter):
        dg.solve(problem, RING, tol=0, max_iter=rounds, checkpoint=tmp_path / "state")
    resumed = dg.solve(problem, RING, checkpoint=tmp_path / "state", n_threads=2)
    assert resumed.converged and resumed.n_iter == unbroken.n_iter
    np.testing.assert_array_equal(resumed.x, unbroken.x)


@pytest.mark.parametrize("conditions", [None, dg.Conditions(0.8, loss=0.2)])
def test_its_result_is_a_fixed_point_of_dipgm(conditions):
    problem = dg.Problem(make_shards(sizes=[30] * N), dg.LeastSquares(), distinct_lassos(N))
    result = dg.solve(problem, RING, "interior", conditions=conditions)
    later = dg.solve(problem, RING, "dipgm", x0=result, tol=0, max_iter=5, inner=1e-12)
    assert result.converged and relative_error(later.x_agents, result.x) < 1e-6
