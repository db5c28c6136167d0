"""The certificate on its own: it must pass an optimum, and refuse every spoiled answer."""

import math

import numpy as np
import pytest

import dipgm_fast as dg
from dipgm_fast._certificate import infeasibility
from dipgm_fast._certificate.certificate import Certificate, allowance
from dipgm_fast._communication.processes import Processes
from dipgm_fast._engine.driver import Driver
from dipgm_fast._model.problem import data_of
from dipgm_fast._newton.run import NewtonRun
from dipgm_fast._results.outcome import Outcome
from dipgm_fast._scaling.survey import Survey
from dipgm_fast._solving.arguments import SolveArguments, read_arguments

from ..samples import LOSSES, distinct_lassos, make_penalties, make_shards

RING = dg.Network.ring(5)
TOL = 1e-6
PENALTIES = make_penalties() | {"none": None, "own": distinct_lassos(5)}
UNEVEN = 10.0 ** np.linspace(-2, 2, 8)


def solved(problem, method="newton", max_iter=None):
    """A certificate on a survey of its own, the run's answer, and its context."""
    processes = Processes()
    processes.place(RING, 5)
    method, context, options = read_arguments(
        SolveArguments(method=method, max_iter=max_iter), data_of(problem), RING, processes
    )
    driver = Driver(method, context, options)
    driver.drive()
    survey = Survey(context.smooth, context.communicator, 1)
    return (
        Certificate(context.problem.bound, survey, context.communicator),
        driver.run.answer(),
        context,
    )


def passes(certificate, answer):
    """The solver's estimate of the error is replaced by a perfect one, so that it cannot help."""
    found = certificate.measure(answer.x, answer.claims, 0.0, TOL, answer.least_objective)
    return found.worst <= allowance(TOL)


@pytest.mark.parametrize(("number", "kind"), list(enumerate(PENALTIES)))
def test_an_optimum_passes_and_points_near_it_do_not(number, kind):
    loss = list(LOSSES)[number % len(LOSSES)]
    scales = UNEVEN if number % 2 else np.ones(8)
    shards = [(X * scales, y) for X, y in make_shards(loss)]
    problem = dg.Problem(shards, LOSSES[loss], PENALTIES[kind], 1e-3, intercept=True)
    certificate, answer, _ = solved(problem)
    assert passes(certificate, answer)
    size = np.linalg.norm(answer.x[:8] * scales) + abs(answer.x[8])
    for j, scale in enumerate([*scales, 1.0]):
        for sign in (-1, 1):
            spoiled = answer.x + sign * 1e-2 * size / scale * (np.arange(9) == j)
            assert not passes(certificate, answer._replace(x=spoiled, least_objective=math.inf)), j
    for spoiled in (0 * answer.x, 1e13 * answer.x, np.nan * answer.x):
        assert not passes(certificate, answer._replace(x=spoiled, least_objective=math.inf))


@pytest.mark.parametrize("method", ["newton", "dipgm"])
@pytest.mark.parametrize(
    "kind", ["l1", "linf", "groups", "oscar", "wide-D", "fused", "latent-groups"]
)
def test_multipliers_that_balance_but_are_no_subgradients_are_refused(kind, method):
    """The optimum for twice the weight has multipliers that cancel the gradient exactly."""
    problem, doubled = (
        dg.Problem(
            make_shards(), dg.LeastSquares(), [make_penalties(weight=weight)[kind], *[None] * 4]
        )
        for weight in (0.1, 0.2)
    )
    certificate, right, _ = solved(problem, method)
    wrong = solved(doubled, method)[1]
    assert passes(certificate, right)
    claims = wrong.claims._replace(pieces=right.claims.pieces)
    assert not passes(certificate, wrong._replace(claims=claims))


def test_a_missed_constraint_is_refused():
    loose, tight = (
        dg.Problem(
            make_shards(), dg.LeastSquares(), [dg.Polyhedron(np.ones((1, 8)), [b]), *[None] * 4]
        )
        for b in (-5.0, -5.001)
    )
    certificate, right, _ = solved(tight)
    wrong = solved(loose)[1]
    claims = wrong.claims._replace(pieces=right.claims.pieces)
    assert certificate.measure(wrong.x, claims, 0.0, TOL).infeasibility > allowance(TOL)


