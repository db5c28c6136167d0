"""Finds the features that a separable penalty does not hold still, and checks the working set."""

import math

from ...algebra.vectors import EPSILON, copy, square
from ...compiler.jit import helper, kernel
from ...compiler.records import ZEROS, Bytes, Integers, SizedRecord, Vector
from ...compiler.simd import at
from ...prox.groups import members_of
from ...runtime.services import Service, serve
from ...scaling.columns import Columns, slope_size
from ...scaling.coordinates import centre
from ...smooth.summed.evaluation import Evaluation
from ..model import DENSE
from ..subproblem import Choice
from .faces import Penalty

# A Hessian of this order costs about as much as a few gradients. It is also the least growth.
FIRST_SIZE = 128
# A slope within this share of its terms is rounding.
SLOPE_NOISE = 16 * EPSILON


class Pricing(SizedRecord):
    """A feature is listed if it is in use, or if its slope is within `margin` of releasing it.

    It is in use if it is off its kinks and bounds, and not at rest at 0. The members of a group are
    listed together.
    """

    x: Vector
    there: Evaluation
    columns: Columns
    ridge: Vector
    penalty: Penalty
    margin: float
    """A share of the feature's or the group's weight."""
    growth: float
    """A new set has this share more features than are in use."""
    most_spare: float
    """A set that has more than so many times the features that it should is chosen anew."""
    choice: Choice
    is_held: Bytes
    """Whether each feature is among the choice's variables."""
    choosing_anew: Service

    slopes: Vector = ZEROS
    listed: Integers
    scores: Vector = ZEROS
    """By how much its scaled slope beats the penalty's and the noise; infinite if it is in use."""
    n_listed: int = 0
    size: int = 0
    """How many features a new set should have."""
    is_enough: bool = False


@helper
def _list(op: Pricing, j: int, score: float) -> None:
    op.listed[op.n_listed] = j
    op.scores[op.n_listed] = score
    op.n_listed += 1


@helper
def _price_loose(op: Pricing, noise: float) -> None:
    p = op.penalty
    xs = op.x
    l1s = p.l1
    lowers = p.lower
    uppers = p.upper
    slopes = op.slopes
    reach = 1 - op.margin
    for j in range(l1s.size):
        x = at(xs, j)
        l1 = at(l1s, j)
        if ((x == 0) & (abs(at(slopes, j)) <= reach * l1)) or p.is_grouped[j]:
            continue
        is_off_bounds = x != at(lowers, j) and x != at(uppers, j)
        if x != 0 and is_off_bounds:
            _list(op, j, math.inf)
            continue
        slope = slopes[j] + op.ridge[j] * x
        up = -slope - (-l1 if x < 0 else l1) if x < uppers[j] else -math.inf
        down = slope - (-l1 if x > 0 else l1) if x > lowers[j] else -math.inf
        pressure = max(up, down) - noise * op.columns.scale[j]
        is_in_use = l1 == 0 and pressure > 0 and is_off_bounds
        if is_in_use or pressure > -op.margin * l1:
            _list(op, j, math.inf if is_in_use else pressure / op.columns.scale[j])


@helper
def _price_group(op: Pricing, g: int, noise: float) -> None:
    p = op.penalty
    is_in_use = False
    pushes = 0.0
    scales = 0.0
    for j in members_of(p.groups, g):
        is_in_use |= op.x[j] != 0
        pushes += square(max(abs(op.slopes[j]) - p.l1[j], 0.0))
        scales += square(op.columns.scale[j])
    pressure = math.sqrt(pushes) - p.groups.weights[g] - noise * math.sqrt(scales)
    if is_in_use or pressure > -op.margin * p.groups.weights[g]:
        for j in members_of(p.groups, g):
            _list(op, int(j), math.inf if is_in_use else pressure / math.sqrt(scales))


@kernel
def check_choice(op: Pricing) -> None:
    """Keep the variables while they include all that want to move, and not too many others."""
    noise = SLOPE_NOISE * slope_size(op.columns, op.there.totals)
    copy(op.slopes, op.there.gradient)
    centre(op.columns.coordinates.intercepts, op.columns.mean, op.slopes)
    op.n_listed = 0
    _price_loose(op, noise)
    for g in range(op.penalty.groups.weights.size):
        _price_group(op, g, noise)

    model = op.choice.problem.model
    n_held = model.variables.size
    n_in_use = 0
    has_all = n_held > 0
    scores = op.scores
    listed = op.listed
    is_held = op.is_held
    for k in range(op.n_listed):
        n_in_use += scores[k] == math.inf
        has_all &= (at(is_held, listed[k]) != 0) | (not scores[k] > 0)
    op.size = n_in_use + max(int(op.growth * n_in_use), FIRST_SIZE)
    op.is_enough = has_all and n_held <= op.most_spare * min(op.n_listed, op.size) + FIRST_SIZE
    op.choice.is_complete = True
    # Products are weighed against a matrix in every round.
    if not (op.is_enough and model.form == DENSE):
        serve(op.choosing_anew)
