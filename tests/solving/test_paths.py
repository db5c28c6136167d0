import itertools
import signal

import numpy as np
import pytest
from sklearn.linear_model import enet_path

import dipgm_fast as dg
from dipgm_fast._certificate.certificate import Certificate
from dipgm_fast._engine.driver import Driver
from dipgm_fast._newton import agents, look_ahead
from dipgm_fast._newton.series import NewtonSeries
from dipgm_fast._newton.working_set import SeparableSet

from ..samples import make_shards

NETWORK = dg.Network.ring(5)
LOSSES = ("least-squares", "logistic", "poisson", "squared-hinge", "huber", "multinomial")


def draw(seed):
    rng = np.random.default_rng(seed)
    name = LOSSES[seed % len(LOSSES)]
    n = int(rng.choice([6, 30, 150]))
    density = 0.3 if seed % 5 == 4 else None
    shards = make_shards("least-squares" if name == "poisson" else name, [40] * 5, n, seed, density)
    loss = {
        "least-squares": dg.LeastSquares(),
        "logistic": dg.Logistic(),
        "poisson": dg.Poisson(),
        "squared-hinge": dg.SquaredHinge(),
        "huber": dg.Huber(1.0),
        "multinomial": dg.Multinomial(),
    }[name]
    if name in ("poisson", "multinomial"):
        shards = [(X, 1.0 * np.digitize(y, [-1, 1])) for X, y in shards]
    weights = rng.uniform(0.5, 2, n)
    penalty = dg.ElasticNet(weights, 0.5) if seed % 4 == 1 else dg.L1(weights)
    intercept = "agent" if seed % 12 == 1 else seed % 3 != 2
    return dg.Problem(shards, loss, penalty, intercept=intercept)


@pytest.fixture
def drives(monkeypatch):
    """Counts the solves that have a driver of their own."""
    calls = []
    drive = Driver.drive
    monkeypatch.setattr(Driver, "drive", lambda self: calls.append(self) or drive(self))
    return calls


@pytest.mark.parametrize("seed", range(36))
def test_each_result_of_a_path_is_that_of_a_solve_of_its_own(seed, drives):
    problem = draw(seed)
    path = dg.solve_path(problem, NETWORK, n_weights=14, least_share=0.05, tol=1e-8)
    assert len(drives) <= 6
    for penalty, result in list(zip(path.penalties, path, strict=True))[1::3]:
        member = problem.with_penalty(penalty)
        alone = dg.solve(member, NETWORK, tol=1e-10)
        assert result.converged
        assert result.objective == pytest.approx(member.objective(result.x), rel=1e-11)
        assert result.objective == pytest.approx(alone.objective, rel=1e-10)
        np.testing.assert_allclose(result.coef, alone.coef, atol=1e-6)
        np.testing.assert_allclose(result.dual, alone.dual, atol=1e-3)
        np.testing.assert_array_equal(result.x_agents[-1], result.x)
        assert len(result.history["round"]) == result.n_iter
        assert result.history["bits_sent"][-1] == result.bits_sent
        assert all(amount.numbers > 0 for amount in result.traffic.values())


def test_a_path_is_scikit_learns():
    shards = make_shards(n=40, seed=3)
    X, y = map(np.concatenate, zip(*shards, strict=True))
    problem = dg.Problem(shards, dg.LeastSquares(), dg.ElasticNet(0.7, 0.3))
    path = dg.solve_path(problem, NETWORK, n_weights=50, tol=1e-9)
    alphas, coefs, _ = enet_path(X, y, l1_ratio=0.7, alphas=50, tol=1e-13, max_iter=10**5)
    np.testing.assert_allclose(path.weights, alphas, rtol=2e-5)
    np.testing.assert_allclose(path.coefs, coefs.T, atol=1e-4)


