"""Rounds of D-iPGM on shapes that the paper's cases leave out, beside batched NumPy.

`python -m bench.shapes` prints each ratio, and the cost of starting a solve.
"""

import dataclasses
import functools
import statistics
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

import dipgm_fast as dg

from .timing import best_times, time_alone
from .workloads import load

WEIGHT = 1e-3
RIDGE = 0.1
GROUP_SIZE = 5
# NumPy mixes by a dense product up to this many agents.
_MOST_DENSE_AGENTS = 100


@dataclasses.dataclass
class Shape:
    """Equal shards on a network, with the number of rounds that one solve runs."""

    shards: list[Any]
    network: dg.Network
    n_rounds: int
    is_logistic: bool = True
    has_groups: bool = False

    def __post_init__(self) -> None:
        groups = np.arange(self.shards[0][0].shape[1])
        penalty: Any = dg.L1(WEIGHT)
        if self.has_groups:
            penalty = dg.GroupLasso(groups.reshape(-1, GROUP_SIZE), WEIGHT)
        loss = dg.Logistic() if self.is_logistic else dg.LeastSquares()
        self.problem = dg.Problem(self.shards, loss, penalty, RIDGE)
        self.tau = 1 / self.problem.lipschitz.max()

    def ours(self, n_rounds: int | None = None, **options: Any) -> Any:
        options = {"tau": self.tau, "tol": 0, "max_iter": n_rounds or self.n_rounds} | options
        return dg.solve(self.problem, self.network, "dipgm", **options).x_agents

    @functools.cached_property
    def _loss_gradient(self) -> Callable[[Any], Any]:
        targets = np.array([y for _, y in self.shards])
        n_rows = targets.shape[1]

        def slopes(z: Any) -> Any:
            z = z.reshape(targets.shape)
            return (-targets * expit(-targets * z) if self.is_logistic else z - targets) / n_rows

        if sp.issparse(self.shards[0][0]):
            blocks = sp.block_diag([X for X, _ in self.shards], format="csr")
            return lambda x: (blocks.T @ slopes(blocks @ x.ravel()).ravel()).reshape(x.shape)
        stack = np.array([X for X, _ in self.shards])
        return lambda x: (slopes(stack @ x[..., None])[:, None] @ stack)[:, 0]

    @functools.cached_property
    def _laplacian(self) -> Any:
        n_agents = self.network.n_agents
        scaled = sp.csr_array(sp.eye_array(n_agents) - self.network.mixing_matrix) / (2 * self.tau)
        return scaled.toarray() if n_agents <= _MOST_DENSE_AGENTS else scaled

    def _prox(self, v: Any) -> Any:
        amount = self.tau * WEIGHT
        if not self.has_groups:
            return v - np.clip(v, -amount, amount)
        groups = v.reshape(-1, GROUP_SIZE)
        norms = np.sqrt(np.einsum("gk,gk->g", groups, groups))
        return (groups * (1 - amount / np.maximum(norms, amount))[:, None]).reshape(v.shape)

    def numpy(self) -> Any:
        x, dual = np.zeros((2, len(self.shards), self.problem.n_features))
        for _ in range(self.n_rounds):
            trial = self._prox(x - self.tau * (self._loss_gradient(x) + RIDGE * x - dual))
            change = self._laplacian @ trial
            dual -= change
            x = trial - self.tau * change
        return x

    def speed_up(self) -> float:
        np.testing.assert_allclose(self.ours(), self.numpy(), rtol=1e-7, atol=1e-10)
        return time_alone(self.numpy, 3) / time_alone(self.ours)


def _dense(n_agents: int, n_rows: int, n_columns: int) -> list[Any]:
    rng = np.random.default_rng(0)
    stack = rng.normal(size=(n_agents, n_rows, n_columns)) / np.sqrt(n_columns)
    noise = rng.logistic(size=(n_agents, n_rows))
    return list(zip(stack, np.sign(stack @ rng.normal(size=n_columns) + noise), strict=True))


SHAPES: dict[str, Callable[[], Shape]] = {
    "wide and sparse": lambda: Shape(
        dg.partition(*load("rcv1_sample"), 50), dg.Network.random(50, 0.1), 40
    ),
    "wide groups": lambda: Shape(
        _dense(20, 10, 5000), dg.Network.random(20, 0.3), 200, False, True
    ),
    "narrow groups": lambda: Shape(
        _dense(50, 100, 200), dg.Network.random(50, 0.1), 500, has_groups=True
    ),
    "many small agents": lambda: Shape(_dense(10_000, 5, 10), dg.Network.grid(100, 100), 100),
    "four large agents": lambda: Shape(_dense(4, 5000, 500), dg.Network.ring(4), 50),
    "complete graph": lambda: Shape(_dense(100, 20, 100), dg.Network.complete(100), 500, False),
    "short run": lambda: Shape(_dense(10, 50, 20), dg.Network.ring(10), 100),
}


def start_in_rounds(has_new_steps: bool) -> float:
    """Return the time of a repeated solve without its rounds, as a number of those rounds."""
    shape = SHAPES["short run"]()
    rng = np.random.default_rng(0)

    def run(n_rounds: int) -> None:
        shape.ours(n_rounds, tau=shape.tau * (1 - 0.1 * has_new_steps * rng.random()))

    one, many = best_times(lambda: run(1), lambda: run(201), repeats=200)
    return one / ((many - one) / 200) - 1


def main() -> None:
    ratios = []
    for name in sys.argv[1:] or SHAPES:
        ratios.append(SHAPES[name]().speed_up())
        print(f"{name}: {ratios[-1]:.2g} times NumPy", flush=True)
    print(f"geometric mean: {statistics.geometric_mean(ratios):.2g}")
    print(f"starting an equal solve: {start_in_rounds(False):.0f} rounds")
    print(f"starting one with new steps: {start_in_rounds(True):.0f} rounds")


if __name__ == "__main__":
    main()
