"""Solvers are broken on purpose, and none may end as converged.

Each test first shows that the unbroken solver converges, so that the fault is what is noticed.
"""

import dataclasses
import types
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import dipgm_fast as dg
from dipgm_fast._communication.communicator import Communicator
from dipgm_fast._engine.compiled.run import CompiledRun
from dipgm_fast._engine.driver import Driver
from dipgm_fast._engine.groundwork import Groundwork
from dipgm_fast._forms.pieces import pieces_of, stacked
from dipgm_fast._model.problem import data_of
from dipgm_fast._newton import agents, assembly, models, shape
from dipgm_fast._newton.run import NewtonRun
from dipgm_fast._newton.subproblems import interior, private
from dipgm_fast._newton.subproblems.separable import SeparableSolver
from dipgm_fast._results.outcome import Outcome
from dipgm_fast._scaling.survey import Survey

from ..samples import make_penalties, make_shards

N = 4
RING = dg.Network.ring(N)
RUNS = {
    "newton": {"method": "newton"},
    "newton over lossy links": {"method": "newton", "conditions": dg.Conditions(loss=0.1)},
    "accelerated": {"method": "accelerated"},
    "dipgm": {"method": "dipgm"},
    "tripd": {"method": "tripd"},
    "d-admm": {"method": "d-admm"},
}
# The least-squares fit lies well outside it.
HALF_SPACE = dg.Polyhedron(np.ones((1, 8)), [-4.0])


def solve(problem, **options):
    with warnings.catch_warnings(action="ignore"):
        return dg.solve(problem, RING, max_iter=4000, **options)


def posed(**changes):
    shards = make_shards("huber", [30] * N)
    rng = np.random.default_rng(0)
    arguments = {
        "shards": shards,
        "loss": dg.Huber(2.0),
        "penalty": [
            dg.L1(0.1),
            HALF_SPACE,
            dg.GroupLasso([[0, 1], [2, 3]], 0.1),
            dg.Box(-0.7, 0.7),
        ],
        "l2": 0.1,
        "intercept": True,
        "sample_weight": list(rng.uniform(0.5, 2, (N, 30))),
        "offset": list(rng.normal(size=(N, 30))),
    }
    for name, change in changes.items():
        arguments[name] = change(arguments.get(name))
    return dg.Problem(**arguments)


def with_entry(number, change):
    return lambda given: [change(one) if k == number else one for k, one in enumerate(given)]


FAULTS = {
    "a dropped constraint": {"penalty": with_entry(1, lambda _: None)},
    "a dropped box": {"penalty": with_entry(3, lambda _: None)},
    "a loosened constraint": {
        "penalty": with_entry(1, lambda _: dg.Polyhedron(HALF_SPACE.A, [-3.99]))
    },
    "a tightened constraint": {
        "penalty": with_entry(1, lambda _: dg.Polyhedron(HALF_SPACE.A, [-4.01]))
    },
    "a doubled l1 weight": {"penalty": with_entry(0, lambda _: dg.L1(0.2))},
    "an l1 weight off by 1%": {"penalty": with_entry(0, lambda _: dg.L1(0.101))},
    "other groups": {"penalty": with_entry(2, lambda _: dg.GroupLasso([[0, 2], [1, 3]], 0.1))},
    "one agent's penalty for all": {"penalty": lambda given: given[0]},
    "the ridge of one agent too few": {"l2": lambda l2: l2 * (N - 1) / N},
    "a lost shard": {"shards": with_entry(2, lambda pair: (0 * pair[0], pair[1]))},
    "a shard read twice": {"shards": lambda given: [given[0], *given[:-1]]},
    "a lost row": {"sample_weight": with_entry(1, lambda own: own * (np.arange(30) > 0))},
    "a lost column": {"shards": with_entry(3, lambda p: (p[0] * (np.arange(8) != 5), p[1]))},
    "lost weights": {"sample_weight": lambda _: None},
    "lost offsets": {"offset": lambda _: None},
    "agents weighted by their rows": {"agent_weights": lambda _: "rows"},
    "another loss": {"loss": lambda _: dg.LeastSquares()},
}


def mislead_solvers(monkeypatch, problem):
    """Whatever is asked, every solver is built on this problem."""
    set_up = Driver.__init__

    def misled(driver, method, context, options):
        def build(context, route=""):
            other = dataclasses.replace(
                context, problem=data_of(problem).for_solvers(), groundwork=Groundwork()
            )
            return method.build(other, route)

        facts = {name: getattr(method, name) for name in ("name", "exact", "is_named", "successor")}
        set_up(driver, types.SimpleNamespace(build=build, **facts), context, options)

    monkeypatch.setattr(Driver, "__init__", misled)


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_solver_of_another_problem(monkeypatch, fault, run):
    wrong = posed(**FAULTS[fault])
    mislead_solvers(monkeypatch, wrong)
    assert solve(wrong, **RUNS[run]).converged
    assert not solve(posed(), **RUNS[run]).converged


