"""The certificate on its own: it must pass an optimum, and refuse every spoiled answer."""

import numpy as np
import pytest
from dipgm_kernels.certificate import scales

import dipgm_fast as dg
from dipgm_fast._certificate.certificate import Certificate, Inquiry
from dipgm_fast._certificate.endings import Existence, allowance, count_passing
from dipgm_fast._certificate.infeasibility import Feasibility
from dipgm_fast._certificate.multipliers import Multipliers, Split
from dipgm_fast._certificate.optimality.slopes import slopes_for
from dipgm_fast._communication.processes import Processes
from dipgm_fast._engine.driver import Driver
from dipgm_fast._model.problem import data_of
from dipgm_fast._solving.arguments import SolveArguments, read_arguments

from .. import generated, oracle
from ..samples import LOSSES, distinct_lassos, make_penalties, make_shards

RING = dg.Network.ring(5)
TOL = 1e-6
PENALTIES = make_penalties() | {"none": None, "own": distinct_lassos(5)}
UNEVEN = 10.0 ** np.linspace(-2, 2, 8)


def solved(problem, method="newton", max_iter=None):
    """A new certificate, and the run's answer."""
    processes = Processes()
    processes.place(RING, 5)
    method, context, options = read_arguments(
        SolveArguments(method=method, max_iter=max_iter), data_of(problem), RING, processes
    )
    driver = Driver(method, context, options)
    driver.drive()
    return Certificate(context.problem, context.communicator, 1), driver.run.answer()


def inquiry(certificate, answer):
    """The solver's estimate of the error is replaced by a perfect one, so that it cannot help."""
    return Inquiry(certificate, lambda: answer._replace(error=0.0), TOL, 5000)


def passes(certificate, answer):
    return inquiry(certificate, answer).optimality().worst <= allowance(TOL)


@pytest.mark.parametrize(("number", "kind"), list(enumerate(PENALTIES)))
def test_an_optimum_passes_and_points_near_it_do_not(number, kind):
    loss = list(LOSSES)[number % len(LOSSES)]
    scales = UNEVEN if number % 2 else np.ones(8)
    shards = [(X * scales, y) for X, y in make_shards(loss)]
    problem = dg.Problem(shards, LOSSES[loss], PENALTIES[kind], 1e-3, intercept=True)
    certificate, answer = solved(problem)
    assert passes(certificate, answer)
    size = np.linalg.norm(answer.x[:8] * scales) + abs(answer.x[8])
    for j, scale in enumerate([*scales, 1.0]):
        for sign in (-1, 1):
            spoiled = answer.x + sign * 1e-2 * size / scale * (np.arange(9) == j)
            assert not passes(certificate, answer._replace(x=spoiled)), j
    for spoiled in (0 * answer.x, 1e13 * answer.x, np.nan * answer.x):
        assert not passes(certificate, answer._replace(x=spoiled))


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
    certificate, right = solved(problem, method)
    wrong = solved(doubled, method)[1]
    assert passes(certificate, right)
    assert not passes(certificate, wrong)


WITHOUT_MULTIPLIERS = Multipliers(Split.NONE, are_at_root=True)


@pytest.mark.parametrize("size", [1.0, 1e4, 1e8])
def test_a_huge_column_cannot_hide_that_its_fused_run_should_split(size):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3)) * [size, 1, 1]
    noise = rng.normal(size=200)
    noise -= X @ np.linalg.lstsq(X, noise)[0]
    y = X @ [1, 2, 1] + noise
    problem = dg.Problem(dg.partition(X, y, 5), dg.LeastSquares(), dg.FusedLasso(0, 0.01))
    certificate, answer = solved(problem)
    tied = np.full(3, np.linalg.lstsq(X.sum(axis=1, keepdims=True), y)[0][0])
    assert not passes(certificate, answer._replace(x=tied, multipliers=WITHOUT_MULTIPLIERS))


@pytest.mark.parametrize("l1", [0.0, 1e-3])
def test_a_fused_run_is_judged_also_in_a_column_that_no_row_uses(l1):
    shards = [(X * (np.arange(8) != 3), y) for X, y in make_shards("least-squares")]
    certificate, answer = solved(dg.Problem(shards, dg.LeastSquares(), dg.FusedLasso(l1, 0.02)))
    answer = answer._replace(multipliers=WITHOUT_MULTIPLIERS)
    assert passes(certificate, answer)
    spoiled = answer.x.copy()
    spoiled[3] = np.abs(answer.x).max() * 1.01
    assert not passes(certificate, answer._replace(x=spoiled))


def test_a_missed_constraint_is_refused():
    loose, tight = (
        dg.Problem(
            make_shards(), dg.LeastSquares(), [dg.Polyhedron(np.ones((1, 8)), [b]), *[None] * 4]
        )
        for b in (-5.0, -5.001)
    )
    found = inquiry(solved(tight)[0], solved(loose)[1]).optimality()
    assert found.infeasibility > allowance(TOL)


