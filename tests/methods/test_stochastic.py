"""The methods for minibatches, against NumPy on the very rows that they draw."""

import numpy as np
import pytest
from scipy.special import expit

import dipgm_fast as dg

from .. import plain
from ..samples import make_shards, relative_error

N_ROWS = 12
BATCH = 3
ROUNDS = 14
NETWORK = dg.Network.path(6)
SHARDS = make_shards("logistic", (N_ROWS,) * 6)
SMOOTH = dg.Problem(SHARDS, dg.Logistic(), l2=0.1)
LASSO = SMOOTH.with_penalty(dg.L1(0.02))
METHODS = ["beer", "motef", "gt-sarah", "deepstorm", "pmgt-lsvrg"]


def iterates(problem, method, **options):
    seen = []
    options |= {"tol": 0, "max_iter": ROUNDS, "callback": lambda one: seen.append(one.x_agents)}
    dg.solve(problem, NETWORK, method, **options)
    return np.array(seen)


def sampler(draws_a_batch):
    """The gradient of ½(e_r·x + 1)² at 0 names the row r, so a probe shows each round's draw."""

    @dg.method(penalties="none", exact=False, tolerates=["batch_size"])
    def probe(ops):
        for _ in ops.rounds():
            ops.x[:] = ops.gradient(0 * ops.x, batch=ops.batch() if draws_a_batch else None)

    marked = dg.Problem([(np.eye(N_ROWS), -np.ones(N_ROWS))] * 6, dg.LeastSquares())
    weights = iterates(marked, probe, batch_size=BATCH)
    assert (np.count_nonzero(weights, axis=2) == BATCH).all()

    def sample(x, k):
        parts = zip(SHARDS, x, weights[k], strict=True)
        return np.array([-(w * b * expit(-b * (A @ u))) @ A for (A, b), u, w in parts]) + 0.1 * x

    return sample


def assert_follows(found, transcription):
    np.testing.assert_allclose(found, [next(transcription) for _ in found], rtol=0, atol=1e-12)


def twin(weight=0.0):
    return plain.Plain(SHARDS, "logistic", weight, 0.1, NETWORK)


def top_quarter(v):
    return v * (np.abs(v) >= np.sort(np.abs(v), axis=1)[:, [-2]])


@pytest.mark.parametrize("options", [{}, {"momentum": 0.3}])
@pytest.mark.parametrize("is_compressed", [False, True])
def test_beer_and_motef(options, is_compressed):
    conditions = dg.Conditions(compression=dg.TopK(0.25) if is_compressed else None)
    steps = {"tau": 0.1, "gamma": 0.4} | options
    method = "motef" if options else "beer"
    found = iterates(SMOOTH, method, batch_size=BATCH, conditions=conditions, **steps)
    compress = top_quarter if is_compressed else np.copy
    assert_follows(found, plain.beer(twin(), **steps, compress=compress, sample=sampler(False)))


@pytest.mark.parametrize("inner_steps", [0, 1, 4])
def test_gt_sarah_and_its_counts(inner_steps):
    options = {"tau": 0.01, "batch_size": BATCH, "inner_steps": inner_steps}
    expected = plain.gt_sarah(twin(), 0.01, inner_steps, sampler(True))
    assert_follows(iterates(SMOOTH, "gt-sarah", **options), expected)
    result = dg.solve(SMOOTH, NETWORK, "gt-sarah", tol=0, max_iter=ROUNDS, **options)
    rows = 6 * np.where(np.arange(ROUNDS) % (inner_steps + 1), 2 * BATCH, N_ROWS)
    np.testing.assert_array_equal(result.history["rows_touched"], rows.cumsum())
    assert (result.n_exchanges, result.n_hops) == (2 * ROUNDS, ROUNDS)


@pytest.mark.parametrize("offset", [None, 5])
def test_deepstorm(offset):
    options = {"tau": 0.02, "momentum": 0.2, "offset": offset}
    found = iterates(LASSO, "deepstorm", batch_size=BATCH, **options)
    assert_follows(found, plain.deepstorm(twin(0.02), **options, sample=sampler(True)))


