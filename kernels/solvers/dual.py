"""The loops of the dual route, over the rows and over the features. `_dual/` has the method."""

import math

from ..algebra.vectors import EPSILON, clip, square
from ..compiler.jit import helper, kernel, reduction
from ..compiler.records import ZEROS, SizedRecord, Vector

# What `project` sums over the rows: the trial's entries, their sizes and their moves; the rate at
# which those grow with the level; the dual's slope towards the trial; and the duality gap.
TOTAL, MAGNITUDE, MOVED, RATE, SLOPE, GAP = range(6)
N_PROJECTED = 6
# What `sum_secants` sums over the rows that have moved, for the move s, the fall y of the excess
# and the scale w: s²/w, s, s·y, w·y², w·y and w.
MOVES, COMMON_MOVE, CURVATURE, FALLS, MEAN_FALL, SCALES = range(6)
N_SECANTS = 6
# A row's excess is known to this share of its terms.
_ROUNDING = 4 * EPSILON


class KinkedRows(SizedRecord):
    """Row r costs max u·(a_r·x + intercept − kink_r) over u in [lower_r, upper_r]."""

    kink: Vector = ZEROS
    lower: Vector = ZEROS
    upper: Vector = ZEROS
    scale: Vector = ZEROS
    """It is the reciprocal of the diagonal of the metric in which steps are measured."""

    u: Vector = ZEROS
    margin: Vector = ZEROS
    """It is a_r·x, without the intercept."""
    last_u: Vector = ZEROS
    last_margin: Vector = ZEROS
    trial: Vector = ZEROS
    has_intercept: bool


class Features(SizedRecord):
    """x minimises ½ Σ ridge·x² + Σ l1·|x| − force·x."""

    ridge: Vector = ZEROS
    l1: Vector = ZEROS
    force: Vector = ZEROS
    x: Vector = ZEROS
    trial_force: Vector = ZEROS


@helper
def _excess(margin: float, intercept: float, kink: float) -> float:
    """Targets far from 0 cancel with the intercept first, so that the margin keeps its digits."""
    return margin + (intercept - kink)


@reduction
def _project(rows: KinkedRows, step: float, level: float, reach: float, out: Vector) -> None:
    kink = rows.kink
    lower = rows.lower
    upper = rows.upper
    scale = rows.scale
    u = rows.u
    margin = rows.margin
    trial = rows.trial
    intercept = level if rows.has_intercept else 0.0
    push = 0.0 if rows.has_intercept else level
    total = 0.0
    magnitude = 0.0
    moved = 0.0
    rate = 0.0
    slope = 0.0
    gap = 0.0
    for r in range(u.size):
        excess = _excess(margin[r], intercept, kink[r])
        free = u[r] + step * scale[r] * (excess + push)
        inside = clip(free, lower[r], upper[r])
        trial[r] = inside
        total += inside
        magnitude += abs(inside)
        moved += inside - u[r]
        rate += step * scale[r] if inside == free else 0.0
        slope += excess * (inside - u[r])

        room = upper[r] - u[r] if excess > 0 else u[r] - lower[r]
        distance = abs(excess) - _ROUNDING * (abs(margin[r]) + abs(intercept) + abs(kink[r]))
        room = room if room < reach else reach
        distance = 0.0 if distance < 0 else distance
        gap += room * distance
    out[TOTAL] = total
    out[MAGNITUDE] = magnitude
    out[MOVED] = moved
    out[RATE] = rate
    out[SLOPE] = slope
    out[GAP] = gap


@kernel
def project(rows: KinkedRows, step: float, level: float, reach: float, out: Vector) -> None:
    """Write the trial, which is a gradient step that is clipped to the limits, and its sums.

    The level is added to every row's gradient. It is the intercept, if there is one. In the gap, no
    multiplier is taken to be further from its optimum than `reach`.
    """
    _project(rows, step, level, reach, out)


@reduction
def _sum_secants(rows: KinkedRows, out: Vector) -> None:
    scale = rows.scale
    u = rows.u
    last_u = rows.last_u
    margin = rows.margin
    last_margin = rows.last_margin
    moves = 0.0
    common_move = 0.0
    curvature = 0.0
    falls = 0.0
    mean_fall = 0.0
    scales = 0.0
    for r in range(u.size):
        move = u[r] - last_u[r]
        fall = last_margin[r] - margin[r]
        weight = scale[r] if move else 0.0
        moves += square(move) / scale[r]
        common_move += move
        curvature += move * fall
        falls += weight * square(fall)
        mean_fall += weight * fall
        scales += weight
    out[MOVES] = moves
    out[COMMON_MOVE] = common_move
    out[CURVATURE] = curvature
    out[FALLS] = falls
    out[MEAN_FALL] = mean_fall
    out[SCALES] = scales


@kernel
def sum_secants(rows: KinkedRows, out: Vector) -> None:
    """Write the sums over the last move, from which the next step length follows."""
    _sum_secants(rows, out)


@helper
def _response(force: float, l1: float, ridge: float) -> float:
    size = abs(force) - l1
    return 0.0 if size <= 0 else math.copysign(size, force) / ridge


@reduction
def _bend(op: Features, fraction: float) -> float:
    ridge = op.ridge
    l1 = op.l1
    force = op.force
    trial_force = op.trial_force
    x = op.x
    total = 0.0
    for j in range(x.size):
        change = fraction * (trial_force[j] - force[j])
        move = _response(force[j] + change, l1[j], ridge[j]) - x[j]
        total += move * (change - 0.5 * ridge[j] * move)
    return total


@kernel
def bend(op: Features, fraction: float) -> float:
    """Bound how far the dual falls below its tangent, on so much of the way to the trial.

    The Bregman distances in the two directions add up to Δx·Δforce, and each is at least
    ½ Σ ridge·Δx². Without l1 weights the bound is exact.
    """
    return _bend(op, fraction)


@kernel
def move_features(op: Features, fraction: float) -> None:
    """Move the force so much of the way to the trial's, and find x there."""
    ridge = op.ridge
    l1 = op.l1
    force = op.force
    trial_force = op.trial_force
    x = op.x
    for j in range(x.size):
        force[j] = trial_force[j] + (1 - fraction) * (force[j] - trial_force[j])
        x[j] = _response(force[j], l1[j], ridge[j])


@kernel
def move_rows(rows: KinkedRows, fraction: float) -> None:
    """Counted from the trial, a whole step lands exactly on the limits."""
    u = rows.u
    last_u = rows.last_u
    margin = rows.margin
    last_margin = rows.last_margin
    trial = rows.trial
    for r in range(u.size):
        last_u[r] = u[r]
        last_margin[r] = margin[r]
        u[r] = trial[r] + (1 - fraction) * (u[r] - trial[r])
