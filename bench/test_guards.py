"""Ratios taken in one run. Each guard fails if our side becomes twice as slow as it usually is."""

import functools
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dipgm_fast as dg
from dipgm_fast._machine.threads import usable_threads
from dipgm_fast._methods.registry import METHODS
from docs.examples.own_method import relaxed_dipgm

from . import forms, restarts, roofline, shapes
from .baselines import NumPyDipgm, jax_dipgm, tvopt_nids
from .timing import best_times, time_alone
from .workloads import Case, paper_cases

short = pytest.mark.short
two_cores = pytest.mark.skipif(usable_threads(None) < 2, reason="needs two cores")


USUAL_OF_SHAPES = {
    "wide and sparse": 9,
    "wide groups": 3.3,
    "narrow groups": 3.2,
    "many small agents": 6.5,
    "four large agents": 2,
    "complete graph": 3.1,
    "short run": 2.8,
}


def with_usual(*figures, penalty="l1"):
    """The paper's cases, each with its usual figure."""
    cases = paper_cases(penalty)
    pairs = list(zip(cases, figures, strict=True))
    return pytest.mark.parametrize(("case", "usual"), pairs, ids=map(str, cases))


def ratio(slow, fast, repeats=5):
    above, below = best_times(slow, fast, repeats=repeats)
    return above / below


@short
@with_usual(4.3, 6.8, 3.2, 6.5, 3.0, 8.0)
def test_a_round_against_numpy(guard, case, usual):
    baseline = NumPyDipgm(case)
    np.testing.assert_allclose(case.rounds(20).x_agents, baseline.run(20)[0], rtol=0, atol=1e-10)
    # NumPy has nothing to start or to conclude, so 100 of its rounds stand for 500.
    runs = functools.partial(baseline.run, 100), functools.partial(case.rounds, 500)
    guard(
        f"round, × NumPy, {case}",
        lambda: 5 * ratio(*runs),
        usual=usual,
    )


@with_usual(39, 29, 116, 29, 308, 32)
def test_a_round_against_tvopt(guard, case, usual):
    peer = tvopt_nids(case)
    guard(
        f"round, × tvopt, {case}",
        lambda: 10 * ratio(lambda: peer(50), lambda: case.rounds(500), 3),
        usual=usual,
    )


@with_usual(2.2, 11, 2.6, 8, 1.7, 4.0)
def test_a_round_against_jax(guard, case, usual):
    peer = jax_dipgm(case)
    np.testing.assert_allclose(case.rounds(20).x_agents, peer(20), rtol=0, atol=1e-10)
    guard(
        f"round, × JAX, {case}",
        lambda: ratio(lambda: peer(500), lambda: case.rounds(500), 3),
        usual=usual,
    )


@short
@pytest.mark.parametrize(
    ("name", "percent"),
    [
        ("gradient-a9a-squares", 91),
        ("gradient-covtype-squares", 91),
        ("gradient-ijcnn1-squares", 53),
        ("gradient-a9a-logistic", 26),
        ("gradient-covtype-logistic", 38),
        ("gradient-ijcnn1-logistic", 44),
        ("hessian", 19),
        ("mixing", 80),
        ("update", 74),
        ("prox-l1", 48),
        ("prox-cv-loop", 51),
    ],
)
def test_a_kernel_against_the_machine(guard, name, percent):
    guard(
        f"% of the machine's limit, {name}",
        lambda: roofline.measure(name)["% of limit"],
        usual=percent,
    )


@with_usual(
    (6.5, 14, 17),
    (5.6, 10, 23),
    (6.3, 24, 28),
    (7.5, 15, 200),
    (15, 52, 66),
    (10, 24, 390),
    penalty="general",
)
def test_the_inexact_prox_against_numpy(guard, case, usual):
    """NumPy runs the paper's inner loop, so only the first of these is like for like."""
    runs = {
        "dipgm with the same inner loop": functools.partial(case.to_tolerance, "dipgm", inner="cv"),
        "dipgm": functools.partial(case.to_tolerance, "dipgm"),
        "auto": functools.partial(case.to_tolerance, "auto"),
    }
    slow = time_alone(NumPyDipgm(case).run, 1)
    for (name, ours), own in zip(runs.items(), usual, strict=True):
        assert ours().converged
        guard(
            f"to 1e-5, {name} × NumPy, {case}",
            lambda ours=ours: slow / time_alone(ours, 1),
            usual=own,
        )


@short
@pytest.mark.parametrize(
    ("penalty", "mean", "worst"), [("general", 10, 4), ("l1", 3, 1.5), ("weak", 15, 1.5)]
)
def test_the_rounds_that_acceleration_saves(report, penalty, mean, worst):
    """Counts do not vary from run to run, so these limits are the targets themselves."""
    savings = []
    hop_savings = []
    for case in paper_cases(penalty):
        fast = case.to_tolerance("accelerated")
        # Stopping the slow method early can only understate the saving.
        slow = case.rounds(min(40 * fast.n_iter, 16_000), x_ref=case.optimum)
        needed = np.argmax(np.append(slow.history["relative_error"], 0) <= 1e-5) + 1
        assert fast.converged
        savings.append(needed / fast.n_iter)
        # A round of D-iPGM is one hop.
        hop_savings.append(needed / fast.n_hops)
    report(f"accelerated, × fewer rounds (at least), {penalty}: {np.round(savings, 1)}")
    report(f"accelerated, × fewer hops (at least), {penalty}: {np.round(hop_savings, 2)}")
    assert statistics.geometric_mean(savings) >= mean and min(savings) >= worst


