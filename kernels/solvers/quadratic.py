"""Newton's subproblem: a quadratic model, put in standard units, and its minimum under a separable
penalty.
"""

import math
from typing import Any

from ..algebra.cholesky import (
    LEAST_PIVOT,
    Factor,
    append_member,
    factorise_into,
    remove_member,
    solve_in_place,
)
from ..algebra.vectors import add_scaled, clip, copy, dot
from ..compiler.jit import helper, kernel
from ..compiler.records import Integers, Matrix, Record, Vector

# The rounding in a Hessian, which a long step multiplies.
_HESSIAN_NOISE = 1e-11
# Sweeps of coordinate descent for a rough solution, and before each factorisation.
ROUGH_SWEEPS = 10
MOST_SWEEPS = 100
# The larger the factor, the more it pays to be sure of the face, by sweeps that do not change it.
VARIABLES_PER_CALM_SWEEP = 32
# A new factor costs as much as an update for one in so many of its members.
_MEMBERS_PER_UPDATE = 16
# A step that gains less than the way to the first edge is cut by this factor, down to this length.
_CUT = 0.3
_LEAST_LENGTH = 0.01
# A step goes this much past that edge, so that rounding cannot leave its variable free.
_OVERSHOOT = 1 + 1e-14


@kernel
def standardise(
    hessian: Matrix, means: Vector, intercepts: Integers, unit: Vector, out: Matrix
) -> None:
    """out = UTᵀHTU, where T takes means[j] off column j at the cost of variable intercepts[j]."""
    for i in range(unit.size):
        row = out[i]
        copy(row, hessian[i])
        add_scaled(row, -means[i], hessian[intercepts[i]])
        for j in range(unit.size):
            # An intercept's own mean is 0, so its entry stays as it is while the others change.
            row[j] -= means[j] * row[intercepts[j]]
        for j in range(unit.size):
            row[j] *= unit[i] * unit[j]


class Separable(Record):
    """min gradient·d + ½ dᵀ·matrix·d + Σ l1_j |y_j| over y = start + d in [lower, upper].

    A variable is *pinned* at a bound or a kink, and else *free*. Slopes within `noise` count as 0.
    The factor is kept from call to call, and updated while few variables are freed or pinned.
    """

    matrix: Matrix
    gradient: Vector
    start: Vector
    l1: Vector
    lower: Vector
    upper: Vector
    noise: Vector
    factor: Factor
    y: Vector
    slope: Vector
    direction: Vector
    move: Vector
    steps: int = 0
    has_updates: bool = False
    """Whether the factor's last bits depend on those that went before it."""


@helper
def _is_free(q: Separable, j: int, y: float) -> bool:
    return q.lower[j] < y < q.upper[j] and (y != 0.0 or q.l1[j] == 0.0)


@helper
def _descent(q: Separable, j: int) -> float:
    """The steepest feasible slope in one variable, signed as the way downhill."""
    y = q.y[j]
    l1 = q.l1[j]
    slope = q.slope[j]
    up = -slope - (l1 if y >= 0 else -l1)
    down = slope - (l1 if y <= 0 else -l1)
    if up > 0 and y < q.upper[j]:
        return up
    return -down if down > 0 and y > q.lower[j] else 0.0


@helper
def refresh_slope(q: Any) -> float:
    """Compute the slope of a `Separable` or a `Grouped` afresh, and return its rounding."""
    longest = 0.0
    copy(q.slope, q.gradient)
    for j in range(q.y.size):
        if q.y[j] != q.start[j]:
            add_scaled(q.slope, q.y[j] - q.start[j], q.matrix[j])
            longest = max(longest, abs(q.y[j] - q.start[j]))
    return _HESSIAN_NOISE * longest


@helper
def _sweep(q: Separable, rounding: float, releases: bool) -> int:
    """Coordinate descent. Returns how many variables were pinned, released or changed sign."""
    changes = 0
    for j in range(q.y.size):
        old = q.y[j]
        curvature = q.matrix[j, j]
        was_free = _is_free(q, j, old)
        if abs(_descent(q, j)) <= rounding + q.noise[j] or not (releases or was_free):
            continue
        curvature = max(curvature, LEAST_PIVOT)
        aim = old - q.slope[j] / curvature
        reach = q.l1[j] / curvature
        new = clip(aim - clip(aim, -reach, reach), q.lower[j], q.upper[j])
        changes += was_free != _is_free(q, j, new) or (new * old < 0 and reach > 0)
        q.y[j] = new
        add_scaled(q.slope, new - old, q.matrix[j])
    return changes


