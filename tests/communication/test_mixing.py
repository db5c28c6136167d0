"""A mixing matrix for each round."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import dipgm_fast as dg

from .. import plain
from ..samples import make_shards, relative_error

N = 8
COMPLETE = dg.Network.complete(N)
SHARDS = make_shards("logistic", (20,) * N)
PROBLEM = dg.Problem(SHARDS, dg.Logistic(), dg.L1(0.01), l2=0.1)
EYE = np.eye(N)
SHIFTS = [(EYE + np.roll(EYE, 2**k, axis=1)) / 2 for k in range(3)]


def matching(k):
    order = np.random.default_rng(k).permutation(N)
    return (EYE + EYE[order[np.argsort(order) ^ 1]]) / 2


@pytest.mark.parametrize("faults", [{}, {"noise": 1e-300}, {"compression": dg.TopK(1.0)}])
@pytest.mark.parametrize("kind", ["list", "function", "one-way"])
@pytest.mark.filterwarnings("ignore::dipgm_fast.StepSizeWarning")
def test_tracking_follows_each_rounds_matrix(kind, faults):
    listed = SHIFTS if kind == "one-way" else [sp.csr_array(matching(k)) for k in range(5)]
    conditions = dg.Conditions(mixing=matching if kind == "function" else listed, **faults)
    options = {"tau": 0.1, "tol": 0, "max_iter": 150, "conditions": conditions}
    if kind == "one-way" and "compression" in faults:
        with pytest.raises(ValueError, match="one-way arcs"):
            dg.solve(PROBLEM, COMPLETE, "diging", **options)
        return
    p = plain.Plain(SHARDS, "logistic", 0.01, 0.1, COMPLETE)
    x = p.zeros
    y = p.gradient(x)
    for k in range(1, 151):
        W = matching(k) if kind == "function" else listed[(k - 1) % len(listed)]
        x, old = p.prox(W @ x - 0.1 * y, 0.1), x
        y = W @ y + p.gradient(x) - p.gradient(old)
    for n_threads in (1, 2, 2):
        result = dg.solve(PROBLEM, COMPLETE, "diging", n_threads=n_threads, **options)
        np.testing.assert_allclose(result.x_agents, x, atol=1e-12)
    assert result.n_hops == 150
    assert "compression" in faults or result.numbers_sent == 150 * 2 * N * 8


@pytest.mark.parametrize("mixing", [SHIFTS, matching])
@pytest.mark.parametrize("method", ["auto", "diging", "aug-dgm", "sonata"])
def test_default_steps_reach_the_optimum_and_resume(method, mixing, tmp_path):
    conditions = pickle.loads(pickle.dumps(dg.Conditions(mixing=mixing)))
    whole = dg.solve(PROBLEM, COMPLETE, method, conditions=conditions)
    assert relative_error(whole.x, dg.reference_solution(PROBLEM)) < 1e-5
    options = {"conditions": conditions, "checkpoint": tmp_path / "run"}
    dg.solve(PROBLEM, COMPLETE, method, tol=0, max_iter=7, **options)
    resumed = dg.solve(PROBLEM, COMPLETE, method, **options)
    np.testing.assert_array_equal(resumed.x_agents, whole.x_agents)


def test_a_directed_network_and_a_matrix_that_never_connects():
    arcs = [(j, i) for W in SHIFTS for i, j in np.argwhere(W * (1 - EYE))]
    directed = dg.Network.from_edges(arcs, N, directed=True)
    assert dg.solve(PROBLEM, directed, "sonata", conditions=dg.Conditions(mixing=SHIFTS)).converged
    with pytest.warns(dg.ConvergenceWarning):
        apart = dg.Conditions(mixing=[matching(0)])
        assert not dg.solve(PROBLEM, COMPLETE, "diging", conditions=apart, max_iter=3000).converged


def test_a_function_is_asked_once_for_each_round_in_turn():
    asked = []
    conditions = dg.Conditions(mixing=lambda k: asked.append(k) or matching(k))
    dg.solve(PROBLEM, COMPLETE, "dgd", tol=0, max_iter=300, conditions=conditions)
    assert asked == list(range(1, 301))


@pytest.mark.parametrize(
    ("mixing", "method", "message"),
    [
        ([EYE / 2], "dgd", r"mixing\[0\] must be doubly stochastic, but its row 0 sums to 0.5"),
        ([EYE, EYE[[0] * N]], "dgd", r"mixing\[1\].*column 0"),
        ([2 * EYE - SHIFTS[0]], "dgd", "negative"),
        ([np.eye(3)], "dgd", "3 rows, for a network of 8"),
        (SHIFTS, "dgd", r"mixing\[1\] has the edge \(2, 0\)"),
        (lambda k: EYE if k < 4 else EYE[0], "dgd", r"mixing\(4\) must be a square"),
        ([], "dgd", "empty"),
        (lambda k: EYE, "tripd", "gives only W"),
        (lambda k: EYE, "newton", "known ahead"),
    ],
)
def test_bad_mixing_is_named(mixing, method, message):
    with pytest.raises(ValueError, match=message):
        conditions = dg.Conditions(mixing=mixing)
        dg.solve(PROBLEM, dg.Network.ring(N), method, max_iter=9, conditions=conditions)


def test_graphs_warns_when_it_drops_a_networks_weights():
    options = {"tol": 0, "max_iter": 3}
    conditions = dg.Conditions(graphs=[dg.Network.ring(N)])
    with pytest.warns(UserWarning, match="use mixing="):
        dg.solve(PROBLEM, COMPLETE, "dgd", conditions=conditions, **options)
