"""A solve on a round that was kept gives the same bits and counts as one on a new round."""

import copy
import gc
import pickle
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dipgm_fast as dg
from dipgm_fast._methods.registry import METHODS
from dipgm_fast._model.problem import data_of
from dipgm_fast._tracing import building

from ..samples import distinct_lassos, make_shards

RING = dg.Network.ring(5)
NAMED = [name for name, method in METHODS.items() if method.is_named]
FAULTS = [
    dg.Conditions(activation=0.6, loss=0.2, seed=3),
    dg.Conditions(delay=2, noise=0.01),
    dg.Conditions(compression=dg.Quantize(4)),
    dg.Conditions(compression=dg.TopK(0.5), loss=0.2),
]
pytestmark = pytest.mark.filterwarnings("ignore::dipgm_fast.StepSizeWarning")


def problem_for(name, loss="logistic"):
    penalty = None if METHODS[name].penalties == "none" else dg.L1(0.02)
    kind = dg.Logistic() if loss == "logistic" else dg.Poisson()
    return dg.Problem(make_shards(loss), kind, penalty, l2=0.1)


def facts(result):
    counts = (result.n_hops, result.n_gradients, result.n_inner, result.n_global_sums)
    history = {name: own.tobytes() for name, own in result.history.items() if name != "seconds"}
    vectors = (result.x.tobytes(), result.x_agents.tobytes(), result.dual.tobytes())
    return vectors, counts, history, result.traffic, result.status, result.objective


def check_calls(problem, method, calls):
    """Each call, after all those before it, is as on a problem that has never been solved."""
    stored = pickle.dumps(problem)
    problem = pickle.loads(stored)
    for call in calls:
        call = {"network": RING, "tol": 0, "max_iter": 12} | call
        again = dg.solve(problem, method=method, **call)
        assert facts(again) == facts(dg.solve(pickle.loads(stored), method=method, **call)), call


@pytest.mark.parametrize("name", NAMED)
def test_every_method_with_other_steps_starts_and_networks(name):
    problem = problem_for(name)
    first = dg.solve(problem, RING, name, tol=0, max_iter=5)
    steps = {} if first.tau is None else {"tau": 0.5 * first.tau}
    steps |= {} if first.beta is None else {"beta": 0.7 * first.beta}
    calls = [{}, {}, steps, steps, {"max_iter": 0}, {"x0": first}, {"x0": first} | steps]
    calls += [{"x0": first.x}, {"x_ref": first.x}, {"x_ref": 2 * first.x}, {}]
    check_calls(problem, name, [*calls, {"network": dg.Network.star(5)}, {}])


@pytest.mark.parametrize("name", ["dipgm", "tripd", "prox-lead", "push-sonata", "auto"])
@pytest.mark.parametrize("conditions", FAULTS, ids=repr)
def test_under_faults(name, conditions):
    call = {"conditions": conditions}
    check_calls(problem_for(name), name, [call, call, call | {"batch_size": 4}, {}, call])


def test_with_batches_inner_solvers_and_caps():
    batches = {"batch_size": 5}
    check_calls(problem_for("dipgm"), "dipgm", [batches, batches, {"batch_size": 7}])
    lassos = dg.Problem(make_shards(), dg.LeastSquares(), distinct_lassos(5), l2=0.1)
    warm = {"x0": dg.solve(lassos, RING, "dipgm", tol=0, max_iter=5)}
    check_calls(lassos, "dipgm", [{}, warm, {}, {"inner": "cv"}, {"inner": "cv"}, {"inner": 0.1}])
    check_calls(problem_for("dipgm", "poisson"), "dipgm", [{"max_iter": 600}, {}, {"tau": 0.01}])


def test_a_users_method_is_traced_every_time():
    outside = {"step": 0.1, "mixes": 1}

    @dg.method(exact=False)
    def own(ops):
        for _ in ops.rounds():
            point = ops.x - outside["step"] * ops.gradient(ops.x)
            for _ in range(outside["mixes"]):
                point = ops.mix(point)
            ops.x[:] = ops.prox(point, outside["step"])

    problem = problem_for("dipgm")
    for change in ({}, {"step": 0.2}, {"mixes": 2}, {"step": np.linspace(0.1, 0.2, 5)}):
        outside.update(change)
        kept, new = (
            dg.solve(one, RING, own, tol=0, max_iter=9) for one in (problem, problem_for("dipgm"))
        )
        assert facts(kept) == facts(new)


def test_only_the_first_solve_assembles_and_an_equal_one_is_not_traced(monkeypatch):
    made = []
    for name in ("Translation", "Trace"):
        kind = getattr(building, name)
        counted = lambda *a, kind=kind, **k: made.append(kind.__name__) or kind(*a, **k)  # noqa: E731
        monkeypatch.setattr(building, name, counted)
    problem = problem_for("dipgm")
    for tau in (0.1, 0.1, 0.2):
        dg.solve(problem, RING, "dipgm", tau=tau, tol=0, max_iter=2)
    assert made == ["Trace", "Translation", "Trace"]


def test_a_warning_about_steps_comes_every_time():
    problem = problem_for("dipgm")
    for _ in range(2):
        with pytest.warns(dg.StepSizeWarning, match="outside the proven range"):
            dg.solve(problem, RING, "dipgm", tau=50.0, tol=0, max_iter=1)


def test_results_share_nothing_with_later_solves():
    problem = problem_for("dipgm")
    first = dg.solve(problem, RING, "dipgm", tol=0, max_iter=9)
    expected = facts(dg.solve(problem_for("dipgm"), RING, "dipgm", tol=0, max_iter=9))
    first.tau[:] = 7.0
    with warnings.catch_warnings(action="ignore"):
        assert not dg.solve(problem, RING, "dipgm", tau=1e3, max_iter=900).converged
    assert facts(first) == facts(copy.copy(first)) == expected
    assert facts(dg.solve(problem, RING, "dipgm", tol=0, max_iter=9)) == expected


def test_threads_and_callbacks_may_solve_the_same_problem():
    problem = problem_for("dipgm")

    def run(k, callback=None):
        return facts(dg.solve(problem, RING, "dipgm", tau=0.01 * k, tol=0, max_iter=30, **callback))

    expected = [run(k, {}) for k in range(1, 9)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, [*range(1, 9)] * 10, [{}] * 80)) == expected * 10
    assert run(1, {"callback": lambda progress: run(2, {})})[:2] == expected[0][:2]


def test_a_kept_round_does_not_keep_its_problem_alive():
    gc.disable()
    try:
        problem = problem_for("dipgm")
        result = dg.solve(problem, RING, "dipgm", tol=0, max_iter=2)
        assert data_of(problem).bound.kept_rounds
        rows = weakref.ref(data_of(problem).bound.smooth.rows)
        del problem
        assert rows() is None and result.n_iter == 2
    finally:
        gc.enable()
