"""The default against the best centralized solvers."""

import statistics

import numpy as np
import pytest
import scipy.sparse as sp

import dipgm_fast as dg

from . import counts, scratch, small, structured, survival
from .fits import SUITES, peers_of
from .models import MODELS, SUPPORT_VECTORS, Model
from .peers import speedup
from .timing import time_alone

USUAL = {
    "lasso, covtype": 1.5,
    "lasso, ijcnn1": 0.71,
    "lasso, sensors": 2.6,
    "l1 logistic, sensors": 12,
    "ridge logistic, sensors": 1.5,
    "groups, sensors": 7,
    "lasso, genes": 2.3,
    "lasso path, genes": 0.95,
    "ridge, genes": 1.1,
    "groups, genes": 2,
    "group logistic, genes": 4.3,
    "OSCAR, genes": 2.5,
    "weak lasso, documents": 1,
    "elastic net, documents": 1.8,
    "l1 logistic, documents": 1.5,
    "ridge, documents": 0.6,
    "ridge logistic, documents": 1.5,
    "ridge hinge, documents": 0.42,
    "l1 logistic, a9a": 6,
    "ridge logistic, rcv1": 0.76,
    "ridge Poisson, claims": 20,
    "ridge multinomial, pictures": 3.5,
    "l1 multinomial, pictures": 1.8,
}


@pytest.mark.parametrize(("suite", "usual"), [("tall", 3.8), ("wide", 1.45), ("path", 7.0)])
def test_time_to_a_fitted_model(guard, report, suite, usual):
    def measure():
        ratios = [fit.speedup(*peers_of(fit)) for fit in SUITES[suite]]
        report(f"{suite}, × glum, skglm or celer: {np.round(ratios, 1).tolist()}")
        return statistics.geometric_mean(ratios)

    guard(f"{suite} fits, × glum, skglm or celer", measure, usual=usual)


@pytest.mark.parametrize("name", MODELS)
def test_each_model_against_its_fastest_peer(guard, report, name):
    def measure():
        ratio, peer = speedup(MODELS[name])
        report(f"{name}: the fastest peer is {peer}")
        return ratio

    guard(f"{name}, × the fastest peer", measure, usual=USUAL[name])


USUAL_SUPPORT_VECTORS = {
    "documents": 0.35,
    "rcv1": 0.08,
    "rcv1, with an intercept": 8,
}


@pytest.mark.parametrize("name", SUPPORT_VECTORS)
def test_the_plain_hinge_against_scikit_learn(guard, name):
    model = SUPPORT_VECTORS[name]
    guard(f"hinge, {name}", lambda: speedup(model)[0], usual=USUAL_SUPPORT_VECTORS[name])


@pytest.mark.short
@pytest.mark.parametrize(
    ("model", "usual"),
    [
        (Model("a9a", "logistic", ("newton_cholesky",), ridge=1), 5.0),
        (Model("claims", "poisson", ("sklearn_poisson",), ridge=100), 13.0),
    ],
    ids=["with a matrix", "without"],
)
def test_a_newton_fit_against_scikit_learn(guard, model, usual):
    guard(f"ridge on {model.data}, × scikit-learn", lambda: speedup(model)[0], usual=usual)


@pytest.mark.short
def test_rounds_and_traffic_stay_within_a_fifth():
    found = counts.measure()
    recorded = counts.recorded()
    assert found.keys() == recorded.keys()
    for name, own in found.items():
        assert own == pytest.approx(recorded[name], rel=0.2), (name, counts.FIELDS)


@pytest.mark.parametrize("weight", [0.05, 50.0])
@pytest.mark.parametrize("kind", ["order 2", "order 3", "image", "graph"])
def test_denoising_against_clarabel(guard, kind, weight):
    import cvxpy as cp

    graph = dg.Network.grid(96, 96) if kind == "image" else dg.Network.geometric(4000)
    n = 3000 if kind.startswith("order") else graph.n_agents
    D = (
        dg.difference_matrix(n, int(kind[-1]))
        if kind.startswith("order")
        else dg.incidence_matrix(graph.edges, n)
    )
    signal = np.sin(np.linspace(0, 9, n)) + 0.2 * np.random.default_rng(0).normal(size=n)
    shards = dg.partition(sp.eye_array(n, format="csr"), signal, 4)
    x = cp.Variable(n)

    def ours():
        problem = dg.Problem(
            shards, dg.LeastSquares(), dg.GeneralizedLasso(D, weight / n), agent_weights="rows"
        )
        assert dg.solve(problem, dg.Network.ring(4)).converged

    def theirs():
        cp.Problem(cp.Minimize(cp.sum_squares(x - signal) / 2 + weight * cp.norm1(D @ x))).solve(
            "CLARABEL"
        )

    guard(
        f"{kind} at {weight:g}, × Clarabel",
        lambda: time_alone(theirs, 2) / time_alone(ours, 2),
        usual=2,
    )


@pytest.mark.parametrize("shape", survival.SHAPES)
def test_cox_against_glmnet_and_skglm(guard, shape):
    guard(
        f"Cox with l1, {shape}, × the faster peer",
        lambda: min(survival.speed_ups(shape).values()),
        at_least=1,
    )


@pytest.mark.parametrize("method", ["auto", "dipgm"])
def test_rows_in_files_against_rows_in_memory(guard, method):
    guard(f"{method} with scratch ÷ in memory", lambda: scratch.slowdown(method), at_most=1.5)


# scikit-learn's time over ours, as `python -m bench.small` usually gives it.
USUAL_SMALL_FITS = {
    "lasso, 400 × 10": 0.37,
    "lasso, 200 × 500": 0.8,
    "lasso, 5,000 × 50": 0.45,
    "ridge, 400 × 10": 0.55,
    "ridge, 2,000 × 100": 0.6,
    "logistic, 600 × 30": 0.67,
    "multinomial, 180 × 13": 0.79,
    "Poisson, 1,000 × 20": 0.6,
    "lasso's folds, 400 × 10": 1.7,
    "lasso's folds, 2,000 × 100": 0.42,
    "one prediction": 13,
}


@pytest.mark.parametrize("name", small.CONTESTS)
def test_small_fits_against_scikit_learn(guard, name):
    guard(name, small.CONTESTS[name]().speed_up, usual=USUAL_SMALL_FITS[name])


USUAL_STRUCTURED = {
    "private differences, 3,000 features": 3.9,
    "deblurring, 64 × 64": 7.1,
    "transport, 24 × 50": 0.056,
    "median with l1, 8,000 × 30": 20,
    "median with l1, 160 × 800": 35,
    "median with l1, 200 × 4,000": 100,
    "lasso that sums to 0, 200 × 4,000": 100,
    "hinge with a ridge, 4,000 × 60": 9.8,
    "fused lasso, 100 × 1,000": 37,
}


@pytest.mark.parametrize("name", structured.CONTESTS)
def test_structured_problems_against_clarabel(guard, name):
    guard(f"{name}, × Clarabel", structured.CONTESTS[name]().speed_up, usual=USUAL_STRUCTURED[name])
