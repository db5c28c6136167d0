"""Many short solves: following a moving optimum beside tvopt, and a tuned comparison.

`python -m bench.restarts` prints both figures.
"""

import time
from typing import Any

import numpy as np

import dipgm_fast as dg

from .timing import best_times
from .workloads import load

N_AGENTS = 20
N_ROWS = 30
N_FEATURES = 10
N_SAMPLES = 100
ROUNDS_PER_SAMPLE = 10
WEIGHT = 0.01
TEN_METHODS = [
    *("dipgm", "nids", "pg-extra", "extra", "exact-diffusion"),
    *("diging", "aug-dgm", "sonata", "pg-admm", "ic-admm"),
]


def tracking_speed_up() -> float:
    """Return tvopt's time over ours, for NIDS on a lasso whose targets change at every sample."""
    from tvopt import costs, distributed_solvers, networks

    rng = np.random.default_rng(0)
    rows = rng.normal(size=(N_AGENTS, N_ROWS, N_FEATURES))
    truths = np.sin(0.05 * np.arange(N_SAMPLES)[:, None] + np.arange(N_FEATURES))
    targets = np.einsum("arj,tj->tar", rows, truths)
    network = dg.Network.random(N_AGENTS, 0.3)
    problem = dg.Problem((rows, targets[0]), dg.LeastSquares(), dg.L1(WEIGHT))
    tau = 1 / problem.lipschitz.max()

    def ours() -> Any:
        result = None
        for y in targets:
            now = problem.with_targets(y)
            result = dg.solve(
                now, network, "nids", tau=tau, x0=result, tol=0, max_iter=ROUNDS_PER_SAMPLE
            )
        return result

    W = network.mixing_matrix.toarray()
    hessians = rows.mT @ rows / N_ROWS
    peer = {
        "g": costs.SeparableCost([costs.Norm_1(N_FEATURES, WEIGHT)] * N_AGENTS),
        "network": networks.Network(np.sign(W) - np.eye(N_AGENTS), W),
    }

    def theirs() -> Any:
        x = 0
        for y in targets:
            # Both sides take in each sample as it comes, and keep the Hessians.
            pulls = -(rows.mT @ y[..., None]) / N_ROWS
            cost = costs.SeparableCost(list(map(costs.Quadratic, hessians, pulls)))
            x = distributed_solvers.nids(peer | {"f": cost}, tau, x, ROUNDS_PER_SAMPLE)
        return x

    our_error = np.linalg.norm(ours().x_agents - truths[-1])
    their_error = np.linalg.norm(theirs()[:, 0].T - truths[-1])
    assert our_error < 1.1 * their_error
    slow, fast = best_times(theirs, ours, repeats=3)
    return slow / fast


def comparison_overhead() -> float:
    """Return the time of a tuned comparison, over that of the runs that it reports."""
    shards = dg.partition(*load("heart_scale"), 10)
    problem = dg.Problem(shards, dg.Logistic(), dg.L1(0.01), 0.01)
    dg.compare(problem, dg.Network.ring(10), TEN_METHODS, tune=2)
    began = time.perf_counter()
    study = dg.compare(problem, dg.Network.ring(10), TEN_METHODS, seeds=5, tune=True)
    return (time.perf_counter() - began) / sum(row["seconds"] for row in study.rows)


if __name__ == "__main__":
    print(f"tracking: {tracking_speed_up():.1f} times as fast as tvopt")
    print(f"a tuned comparison: {comparison_overhead():.0f} times its reported runs")