@pytest.mark.parametrize("reach", [1e3, 1e8, 1e13])
@pytest.mark.parametrize("kind", ["l1", "linf", "oscar"])
def test_a_blow_up_that_the_loss_cannot_see_is_refused(kind, reach):
    shards = make_shards(sizes=[4] * 5, n=40)
    certificate, answer = solved(dg.Problem(shards, dg.LeastSquares(), make_penalties(40)[kind]))
    unseen = np.linalg.svd(np.vstack([X for X, _ in shards]))[2][-1]
    assert not passes(certificate, answer._replace(x=answer.x + reach * unseen))


@pytest.mark.parametrize("kind", ["l1", "linf", "oscar", "groups", "ball", "box", "tall-D"])
def test_no_optimum_needs_the_penalty_not_to_rise(kind):
    shards = [(X, X[:, 0] > 0) for X, _ in make_shards()]
    far = 1e6 * (np.arange(8) == 0)
    for penalty in (None, make_penalties(weight=1e-6)[kind]):
        certificate, answer = solved(dg.Problem(shards, dg.Logistic(), penalty), max_iter=1)
        existence = inquiry(certificate, answer._replace(x=far)).existence()
        assert (existence is Existence.NO_OPTIMUM) == (penalty is None)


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
    certificate, _ = solved(dg.Problem(make_shards(), dg.LeastSquares(), held), max_iter=0)
    assert (certificate.feasibility(np.zeros(8), 5000) is Feasibility.INFEASIBLE) == (gap > 0)


@pytest.mark.parametrize("method", ["auto", "accelerated", "dipgm", "d-admm"])
def test_a_result_has_the_figures(method):
    result = dg.solve(dg.Problem(make_shards(), dg.LeastSquares(), dg.L1(0.1)), RING, method)
    names = {"stationarity", "subgradient", "infeasibility", "objective_excess", "error"}
    assert set(result.optimality) == names | ({"solver_error"} if method == "auto" else set())
    assert 0 < max(result.optimality.values()) <= 1e-5


def test_a_generator_that_ignores_the_penalty_has_not_converged():
    def forgetful(agents, x):
        dual = 0 * x
        while True:
            trial = x - 0.3 * (agents.gradient(x) - dual)
            dual -= (change := agents.laplacian(trial))
            yield (x := trial - 0.3 * change)

    with pytest.warns(dg.ConvergenceWarning, match="not the optimum"):
        dg.solve(dg.Problem(make_shards(), dg.LeastSquares(), dg.L1(0.1)), RING, forgetful)


@pytest.mark.parametrize("seed", range(60))
def test_the_passes_take_several_points_at_once(seed):
    """Values are NumPy's, gradients are their differences, and each point has its own bits."""
    case = generated.generate(seed, loss="cox" if seed % 10 == 9 else None, most_features=20)
    case.penalties = [None] * len(case.shards)
    case.l2 = 0
    problem = case.problem()
    smooth = data_of(problem).bound.smooth
    rng = np.random.default_rng(seed)
    size = max(abs(X).max() for X, _ in case.shards) or 1
    points = rng.uniform(0.01, 0.1, (3, smooth.n)) / size
    slopes = slopes_for(smooth, problem.n_agents, 2)

    def objective(x):
        blocks = x.reshape(case.n_classes, -1)
        return oracle.objective(case, blocks[:, : smooth.n_inputs], blocks[:, -1] * case.intercept)

    found = slopes.at(points)
    for k, x in enumerate(points):
        value, terms, _ = objective(x)
        gradient = found.gradients.values[k]
        assert found.facts[k, scales.VALUE] == pytest.approx(value, abs=1e-12 * terms)
        step = 1e-5 * x * rng.normal(size=len(x))
        difference = (objective(x + step)[0] - objective(x - step)[0]) / 2
        assert gradient @ step == pytest.approx(difference, 1e-4, 1e-14 * terms)
        alone = slopes.at(x[None])
        np.testing.assert_equal(alone.gradients.values[0], gradient)
        np.testing.assert_equal(alone.facts[0], found.facts[k])


@pytest.mark.parametrize("seed", range(40))
def test_a_batch_passes_up_to_its_first_point_that_fails_alone(seed):
    rng = np.random.default_rng(seed)
    tol = 10.0 ** rng.integers(-9, -2)
    n_points = rng.integers(1, 8)
    figures = max(tol, 1e-7) * 10 ** rng.normal(-0.5, 0.8, (n_points, 5))
    has_optimum = rng.random(n_points) < 0.95
    meets_tol = (figures[:, -1] <= tol) & (figures.max(axis=1) <= 10 * tol)
    passes = has_optimum & (meets_tol | (figures.max(axis=1) <= 1e-6))
    assert count_passing(figures, has_optimum, tol) == passes.cumprod().sum()
