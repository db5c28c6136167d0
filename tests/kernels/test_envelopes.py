"""The penalties' envelopes, against their proxes and against differences."""

import numpy as np
import pytest

import dipgm_fast as dg
from dipgm_fast._model.penalties.base import form_of
from dipgm_fast._newton.subproblems.private import (
    Begin,
    Bend,
    Evaluate,
    EvaluateDiagonal,
    HeldPenalties,
    Restrict,
    Slopes,
)

from ..newton.test_raw_data import own_l1_prox, own_l1_value
from ..samples import make_penalties

PENALTIES = make_penalties(weight=2.0)


def envelope_of(penalty, x, unit):
    held = HeldPenalties([form_of(penalty, 8)], [1.0])
    held.restrict(Restrict(np.arange(8)))
    held.handlers[Begin](Begin(x, unit))
    return held.handlers


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [*PENALTIES, "own"])
def test_the_curvature_is_the_slopes_derivative(kind, seed):
    rng = np.random.default_rng(seed)
    penalty = PENALTIES.get(kind) or dg.CustomPenalty(own_l1_value, own_l1_prox, [2.0])
    handlers = envelope_of(penalty, 0.4 * rng.normal(size=8), 2.0 ** rng.integers(-1, 2, 8))
    direction = rng.normal(size=8)
    here, there = (handlers[Evaluate](Evaluate(t * direction)) for t in (0.0, 1e-6))
    change = (there.sums.slope - here.sums.slope) / 1e-6
    np.testing.assert_allclose(here.curvature.matrix @ direction, change, atol=1e-3, rtol=1e-4)
    along = handlers[Slopes](Slopes(np.zeros(8), direction, np.array([1e-6])))
    np.testing.assert_allclose(along, there.sums.slope @ direction, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "kind", ["l1", "box", "linf", "groups", "overlapping-groups", "oscar", "ball"]
)
def test_the_diagonals_and_products_are_those_of_the_matrix(kind, seed):
    rng = np.random.default_rng(seed)
    handlers = envelope_of(PENALTIES[kind], rng.normal(size=8), 2.0 ** rng.integers(-1, 2, 8))
    step, direction = rng.normal(size=(2, 8))
    matrix = handlers[Evaluate](Evaluate(step)).curvature.matrix
    uncoupled, coupled = handlers[EvaluateDiagonal](EvaluateDiagonal(step)).curvature
    product = uncoupled * direction + handlers[Bend](Bend(direction))
    np.testing.assert_allclose(uncoupled + coupled, matrix.diagonal(), atol=1e-12)
    np.testing.assert_allclose(product, matrix @ direction, atol=1e-12)


@pytest.mark.parametrize(
    "kind", ["elastic-net", "linf", "groups", "latent-groups", "oscar", "ball", "box"]
)
def test_the_slope_is_that_of_the_prox(kind):
    x = 0.5 * np.random.default_rng(0).normal(size=8)
    slope = envelope_of(PENALTIES[kind], x, np.ones(8))[Evaluate](Evaluate(np.zeros(8))).sums.slope
    np.testing.assert_allclose(slope, (x - PENALTIES[kind].prox(x, 0.1)) / 0.1, atol=1e-6)
