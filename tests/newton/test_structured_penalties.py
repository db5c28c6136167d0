"""Trend filters, total variation and degenerate polyhedra, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dipgm_fast as dg

from .. import convex
from ..samples import make_shards, relative_error

RING = dg.Network.ring(4)


def signal_and_operator(name):
    rng = np.random.default_rng(0)
    if name.startswith("order"):
        return np.sin(np.linspace(0, 9, 1500)) + 0.2 * rng.normal(size=1500), dg.difference_matrix(
            1500, int(name[-1])
        )
    graph = dg.Network.grid(40, 40) if name == "image" else dg.Network.random(500, 0.008)
    steps = np.arange(graph.n_agents) // 130 % 3 + 0.3 * rng.normal(size=graph.n_agents)
    return steps, dg.incidence_matrix(graph.edges, graph.n_agents)


@pytest.mark.parametrize("weight", [0.01, 1.0, 1e3])
@pytest.mark.parametrize("name", ["order 1", "order 2", "order 3", "image", "graph"])
def test_denoising_and_its_prox(name, weight):
    signal, D = signal_and_operator(name)
    n = len(signal)
    penalty = dg.GeneralizedLasso(D, weight)
    shards = dg.partition(sp.eye_array(n, format="csr"), signal, 4)
    expected = convex.prox(penalty, signal, 1.0)
    result = dg.solve(
        dg.Problem(shards, dg.LeastSquares(), penalty * (1 / n), agent_weights="rows"), RING
    )
    assert result.converged and result.n_iter <= 3 and relative_error(result.x, expected) < 1e-5
    for tol in (0.0, 0.1):
        found = penalty.certified_prox(signal, tol=tol)
        assert (
            not found.capped
            and np.linalg.norm(found.x - expected) <= found.bound + 1e-5 <= tol + 1e-3
        )


@pytest.mark.parametrize("loss", [dg.LeastSquares(), dg.Huber(0.2), dg.Poisson()])
def test_missing_and_repeated_samples_under_bounds(loss):
    rng = np.random.default_rng(1)
    n = 300
    seen = np.r_[0, n - 1, rng.integers(n, size=398)]
    rows = sp.csr_array((rng.uniform(0.5, 2, 400), (np.arange(400), seen)), shape=(400, n))
    shards = dg.partition(rows, 1.0 * rng.poisson(3 + 2 * np.sin(seen / 40)), 4)
    penalty = dg.GeneralizedLasso(dg.difference_matrix(n, 2), 0.05) + dg.Box(0.7, 3)
    result = dg.solve(dg.Problem(shards, loss, penalty), RING)
    assert result.converged and result.route == "newton"
    assert result.objective == pytest.approx(convex.optimum(shards, loss, penalty)[1], rel=1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_degenerate_quadratic_programs(seed):
    """Many rows meet at one point, some repeat or add up to others, and their scales span twelve
    orders.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 15))
    vertex = rng.normal(size=n)
    A = rng.normal(size=(2 * n, n)) * (rng.random((2 * n, n)) < 0.7)
    A = np.vstack((A, A[:3], A[3] + A[4], -A[:1], A[5] + 1e-6 * rng.normal(size=n)))
    b = A @ vertex + rng.random(len(A)) * (rng.random(len(A)) < 0.4) * (np.arange(len(A)) > 0)
    scale = 10 ** rng.uniform(-6, 6, len(A))
    owner = rng.integers(4, size=len(A))
    shards = make_shards(sizes=[n // 4 + 1 + seed % 3] * 4, n=n, seed=seed)
    own = [owner == agent if seed % 2 else owner >= 0 for agent in range(4)]
    limits = [
        dg.Polyhedron((A * scale[:, None])[rows], (b * scale)[rows]) if rows.any() else None
        for rows in own
    ]
    quadratics = [(X.T @ X / len(y), -X.T @ y / len(y)) for X, y in shards]
    result = dg.solve(dg.Problem(quadratics, dg.Quadratic(), limits), RING)
    assert result.converged and (A @ result.x - b).max() < 1e-8
    assert (
        relative_error(result.x, convex.optimum(shards, dg.LeastSquares(), dg.Polyhedron(A, b))[0])
        < 1e-4
    )


@pytest.mark.parametrize("seed", range(12))
def test_members_of_groups_whose_rows_are_all_past_the_hinge(seed):
    """Nothing pulls on such a member, so what rounding leaves of it fails beside its own terms."""
    rng = np.random.default_rng(seed)
    m = 200
    n = 1000
    X = sp.random_array((m, n), density=8 / n, format="csr", rng=rng)
    y = np.where(X @ rng.normal(size=n) >= 0, 1.0, -1.0)
    weight = (0.02, 0.05, 0.1)[seed % 3] * np.abs(X.T @ y).max() / m
    groups = dg.GroupLasso(np.arange(n).reshape(-1, 5), weight)
    problem = dg.Problem(dg.partition(X, y, 4), dg.SquaredHinge(), groups, intercept=True)
    result = dg.solve(problem, RING)

    x = cp.Variable(n + 1)
    shortfalls = cp.pos(1 - cp.multiply(y, X @ x[:n] + x[n]))
    norms = cp.norm(cp.reshape(x[:n], (n // 5, 5), order="C"), axis=1)
    least = cp.Problem(cp.Minimize(cp.sum_squares(shortfalls) / m + weight * cp.sum(norms))).solve()
    assert result.status == "converged"
    assert result.objective == pytest.approx(4 * least, rel=1e-6)
