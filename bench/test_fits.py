"""The default against the best centralized solvers."""

import statistics

import numpy as np
import pytest
import scipy.sparse as sp

import dipgm_fast as dg

from .fits import SUITES, Fit, peers_of
from .timing import time_alone


@pytest.mark.parametrize(
    ("suite", "mean", "worst"), [("tall", 3, 1), ("wide", 1, 0.4), ("path", 2, 0.5)]
)
def test_time_to_a_fitted_model(guard, report, suite, mean, worst):
    def measure():
        ratios = [fit.speedup(*peers_of(fit)) for fit in SUITES[suite]]
        report(f"{suite}, × the best peer: {np.round(ratios, 1).tolist()}")
        return statistics.geometric_mean(ratios) * (min(ratios) >= worst)

    guard(f"{suite} fits, × the best peer", measure, at_least=mean)


@pytest.mark.short
@pytest.mark.parametrize(
    ("suite", "exchanges", "rounds"), [("tall", 100, 20), ("wide", 50, 20), ("path", 50, 10)]
)
def test_traffic_and_rounds(report, suite, exchanges, rounds):
    """Counts do not vary from run to run."""
    paths = [fit.ours() for fit in SUITES[suite]]
    traffic = statistics.geometric_mean(
        np.mean([result.n_exchanges for result in path]) for path in paths
    )
    report(f"{suite} fits, whole exchanges for each: {traffic:.1f}")
    assert all(result.converged and result.route == "newton" for path in paths for result in path)
    assert (
        traffic <= exchanges
        and max(np.mean([result.n_iter for result in path]) for path in paths) <= rounds
    )


@pytest.mark.parametrize(("data", "least"), [("covtype", 0.9), ("ijcnn1", 0.45)])
def test_dense_least_squares_against_a_precomputed_gram(guard, data, least):
    guard(
        f"{data}, × scikit-learn's Lasso",
        lambda: Fit(data, "squares", (0.01,)).speedup("sklearn"),
        at_least=least,
    )


@pytest.mark.parametrize("weight", [0.05, 50.0])
@pytest.mark.parametrize("kind", ["order 2", "order 3", "image", "graph"])
def test_denoising_against_clarabel(guard, kind, weight):
    import cvxpy as cp

    graph = dg.Network.grid(96, 96) if kind == "image" else dg.Network.geometric(4000)
    n = 3000 if kind.startswith("order") else graph.n_agents
    D = (
        dg.difference_matrix(n, int(kind[-1]))
        if kind.startswith("order")
        else dg.incidence_matrix(graph.edges, n)
    )
    signal = np.sin(np.linspace(0, 9, n)) + 0.2 * np.random.default_rng(0).normal(size=n)
    shards, x = dg.partition(sp.eye_array(n, format="csr"), signal, 4), cp.Variable(n)

    def ours():
        problem = dg.Problem(
            shards, dg.LeastSquares(), dg.GeneralizedLasso(D, weight / n), agent_weights="rows"
        )
        assert dg.solve(problem, dg.Network.ring(4)).converged

    def theirs():
        cp.Problem(cp.Minimize(cp.sum_squares(x - signal) / 2 + weight * cp.norm1(D @ x))).solve(
            "CLARABEL"
        )

    guard(
        f"{kind} at {weight:g}, × Clarabel",
        lambda: time_alone(theirs, 2) / time_alone(ours, 2),
        at_least=1,
    )