def test_pmgt_lsvrg():
    options = {"tau": 0.02, "batch_size": BATCH, "chance": 0.4, "mixes": 1}
    result = dg.solve(LASSO, NETWORK, "pmgt-lsvrg", tol=0, max_iter=ROUNDS, **options)
    coins = np.diff(result.history["rows_touched"], prepend=6 * N_ROWS) > 12 * BATCH
    assert 0 < coins.sum() < ROUNDS
    p = twin(0.02)
    root = np.sqrt(1 - (1 - NETWORK.spectral_gap) ** 2)
    momentum = (1 - root) / (1 + root)
    expected = plain.pmgt_lsvrg(
        p, 0.02, lambda v: (1 + momentum) * p.W @ v - momentum * v, coins, sampler(True)
    )
    assert_follows(iterates(LASSO, "pmgt-lsvrg", **options), expected)


def test_the_published_rule_of_led():
    options = {"tau": 0.05, "beta": 0.2, "local_steps": 3}
    found = iterates(SMOOTH, "led", variant="published", **options)
    assert_follows(found, plain.published_led(twin(), **options))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", METHODS)
def test_default_steps_reach_the_optimum(method, seed):
    rng = np.random.default_rng(seed)
    shards = make_shards("logistic", rng.integers(10, 40, 10), 5, seed)
    shards = [(X * rng.uniform(0.4, 1.6, 5), y) for X, y in shards]
    problem = dg.Problem(shards, dg.Logistic(), l2=0.05, intercept=seed == 1)
    network = (dg.Network.ring, dg.Network.star, dg.Network.complete)[seed % 3](10)
    options = {}
    if method in ("beer", "motef"):
        kinds = [None, dg.TopK(0.2), dg.RandomK(0.2), *map(dg.Quantize, (1, 2, 4))]
        options["conditions"] = dg.Conditions(compression=kinds[seed])
    elif method != "deepstorm" and seed % 2:
        options["batch_size"] = 4
    result = dg.solve(problem, network, method, tol=1e-7, **options)
    assert relative_error(result.x, dg.reference_solution(problem)) < 1e-5


@pytest.mark.parametrize("method", [*METHODS, "mg-skip"])
@pytest.mark.filterwarnings("ignore::dipgm_fast.StepSizeWarning")
def test_threads_and_checkpoints_keep_the_bits_under_faults(method, tmp_path):
    options = {"tol": 0, "batch_size": BATCH, "conditions": dg.Conditions(0.8, 0.1)}
    dg.solve(SMOOTH, NETWORK, method, max_iter=9, checkpoint=tmp_path / "run", **options)
    resumed = dg.solve(SMOOTH, NETWORK, method, max_iter=40, checkpoint=tmp_path / "run", **options)
    whole = dg.solve(SMOOTH, NETWORK, method, max_iter=40, n_threads=2, **options)
    np.testing.assert_array_equal(resumed.x_agents, whole.x_agents)
    assert (resumed.rows_touched, resumed.bits_sent) == (whole.rows_touched, whole.bits_sent)


def test_tau_as_a_function_of_the_round():
    p = twin(0.02)
    x = p.zeros
    for k in range(1, 21):
        x = p.prox(p.W @ x - 0.2 / k * p.gradient(x), 0.2 / k)
    result = dg.solve(LASSO, NETWORK, "dgd", tau=lambda k: 0.2 / k, tol=0, max_iter=20)
    np.testing.assert_allclose(result.x_agents, x, atol=1e-14)
    np.testing.assert_allclose(result.tau, 0.01)
    constant, varying = (iterates(LASSO, "choco", tau=tau) for tau in (0.1, lambda k: 0.1))
    np.testing.assert_allclose(varying, constant, atol=1e-14)
    with pytest.raises(ValueError, match="dipgm takes a constant tau"):
        iterates(LASSO, "dipgm", tau=lambda k: 0.1)
    with pytest.raises(ValueError, match=r"tau\(5\) must be finite and positive"):
        iterates(LASSO, "dgd", tau=lambda k: 0.1 * (k < 5))


def test_datos_reports_its_last_step():
    result = dg.solve(LASSO, NETWORK, "datos", tau=64.0, tol=0, max_iter=30)
    assert result.tau[0] < 64 and np.log2(result.tau[0]) % 1 == 0
