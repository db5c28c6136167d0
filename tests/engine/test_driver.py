"""The contract of solve(): stopping, failure, history and edge cases."""

import numpy as np
import pytest

import dipgm_fast as dg

from .. import convex
from ..samples import LOSSES, distinct_lassos, make_penalties, make_shards, relative_error

RING = dg.Network.ring(5)
MAIN = ["auto", "accelerated", "dipgm", "nids", "pg-extra"]


def lasso():
    return dg.Problem(make_shards(), dg.LeastSquares(), dg.L1(0.05), 0.1)


@pytest.mark.parametrize("method", MAIN)
@pytest.mark.parametrize("loss", ["logistic", "poisson", "negative-log"])
def test_iterates_depend_on_nothing_that_only_watches(loss, method):
    problem = dg.Problem(make_shards(loss), LOSSES[loss], distinct_lassos(5), 0.01)
    first = dg.solve(problem, RING, method)
    for options in (
        {"n_threads": 1},
        {"n_threads": 2},
        {"x_ref": np.ones(8)},
        {"history": 7, "callback": lambda progress: None, "callback_every": 3},
    ):
        again = dg.solve(problem, RING, method, tol=0, max_iter=first.n_iter, **options)
        assert again.n_iter == first.n_iter
        np.testing.assert_array_equal(again.x_agents, first.x_agents)


@pytest.mark.parametrize("method", MAIN)
def test_a_reference_stops_at_the_first_round_within_tol(method):
    optimum = convex.optimum(make_shards(), dg.LeastSquares(), dg.L1(0.05), 0.1)[0]
    result = dg.solve(lasso(), RING, method, x_ref=optimum, tol=1e-4)
    errors = result.history["relative_error"]
    assert result.converged and errors[-1] <= 1e-4 < errors[:-1].min(initial=1)
    assert errors[-1] == pytest.approx(relative_error(result.x_agents, optimum))


def test_history_holds_the_papers_measures():
    problem = dg.Problem(make_shards(), dg.LeastSquares(), distinct_lassos(5))
    seen = []
    result = dg.solve(problem, RING, "dipgm", tol=0, max_iter=9, history=True, callback=seen.append)
    for k, x in enumerate(progress.x_agents for progress in seen):
        assert result.history["objective"][k] == pytest.approx(problem.objective(x.mean(axis=0)))
        assert result.history["consensus_error"][k] == pytest.approx(
            np.linalg.norm(x - x.mean(0)) / np.linalg.norm(x)
        )
    assert (
        result.history["round"].tolist()
        == [progress.n_iter for progress in seen]
        == list(range(1, 10))
    )
    assert result.history["n_inner"].sum() == result.n_inner
    assert result.history["residual"][-1] < result.history["residual"][0]


def test_a_callback_can_stop_the_run():
    result = dg.solve(lasso(), RING, "accelerated", callback=lambda progress: progress.n_iter == 4)
    assert (result.n_iter, result.converged) == (4, False)


def test_running_out_of_rounds():
    with pytest.warns(dg.ConvergenceWarning, match="max_iter"):
        result = dg.solve(lasso(), RING, max_iter=1)
    assert (result.n_iter, result.converged) == (1, False)


@pytest.mark.parametrize("method", ["dipgm", "nids", "pg-extra", "extra"])
@pytest.mark.parametrize(
    "kind", ["l1", "linf", "oscar", "fused", "wide-D", "overlapping-groups", "latent-groups"]
)
@pytest.mark.parametrize("tau", [30, 1e200])
def test_divergence_is_reported_without_nan(method, kind, tau):
    problem = dg.Problem(make_shards(), dg.LeastSquares(), make_penalties(weight=1e-3)[kind])
    with pytest.warns(dg.StepSizeWarning), pytest.warns(dg.ConvergenceWarning, match="diverged"):
        result = dg.solve(problem, RING, method, tau=tau)
    assert not result.converged and result.n_iter < 100
    assert (
        np.isfinite(result.x).all()
        and np.isfinite(result.x_agents).all()
        and not np.isnan(result.objective)
    )


def test_a_dual_step_outside_the_proof_warns():
    with pytest.warns(dg.StepSizeWarning, match="beta"):
        dg.solve(lasso(), RING, "dipgm", tau=0.1, beta=50, tol=0, max_iter=2)


@pytest.mark.parametrize("method", MAIN)
@pytest.mark.parametrize(
    "kind", ["l1", "l2-norm", "groups", "overlapping-groups", "tall-D", "oscar", "latent-groups"]
)
@pytest.mark.parametrize("others", [0, 1])
def test_an_optimum_of_exactly_zero(method, kind, others):
    strong = make_penalties(weight=50)[kind]
    problem = dg.Problem(
        make_shards(), dg.LeastSquares(), [strong] + [strong if others else None] * 4
    )
    for x_ref in (None, np.zeros(8)):
        result = dg.solve(problem, RING, method, x_ref=x_ref)
        assert result.converged and not result.x.any()


@pytest.mark.parametrize("method", MAIN)
def test_one_agent_and_empty_columns(method):
    shards = [(X * [1, 0, 0, 1, 1, 1, 1, 1], y) for X, y in make_shards(sizes=[40])]
    penalty = dg.GroupLasso([[0, 3], [1, 2]], 0.1)
    result = dg.solve(dg.Problem(shards, dg.LeastSquares(), penalty), dg.Network.ring(1), method)
    assert relative_error(result.x, convex.optimum(shards, dg.LeastSquares(), penalty)[0]) < 1e-5
    assert result.x[1:3].tolist() == [0, 0]


@pytest.mark.parametrize("method", MAIN)
def test_data_that_are_all_zero(method):
    result = dg.solve(dg.Problem([(np.zeros((2, 3)), [1, 2])] * 5, dg.LeastSquares()), RING, method)
    assert result.converged and not result.x.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nid"}, "did you mean 'nids'"),
        ({"network": dg.Network.ring(4)}, "5 agents, but the network has 4"),
        ({"network": np.eye(5)}, "network must be a Network"),
        ({"tau": 0}, "tau must be positive"),
        ({"tau": [1, 2]}, "tau has 2 entries"),
        ({"beta": np.nan}, "beta"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 1.5}, "max_iter"),
        ({"x_ref": np.ones(3)}, "x_ref has 3 entries"),
        ({"x0": np.ones((2, 8))}, "x0 has 2 entries"),
        ({"x0": np.full(8, np.nan)}, "x0 contains NaN"),
        ({"n_threads": 0}, "n_threads"),
        ({"inner": "1/k"}, "inner schedule"),
        ({"callback": 3}, "callback"),
        ({"tolerance": 1}, "tolerance"),
        ({"method": "dgd", "beta": 1}, "no step beta"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dg.solve(**{"problem": lasso(), "network": RING} | options)
