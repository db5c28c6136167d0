"""Penalties that couple features, on each class's coefficients, with a working set."""

import numpy as np
import pytest
import scipy.sparse as sp

import dipgm_fast as dg
from dipgm_fast._newton import shape
from dipgm_fast._newton.subproblems import proximal

from ..samples import relative_error

RING = dg.Network.ring(4)
N = 40
PENALTIES = {
    "oscar": dg.OSCAR(5e-3, 1e-4),
    "fused": dg.FusedLasso(4e-3, 4e-3),
    "weighted fused": 0.5 * dg.FusedLasso(np.arange(1, N + 1) % 3 * 8e-3 + 1e-3, 8e-3),
    "ball": dg.Ball(1.0),
    "max norm": dg.LInf(0.1),
    "all at zero": dg.OSCAR(10.0, 0.1),
}


def problem_for(penalty, n, intercept):
    """Some columns are never used, and the others differ in how often they are."""
    rng = np.random.default_rng(n)
    columns = rng.permutation(n)[((n - 5) * rng.random(3000) ** 2).astype(int)]
    X = sp.csr_array((rng.random(3000) + 0.5, columns, 5 * np.arange(601)), shape=(600, n))
    X.sum_duplicates()
    y = (X @ rng.normal(size=(n, 3)) + rng.gumbel(size=(600, 3))).argmax(axis=1)
    return dg.Problem(dg.partition(X, y, 4), dg.Multinomial(), penalty, 1e-4, intercept=intercept)


@pytest.mark.parametrize("takes_steps", [True, False])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", PENALTIES)
def test_a_working_set_gives_the_optimum_of_the_whole(kind, intercept, takes_steps, monkeypatch):
    """Without proximal steps, the method of multipliers uses the classes' envelopes."""
    problem = problem_for(PENALTIES[kind], N, intercept)
    expected = dg.solve(problem, RING, "newton", tol=1e-8)
    monkeypatch.setattr(shape, "MOST_COUPLED_FEATURES", 0)
    if not takes_steps:
        monkeypatch.setattr(proximal, "_PRODUCTS_PER_VARIABLE", 0)
    result = dg.solve(problem, RING, "newton", latency=0.0 if takes_steps else 1.0)
    assert result.converged
    assert relative_error(result.x, expected.x) < 2e-6


@pytest.mark.parametrize("kind", ["oscar", "fused", "ball"])
def test_the_default_takes_thousands_of_features(kind):
    problem = problem_for(PENALTIES[kind], 1500, True)
    result = dg.solve(problem, RING)
    expected = dg.solve(problem, RING, "accelerated", tol=0, max_iter=600)
    assert result.converged and result.route == "newton"
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