@short
@pytest.mark.parametrize(
    ("penalty", "usual"), [("l1", [2.5, 2.0, 2.4]), ("general", [1.8, 1.1, 0.72])]
)
def test_hops_against_dipgm_on_an_easy_problem(report, penalty, usual):
    """Logistic loss on 20 independent columns, to 1e-5. Counts do not vary from run to run."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 200, 20))
    y = np.sign(X @ rng.normal(size=20) + rng.logistic(size=(50, 200)))
    own = [dg.GeneralizedLasso(D, 1e-3) for D in rng.normal(size=(50, 10, 20))]
    problem = dg.Problem((X, y), dg.Logistic(), dg.L1(1e-3) if penalty == "l1" else own, 0.01)
    stop = {"x_ref": dg.reference_solution(problem), "tol": 1e-5}
    ratios = [
        dg.solve(problem, network, "dipgm", **stop).n_hops
        / dg.solve(problem, network, **stop).n_hops
        for network in (dg.Network.random(50, 0.1), dg.Network.grid(10, 5), dg.Network.ring(50))
    ]
    report(f"hops of dipgm ÷ auto's, {penalty}, random, grid and ring: {np.round(ratios, 2)}")
    assert ratios == pytest.approx(usual, rel=0.2)


def machine_speedup():
    """What two threads gain on pure arithmetic just now: less than 2 when the cores are shared."""
    with ThreadPoolExecutor(2) as pool:
        work = functools.partial(roofline.multiply_and_add, 10_000_000, 0.5)
        return 2 * ratio(
            work, lambda: [job.result() for job in (pool.submit(work), pool.submit(work))]
        )


def speedup(run):
    run(n_threads=2)
    return ratio(lambda: run(n_threads=1), lambda: run(n_threads=2), 7)


@two_cores
@pytest.mark.parametrize(
    "case", [case for case in paper_cases() if case.loss == "logistic"], ids=str
)
def test_two_threads(guard, report, case):
    report(f"two threads on pure arithmetic: {machine_speedup():.2f}")
    guard(
        f"two threads, {case}", lambda: speedup(functools.partial(case.rounds, 500)), at_least=1.35
    )


@two_cores
@pytest.mark.parametrize(
    "sizes",
    [[50_000], [40_000, *[200] * 49], np.geomspace(20, 8000, 50)],
    ids=["one", "giant", "skewed"],
)
def test_threads_are_balanced_by_work(guard, request, sizes):
    X, y = Case("covtype", "logistic").shards[0]
    picks = [np.arange(int(size)) % len(y) for size in sizes]
    problem = dg.Problem([(X[rows], y[rows]) for rows in picks], dg.Logistic(), dg.L1(0.01), 1.0)
    run = functools.partial(
        dg.solve, problem, dg.Network.ring(len(sizes)), "dipgm", tol=0, max_iter=400
    )
    guard(f"two threads, {request.node.callspec.id} shards", lambda: speedup(run), at_least=1.35)


@two_cores
@pytest.mark.parametrize("method", ["dipgm", "accelerated"])
@pytest.mark.parametrize("case", [*paper_cases(), Case("heart_scale", "logistic")], ids=str)
def test_the_default_is_no_slower_than_one_thread(guard, case, method):
    run = functools.partial(case.rounds, 1000 if case.loss == "squares" else 200, method)
    run(n_threads=2)
    guard(
        f"default ÷ one thread, {method}, {case}",
        lambda: ratio(run, lambda: run(n_threads=1), 7),
        at_most=1.2,
    )


@two_cores
@pytest.mark.parametrize("method", ["dipgm", "auto"])
@pytest.mark.parametrize("case", [Case("a9a", "squares"), Case("covtype", "logistic")], ids=str)
def test_beside_a_busy_process(guard, case, method):
    """Totals, not the best of several, as the harm comes in stalls."""

    def run(**threads):
        for _ in range(5):
            case.rounds(500, **threads) if method == "dipgm" else dg.solve(*case.build(), **threads)

    run(n_threads=2)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            guard(
                f"busy: default ÷ one thread, {method}, {case}",
                lambda: ratio(run, lambda: run(n_threads=1), 3),
                at_most=1.2,
            )
        finally:
            busy.kill()


@pytest.mark.parametrize("loss", ["squares", "logistic"])
@pytest.mark.parametrize("data", ["a9a", "ijcnn1"])
def test_rival_methods_cost_no_more_than_dipgm(guard, data, loss):
    case = Case(data, loss)
    rounds = 2000 if loss == "squares" else 200
    published = list(METHODS)
    for method in sorted(
        {*published[4 : published.index("relaxed-admm")], "prox-lead", "choco"} - {"dlm", "d-admm"}
    ):
        runs = (
            functools.partial(case.rounds, rounds, method),
            functools.partial(case.rounds, rounds),
        )
        # A second exchange is most of the extra cost where gradients are cheap.
        most = 1.5 if case.rounds(10, method).n_exchanges < 20 else 1.75
        guard(f"{method} ÷ dipgm per round, {case}", lambda runs=runs: ratio(*runs), at_most=most)


STOCHASTIC = ["beer", "motef", "gt-sarah", "deepstorm", "pmgt-lsvrg"]


@dg.method(penalties="none", exact=False)
def clipped_adagrad(ops):
    squares = ops.state("squares")
    for k in ops.rounds():
        g = ops.gradient(ops.x)
        g = g / np.maximum(1.0, ops.norm(g))
        squares += g * g
        ops.x[:] = ops.mix(ops.x) - 0.1 / np.sqrt(k) * g / np.sqrt(squares + 1e-3)


@pytest.mark.parametrize("data", ["a9a", "ijcnn1"])
def test_norms_and_entrywise_functions_cost_little_beside_a_gradient(guard, data):
    case = Case(data, "logistic")
    problem, network = case.built
    pair = problem.with_penalty(None), network
    runs = (
        functools.partial(dg.solve, *pair, one, tol=0, max_iter=300)
        for one in (clipped_adagrad, "dipgm")
    )
    guard(
        f"clipped AdaGrad ÷ dipgm per round, {case}", functools.partial(ratio, *runs), at_most=1.5
    )


def test_a_round_of_mixing_costs_what_its_own_edges_do(guard):
    n = 256
    matchings = [(np.eye(n) + np.eye(n)[np.arange(n) ^ (1 << k)]) / 2 for k in range(8)]
    problem = dg.Problem([(np.ones((1, 20)), np.ones(1))] * n, dg.LeastSquares())
    run = functools.partial(dg.solve, problem, method="dgd", tol=0, max_iter=4000)
    on_matchings = functools.partial(
        run, dg.Network.complete(n), conditions=dg.Conditions(mixing=matchings)
    )
    on_ring = functools.partial(run, dg.Network.ring(n))
    guard(
        "matchings in a complete graph ÷ a ring", lambda: ratio(on_matchings, on_ring), at_most=2.5
    )


@pytest.mark.parametrize("loss", ["squares", "logistic"])
@pytest.mark.parametrize("data", ["a9a", "ijcnn1"])
@pytest.mark.parametrize("method", ["datos", "opapc", "led", "k-gt", *STOCHASTIC])
def test_longer_rounds_cost_no_more_for_each_gradient_and_exchange(guard, method, data, loss):
    case = Case(data, loss)
    problem, network = case.built
    problem = problem if method == "datos" else problem.with_penalty(None)
    options = {"tol": 0, "max_iter": 500 if loss == "squares" else 100}
    run = functools.partial(dg.solve, problem, network, method, **options)
    counted = run()
    n_units = max(counted.n_gradients / network.n_agents, counted.n_exchanges) / counted.n_iter
    guard(
        f"{method} ÷ dipgm for each gradient and exchange, {case}",
        lambda: ratio(run, lambda: case.rounds(counted.n_iter)) / n_units,
        at_most=1.5,
    )


@pytest.mark.parametrize("name", shapes.SHAPES)
def test_a_round_on_other_shapes(guard, name):
    guard(f"round, × NumPy, {name}", shapes.SHAPES[name]().speed_up, usual=USUAL_OF_SHAPES[name])


@pytest.mark.parametrize("form", forms.TRIALS)
def test_each_form_of_the_gradient_earns_its_place(guard, form):
    guard(f"a solve without the {form} ÷ with", lambda: forms.gain(form), at_least=1.25)


@short
def test_starting_a_repeated_solve(guard):
    guard("starting a solve, in small rounds", lambda: shapes.start_in_rounds(False), at_most=160)


@short
def test_tracking_against_tvopt(guard):
    guard("tracking a moving optimum, × tvopt", restarts.tracking_speed_up, usual=12)


def test_a_tuned_comparison_against_its_trials(guard):
    guard("a tuned comparison ÷ its reported runs", restarts.comparison_overhead, at_most=36)


@short
@pytest.mark.parametrize("case", [Case("ijcnn1", "squares"), Case("a9a", "logistic")], ids=str)
def test_a_users_method_costs_no_more_than_dipgm(guard, case):
    rounds = 4000 if case.loss == "squares" else 200
    runs = (
        functools.partial(case.rounds, rounds, relaxed_dipgm),
        functools.partial(case.rounds, rounds),
    )
    guard(f"relaxed_dipgm ÷ dipgm per round, {case}", lambda: ratio(*runs), at_most=1.5)