@pytest.mark.parametrize("method", ["newton", "dipgm"])
@pytest.mark.parametrize(
    "kind", [kind for kind in make_penalties() if kind not in ("box", "ball", "polyhedron")]
)
def test_a_solver_that_counts_one_agent_too_few(monkeypatch, kind, method):
    shards = make_shards(sizes=[30] * N)
    right, wrong = (
        dg.Problem(shards, dg.LeastSquares(), make_penalties(weight=weight)[kind], 0.05)
        for weight in (0.05, 0.05 * (N - 1) / N)
    )
    mislead_solvers(monkeypatch, wrong)
    assert solve(wrong, method=method).converged
    assert not solve(right, method=method).converged


def of_each_loss(name, n_lost=0):
    shards = make_shards(sizes=[30] * N)
    shards = [(X * (k >= n_lost), y) for k, (X, y) in enumerate(shards)]
    loss, targets, options = {
        "multinomial": (dg.Multinomial(), lambda y: np.digitize(y, [-1, 1]), {}),
        "cox": (dg.Cox(), lambda y: np.column_stack((np.exp(y), y < 1)), {}),
        "sites": (dg.Logistic(), lambda y: y > 0, {"intercept": "agent"}),
        "quadratic": (dg.Quadratic(), None, {}),
    }[name]
    shards = [(X, targets(y)) if targets else (X.T @ X / 30, y @ X / 30) for X, y in shards]
    return dg.Problem(shards, loss, dg.L1(0.01), 0.05, **options)


@pytest.mark.parametrize("method", ["newton", "dipgm"])
@pytest.mark.parametrize("loss", ["multinomial", "cox", "sites", "quadratic"])
def test_a_lost_shard_under_each_kind_of_loss(monkeypatch, loss, method):
    wrong = of_each_loss(loss, n_lost=1)
    mislead_solvers(monkeypatch, wrong)
    assert solve(wrong, method=method).converged
    assert not solve(of_each_loss(loss), method=method).converged


# Faults within Newton's route


def wide(penalty):
    return dg.Problem(make_shards(sizes=[60] * N, n=400), dg.LeastSquares(), penalty, 0.05)


def denoising():
    signal = np.arange(240) // 60 % 2 + np.sin(np.arange(240.0))
    shards = [(sp.eye_array(240, format="csr")[k::N], signal[k::N]) for k in range(N)]
    total_variation = dg.GeneralizedLasso(dg.difference_matrix(240), 0.005)
    return dg.Problem(shards, dg.LeastSquares(), total_variation + dg.Box(0.2, 0.8))


def logistic():
    return dg.Problem(make_shards("logistic", [30] * N), dg.Logistic(), dg.L1(0.01), 0.01)


def drop_rows(patch):
    patch(private, "pieces_of", lambda *given: pieces_of(*given)._replace(rows=None))


def double_counts(patch):
    patch(private, "pieces_of", lambda forms, counts: pieces_of(forms, 2 * np.array(counts)))


def drop_last_rows(patch):
    patch(interior, "stacked", lambda blocks, factors: stacked(blocks[:-1], factors[:-1]))


def double_row_weights(patch):
    patch(interior, "stacked", lambda blocks, factors: stacked(blocks, 2 * np.array(factors)))


def count_one_agent(patch):
    set_up = SeparableSolver.__init__
    patch(SeparableSolver, "__init__", lambda *given: set_up(*given[:3], 1, given[4]))


def take_penalties_as_shared(patch):
    patch(shape, "marks_agree", lambda _: True)


def survey_without_a_shard(patch):
    set_up = assembly.Assembly.__init__

    def lacking(parts, context, shape, _):
        smooth = context.smooth
        others = smooth.with_weights(smooth.weight * smooth.per_row(np.arange(N) > 0))
        set_up(parts, context, shape, Survey(others, context.communicator, 1))

    patch(assembly.Assembly, "__init__", lacking)


def keep_first_working_set(patch):
    adopt = models.Models.adopt

    def once(models, variables, form):
        if models.stages:
            models.choice.is_complete = True
            return models.model
        return adopt(models, variables, form)

    patch(models.Models, "adopt", once)


def report_no_error(patch):
    """With the heaviest damping, the steps never get far."""
    advance = NewtonRun.advance

    def boastful(run, _, parallel):
        run.parts.verdict.damping = 1e6
        advance(run, 1, parallel)
        run.parts.verdict.error = 0.0
        return Outcome.CONVERGED

    patch(NewtonRun, "advance", boastful)


def lose_the_ridge(patch):
    set_up = models.Models.__init__
    patch(models.Models, "__init__", lambda *given: set_up(*given[:4], 0 * given[4], *given[5:]))


def halve_the_gradients(patch):
    total = Communicator.sum_at_root

    def halved(communicator, reply):
        if isinstance(reply, list) and isinstance(reply[0], list):
            reply[0][0] = reply[0][0]._replace(values=reply[0][0].values / 2)
        return total(communicator, reply)

    patch(agents, "needs_carrying", lambda *_: True)
    patch(Communicator, "sum_at_root", halved)