@helper
def _face(q: Separable, j: int) -> tuple[float, float]:
    """The interval around a free variable on which its penalty is linear."""
    low = q.lower[j]
    high = q.upper[j]
    if q.l1[j] == 0.0:
        return low, high
    return (max(low, 0.0), high) if q.y[j] > 0 else (low, min(high, 0.0))


@helper
def _face_slope(q: Separable, j: int) -> float:
    return q.slope[j] + (q.l1[j] if q.y[j] > 0 else -q.l1[j])


@helper
def _update_factor(q: Separable) -> bool:
    """Make the factor that of the free variables, if it is so nearly that this pays."""
    factor = q.factor
    is_missing = q.move
    n_changes = 0
    for j in range(q.y.size):
        is_missing[j] = _is_free(q, j, q.y[j])
        n_changes += _is_free(q, j, q.y[j])
    for j in factor.members[: factor.size]:
        n_changes += -1 if is_missing[j] else 1
        is_missing[j] = False
    if n_changes == 0:
        return True
    if factor.rank < factor.size or n_changes * _MEMBERS_PER_UPDATE > factor.size:
        return False
    q.has_updates = True
    for k in range(factor.size - 1, -1, -1):
        if not _is_free(q, factor.members[k], q.y[factor.members[k]]):
            remove_member(factor, k, q.direction)
    for j in range(q.y.size):
        if is_missing[j] and not append_member(factor, q.matrix, j, q.direction):
            return False
    return True


@helper
def _factor_free_variables(q: Separable) -> None:
    if _update_factor(q):
        return
    factor = q.factor
    q.has_updates = False
    factor.size = 0
    for j in range(q.y.size):
        if _is_free(q, j, q.y[j]):
            factor.members[factor.size] = j
            factor.size += 1
    factorise_into(factor, q.matrix)


@helper
def _gain(q: Separable, length: float) -> float:
    """How far the model falls at that length of the direction, cut off at the face's edges."""
    members = q.factor.members[: q.factor.size]
    gain = 0.0
    for j in range(q.y.size):
        q.move[j] = 0.0
    for k in range(members.size):
        j = members[k]
        low, high = _face(q, j)
        q.move[j] = clip(length * q.direction[k], low - q.y[j], high - q.y[j])
    for j in members:
        gain -= q.move[j] * (_face_slope(q, j) + 0.5 * dot(q.matrix[j], q.move))
    return gain


@helper
def _newton_step(q: Separable, rounding: float) -> bool:
    """Step towards the minimum on the present face, and return whether it was reached."""
    _factor_free_variables(q)
    members = q.factor.members[: q.factor.size]
    direction = q.direction
    unblocked = math.inf
    for k in range(members.size):
        direction[k] = -_face_slope(q, members[k])
    solve_in_place(q.factor, direction, rounding)
    for k in range(members.size):
        low, high = _face(q, members[k])
        if direction[k]:
            edge = high if direction[k] > 0 else low
            unblocked = min(unblocked, (edge - q.y[members[k]]) / direction[k])
    length = 1.0
    if unblocked < 1.0:
        # Going past the first edge pins many variables at once, but only the way up to it is sure
        # to be downhill.
        sure = _gain(q, unblocked)
        while length > unblocked and not _gain(q, length) > sure:
            length = _CUT * length if length > _LEAST_LENGTH else 0.0
        length = max(length, unblocked * _OVERSHOOT)
    for k in range(members.size):
        low, high = _face(q, members[k])
        q.y[members[k]] = clip(q.y[members[k]] + length * direction[k], low, high)
    return unblocked >= 1.0


@kernel
def minimise_separable(q: Separable, limit: int) -> bool:
    """Coordinate descent guesses the face, and Newton's steps find its minimum. False if `limit`
    steps did not do.

    With a limit of 0, it only makes some sweeps.
    """
    for j in range(q.y.size):
        q.y[j] = clip(q.start[j], q.lower[j], q.upper[j])
    is_at_minimum = False
    releases = True
    q.steps = 0
    rounding = refresh_slope(q)
    for _ in range(ROUGH_SWEEPS if limit == 0 else 0):
        _sweep(q, rounding, True)
    while q.steps < limit:
        rounding = refresh_slope(q)
        is_optimal = is_at_minimum
        for j in range(q.y.size):
            is_optimal &= _is_free(q, j, q.y[j]) or abs(_descent(q, j)) <= rounding + q.noise[j]
        if is_optimal:
            return True
        changes = 0
        calm = 0
        for _ in range(MOST_SWEEPS if releases else 2):
            new = _sweep(q, rounding, releases)
            changes = changes + new
            calm = 0 if new else calm + 1
            if calm > min(changes, q.y.size // VARIABLES_PER_CALM_SWEEP):
                break
        if is_at_minimum and not changes:
            return True
        releases = is_at_minimum = _newton_step(q, rounding)
        q.steps += 1
    return False