@pytest.mark.parametrize("reach", [1e3, 1e8, 1e13])
@pytest.mark.parametrize("kind", ["l1", "linf", "oscar"])
def test_a_blow_up_that_the_loss_cannot_see_is_refused(kind, reach):
    shards = make_shards(sizes=[4] * 5, n=40)
    certificate, answer, _ = solved(dg.Problem(shards, dg.LeastSquares(), make_penalties(40)[kind]))
    unseen = np.linalg.svd(np.vstack([X for X, _ in shards]))[2][-1]
    assert not passes(
        certificate, answer._replace(x=answer.x + reach * unseen, least_objective=math.inf)
    )


def test_a_point_worse_than_one_seen_before_is_refused():
    certificate, answer, _ = solved(dg.Problem(make_shards(), dg.LeastSquares()))
    assert not passes(certificate, answer._replace(least_objective=0.99 * answer.least_objective))


@pytest.mark.parametrize("kind", ["l1", "linf", "oscar", "groups", "ball", "box", "tall-D"])
def test_no_optimum_needs_the_penalty_not_to_rise(kind):
    shards = [(X, X[:, 0] > 0) for X, _ in make_shards()]
    far = 1e6 * (np.arange(8) == 0)
    assert solved(dg.Problem(shards, dg.Logistic()), max_iter=1)[0].has_no_optimum(far)
    problem = dg.Problem(shards, dg.Logistic(), make_penalties(weight=1e-6)[kind])
    assert not solved(problem, max_iter=1)[0].has_no_optimum(far)


@pytest.mark.parametrize("gap", [-1e-3, 1e-3, 1.0])
@pytest.mark.parametrize("seed", range(8))
def test_infeasible_needs_multipliers_that_show_it(seed, gap):
    """Rows that add up to 0 clash exactly if their bounds add up to less; so do a
    ball and a row.
    """
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4, 8))
    inside = rng.normal(size=8)
    A = np.vstack((A, -A.sum(axis=0)))
    held = [dg.Polyhedron(row[None], [row @ inside - gap / 5]) for row in A]
    if seed % 2:
        held = [dg.Ball(1), dg.Polyhedron(A[:1], [-(1 + gap) * np.linalg.norm(A[0])]), *[None] * 3]
    context = solved(dg.Problem(make_shards(), dg.LeastSquares(), held), max_iter=0)[2]
    found = infeasibility.agents_clash(context.penalties, context.communicator, np.zeros(8), 5000)
    assert found == (gap > 0)


@pytest.mark.parametrize("method", ["auto", "accelerated", "dipgm", "d-admm"])
def test_a_result_has_the_figures(method):
    result = dg.solve(dg.Problem(make_shards(), dg.LeastSquares(), dg.L1(0.1)), RING, method)
    names = {"stationarity", "subgradient", "infeasibility", "objective_excess", "error"}
    assert set(result.optimality) == names
    assert 0 < max(result.optimality.values()) <= 1e-5


def test_a_solver_that_claims_too_soon_is_sent_on(monkeypatch):
    problem = dg.Problem(make_shards("logistic"), dg.Logistic(), dg.L1(0.01))
    expected = dg.solve(problem, RING).x
    answer = NewtonRun.answer
    monkeypatch.setattr(NewtonRun, "_ending", lambda *_: Outcome.CONVERGED)
    monkeypatch.setattr(NewtonRun, "answer", lambda run: answer(run)._replace(error=0.0))
    np.testing.assert_allclose(dg.solve(problem, RING).x, expected, atol=1e-4)


def test_a_generator_that_ignores_the_penalty_has_not_converged():
    def forgetful(agents, x):
        dual = 0 * x
        while True:
            trial = x - 0.3 * (agents.gradient(x) - dual)
            dual -= (change := agents.laplacian(trial))
            yield (x := trial - 0.3 * change)

    with pytest.warns(dg.ConvergenceWarning, match="not the optimum"):
        dg.solve(dg.Problem(make_shards(), dg.LeastSquares(), dg.L1(0.1)), RING, forgetful)