@pytest.mark.parametrize(
    ("mutate", "pose"),
    [
        (drop_rows, posed),
        (double_counts, posed),
        (drop_last_rows, denoising),
        (double_row_weights, denoising),
        (count_one_agent, logistic),
        (take_penalties_as_shared, posed),
        (survey_without_a_shard, logistic),
        (keep_first_working_set, lambda: wide(dg.L1(0.05))),
        (keep_first_working_set, lambda: wide(dg.GroupLasso(np.arange(400).reshape(-1, 4), 0.1))),
        (keep_first_working_set, lambda: wide([dg.L1(0.02 * (k + 1)) for k in range(N)])),
        (report_no_error, logistic),
        (report_no_error, posed),
        (lose_the_ridge, logistic),
        (halve_the_gradients, logistic),
    ],
)
def test_a_broken_part_of_newtons_route(monkeypatch, mutate, pose):
    assert solve(pose(), method="newton").converged
    mutate(monkeypatch.setattr)
    assert not solve(pose(), method="newton").converged


# Faults within the interior route


def piecewise_linear(loss, /, **changes):
    differences = dg.GeneralizedLasso(dg.difference_matrix(8), 0.1)
    held = [dg.L1(0.1), HALF_SPACE, differences, dg.Box(-0.7, 0.7)]
    change = changes.pop("penalty", lambda given: given)
    return posed(**{"loss": lambda _: loss, "penalty": lambda _: change(held)} | changes)


@pytest.mark.parametrize("loss", [dg.Huber(2.0), dg.Quantile(0.3)], ids=repr)
@pytest.mark.parametrize("fault", [fault for fault in FAULTS if fault != "other groups"])
def test_an_interior_point_of_another_problem(monkeypatch, fault, loss):
    right = piecewise_linear(loss)
    optimum = solve(right, method="interior")
    wrong = piecewise_linear(loss, **FAULTS[fault])
    mislead_solvers(monkeypatch, wrong)
    misled = solve(wrong, method="interior")
    assert optimum.converged and misled.converged
    # Under a kink, a small change often leaves the optimum where it is.
    is_harmless = loss == dg.Quantile(0.3) and np.allclose(misled.x, optimum.x, 0, 1e-9)
    assert is_harmless or not solve(right, method="interior").converged


@pytest.mark.parametrize("level", [0, 1e4, 1e7])
def test_a_column_that_is_lost_behind_its_level(monkeypatch, level):
    X, y = make_shards(sizes=[120])[0]
    right, wrong = (
        dg.Problem(dg.partition(rows, y, N), dg.Quantile(), intercept=True)
        for rows in (X + level * (np.arange(8) == 0), np.where(np.arange(8) == 0, level, X))
    )
    assert solve(right).converged
    mislead_solvers(monkeypatch, wrong)
    assert not solve(right).converged


# Faults in what is handed over


def spoil_multipliers(change):
    def spoil(answer):
        given = answer.multipliers
        of_rows = None if given.of_rows is None else change(given.of_rows)
        subgradients = list(map(change, given.subgradients))
        return answer._replace(
            multipliers=given._replace(subgradients=subgradients, of_rows=of_rows)
        )

    return spoil


SPOILERS = {
    "x is off by a thousandth": lambda answer: answer._replace(x=1.001 * answer.x),
    "x is not a number": lambda answer: answer._replace(x=np.nan * answer.x),
    "multipliers of 0": spoil_multipliers(np.zeros_like),
    "multipliers that are not numbers": spoil_multipliers(lambda own: np.nan * own),
    "huge multipliers": spoil_multipliers(lambda own: 1e20 * own),
    "too few multipliers": spoil_multipliers(lambda own: own[:-1]),
}


@pytest.mark.parametrize("method", ["newton", "dipgm"])
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_a_spoiled_answer(monkeypatch, spoiler, method):
    kind = NewtonRun if method == "newton" else CompiledRun
    answer = kind.answer
    monkeypatch.setattr(
        kind, "answer", lambda run: SPOILERS[spoiler](answer(run))._replace(error=0.0)
    )
    assert not solve(posed(), method=method).converged


@pytest.mark.parametrize("method", ["newton", "dipgm"])
def test_a_solver_that_claims_too_soon_is_sent_on(monkeypatch, method):
    expected = solve(logistic()).x
    kind = NewtonRun if method == "newton" else CompiledRun
    answer = kind.answer
    advance = kind.advance
    monkeypatch.setattr(kind, "answer", lambda run: answer(run)._replace(error=0.0))
    monkeypatch.setattr(
        kind, "advance", lambda run, _, parallel: advance(run, 1, parallel) or Outcome.CONVERGED
    )
    result = solve(logistic(), method=method)
    assert result.converged
    np.testing.assert_allclose(result.x, expected, atol=1e-4)
