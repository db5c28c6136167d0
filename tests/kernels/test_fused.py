"""The fused lasso's prox, its envelope and its restriction, in any metric."""

import cvxpy as cp
import numpy as np
import pytest
from dipgm_kernels.prox.proximal import call_prox
from dipgm_kernels.runtime.machine import Workspace
from scipy.optimize import lsq_linear

import dipgm_fast as dg
from dipgm_fast._forms.pieces import Block, Pieces
from dipgm_fast._model.penalties.base import form_of
from dipgm_fast._newton.subproblems.private import Begin, Evaluate, HeldPenalties, Restrict

from .. import convex

GUARD = 12345.0


def weights_for(rng, n):
    """Some are 0, and now and then all are equal."""
    l1, fusion = rng.random((2, n)) * 10 ** rng.uniform(-2, 0.5, (2, 1))
    if rng.random() < 0.3:
        return np.full(n, rng.choice([0, 0.5])), np.full(n - 1, 0.5)
    return l1 * (rng.random(n) < 0.8), (fusion * (rng.random(n) < 0.9))[1:]


def prox_of(l1, fusion, v, step, metric):
    term = form_of(dg.FusedLasso(l1, fusion), len(v)).term()
    room = np.full(term.scratch_size + 16, GUARD)
    work = Workspace(scratch=room[8:-8], metric=metric, uniform=False)
    out = np.empty(len(v))
    call_prox(term.prox, v, step, out, np.zeros(0), work)
    assert (room[:8] == GUARD).all() and (room[-8:] == GUARD).all()
    return out


def dual_solution(l1, fusion, v, step, metric):
    """The dual is a least-squares problem with bounds."""
    n = len(v)
    weights = step * np.append(l1, fusion)
    rows = np.vstack([np.eye(n), np.diff(np.eye(n), axis=0)])[weights > 0]
    if not len(rows):
        return v
    limits = weights[weights > 0]
    root = np.sqrt(metric)
    u = lsq_linear(root[:, None] * rows.T, v / root, (-limits, limits), "bvls", 1e-15).x
    return v - metric * (u @ rows)


@pytest.mark.parametrize("seed", range(10))
def test_the_prox_equals_that_of_the_dual_problem(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        n = rng.integers(2, 14)
        l1, fusion = weights_for(rng, n)
        v = rng.normal(size=n) if rng.random() < 0.6 else 0.5 * rng.integers(-2, 3, n)
        metric = 10 ** rng.uniform(-1.5, 1.5, n) if rng.random() < 0.6 else np.ones(n)
        given = l1, fusion, v, rng.choice([0.1, 1.0, 5.0]), metric
        np.testing.assert_allclose(prox_of(*given), dual_solution(*given), atol=1e-9)


def test_the_prox_in_a_metric_equals_cvxpy():
    rng = np.random.default_rng(0)
    l1, fusion = weights_for(rng, 200)
    v = np.repeat(rng.normal(size=20), 10) + 0.3 * rng.normal(size=200)
    metric = 10 ** rng.uniform(-2, 2, 200)
    x = cp.Variable(200)
    penalty = l1 @ cp.abs(x) + fusion @ cp.abs(cp.diff(x))
    convex.minimise(penalty + cp.square(x - v) @ (0.5 / metric), [])
    np.testing.assert_allclose(prox_of(l1, fusion, v, 1.0, metric), x.value, atol=1e-4)


@pytest.mark.parametrize("shape", ["rising", "falling", "zigzag", "nan", "infinite"])
@pytest.mark.parametrize("l1", [0.0, 1e-3, 1e300])
@pytest.mark.parametrize("fusion", [1e-3, 30.0, 1e300])
def test_the_knots_stay_within_their_scratch(shape, l1, fusion):
    ramp = np.arange(50.0)
    v = {
        "rising": ramp**2,
        "falling": -(ramp**2),
        "zigzag": (-0.9) ** ramp,
        "nan": np.where(ramp == 20, np.nan, ramp),
        "infinite": np.where(ramp == 20, np.inf, ramp),
    }[shape]
    found = prox_of(l1, fusion, v, 1.0, np.ones(50))
    assert np.isfinite(found).all() == np.isfinite(v).all()


@pytest.mark.parametrize("seed", range(20))
def test_the_envelope_has_the_slope_of_the_prox_and_its_derivative(seed):
    rng = np.random.default_rng(seed)
    l1, fusion = weights_for(rng, 12)
    form = form_of(dg.FusedLasso(l1, fusion), 12)
    held = HeldPenalties([form], [1.0], pieces=Pieces([Block(0, 1.0, form)]))
    held.restrict(Restrict(np.arange(12)))
    x, direction = 0.2 * rng.normal(size=(2, 12))
    unit = 2.0 ** rng.integers(-1, 3, 12)
    held.handlers[Begin](Begin(x, unit))
    here, there = (held.handlers[Evaluate](Evaluate(t * direction)) for t in (0.0, 1e-6))
    steps = 0.1 * unit**2
    expected = (x - dual_solution(l1, fusion, x, 1.0, steps)) / steps
    np.testing.assert_allclose(here.sums.slope, expected, atol=1e-8)
    change = (there.sums.slope - here.sums.slope) / 1e-6
    np.testing.assert_allclose(here.curvature.matrix @ direction, change, atol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_a_restriction_has_the_value_of_the_whole(seed):
    rng = np.random.default_rng(seed)
    l1, fusion = weights_for(rng, 12)
    features = np.sort(rng.choice(12, rng.integers(1, 13), replace=False))
    x = np.zeros(12)
    x[features] = rng.normal(size=len(features))
    restricted = form_of(dg.FusedLasso(l1, fusion), 12).restricted(features)
    expected = l1 @ np.abs(x) + fusion @ np.abs(np.diff(x))
    assert restricted.value(x[features], 0.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    "penalty",
    [
        dg.L1(np.arange(9) / 10) + 2 * dg.FusedLasso(0.05, 0.2) + 0.5 * dg.L1(0.1),
        3 * dg.FusedLasso(0.05, 0.1),
        0.5 * dg.OSCAR(0.1, 0.05),
        2 * dg.Ball(1.0),
    ],
)
def test_multiples_and_sums_with_l1_need_no_inner_loop(penalty):
    v = np.random.default_rng(0).normal(size=9)
    found = penalty.certified_prox(v, 0.7)
    assert found.n_inner == 0 and found.bound == 0
    np.testing.assert_allclose(found.x, convex.prox(penalty, v, 0.7), atol=2e-5)
