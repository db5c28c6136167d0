"""Losses keep their values, and problems their answers, whatever the range of the numbers."""

import numpy as np
import pytest
from scipy.special import logsumexp

import dipgm_fast as dg

from ..processes import python, run
from ..samples import LOSSES, make_shards

RING = dg.Network.ring(3)
WITH_INTERCEPTS = LOSSES | {"gamma": dg.Gamma()}


def shards_for(loss, seed):
    return make_shards("negative-log" if loss == "gamma" else loss, [30] * 3, 4, seed)


def survival(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(3, 30, 3))
    times = np.ceil(10 * rng.exponential(np.exp(-X[:, :, 0])))
    return X, np.stack((times, rng.random((3, 30)) < 0.7), axis=2)


def partial_likelihood(X, y, x):
    """Efron's, with each risk set summed by itself."""
    total = 0.0
    for z, (times, events) in zip(X @ x, y.transpose(0, 2, 1), strict=True):
        for time in np.unique(times[events > 0]):
            dying = (times == time) & (events > 0)
            for k, own in enumerate(z[dying]):
                shares = (times >= time) - dying * k / dying.sum()
                total += logsumexp(z[shares > 0] - own, b=shares[shares > 0]) / len(z)
    return total


@pytest.mark.parametrize("size", [1, 1e3, 1e6, 1e12])
@pytest.mark.parametrize("seed", range(3))
def test_cox_has_its_value_at_any_span_of_the_margins(seed, size):
    X, y = survival(seed)
    x = size * np.random.default_rng(seed).normal(size=3)
    found = dg.Problem((X, y), dg.Cox()).objective(x)
    assert found == pytest.approx(partial_likelihood(X, y, x), rel=1e-12)


@pytest.mark.parametrize("cell", [1e3, 1e5, 1e8, 1e20])
@pytest.mark.parametrize("seed", range(3))
def test_cox_fits_and_infers_with_a_huge_covariate(seed, cell):
    """The first event is certain to come first, so the fit is that of the other rows."""
    X, y = survival(seed)
    weights = np.ones((3, 30))
    weights[0, 0] = 0
    X[0, 0, 0] = cell
    y[0, 0] = 0.5, 1
    tables = []
    for given in (None, weights):
        problem = dg.Problem((X, y), dg.Cox(), sample_weight=given, agent_weights="rows")
        tables.append(dg.infer(problem, RING, dg.solve(problem, RING, tol=1e-9), "robust"))
    np.testing.assert_allclose(tables[0].result.x, tables[1].result.x, rtol=1e-6)
    np.testing.assert_allclose(tables[0].covariance, tables[1].covariance, rtol=1e-4)


@pytest.mark.parametrize("cell", [0, 1e4, 1e9, 1e20])
@pytest.mark.parametrize("loss", WITH_INTERCEPTS)
@pytest.mark.parametrize("seed", range(3))
def test_one_site_has_the_common_intercept(seed, loss, cell):
    X, y = map(np.concatenate, zip(*shards_for(loss, seed), strict=True))
    X[0, 0] = cell
    common, own = (
        dg.solve(dg.Problem([(X, y)], WITH_INTERCEPTS[loss], intercept=kind), dg.Network.ring(1))
        for kind in (True, "agent")
    )
    assert own.objective == pytest.approx(common.objective, rel=1e-8)


@pytest.mark.parametrize("method", ["auto", "accelerated"])
@pytest.mark.parametrize("intercept", [True, "agent"])
@pytest.mark.parametrize("loss", WITH_INTERCEPTS)
def test_a_row_of_weight_zero_changes_nothing(loss, intercept, method):
    weights = [np.arange(30) > 1] * 3
    fits = []
    for junk in (1, 1e20):
        shards = shards_for(loss, 0)
        for X, y in shards:
            X[:2] = junk * np.array([[1], [-1]])
            y[:2] = 1 if loss in ("logistic", "squared-hinge") else junk
        options = {"intercept": intercept, "sample_weight": weights}
        problem = dg.Problem(shards, WITH_INTERCEPTS[loss], dg.L1(0.01), 0.01, **options)
        fits.append(dg.solve(problem, RING, method))
    np.testing.assert_allclose(fits[1].x, fits[0].x, atol=1e-5)
    assert fits[1].intercept == pytest.approx(fits[0].intercept, abs=1e-5)
    assert fits[1].objective == pytest.approx(fits[0].objective, rel=1e-8)


@pytest.mark.parametrize("level", [0, 1e3, 1.7e9])
def test_no_answer_depends_on_earlier_solves(level):
    shards = [(X * [100, 1, 1, 1] + [level, 0, 0, 0], y) for X, y in shards_for("least-squares", 0)]
    x = dg.solve(dg.Problem(shards, dg.LeastSquares(), intercept=True), RING).x
    calls = [lambda problem: problem.objective(x)]
    for method in ("auto", "dipgm", "accelerated"):
        options = {"method": method, "tol": 0, "max_iter": 1, "x0": x}
        calls += [lambda problem, options=options: dg.solve(problem, RING, **options).objective]
    used = dg.Problem(shards, dg.LeastSquares(), intercept=True)
    for call in calls * 2:
        assert call(used) == call(dg.Problem(shards, dg.LeastSquares(), intercept=True))
    result = dg.solve(used, RING, "dipgm", tol=0, max_iter=1, x0=x)
    assert result.objective == pytest.approx(used.objective(result.x), rel=1e-12)


def test_too_large_a_problem_is_refused():
    code = """
        import resource
        resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
        import numpy as np, scipy.sparse as sp, dipgm_fast as dg

        def wide(n_agents, n):
            X = sp.csr_array((np.ones(2), ([0, 1], [0, n - 1])))
            return dg.Problem([(X, [1, 2])] * n_agents, dg.LeastSquares(), dg.Box(1, 2))

        def classes(count):
            return dg.Problem([(np.ones((count, 1)), np.arange(count))], dg.Multinomial(), l2=1)

        calls = [(wide(2, 12_000_000), "auto"), (wide(20, 5_000_000), "dipgm")]
        for problem, method in [*calls, (classes(30_000), "auto")]:
            try:
                dg.solve(problem, dg.Network.ring(problem.n_agents), method, tol=0, max_iter=1)
            except ValueError as error:
                print(error)
    """
    assert run(python(code)).stdout.count("the limit here is 3.0 GiB") == 3


def test_memory_that_runs_out_later_is_refused_likewise(monkeypatch):
    problem = dg.Problem(shards_for("logistic", 0), dg.Logistic())

    def no_room(*arguments, **options):
        raise MemoryError("Unable to allocate")

    monkeypatch.setattr(np, "empty", no_room)
    with pytest.raises(ValueError, match="this solve needs more memory than is left"):
        dg.solve(problem, RING)
