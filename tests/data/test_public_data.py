import functools

import numpy as np
import pytest

import dipgm_fast as dg

from ..samples import LOSSES, relative_error

WIDTHS = {"a9a": 123, "covtype": 54, "ijcnn1": 22}


@functools.cache
def load_case(data, name):
    if not (data.parent / "cases" / f"{name}.npz").is_file():
        pytest.skip("there are no stored optima beside DIPGM_DATA")
    case = dict(np.load(data.parent / "cases" / f"{name}.npz"))
    X, y = dg.load_data(data / f"{name}.bz2", WIDTHS[name])
    return [(X[rows], np.where(y[rows] > 0, 1.0, -1.0)) for rows in case["rows"]], case


@pytest.mark.parametrize("penalty", ["l1", "general"])
@pytest.mark.parametrize("loss", ["least-squares", "logistic"])
@pytest.mark.parametrize("name", WIDTHS)
def test_stored_optima_are_reached_without_a_reference(data, name, loss, penalty):
    shards, case = load_case(data, name)
    terms = dg.L1(0.01) if penalty == "l1" else [dg.GeneralizedLasso(D, 0.01) for D in case["D"]]
    problem = dg.Problem(shards, LOSSES[loss], terms, 1.0)
    network = dg.Network.from_edges(case["edges"], 50)
    optimum = case[f"x_{loss.removeprefix('least-')}_{penalty}"]
    for method in ("auto", "dipgm"):
        result = dg.solve(problem, network, method)
        assert result.converged
        assert (
            max(relative_error(result.x_agents, optimum), relative_error(result.x, optimum)) < 1e-5
        )
    assert relative_error(dg.reference_solution(problem), optimum) < 1e-9


@pytest.mark.parametrize("name", ["w8a.bz2", "rcv1_sample.bz2", "heart_scale"])
def test_optimality_on_awkward_shapes(data, name):
    X, y = dg.load_data(data / name)
    problem = dg.Problem(
        dg.partition(X, y, 5), dg.Logistic(), dg.L1(1e-3), 0.01, agent_weights="rows"
    )
    x = dg.solve(problem, dg.Network.ring(5)).x
    gradient = X.T @ (-y / (1 + np.exp(y * (X @ x)))) / len(y) + 0.01 * x
    assert np.count_nonzero(x) > 0
    assert np.abs(x - dg.L1(1e-3).prox(x - gradient)).max() < 1e-7
