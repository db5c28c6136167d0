"""The minimum of a dense quadratic model under disjoint groups, with or without l1 weights.

Block coordinate descent finds the face. Newton's steps on that face then find its minimum, however
correlated the columns are.
"""

import math

from ..algebra.cholesky import Factor, factorise_into, solve_in_place
from ..algebra.vectors import EPSILON, add_scaled, copy, dot, square, squared_distance
from ..compiler.jit import helper, kernel
from ..compiler.records import Integers, Matrix, Record, Vector
from ..prox.groups import members_of
from .faces import (
    Penalty,
    freedom_into,
    group_length,
    residual_into,
    rise_of,
    shrink_group,
    shrunk,
    stop_at_edges,
)
from .quadratic import MOST_SWEEPS, ROUGH_SWEEPS, VARIABLES_PER_CALM_SWEEP, refresh_slope

# Newton's steps converge quadratically, so after one of this share of the move little is left.
_SHORT_STEP = 1e-3
# A step that does not lower the model is cut by this factor, at most so many times.
_CUT = 0.3
_MOST_CUTS = 30


class Grouped(Record):
    """min gradient·d + ½ dᵀ·matrix·d + the penalty at y = start + d. The rest is room to work."""

    matrix: Matrix
    gradient: Vector
    start: Vector
    noise: Vector
    """Residuals within it count as 0."""
    penalty: Penalty
    loose: Integers
    """The variables in no group."""
    y: Vector
    factor: Factor
    curved: Matrix
    majorant: Vector
    slope: Vector
    residual: Vector
    freedom: Vector
    direction: Vector
    trial: Vector
    steps: int = 0


@helper
def _find_majorant(q: Grouped) -> None:
    """A diagonal that is above each group's block of the matrix, by Gershgorin's theorem."""
    for j in q.loose:
        q.majorant[j] = q.matrix[j, j]
    for g in range(q.penalty.groups.weights.size):
        members = members_of(q.penalty.groups, g)
        for i in members:
            q.majorant[i] = 0.0
            for k in members:
                q.majorant[i] += abs(q.matrix[i, k])


@helper
def _is_optimal(q: Grouped, rounding: float) -> bool:
    residual_into(q.penalty, q.y, q.slope, q.residual)
    is_optimal = True
    for j in range(q.y.size):
        is_optimal &= abs(q.residual[j]) <= rounding + q.noise[j]
    return is_optimal


@helper
def _aim(q: Grouped, j: int, releases: bool) -> None:
    aim = shrunk(q.penalty, j, q.y[j] - q.slope[j] / q.majorant[j], q.majorant[j])
    q.trial[j] = aim if releases or q.y[j] else 0.0


@helper
def _take(q: Grouped, j: int) -> bool:
    """Move one variable to its trial. Returns whether it came to 0 or left it."""
    old = q.y[j]
    new = q.trial[j]
    if new != old:
        q.y[j] = new
        add_scaled(q.slope, new - old, q.matrix[j])
    return (old == 0) != (new == 0)


@helper
def _sweep(q: Grouped, releases: bool) -> int:
    """A proximal gradient step in each block in turn. Returns how many zeros changed."""
    changes = 0
    for g in range(q.penalty.groups.weights.size):
        for member in members_of(q.penalty.groups, g):
            _aim(q, int(member), releases)
        shrink_group(q.penalty, g, q.majorant, q.trial)
        for member in members_of(q.penalty.groups, g):
            changes += _take(q, int(member))
    for j in q.loose:
        _aim(q, j, releases)
        changes += _take(q, j) and q.penalty.l1[j] > 0
    return changes


@helper
def _factorise_face(q: Grouped) -> None:
    """The matrix plus the groups' Hessians, which `add_curvature` states, on the free variables."""
    p = q.penalty
    factor = q.factor
    freedom_into(p, q.y, q.freedom)
    factor.size = 0
    for j in range(q.y.size):
        if q.freedom[j]:
            factor.members[factor.size] = j
            factor.size += 1
            copy(q.curved[j], q.matrix[j])
    for g in range(p.groups.weights.size):
        length = group_length(p, g, q.y)
        if length == 0:
            continue
        for i in members_of(p.groups, g):
            own = p.groups.weights[g] / length * square(p.unit[i])
            for k in members_of(p.groups, g):
                q.curved[i, k] += own * ((i == k) - q.y[i] * q.y[k] * square(p.unit[k] / length))
    factorise_into(factor, q.curved)


@helper
def _gain(q: Grouped) -> float:
    """How far the model is lower at the trial."""
    move = q.residual
    for j in range(q.y.size):
        move[j] = q.trial[j] - q.y[j]
    gain = -rise_of(q.penalty, q.y, q.trial)
    for j in range(q.y.size):
        if move[j]:
            gain -= move[j] * (q.slope[j] + 0.5 * dot(q.matrix[j], move))
    return gain


@helper
def _first_edge(q: Grouped, members: Integers, direction: Vector) -> float:
    """The length at which the first variable with an l1 weight reaches 0."""
    first = math.inf
    for k, j in enumerate(members):
        if q.penalty.l1[j] > 0 and direction[k] * q.y[j] < 0:
            first = min(first, -q.y[j] / direction[k])
    return first * (1 + 4 * EPSILON)


@helper
def _newton_step(q: Grouped, rounding: float) -> tuple[bool, bool]:
    """Step towards the minimum on the present face.

    Return whether it is as good as reached, and whether an edge was met.
    """
    _factorise_face(q)
    residual_into(q.penalty, q.y, q.slope, q.residual)
    members = q.factor.members[: q.factor.size]
    direction = q.direction[: q.factor.size]
    for k in range(members.size):
        direction[k] = -q.residual[members[k]]
    solve_in_place(q.factor, direction, rounding)
    short = _SHORT_STEP * math.sqrt(squared_distance(q.y, q.start))
    is_short = math.sqrt(dot(direction, direction)) <= short + EPSILON * math.sqrt(dot(q.y, q.y))
    edge = _first_edge(q, members, direction)
    length = 1.0
    for _ in range(_MOST_CUTS):
        copy(q.trial, q.y)
        for k in range(members.size):
            q.trial[members[k]] += length * direction[k]
        is_at_edge = stop_at_edges(q.penalty, q.y, q.trial)
        if _gain(q) > 0:
            copy(q.y, q.trial)
            return is_short, is_at_edge
        # Going past the first edge pins many variables at once, but need not lead downhill.
        length = max(_CUT * length, edge) if length > edge else _CUT * length
    return is_short, False


@kernel
def minimise_grouped(q: Grouped, limit: int) -> bool:
    """Minimise the model, and return False if `limit` Newton's steps did not do.

    With a limit of 0, it only makes some sweeps.
    """
    copy(q.y, q.start)
    _find_majorant(q)
    refresh_slope(q)
    for _ in range(ROUGH_SWEEPS if limit == 0 else 0):
        _sweep(q, True)
    is_at_minimum = is_at_edge = False
    q.steps = 0
    while q.steps < limit:
        rounding = refresh_slope(q)
        if _is_optimal(q, rounding):
            return True
        changes = calm = 0
        # A variable that has just been stopped at an edge would be released again, and zigzag.
        for _ in range(1 if is_at_edge else MOST_SWEEPS):
            new = _sweep(q, not is_at_edge)
            changes += new
            calm = 0 if new else calm + 1
            if calm > min(changes, q.y.size // VARIABLES_PER_CALM_SWEEP):
                break
        if is_at_minimum and not (changes or is_at_edge):
            return True
        is_at_minimum, is_at_edge = _newton_step(q, rounding)
        q.steps += 1
    return False