GROUPS = [[0, 1, 2], [3, 4], [6, 7]]
SIMPLE = {
    "l1": dg.L1(np.arange(8.0)),
    "groups": dg.GroupLasso(GROUPS, 2.0),
    "sparse groups": dg.GroupLasso(GROUPS, 1.0) + dg.L1(0.4),
    "signs": dg.L1(1.0) + dg.Box(0, np.inf),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", SIMPLE)
def test_the_first_weight_comes_from_one_gradient(name, seed, drives):
    loss = ("least-squares", "logistic")[seed % 2]
    shards = [(X + 3, y) for X, y in make_shards(loss, seed=seed)]
    kind = dg.Logistic if seed % 2 else dg.LeastSquares
    problem = dg.Problem(shards, kind(), SIMPLE[name], intercept=seed < 3)
    path = dg.solve_path(problem, NETWORK, n_weights=2, least_share=0.9999, tol=1e-10)
    assert len(drives) <= 3
    penalised = {"l1": slice(1, 8), "groups": [0, 1, 2, 3, 4, 6, 7]}.get(name, slice(8))
    assert not path[0].coef[penalised].any()
    assert path[1].coef[penalised].any()


def test_a_point_that_fails_the_certificate_is_solved_again_and_its_traffic_counts(monkeypatch):
    problem = draw(0)
    penalties = [dg.L1(weight) for weight in np.geomspace(0.5, 0.01, 12)]
    right = dg.solve_path(problem, NETWORK, penalties)
    screen = Certificate.screen

    def spoil(self, points, errors, weights):
        points[1:2] *= 1.01
        return screen(self, points, errors, weights)

    monkeypatch.setattr(Certificate, "screen", spoil)
    path = dg.solve_path(problem, NETWORK, penalties)
    assert all(result.converged for result in path)
    np.testing.assert_allclose(path.coefs, right.coefs, atol=1e-6)
    assert path[2].traffic["method"].numbers > 2 * right[2].traffic["method"].numbers


def test_a_weight_without_an_optimum_is_not_called_solved():
    shards = [(X, np.sign(X[:, 0])) for X, _ in make_shards()]
    problem = dg.Problem(shards, dg.Logistic())
    with pytest.warns(dg.ConvergenceWarning):
        path = dg.solve_path(problem, NETWORK, list(map(dg.L1, [0.1, 0.05, 0, 0.02, 0.01])))
    assert [result.converged for result in path] == [True, True, False, True, True]
    assert path[2].outcome is dg.Outcome.NO_OPTIMUM


def test_ctrl_c_within_a_batch_ends_the_path_with_an_interrupted_result(monkeypatch, request):
    # A job that a shell has put in the background inherits a SIGINT that is ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    solve = NewtonSeries.solve

    def interrupt(*arguments):
        batch = solve(*arguments)
        signal.raise_signal(signal.SIGINT)
        return batch

    monkeypatch.setattr(NewtonSeries, "solve", interrupt)
    with pytest.warns(dg.ConvergenceWarning):
        *done, last = dg.solve_path(draw(0), NETWORK, n_weights=200)
    assert last.interrupted
    assert 1 < len(done) < 199
    assert all(result.converged for result in done)


def test_a_result_of_a_path_is_stored_whole(tmp_path):
    result = dg.solve_path(draw(1), NETWORK, n_weights=6, least_share=0.1)[3]
    result.save(tmp_path / "result.npz")
    loaded = dg.load_result(tmp_path / "result.npz")
    assert loaded.traffic == result.traffic
    np.testing.assert_equal(loaded.history, result.history)
    np.testing.assert_equal(loaded.dual, result.dual)


@pytest.mark.parametrize("seed", range(12))
def test_carried_messages_give_the_bits_and_the_traffic_of_booked_ones(seed, monkeypatch):
    """One process only books its messages. Between processes and under faults they are carried."""
    problem = draw(seed).with_penalty(dg.L1(0.02))
    booked = dg.solve(problem, NETWORK)
    monkeypatch.setattr(agents, "needs_carrying", lambda *_: True)
    carried = dg.solve(problem, NETWORK)
    np.testing.assert_array_equal(carried.x, booked.x)
    assert carried.traffic == booked.traffic


def wide_problem(loss, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(120, 1500))
    X[:, 1:] += 0.5 * X[:, :-1]
    y = X[:, :8].sum(axis=1) + rng.normal(size=120)
    y = np.sign(y) if isinstance(loss, dg.Logistic) else y
    problem = dg.Problem(dg.partition(X, y, 12), loss, dg.L1(1.0), intercept=True)
    return problem, dg.Network.ring(12)


@pytest.fixture
def held_sets(monkeypatch):
    """Whether each batch that looked ahead was solved on its own columns."""
    outcomes = []
    hold = SeparableSet.hold
    monkeypatch.setattr(
        SeparableSet, "hold", lambda *given: outcomes.append(hold(*given)) or outcomes[-1]
    )
    return outcomes


@pytest.mark.parametrize("loss", [dg.LeastSquares(), dg.Logistic(), dg.Huber(2.0)])
def test_a_wide_path_on_sets_chosen_ahead_equals_solves_of_their_own(loss, held_sets, drives):
    problem, network = wide_problem(loss)
    path = dg.solve_path(problem, network, n_weights=60, least_share=0.1)
    assert sum(held_sets) >= 4
    assert len(drives) <= 6
    for place in range(3, 60, 8):
        alone = dg.solve(problem.with_penalty(path.penalties[place]), network)
        assert path[place].converged
        np.testing.assert_allclose(path[place].x, alone.x, atol=1e-6)
        np.testing.assert_allclose(path[place].dual, alone.dual, atol=1e-4)


def test_a_set_chosen_ahead_that_lacks_features_gives_no_wrong_point(monkeypatch, held_sets):
    problem, network = wide_problem(dg.LeastSquares())
    penalties = list(map(dg.L1, np.geomspace(0.5, 0.1, 40)))
    right = dg.solve_path(problem, network, penalties)
    monkeypatch.setattr(look_ahead, "_ADMITTED_SHARE", 1.2)
    held_sets.clear()
    path = dg.solve_path(problem, network, penalties, tol=1e-2)
    assert any(held_sets)
    assert all(result.converged for result in path)
    np.testing.assert_array_equal(path.coefs != 0, right.coefs != 0)


@pytest.mark.parametrize("period", [1, 2])
def test_a_callback_sees_the_rounds_of_every_weight_and_changes_no_bit(period, drives):
    problem = draw(0)
    penalties = list(map(dg.L1, np.geomspace(0.5, 0.01, 12)))
    seen = []
    path = dg.solve_path(problem, NETWORK, penalties, callback=seen.append, callback_every=period)
    assert len(drives) == 1
    rounds = [k for result in path for k in range(period, result.n_iter + 1, period)]
    assert [progress.n_iter for progress in seen] == rounds
    np.testing.assert_array_equal(path.coefs, dg.solve_path(problem, NETWORK, penalties).coefs)


def test_a_callback_stops_one_weight_of_a_path():
    problem = dg.Problem(make_shards("logistic"), dg.Logistic())
    penalties = list(map(dg.L1, np.geomspace(0.05, 0.005, 8)))
    whole = dg.solve_path(problem, NETWORK, penalties)
    calls = itertools.count(1)
    last_call = sum(result.n_iter for result in whole[:3]) + 1
    path = dg.solve_path(problem, NETWORK, penalties, callback=lambda _: next(calls) == last_call)
    assert [result.converged for result in path] == [True] * 3 + [False] + [True] * 4
    assert path[3].outcome is dg.Outcome.STOPPED
    assert path[3].n_iter == 1
