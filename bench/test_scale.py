"""Growth in time and memory, and sizes and shapes that are far from the paper's."""

import functools
import time
import tracemalloc

import numpy as np
import pytest

import dipgm_fast as dg

from .timing import best_times
from .workloads import Case, generate, load


def dense_shards(n_agents, rows, n=20):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_agents, rows, n))
    return list(
        zip(X, np.sign(X @ rng.normal(size=n) + rng.normal(size=(n_agents, rows))), strict=True)
    )


def sparse_network(n_agents, degree):
    return dg.Network.random(n_agents, degree / (n_agents - 1))


def peak_bytes(action):
    """Kernels cannot allocate, so every byte passes through Python or NumPy, and is traced."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def costs(n_agents, rows, degree):
    shards = dense_shards(n_agents, rows)

    def prepare():
        problem = dg.Problem(shards, dg.Logistic(), dg.L1(0.01), 1.0)
        run = functools.partial(dg.solve, problem, sparse_network(n_agents, degree), "dipgm", tol=0)
        run(max_iter=2)
        return run

    run = prepare()
    rounds = max(50, 20_000_000 // (n_agents * rows))
    long, brief = best_times(lambda: run(max_iter=rounds + 10), lambda: run(max_iter=10), repeats=3)
    return np.array([(long - brief) / rounds, peak_bytes(prepare)])


@pytest.mark.parametrize("factor", ["n_agents", "rows", "degree"])
@pytest.mark.parametrize(
    ("n_agents", "most"), [(100, 15), (1000, 28)], ids=["in cache", "leaving the cache"]
)
def test_ten_times_the_size(guard, factor, n_agents, most):
    """The target is 12. Data that leaves the cache is slower to read, and by how much depends on
    the machine.
    """
    base = {"n_agents": n_agents, "rows": 100, "degree": 6}
    growth = functools.cache(lambda: costs(**base | {factor: 10 * base[factor]}) / costs(**base))
    guard(f"memory, 10 × {factor} from {n_agents} agents", lambda: growth()[1], at_most=12)
    guard(
        f"time per round, 10 × {factor} from {n_agents} agents",
        lambda: growth.__wrapped__()[0],
        at_most=most,
    )


@pytest.mark.short
@pytest.mark.parametrize("loss", ["squares", "logistic"])
@pytest.mark.parametrize("data", ["a9a", "covtype", "w8a", "rcv1_sample"])
def test_peak_memory(guard, data, loss):
    case = Case(data, loss)
    case.rounds(2)
    size = sum(
        X.data.nbytes + X.indices.nbytes + X.indptr.nbytes + y.nbytes for X, y in case.shards
    )
    state = 12 * 8 * len(case.shards) * case.shards[0][0].shape[1]

    def share():
        return peak_bytes(lambda: dg.solve(*case.build(), "dipgm", tol=0, max_iter=20)) / (
            2 * size + state
        )

    guard(f"peak memory ÷ (2 × data + 12 vectors per agent), {case}", share, at_most=1)


LARGE = {
    "100,000 agents": lambda: (dense_shards(100_000, 5, 10), 0.1),
    "1,000,000 rows": lambda: (dg.partition(*generate(1_000_000, 10, 44, 2, True), 50), 0.01),
    "w8a": lambda: (Case("w8a", "logistic").shards, 1e-3),
    "rcv1_sample": lambda: (Case("rcv1_sample", "logistic").shards, 1e-3),
}


@pytest.mark.parametrize("name", LARGE)
def test_large_problems(report, name):
    shards, l2 = LARGE[name]()
    began = time.perf_counter()
    problem = dg.Problem(shards, dg.Logistic(), dg.L1(1e-3), l2)
    network = sparse_network(len(shards), 6)
    dg.solve(problem, network, tol=0, max_iter=0)
    set_up = time.perf_counter() - began
    result = dg.solve(problem, network)
    plain = dg.solve(problem, network, "dipgm", tol=0, max_iter=50).history["seconds"]
    report(
        f"{name}: set-up {set_up:.2f} s; auto {result.n_iter} rounds in {result.seconds:.2f} s; "
        f"dipgm {1e3 * (plain[-1] - plain[9]) / 40:.2f} ms a round"
    )
    assert result.converged


def test_a_tiny_problem(report):
    shards = dg.partition(*load("heart_scale"), 5)
    network = dg.Network.ring(5)
    results = []
    (seconds,) = best_times(
        lambda: results.append(dg.solve(dg.Problem(shards, dg.Logistic(), dg.L1(0.01)), network)),
        repeats=300,
    )
    report(f"heart_scale on 5 agents, Problem and solve: {1e3 * seconds:.1f} ms")
    assert results[-1].converged
