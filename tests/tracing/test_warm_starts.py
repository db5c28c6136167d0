"""A warm start carries a method's whole state, and follows data that change."""

import numpy as np
import pytest

import dipgm_fast as dg
from dipgm_fast._methods.registry import METHODS

from ..samples import make_shards, relative_error

NETWORK = dg.Network.random(6, 0.5, 2)
NAMED = [name for name, method in METHODS.items() if method.is_named]
EXACT = [name for name in NAMED if METHODS[name].exact]


def posed(method, seed=0):
    penalty = None if METHODS[method].penalties == "none" else dg.L1(0.02)
    return dg.Problem(make_shards(sizes=(25,) * 6, seed=seed), dg.LeastSquares(), penalty, 0.1)


# The step of sign-dgd falls with the count of rounds, which starts anew.
@pytest.mark.parametrize("method", [name for name in NAMED if name != "sign-dgd"])
def test_two_short_solves_equal_one_long_one(method, tmp_path):
    options = {"tol": 0} | ({"chance": 1.0} if method == "mg-skip" else {})
    problem = posed(method)
    dg.solve(problem, NETWORK, method, max_iter=4, **options).save(tmp_path / "first.npz")
    first = dg.load_result(tmp_path / "first.npz")
    second = dg.solve(problem, NETWORK, method, max_iter=5, x0=first, **options)
    whole = dg.solve(problem, NETWORK, method, max_iter=9, **options)
    np.testing.assert_allclose(second.x_agents, whole.x_agents, rtol=0, atol=1e-9)


def test_the_memory_of_a_compressor_is_carried():
    options = {"method": "prox-lead", "tol": 0, "gamma": 0.3}
    options["conditions"] = dg.Conditions(compression=dg.TopK(0.6))
    problem = posed("prox-lead")
    first = dg.solve(problem, NETWORK, max_iter=4, **options)
    second = dg.solve(problem, NETWORK, max_iter=5, x0=first, **options)
    whole = dg.solve(problem, NETWORK, max_iter=9, **options)
    np.testing.assert_allclose(second.x_agents, whole.x_agents, rtol=0, atol=1e-9)


@pytest.mark.parametrize("change", ["targets", "shard", "network"])
@pytest.mark.parametrize("method", EXACT)
def test_a_carried_state_leads_to_the_new_optimum(method, change):
    problem = posed(method)
    first = dg.solve(problem, NETWORK, method, tol=0, max_iter=7)
    other = make_shards(sizes=(25,) * 6, seed=1)
    network = NETWORK.reordered([3, 1, 0, 2, 5, 4]) if change == "network" else NETWORK
    if change == "targets":
        problem = problem.with_targets([y for _, y in other])
    if change == "shard":
        problem = problem.with_shard(2, 1.5 * other[2][0], other[2][1])
    result = dg.solve(problem, network, method, x0=first, tol=1e-8)
    assert relative_error(result.x, dg.solve(problem, network, tol=1e-11).x) < 1e-6


@dg.method(penalties="none")
def tracking(ops):
    x = ops.x
    tracker = ops.state("tracker", unit=0.02)
    tracker[:] = ops.gradient(x)
    for _ in ops.rounds():
        new = ops.computed(ops.mix(x) - 0.02 * tracker)
        tracker[:] = ops.mix(tracker) + ops.gradient(new) - ops.gradient(x)
        x[:] = new


def test_a_users_tracker_is_carried_only_on_the_same_data():
    problem = posed("led")
    first = dg.solve(problem, NETWORK, tracking, tol=0, max_iter=4)
    second = dg.solve(problem, NETWORK, tracking, tol=0, max_iter=5, x0=first)
    whole = dg.solve(problem, NETWORK, tracking, tol=0, max_iter=9)
    np.testing.assert_allclose(second.x_agents, whole.x_agents, rtol=0, atol=1e-12)
    other = posed("led", seed=1)
    moved = dg.solve(other, NETWORK, tracking, x0=first, tol=1e-8)
    assert relative_error(moved.x, dg.solve(other, NETWORK, tol=1e-11).x) < 1e-6
