"""A problem with other targets, or with other rows at one agent, equals one that is built anew."""

import numpy as np
import pytest

import dipgm_fast as dg

from ..samples import LOSSES, make_shards

NETWORK = dg.Network.ring(4)
SIZES = (30, 9, 52, 17)


def assert_same(changed, fresh):
    for method, options in (("auto", {"tol": 1e-10}), ("dipgm", {"tol": 0, "max_iter": 20})):
        found, expected = (dg.solve(one, NETWORK, method, **options) for one in (changed, fresh))
        np.testing.assert_allclose(found.x_agents, expected.x_agents, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("agent_weights", ["equal", "rows"])
@pytest.mark.parametrize("intercept", [False, True, "agent"])
@pytest.mark.parametrize("density", [None, 0.3])
@pytest.mark.parametrize("loss", ["least-squares", "logistic", "poisson"])
def test_targets_and_shards(loss, density, intercept, agent_weights):
    def build(shards):
        settings = {"intercept": intercept, "agent_weights": agent_weights}
        return dg.Problem(shards, LOSSES[loss], dg.L1(0.01), 0.1, **settings)

    shards = make_shards(loss, SIZES, density=density)
    problem = build(shards)
    dg.solve(problem, NETWORK, "dipgm", tol=0, max_iter=20)
    reversed_targets = [(X, y[::-1]) for X, y in shards]
    assert_same(problem.with_targets([y for _, y in reversed_targets]), build(reversed_targets))
    new = make_shards(loss, [41], seed=1, density=density)[0]
    assert_same(problem.with_shard(1, *new), build([shards[0], new, *shards[2:]]))
    assert_same(problem, build(shards))


def test_bad_replacements_are_refused():
    shards = make_shards("logistic", SIZES)
    problem = dg.Problem(shards, dg.Logistic())
    X, y = shards[0]
    for replace in (
        lambda: problem.with_targets([y] * 4),
        lambda: problem.with_targets([y]),
        lambda: problem.with_targets([y * np.nan for _, y in shards]),
        lambda: problem.with_shard(4, X, y),
        lambda: problem.with_shard(0, X[:, 1:], y),
        lambda: problem.with_shard(0, X, y + 5),
    ):
        with pytest.raises(ValueError):
            replace()
