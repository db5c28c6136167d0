"""D-iPGM's round on shapes that take their own kernels, against plain NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit

import dipgm_fast as dg
from dipgm_fast._engine.compiled import narrowing

from ..samples import make_penalties


def random_shards(rng, heights, n, density=1.0):
    matrices = [rng.normal(size=(m, n)) * (rng.random((m, n)) < density) for m in heights]
    return [(X / n**0.5, rng.choice([-1.0, 1.0], len(X))) for X in matrices]


def plain_dipgm(shards, network, penalty, tau, n_rounds, intercept):
    matrices = [np.column_stack((X, np.ones(len(X)))) if intercept else X for X, _ in shards]
    n = shards[0][0].shape[1]
    laplacian = np.eye(len(shards)) - network.mixing_matrix.toarray()
    x, dual = np.zeros((2, len(shards), n + intercept))
    for _ in range(n_rounds):
        pairs = zip(matrices, shards, x, strict=True)
        gradient = np.array([-A.T @ (y * expit(-y * (A @ u))) / len(y) for A, (_, y), u in pairs])
        gradient[:, :n] += 0.1 * x[:, :n]
        trial = x - tau[:, None] * (gradient - dual)
        trial[:, :n] = [penalty(v, step) for v, step in zip(trial[:, :n], tau, strict=True)]
        change = 0.5 / tau.max() * laplacian @ trial
        dual -= change
        x = trial - tau[:, None] * change
    return x, dual


def soft_threshold(v, step):
    return v - np.clip(v, -0.002 * step, 0.002 * step)


def group_threshold(groups):
    def prox(v, step):
        out = v.copy()
        for group in groups:
            out[group] *= 1 - 0.004 * step / max(np.linalg.norm(v[group]), 0.004 * step)
        return out

    return prox


@pytest.mark.parametrize("seed", range(60))
def test_any_width_heights_graph_and_groups(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 3, 4, 10, 12, 19, 27, 100, 383, 769, 772, 1550]))
    n_agents = int(rng.choice([2, 7, 18, 41]))
    heights = rng.integers(1, rng.choice([3, 12, 70]), n_agents)
    shards = random_shards(rng, heights, n, rng.choice([1.0, 1.0, 0.7, 0.003]))
    network = dg.Network.random(n_agents, rng.choice([0.1, 0.6, 1.0]), seed)
    groups = np.array_split(rng.permutation(n)[: n - n // 5], max(n // 6, 1))
    penalty = dg.L1(0.002)
    prox = soft_threshold
    if seed % 2:
        penalty = dg.GroupLasso(groups, 0.004)
        prox = group_threshold(groups)
    intercept = seed % 3 == 0
    problem = dg.Problem(shards, dg.Logistic(), penalty, 0.1, intercept=intercept)
    tau = np.full(n_agents, 0.4) if seed % 4 < 2 else rng.uniform(0.2, 0.4, n_agents)
    tau /= max(problem.lipschitz.max(), 1)
    one, two = (
        dg.solve(problem, network, "dipgm", tau=tau, tol=0, max_iter=6, n_threads=k) for k in (1, 2)
    )
    x, dual = plain_dipgm(shards, network, prox, tau, 6, intercept)
    np.testing.assert_allclose(one.x_agents, x, atol=1e-13)
    np.testing.assert_allclose(one.dual, dual, atol=1e-12)
    np.testing.assert_array_equal(one.x_agents, two.x_agents)
    assert one.numbers_sent == 6 * 2 * network.n_edges * (n + intercept)


@pytest.fixture
def mostly_unused():
    rng = np.random.default_rng(0)
    is_used = np.arange(12) % 3 == 1
    return [(sp.csr_array(X * is_used), y) for X, y in random_shards(rng, [9] * 5, 12)]


@pytest.mark.parametrize("kind", make_penalties(12))
@pytest.mark.parametrize("method", ["dipgm", "push-sonata"])
def test_unused_columns_are_skipped_only_where_they_stay_zero(
    monkeypatch, mostly_unused, kind, method
):
    def run(**options):
        penalty = make_penalties(12, weight=0.005)[kind]
        problem = dg.Problem(mostly_unused, dg.Logistic(), penalty, 0.1, intercept=True)
        return dg.solve(problem, dg.Network.ring(5), method, tol=0, max_iter=9, **options)

    calls = [{}, {"x0": np.ones(13)}, {"x_ref": np.ones(13)}, {"x0": run()}]
    narrow = [run(**call) for call in calls]
    monkeypatch.setattr(narrowing, "_MOST_USED_SHARE", 0.0)
    for found, call in zip(narrow, calls, strict=True):
        whole = run(**call)
        np.testing.assert_allclose(found.x_agents, whole.x_agents, atol=1e-14)
        np.testing.assert_allclose(found.x, whole.x, atol=1e-14)
        for name in whole.history.keys() - {"seconds"}:
            np.testing.assert_allclose(found.history[name], whole.history[name], rtol=1e-9)
        assert found.traffic == whole.traffic


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::dipgm_fast.StepSizeWarning")
@pytest.mark.parametrize(
    ("method", "batch_size"), [("dipgm", 4), ("pmgt-saga", 4), ("mg-skip", None)]
)
def test_a_narrowed_run_with_random_rounds_ends_as_a_whole_one(
    monkeypatch, mostly_unused, method, batch_size
):
    def run():
        problem = dg.Problem(mostly_unused, dg.Logistic(), dg.L1(0.005), 0.1, intercept=True)
        return dg.solve(problem, dg.Network.ring(5), method, max_iter=2000, batch_size=batch_size)

    narrow = run()
    monkeypatch.setattr(narrowing, "_MOST_USED_SHARE", 0.0)
    whole = run()
    np.testing.assert_allclose(narrow.x_agents, whole.x_agents, atol=1e-12)
    assert narrow.n_iter == whole.n_iter
    assert narrow.converged == whole.converged


def test_a_narrowed_run_converges_and_resumes(mostly_unused, tmp_path):
    problem = dg.Problem(mostly_unused, dg.Logistic(), dg.L1(0.005), 0.1, intercept=True)
    pair = problem, dg.Network.ring(5), "dipgm"
    whole = dg.solve(*pair, tol=1e-9)
    np.testing.assert_allclose(whole.x, dg.reference_solution(problem), atol=1e-8)
    dg.solve(*pair, tol=0, max_iter=7, checkpoint=tmp_path / "state")
    assert np.load(tmp_path / "state")["state/x"].shape == (5, 13)
    resumed = dg.solve(*pair, tol=1e-9, checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(resumed.x_agents, whole.x_agents)
