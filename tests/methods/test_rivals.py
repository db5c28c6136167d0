"""The methods with a line search, a Hessian, Chebyshev gossip or local steps."""

import numpy as np
import pytest

import dipgm_fast as dg
from dipgm_fast._methods.registry import METHODS
from dipgm_fast._model.network import graph_of

from .. import plain
from ..samples import LOSSES, distinct_lassos, make_shards, relative_error

NETWORK = dg.Network.path(7)
SIZES = (30, 9, 52, 17, 30, 25, 41)
RIVALS = ["datos", "network-dane", "esom", "opapc", "led", "k-gt"]


def both(method, loss):
    weights = {"any": np.linspace(0, 0.1, 7), "equal": 0.02, "none": 0.0}[METHODS[method].penalties]
    shards = make_shards(loss, SIZES)
    twin = plain.Plain(shards, loss, weights, 0.3, NETWORK)
    penalties = [dg.L1(weight) for weight in twin.weights[:, 0]]
    return dg.Problem(shards, LOSSES[loss], penalties, 0.3), twin


@pytest.mark.parametrize("loss", ["least-squares", "logistic"])
@pytest.mark.parametrize(
    "method, options, exchanges, hops",
    [
        ("datos", {"tau": 7.0}, 2, 1 + 6),
        ("network-dane", {"tau": 0.2, "mixes": 1}, 2, 1),
        ("network-dane", {"tau": 0.2, "mixes": 3}, 6, 3),
        ("esom", {"tau": 2.0, "beta": 0.7, "terms": 0}, 1, 1),
        ("esom", {"tau": 2.0, "beta": 0.7, "terms": 2}, 3, 3),
        ("led", {"tau": 0.03, "local_steps": 3}, 1, 1),
        ("k-gt", {"tau": 0.03, "local_steps": 3, "gamma": 0.8}, 2, 1),
    ],
)
def test_iterates_equal_numpy(method, options, exchanges, hops, loss):
    problem, twin = both(method, loss)
    transcription = getattr(plain, method.replace("-", "_"))
    for rounds in (1, 2, 15):
        result = dg.solve(problem, NETWORK, method, tol=0, max_iter=rounds, **options)
        expected = plain.after(rounds, transcription(twin, *options.values()))
        np.testing.assert_allclose(result.x_agents, expected, rtol=0, atol=1e-6)
        assert result.n_exchanges == rounds * exchanges
        assert result.n_hops == rounds * hops
        assert result.history["n_hops"][-1] == result.n_hops


@pytest.mark.parametrize("loss", ["least-squares", "logistic"])
def test_opapc_equals_numpy(loss):
    problem, twin = both("opapc", loss)
    spectrum = graph_of(NETWORK).spectrum
    iterates = plain.opapc(twin, problem.lipschitz.max(), spectrum.lowest, spectrum.ceiling)
    result = dg.solve(problem, NETWORK, "opapc", tol=0, max_iter=20)
    np.testing.assert_allclose(result.x_agents, plain.after(20, iterates), rtol=0, atol=1e-10)
    assert result.n_hops == 20 * 4


@pytest.mark.parametrize("method", RIVALS)
def test_every_gradient_and_its_rows_are_counted(method):
    problem = dg.Problem(make_shards("logistic", (20,) * 7), dg.Logistic(), l2=0.01)
    result = dg.solve(problem, NETWORK, method, tol=0, max_iter=10)
    in_rounds = {"led": 4, "k-gt": 4}.get(method, 1) * 70
    assert result.n_gradients == in_rounds + result.n_inner + 7 * (method == "network-dane")
    assert result.rows_touched == 20 * result.n_gradients


def networks(n_agents, seed):
    half = n_agents // 2
    return [
        dg.Network.random(n_agents, 0.3, seed),
        dg.Network.star(n_agents),
        dg.Network.ring(n_agents),
        dg.Network.complete(n_agents),
        dg.Network.from_edges([(a, b) for a in range(half) for b in range(half, n_agents)]),
    ]


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("method", RIVALS)
def test_default_steps_reach_the_optimum_on_unlike_agents(method, seed):
    rng = np.random.default_rng(seed)
    loss = list(LOSSES)[seed % len(LOSSES)]
    shards = make_shards(loss, rng.integers(4, 40, 10), 5, seed)
    shards = [(X * rng.uniform(0.4, 1.6, 5), y) for X, y in shards]
    penalty = {"any": distinct_lassos(10, 5, seed), "equal": dg.L1(0.02), "none": None}
    settings = {"l2": 0.05, "intercept": seed % 4 == 1 and loss != "negative-log"}
    problem = dg.Problem(shards, LOSSES[loss], penalty[METHODS[method].penalties], **settings)
    network = networks(10, seed)[seed % 5]
    result = dg.solve(problem, network, method, tol=1e-7, max_iter=200_000)
    assert relative_error(result.x, dg.solve(problem, network, tol=1e-10).x) < 1e-5


@pytest.mark.parametrize("method", RIVALS)
def test_classes_and_a_single_agent(method):
    X = np.random.default_rng(0).normal(size=(60, 3))
    problem = dg.Problem([(X, np.arange(60) % 3)], dg.Multinomial(), l2=0.1)
    found, expected = (dg.solve(problem, dg.Network.path(1), one) for one in (method, "auto"))
    assert relative_error(found.x, expected.x) < 1e-4


@pytest.mark.parametrize("method", RIVALS)
def test_a_checkpoint_resumes_to_the_same_bits(method, tmp_path):
    problem, _ = both(method, "logistic")
    dg.solve(problem, NETWORK, method, tol=0, max_iter=6, checkpoint=tmp_path / "run")
    resumed = dg.solve(problem, NETWORK, method, tol=0, max_iter=14, checkpoint=tmp_path / "run")
    unbroken = dg.solve(problem, NETWORK, method, tol=0, max_iter=14)
    np.testing.assert_array_equal(resumed.x_agents, unbroken.x_agents)
    assert resumed.n_gradients == unbroken.n_gradients


def test_tuning_helps_and_never_harms():
    problem, _ = both("led", "logistic")
    default, tuned = (
        np.array([row["n_rounds"] for row in dg.compare(problem, NETWORK, RIVALS, tune=tune).rows])
        for tune in (False, True)
    )
    assert (tuned <= default).all()
    assert tuned.sum() < 0.9 * default.sum()


def test_a_search_for_a_common_step_refuses_faults():
    problem, _ = both("datos", "logistic")
    with pytest.raises(ValueError, match="agree on a step"):
        dg.solve(problem, NETWORK, "datos", conditions=dg.Conditions(loss=0.1))
