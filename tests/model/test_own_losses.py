"""Users' own losses on every route, against SciPy's minimiser."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize

import dipgm_fast as dg

from ..samples import make_shards

LOSSES = {
    "pseudo-huber": (
        lambda z, b: math.sqrt(1 + (z - b) ** 2) - 1,
        lambda z, b: (z - b) / math.sqrt(1 + (z - b) ** 2),
    ),
    "log-cosh": (
        lambda z, b: abs(z - b) + math.log1p(math.exp(-2 * abs(z - b))) - math.log(2),
        lambda z, b: math.tanh(z - b),
    ),
}


@pytest.mark.parametrize("method", ["auto", "accelerated", "dipgm"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", LOSSES)
def test_the_optimum_is_reached_and_a_second_solve_repeats_the_first(name, seed, method):
    rng = np.random.default_rng(seed)
    value, slope = map(np.vectorize, LOSSES[name])
    shards = make_shards(
        sizes=rng.integers(20, 600, 4), n=6, seed=seed, density=0.4 if seed % 2 else None
    )
    offsets, weights = ([rng.uniform(0, 1, len(y)) for _, y in shards] for _ in range(2))
    loss = dg.CustomLoss(*LOSSES[name], curvature=1.0)

    def solve():
        problem = dg.Problem(shards, loss, intercept=True, sample_weight=weights, offset=offsets)
        return dg.solve(problem, dg.Network.ring(4), method, tol=1e-8)

    A = np.vstack(
        [np.column_stack((sp.csr_array(X).toarray(), np.ones(len(y)))) for X, y in shards]
    )
    b = np.concatenate([y for _, y in shards]) - np.concatenate(offsets)
    w = np.hstack([w / w.sum() for w in weights])
    best = minimize(
        lambda x: (w @ value(A @ x, b), A.T @ (w * slope(A @ x, b))),
        np.zeros(7),
        jac=True,
        tol=1e-12,
    )
    first = solve()
    second = solve()
    assert first.converged
    np.testing.assert_allclose(first.x, best.x, atol=1e-6)
    np.testing.assert_array_equal(first.x_agents, second.x_agents)
    assert first.objective == pytest.approx(best.fun, rel=1e-10)
    assert method != "auto" or (first.route == "newton" and first.n_iter < 15)
