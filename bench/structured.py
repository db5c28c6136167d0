"""The default on large penalties without a cheap prox, against Clarabel through CVXPY.

`python -m bench.structured` prints the ratios. Both sides' times include posing the problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import dipgm_fast as dg

from .timing import time_alone

N_AGENTS = 8
_ACCURACY = 1e-6


class Contest(NamedTuple):
    ours: Callable[[], dg.Problem]
    objective: Any
    """CVXPY's, which is the mean of the agents'."""
    constraints: tuple[Any, ...] = ()

    def speed_up(self) -> float:
        def ours() -> dg.Result:
            return dg.solve(self.ours(), dg.Network.ring(N_AGENTS))

        def theirs() -> float:
            return cp.Problem(cp.Minimize(self.objective), list(self.constraints)).solve("CLARABEL")

        result = ours()
        best = theirs()
        assert result.converged and result.objective / N_AGENTS <= best + _ACCURACY * abs(best)
        return time_alone(theirs, 1) / time_alone(ours, 3)


def _fit(X: Any, y: Any, loss: dg.Loss, penalty: Any, l2: float = 0.0) -> Callable[[], dg.Problem]:
    shards = dg.partition(X, y, N_AGENTS)
    return lambda: dg.Problem(shards, loss, penalty, l2, agent_weights="rows")


def private_differences(n: int = 3000) -> Contest:
    rng = np.random.default_rng(0)
    X = sp.vstack([sp.diags(list(rng.normal(size=(3, n))), range(3), (n, n)) for _ in range(2)])
    y = X @ np.repeat(rng.normal(size=30), n // 30) + rng.normal(size=2 * n)
    starts = rng.integers(n - 3, size=(N_AGENTS, n // 3))
    own = [dg.incidence_matrix(np.column_stack((k, k + 1 + k % 3)), n) for k in starts]
    x = cp.Variable(n)
    objective = cp.sum_squares(X @ x - y) / (4 * n) + 1e-3 * cp.norm1(sp.vstack(own) @ x) / N_AGENTS
    penalties = [dg.GeneralizedLasso(D, 1e-3) for D in own]
    return Contest(_fit(X.tocsr(), y, dg.LeastSquares(), penalties), objective)


def deblurring(side: int = 64) -> Contest:
    n = side * side
    smear = sp.diags([0.3, 0.4, 0.3], [-1, 0, 1], (side, side))
    X = sp.kron(smear, smear, "csr")
    disc = np.hypot(*(np.indices((side, side)) - side / 2)) < side / 3
    y = X @ disc.ravel() + 0.1 * np.random.default_rng(0).normal(size=n)
    D = dg.incidence_matrix(dg.Network.grid(side, side).edges, n)
    x = cp.Variable(n)
    objective = (cp.sum_squares(X @ x - y) / 2 + 0.05 * cp.norm1(D @ x)) / n
    return Contest(_fit(X, y, dg.LeastSquares(), dg.GeneralizedLasso(D, 0.05 / n)), objective)


def transport(n_plants: int = 24, n_towns: int = 50) -> Contest:
    """Each agent knows the capacities of its own plants, and the first also the towns' demands."""
    rng = np.random.default_rng(0)
    n = n_plants * n_towns
    curvature, cost = rng.uniform(0.1, 1, (2, n))
    sent = sp.kron(sp.eye(n_plants), np.ones((1, n_towns)), "csr")
    received = sp.kron(np.ones((1, n_plants)), sp.eye(n_towns), "csr")
    capacity = 1.05 * n_towns / n_plants
    held: list[Any] = [dg.Polyhedron(sent[k::N_AGENTS], capacity) for k in range(N_AGENTS)]
    held[0] += dg.LinearEquality(received, 1) + dg.Box(0, None)
    shards = [(sp.diags_array(curvature), cost)] * N_AGENTS
    x = cp.Variable(n)
    return Contest(
        lambda: dg.Problem(shards, dg.Quadratic(), held),
        curvature @ cp.square(x) / 2 + cost @ x,
        (sent @ x <= capacity, received @ x == 1, x >= 0),
    )


def median_regression(m: int, n: int, weight: float) -> Contest:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(m, n))
    y = X[:, :5].sum(axis=1) + rng.laplace(size=m)
    x = cp.Variable(n)
    objective = cp.norm1(X @ x - y) / (2 * m) + weight * cp.norm1(x)
    return Contest(_fit(X, y, dg.Quantile(), dg.L1(weight)), objective)


def lasso_that_sums_to_zero(m: int = 200, n: int = 4000) -> Contest:
    """It is the usual model for compositions."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(m, n))
    y = X[:, :6] @ [3, -3, 2, -2, 1, -1] + rng.normal(size=m)
    x = cp.Variable(n)
    objective = cp.sum_squares(X @ x - y) / (2 * m) + 0.1 * cp.norm1(x)
    penalty = dg.L1(0.1) + dg.LinearEquality(np.ones((1, n)), 0)
    return Contest(_fit(X, y, dg.LeastSquares(), penalty), objective, (cp.sum(x) == 0,))


def support_vectors(m: int = 4000, n: int = 60) -> Contest:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(m, n))
    y = np.sign(X[:, :5].sum(axis=1) + rng.normal(size=m))
    x = cp.Variable(n)
    objective = cp.sum(cp.pos(1 - cp.multiply(y, X @ x))) / m + 0.005 * cp.sum_squares(x)
    return Contest(_fit(X, y, dg.Hinge(), None, 0.01), objective)


def fused_on_wide_rows(m: int = 100, n: int = 1000) -> Contest:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(m, n))
    y = X @ np.repeat(rng.normal(size=20) * (rng.random(20) < 0.3), n // 20) + rng.normal(size=m)
    x = cp.Variable(n)
    objective = cp.sum_squares(X @ x - y) / (2 * m) + 0.05 * cp.norm1(x) + cp.norm1(cp.diff(x))
    return Contest(_fit(X, y, dg.LeastSquares(), dg.FusedLasso(0.05, 1.0)), objective)


CONTESTS: dict[str, Callable[[], Contest]] = {
    "private differences, 3,000 features": private_differences,
    "deblurring, 64 × 64": deblurring,
    "transport, 24 × 50": transport,
    "median with l1, 8,000 × 30": lambda: median_regression(8000, 30, 1e-3),
    "median with l1, 160 × 800": lambda: median_regression(160, 800, 0.05),
    "median with l1, 200 × 4,000": lambda: median_regression(200, 4000, 0.05),
    "lasso that sums to 0, 200 × 4,000": lasso_that_sums_to_zero,
    "hinge with a ridge, 4,000 × 60": support_vectors,
    "fused lasso, 100 × 1,000": fused_on_wide_rows,
}

if __name__ == "__main__":
    for name, make in CONTESTS.items():
        print(f"{name}: {make().speed_up():.2g}", flush=True)
