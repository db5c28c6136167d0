"""The hinge and the quantile loss on many features, against Clarabel and scikit-learn."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.svm import SVC

import dipgm_fast as dg
from dipgm_fast._methods.routes import policy
from dipgm_fast.estimators import DecentralizedClassifier

from .. import convex
from ..certificate.test_mutations import mislead_solvers
from ..samples import relative_error

RING = dg.Network.ring(4)
N = 700
LOSSES = {"hinge": dg.Hinge(), "quantile": dg.Quantile(0.3)}
PENALTIES = {
    "ridge": (None, 0.02),
    "lasso": (dg.L1(2e-3), 0.02),
    "uneven net": (dg.L1(np.arange(N) % 3 * 1e-3) + 2 * dg.ElasticNet(1e-4, 0.01), 0.0),
}


def documents(loss, seed=0, n_rows=200, n=N):
    rng = np.random.default_rng(seed)
    columns = (n * rng.random(15 * n_rows) ** 2).astype(int)
    entries = rng.random(15 * n_rows) + 0.5, columns, 15 * np.arange(n_rows + 1)
    X = sp.csr_array(entries, shape=(n_rows, n))
    X.sum_duplicates()
    z = X @ rng.normal(size=n) / 4 + 0.3 * rng.normal(size=n_rows) + 0.5
    return X, np.sign(z) if loss == "hinge" else z


def posed(loss="hinge", penalty=None, l2=0.02, seed=0, **options):
    shards = dg.partition(*documents(loss, seed), 4)
    return dg.Problem(shards, LOSSES[loss], penalty, l2, **{"intercept": True} | options)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_it_reaches_the_optimum(loss, kind, intercept):
    shards = dg.partition(*documents(loss), 4)
    problem = dg.Problem(shards, LOSSES[loss], *PENALTIES[kind], intercept=intercept)
    result = dg.solve(problem, RING)
    x, value = convex.optimum(shards, LOSSES[loss], *PENALTIES[kind], intercept=intercept)
    assert result.converged and result.route == "dual" and result.n_iter < 400
    assert result.objective == pytest.approx(value, rel=1e-7)
    assert result.objective == pytest.approx(problem.objective(result.x), rel=1e-12)
    assert relative_error(result.coef, x[:N]) < 1e-4


@pytest.mark.parametrize("alpha", [1e-6, 30.0], ids=["hard margin", "soft margin"])
def test_the_support_vector_machine_on_dense_rows(alpha):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(60, 4000)) + rng.random(4000)
    y = X[:, :5].sum(axis=1) > 3
    expected = SVC(C=1 / (alpha * len(y)), kernel="linear", tol=1e-10).fit(X, y)
    model = DecentralizedClassifier(alpha, l1_ratio=0, loss="hinge").fit(X, y)
    assert model.results_[0].converged and model.results_[0].route == "dual"
    np.testing.assert_allclose(model.decision_function(X), expected.decision_function(X), atol=1e-5)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_large_mean_row_costs_few_rounds(intercept):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, N)) + 30 * rng.random(N)
    shards = dg.partition(X, X[:, :3].sum(axis=1) + rng.normal(size=100), 4)
    problem = dg.Problem(shards, dg.Quantile(), l2=1.0, intercept=intercept)
    result = dg.solve(problem, RING)
    assert result.converged and result.route == "dual" and result.n_iter < 120
    assert relative_error(result.x, dg.solve(problem, RING, "interior").x) < 1e-6


def drawn(seed, shares=(0, 0.01)):
    """Return a small problem with one of several faults in its columns, rows or targets."""
    rng = np.random.default_rng(seed)
    m = int(rng.choice([10, 40, 120]))
    X = rng.normal(size=(m, 60))
    match seed // 2 % 6:
        case 0:
            X += 2 * rng.normal(size=(m, 3)) @ rng.normal(size=(3, 60))
        case 1:
            X *= rng.random(X.shape) < 0.03
        case 2:
            X *= 10 ** rng.uniform(-1, 1, 60)
        case 3:
            X += 30 * rng.random(60)
        case 4:
            X[m // 2 :] = X[: m // 2]
        case 5:
            X *= 10 ** rng.uniform(-3, 3, (m, 1))
    z = (X - X.mean(axis=0)) @ rng.normal(size=60)
    z = z / z.std() + rng.normal(size=m)
    loss, y = (dg.Hinge(), z > np.median(z)) if seed % 2 else (dg.Quantile(0.2), z + 100)
    owners = np.array_split(np.arange(m), 4)
    return dg.Problem(
        [(X[own], y[own]) for own in owners],
        loss,
        dg.L1(rng.choice(shares) * X.std()),
        60 * X.var() / m * 10 ** rng.uniform(-1.5, 1.5),
        intercept=bool(rng.integers(2)),
        sample_weight=[np.append(1, rng.choice([0, 1, 3], len(own) - 1)) for own in owners],
        offset=[0.3 * rng.normal(size=len(own)) for own in owners],
    )


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_a_converged_answer_is_within_its_tolerance(monkeypatch, tol):
    monkeypatch.setattr(policy, "_order_of_routes", lambda *_: ("dual", "interior"))
    monkeypatch.setattr(policy, "_DualPatience", lambda *_: lambda *_: False)
    errors = []
    for seed in range(36):
        problem = drawn(seed)
        result = dg.solve(problem, RING, tol=tol, max_iter=1500)
        exact = dg.solve(problem, RING, "interior", tol=1e-11)
        assert exact.converged
        if result.converged and result.route == "dual":
            claimed = tol if result.status == "converged" else result.optimality["error"]
            errors.append(relative_error(result.coef, exact.coef) / claimed)
    assert len(errors) >= 30 and max(errors) <= 1


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
def test_a_standstill_is_not_taken_for_the_optimum(monkeypatch):
    """Rows with a single small entry have multipliers that hardly move for dozens of rounds."""
    monkeypatch.setattr(policy, "_order_of_routes", lambda *_: ("dual", "interior"))
    monkeypatch.setattr(policy, "_DualPatience", lambda *_: lambda *_: False)
    errors = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(60, 60)) * (rng.random((60, 60)) < 0.01)
        shards = dg.partition(X, rng.random(60) < 0.15, 4)
        problem = dg.Problem(shards, dg.Hinge(), l2=1.0, intercept=True)
        result = dg.solve(problem, RING, tol=1e-9, max_iter=400)
        if result.status == "converged" and result.route == "dual":
            exact = dg.solve(problem, RING, "interior").coef
            # The optimum may be 0, and margins of 1 then leave this much rounding.
            errors.append(np.linalg.norm(result.coef - exact) / (np.linalg.norm(exact) + 1e-3))
    assert len(errors) >= 50 and max(errors) <= 1e-9


FAULTS = {
    "another ridge": {"l2": 0.0201},
    "an l1 weight": {"penalty": dg.L1(1e-5)},
    "other rows": {"seed": 1},
    "another loss": {"loss": "quantile"},
}


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
@pytest.mark.parametrize("fault", FAULTS)
def test_the_certificate_refuses_the_answer_to_another_problem(monkeypatch, fault):
    wrong = posed(**FAULTS[fault])
    mislead_solvers(monkeypatch, wrong)
    misled = dg.solve(wrong, RING)
    assert misled.converged and misled.route == "dual"
    assert not dg.solve(posed(), RING, max_iter=misled.n_iter + 10).converged


def test_the_agents_multipliers_are_those_of_the_interior_route():
    problem = posed("quantile", dg.L1(1e-3))
    result = dg.solve(problem, RING, tol=1e-9)
    expected = dg.solve(problem, RING, "interior").dual
    # Where x is 0, the interior route may share the l1 norm's subgradient out unevenly.
    is_used = result.x != 0
    assert relative_error(result.dual[:, is_used], expected[:, is_used]) < 1e-6
    assert np.abs(result.dual.sum(axis=0)).max() < 1e-12


def test_the_iterates_depend_on_neither_threads_nor_the_tolerance():
    problem = dg.Problem(dg.partition(*documents("hinge", 0, 6000, 9000), 4), dg.Hinge(), l2=1e-3)
    loose = dg.solve(problem, RING, tol=1e-3, n_threads=1)
    fixed = dg.solve(problem, RING, tol=0, max_iter=loose.n_iter, n_threads=2)
    assert loose.converged and loose.route == "dual"
    np.testing.assert_array_equal(loose.x, fixed.x)


def test_a_run_rests_at_the_optimum_without_a_tolerance():
    result = dg.solve(posed(), RING, tol=0, max_iter=600)
    assert result.n_iter == 600 and result.route == "dual" and result.n_gradients < 4 * 400
    assert relative_error(result.x, dg.solve(posed(), RING, "interior").x) < 1e-11


def test_it_stops_beside_a_reference():
    optimum = dg.solve(posed(), RING, "interior").x
    result = dg.solve(posed(), RING, x_ref=optimum, tol=1e-4)
    assert result.converged and 1e-6 < relative_error(result.x, optimum) <= 1e-4


@pytest.mark.filterwarnings("ignore::dipgm_fast.ConvergenceWarning")
@pytest.mark.parametrize("first_rounds", [1, 2, 17])
def test_a_checkpoint_resumes_with_the_same_bits(tmp_path, first_rounds):
    problem = posed(penalty=dg.L1(1e-3))
    whole = dg.solve(problem, RING)
    dg.solve(problem, RING, max_iter=first_rounds, checkpoint=tmp_path / "state")
    resumed = dg.solve(problem, RING, checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert (resumed.route, resumed.n_iter, resumed.n_hops) == ("dual", whole.n_iter, whole.n_hops)


def test_a_result_is_a_warm_start(tmp_path):
    dg.solve(posed(), RING).save(tmp_path / "fit.npz")
    earlier = dg.load_result(tmp_path / "fit.npz")
    cold = dg.solve(posed(l2=0.021), RING)
    warm = dg.solve(posed(l2=0.021), RING, x0=earlier)
    assert warm.converged and warm.n_iter < cold.n_iter
    assert relative_error(warm.x, cold.x) < 1e-6
    assert dg.solve(posed(), RING, x0=earlier).n_iter < earlier.n_iter / 3


@pytest.mark.parametrize("n_rows", [200, 120])
def test_a_start_from_other_data_does_no_harm(n_rows):
    shards = dg.partition(*documents("quantile", 3, n_rows), 4)
    other = dg.solve(dg.Problem(shards, dg.Quantile(0.9), l2=5.0, intercept=True), RING)
    result = dg.solve(posed(), RING, x0=other)
    assert other.route == result.route == "dual" and result.converged
    assert relative_error(result.x, dg.solve(posed(), RING, "interior").x) < 1e-6


def test_a_path_has_the_optimum_for_each_weight():
    path = dg.solve_path(posed(), RING, [dg.L1(weight) for weight in (1.0, 0.01, 0.002)])
    assert not path[0].coef.any()
    for result, penalty in zip(path, path.penalties, strict=True):
        expected = dg.solve(posed(penalty=penalty), RING, "interior")
        assert result.converged and result.objective == pytest.approx(expected.objective, rel=1e-8)


OTHER_ROUTES = {
    "a feature without a ridge": ({"penalty": dg.ElasticNet(0, np.arange(N) / N), "l2": 0.0}, {}),
    "bounds": ({"penalty": dg.Box(-0.1, 0.1)}, {}),
    "coupled features": ({"penalty": dg.FusedLasso(1e-3, 1e-3)}, {}),
    "private ridges": ({"penalty": [dg.ElasticNet(0, k * 1e-3) for k in range(4)]}, {}),
    "slow links": ({}, {"latency": 0.01}),
}


@pytest.mark.parametrize("case", OTHER_ROUTES)
def test_the_interior_route_keeps_the_rest(case):
    terms, options = OTHER_ROUTES[case]
    result = dg.solve(posed(**terms), RING, **options)
    assert result.converged and result.route == "interior"


def test_tall_data_keep_to_the_interior_route():
    problem = dg.Problem(dg.partition(*documents("hinge", n_rows=2 * N), 4), dg.Hinge(), l2=1e-4)
    result = dg.solve(problem, RING)
    assert result.converged and result.route == "interior" and result.n_iter < 50


def test_it_gives_way_where_it_crawls():
    X, y = documents("hinge")
    X = X @ sp.diags_array(np.geomspace(1e3, 1e-3, N))
    result = dg.solve(dg.Problem(dg.partition(X, y, 4), dg.Hinge(), l2=1e-3), RING)
    assert result.converged and result.route == "interior" and N < result.n_iter < N + 100


@pytest.mark.parametrize(
    ("network", "options"),
    [
        (RING, {"latency": 0.01}),
        (RING, {"conditions": dg.Conditions(loss=0.2, seed=1)}),
        (dg.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], directed=True), {}),
    ],
    ids=["slow", "lossy", "directed"],
)
def test_it_serves_any_links_where_no_matrix_can_be_afforded(monkeypatch, network, options):
    expected = dg.solve(posed(), RING)
    monkeypatch.setattr(policy, "_interior_plan", lambda _: None)
    monkeypatch.setattr(policy, "_hand_over_round", lambda _: 5)
    result = dg.solve(posed(), network, **options)
    assert result.converged and result.route == "dual"
    assert relative_error(result.x, expected.x) < 1e-6
