"""Many tiny agents lie across SIMD lanes. That changes no bit of their iterates."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import dipgm_fast as dg
from dipgm_fast._engine.compiled import lanes
from dipgm_fast._methods.registry import METHODS
from dipgm_fast._tracing import building
from docs.examples.own_method import relaxed_dipgm

from .. import convex, plain
from ..samples import LOSSES, make_penalties, make_shards, relative_error

N_AGENTS = 77
GRID = dg.Network.grid(7, 11)
SHUFFLED = GRID.reordered(np.random.default_rng(0).permutation(N_AGENTS))
IN_LANES = ["dipgm", "nids", "pg-extra", "extra", "diging", "puda", "sonata", "pg-admm", "dgd"]


@pytest.fixture
def made(monkeypatch):
    """Lists the rounds that are assembled in lanes."""
    found = []
    kind = building.LaneTranslation

    def noting(*arguments):
        found.append(kind(*arguments))
        return found[-1]

    monkeypatch.setattr(building, "LaneTranslation", noting)
    return found


def tiny_shards(loss="logistic", n=8, seed=0):
    sizes = np.random.default_rng(seed).integers(3, 6, N_AGENTS)
    return make_shards(loss, sizes, n, seed)


def assert_same_in_both_layouts(pose, method="dipgm", network=SHUFFLED, **options):
    options = {"tol": 0, "max_iter": 30} | options
    across = dg.solve(pose(), network, method, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lanes, "LEAST_AGENTS", 10**9)
        by_row = dg.solve(pose(), network, method, **options)
    for field in ("x_agents", "dual", "x", "n_iter", "numbers_sent", "n_gradients", "status"):
        np.testing.assert_array_equal(getattr(across, field), getattr(by_row, field), field)
    for name, column in by_row.history.items():
        if "seconds" not in name:
            np.testing.assert_allclose(across.history[name], column, rtol=1e-9, err_msg=name)
    return across


@pytest.mark.parametrize("n", range(2, 17))
def test_lanes_make_the_published_iterates(made, n):
    shards = tiny_shards(n=n, seed=n)
    weights = np.random.default_rng(n).uniform(0, 0.1, N_AGENTS)
    penalties = list(map(dg.L1, weights))
    found = assert_same_in_both_layouts(
        lambda: dg.Problem(shards, dg.Logistic(), penalties, 0.1), tau=0.03, beta=0.7
    )
    iterates = plain.dipgm(plain.Plain(shards, "logistic", weights, 0.1, SHUFFLED), 0.03, 0.7)
    np.testing.assert_allclose(
        found.x_agents, next(itertools.islice(iterates, 29, None)), atol=1e-13
    )
    assert len(made) == 1


@pytest.mark.parametrize("method", [*IN_LANES, relaxed_dipgm])
def test_every_method_of_sums_and_exchanges_takes_them(made, method):
    takes_penalty = method not in METHODS or METHODS[method].penalties != "none"
    penalty = dg.L1(0.01) if takes_penalty else None
    assert_same_in_both_layouts(
        lambda: dg.Problem(tiny_shards(), dg.Logistic(), penalty, 0.1, intercept=True), method
    )
    assert len(made) == 1


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_with_weights_and_offsets(made, loss):
    rng = np.random.default_rng(1)
    shards = [(sp.csr_array(X), y) for X, y in tiny_shards(loss, 11)]
    options = {
        "sample_weight": [rng.uniform(0.5, 2, len(y)) for _, y in shards],
        "offset": [rng.uniform(0, 0.3, len(y)) for _, y in shards],
    }
    start = rng.uniform(0, 0.1, (N_AGENTS, 11))
    assert_same_in_both_layouts(
        lambda: dg.Problem(shards, LOSSES[loss], None, 0.1, **options), x0=start, max_iter=300
    )
    assert made


def test_each_agent_may_have_any_exact_prox(made):
    exact = [dg.ElasticNet(0.01, 0.1), dg.Box(-0.1, 1), dg.GroupLasso([[0, 1], [4, 6]], 0.1), None]
    penalties = list(itertools.islice(itertools.cycle(exact), N_AGENTS))
    shards = tiny_shards()

    def pose():
        return dg.Problem(shards, dg.Logistic(), penalties, 0.1)

    found = assert_same_in_both_layouts(pose, tol=1e-8, max_iter=100_000)
    assert found.converged and made
    assert relative_error(found.x, convex.optimum(shards, dg.Logistic(), penalties, 0.1)[0]) < 1e-6


def test_a_reference_ends_the_run_in_the_same_round(made):
    def pose():
        return dg.Problem(tiny_shards(), dg.Logistic(), dg.L1(0.01), 0.1)

    optimum = dg.solve(pose(), SHUFFLED).x
    assert assert_same_in_both_layouts(pose, x_ref=optimum, tol=1e-4, max_iter=10**5).converged
    assert made


def test_threads_checkpoints_and_kept_rounds_change_nothing(made, tmp_path):
    problem = dg.Problem(tiny_shards(), dg.Logistic(), dg.L1(0.01), 0.1)
    whole = dg.solve(problem, SHUFFLED, "nids", tol=0, max_iter=40, n_threads=2)
    dg.solve(
        problem,
        SHUFFLED,
        "nids",
        tau=np.linspace(0.01, 0.02, N_AGENTS),
        max_iter=5,
        tol=0,
        n_threads=1,
    )
    for rounds in (1, 17, 40):
        options = {"max_iter": rounds, "checkpoint": tmp_path / "state", "n_threads": 1}
        resumed = dg.solve(problem, SHUFFLED, "nids", tol=0, **options)
    np.testing.assert_array_equal(resumed.x_agents, whole.x_agents)
    np.testing.assert_array_equal(resumed.history["residual"], whole.history["residual"])
    assert made


def test_a_comparison_notes_the_same_consensus_errors(made, monkeypatch):
    def errors():
        problem = dg.Problem(tiny_shards(), dg.Logistic(), dg.L1(0.01), 0.1)
        comparison = dg.compare(problem, SHUFFLED, ["dipgm"], tol=1e-3)
        return comparison.plot(panels=["consensus"]).axes[0].lines[0].get_ydata()

    across = errors()
    assert made and len(across) > 10
    monkeypatch.setattr(lanes, "LEAST_AGENTS", 10**9)
    np.testing.assert_allclose(across, errors(), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::dipgm_fast.StepSizeWarning")
@pytest.mark.parametrize(
    ("network", "penalty", "options"),
    [
        (dg.Network.star(N_AGENTS), None, {}),
        (dg.Network.complete(N_AGENTS), None, {}),
        (GRID, make_penalties()["l1+D"], {}),
        (GRID, None, {"batch_size": 2}),
        (GRID, None, {"conditions": dg.Conditions(loss=0.1)}),
    ],
)
def test_what_lanes_cannot_serve_keeps_the_usual_layout(made, network, penalty, options):
    problem = dg.Problem(tiny_shards(), dg.Logistic(), penalty, 0.1)
    assert dg.solve(problem, network, "dipgm", tol=0, max_iter=5, **options).n_iter == 5
    assert not made
