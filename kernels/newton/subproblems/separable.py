"""The minimum of a dense quadratic model under l1 weights, bounds and disjoint groups.

Coordinate descent, by blocks where there are groups, finds the face. Newton's steps on that face
then find its minimum, however correlated the columns are. Without groups the face is *flat*: one
step reaches its minimum, and the factor is kept from call to call, and updated while few variables
are freed or pinned.
"""

import math

from ...algebra.cholesky import (
    LEAST_PIVOT,
    Factor,
    append_member,
    factorise_into,
    remove_member,
    solve_in_place,
)
from ...algebra.vectors import EPSILON, add_scaled, clip, copy, dot, square, squared_distance
from ...compiler.jit import helper, kernel
from ...compiler.records import ZEROS, Matrix, SizedRecord, Vector
from ...prox.groups import members_of
from ..subproblem import Subproblem
from .faces import (
    Penalty,
    first_edge,
    freedom_into,
    group_length,
    is_free,
    put_in_units,
    residual_into,
    residual_of,
    rise_of,
    shrink_group,
    shrunk,
    stop_at_edges,
)

# The rounding in a Hessian, which a long step multiplies.
_HESSIAN_NOISE = 1e-11
# Each Newton step frees or pins a variable at least, and cycles only through rounding.
_LEAST_STEPS = 100
_STEPS_PER_VARIABLE = 2
# Sweeps of coordinate descent: for a rough solution, before a factorisation, and after an edge.
_ROUGH_SWEEPS = 10
_MOST_SWEEPS = 100
_SWEEPS_AFTER_EDGE = 2
# The larger the factor, the more it pays to be sure of the face, by sweeps that do not change it.
_VARIABLES_PER_CALM_SWEEP = 32
# A new factor costs as much as an update for one in so many of its members.
_MEMBERS_PER_UPDATE = 16
# A step that does not gain enough is cut by this factor, at most so many times. Below the last
# length it goes no further than the first edge.
_CUT = 0.3
_MOST_CUTS = 30
_LEAST_LENGTH = 0.01
# A step goes this much past that edge, so that rounding cannot leave its variable free.
_OVERSHOOT = 1 + 1e-14
# On a curved face, little is left after a step of this share of the move.
_SHORT_STEP = 1e-3


class Separable(SizedRecord):
    problem: Subproblem
    whole: Penalty
    penalty: Penalty
    """The same on the model's variables, and in its units."""
    factor: Factor
    version: int = 0
    """That of the model whose matrix was factorised."""
    has_updates: bool = False
    """Whether the factor's last bits depend on those that went before it."""
    curved: Matrix
    """With groups, room for the Hessian on a face."""
    majorant: Vector = ZEROS
    slope: Vector = ZEROS
    residual: Vector = ZEROS
    freedom: Vector = ZEROS
    direction: Vector = ZEROS
    trial: Vector = ZEROS
    rounding: float = 0.0
    """Of the slope, besides the problem's own."""


@helper
def _refresh_slope(q: Separable) -> None:
    problem = q.problem
    longest = 0.0
    copy(q.slope, problem.slope)
    for j in range(q.slope.size):
        if problem.y[j] != problem.start[j]:
            add_scaled(q.slope, problem.y[j] - problem.start[j], problem.model.matrix[j])
            longest = max(longest, abs(problem.y[j] - problem.start[j]))
    q.rounding = _HESSIAN_NOISE * longest


@helper
def _is_optimal(q: Separable, is_at_minimum: bool) -> bool:
    """On a flat face, only a whole Newton step vouches for the free variables."""
    y = q.problem.y
    is_flat = q.penalty.groups.weights.size == 0
    is_optimal = is_at_minimum or not is_flat
    residual_into(q.penalty, y, q.slope, q.residual)
    for j in range(y.size):
        is_vouched_for = is_flat and is_free(q.penalty, j, y[j])
        is_optimal &= is_vouched_for or abs(q.residual[j]) <= q.rounding + q.problem.slope_noise[j]
    return is_optimal


# Finding the face


@helper
def _find_majorant(q: Separable) -> None:
    """A diagonal that is above each group's block of the matrix, by Gershgorin's theorem."""
    matrix = q.problem.model.matrix
    for j in range(q.majorant.size):
        q.majorant[j] = max(matrix[j, j], LEAST_PIVOT)
    for g in range(q.penalty.groups.weights.size):
        members = members_of(q.penalty.groups, g)
        for i in members:
            for k in members:
                q.majorant[i] += abs(matrix[i, k]) if i != k else 0.0


@helper
def _move(q: Separable, j: int, new: float) -> None:
    y = q.problem.y
    if new != y[j]:
        add_scaled(q.slope, new - y[j], q.problem.model.matrix[j])
        y[j] = new


@helper
def _sweep(q: Separable, releases: bool) -> int:
    """A proximal step in each block in turn. Returns how many variables changed their face."""
    p = q.penalty
    y = q.problem.y
    changes = 0
    for g in range(p.groups.weights.size):
        for j in members_of(p.groups, g):
            aim = shrunk(p, int(j), y[j] - q.slope[j] / q.majorant[j], q.majorant[j])
            q.trial[j] = aim if releases or y[j] else 0.0
        shrink_group(p, g, q.majorant, q.trial)
        for j in members_of(p.groups, g):
            changes += (y[j] == 0) != (q.trial[j] == 0)
            _move(q, int(j), q.trial[j])
    for j in range(y.size):
        was_free = is_free(p, j, y[j])
        is_still = abs(residual_of(p, j, y[j], q.slope[j])) <= q.rounding + q.problem.slope_noise[j]
        if is_still or p.is_grouped[j] or not (releases or was_free):
            continue
        new = shrunk(p, j, y[j] - q.slope[j] / q.majorant[j], q.majorant[j])
        changes += was_free != is_free(p, j, new) or (new * y[j] < 0 and p.l1[j] > 0)
        _move(q, j, new)
    return changes


@helper
def _find_face(q: Separable, most_sweeps: int, releases: bool) -> int:
    changes = 0
    calm = 0
    for _ in range(most_sweeps):
        new = _sweep(q, releases)
        changes += new
        calm = 0 if new else calm + 1
        is_sure = calm > min(changes, q.slope.size // _VARIABLES_PER_CALM_SWEEP)
        if is_sure and not q.problem.is_rough:
            break
    return changes


# The factor of a face


@helper
def _update_factor(q: Separable) -> bool:
    """Make the factor that of the free variables, if it is so nearly that this pays."""
    factor = q.factor
    is_missing = q.trial
    copy(is_missing, q.freedom)
    n_changes = int(dot(q.freedom, q.freedom))
    for j in factor.members[: factor.size]:
        n_changes += -1 if is_missing[j] else 1
        is_missing[j] = False
    if n_changes == 0:
        return True
    if factor.rank < factor.size or n_changes * _MEMBERS_PER_UPDATE > factor.size:
        return False
    q.has_updates = True
    for k in range(factor.size - 1, -1, -1):
        if not q.freedom[factor.members[k]]:
            remove_member(factor, k, q.direction)
    for j in range(is_missing.size):
        if is_missing[j] and not append_member(factor, q.problem.model.matrix, j, q.direction):
            return False
    return True


@helper
def _curve(q: Separable) -> None:
    """The matrix plus the groups' Hessians, which `faces.add_curvature` states."""
    p = q.penalty
    y = q.problem.y
    for j in q.factor.members[: q.factor.size]:
        copy(q.curved[j], q.problem.model.matrix[j])
    for g in range(p.groups.weights.size):
        length = group_length(p, g, y)
        if length == 0:
            continue
        for i in members_of(p.groups, g):
            own = p.groups.weights[g] / length * square(p.unit[i])
            for k in members_of(p.groups, g):
                q.curved[i, k] += own * ((i == k) - y[i] * y[k] * square(p.unit[k] / length))


@helper
def _factorise_face(q: Separable, is_flat: bool) -> None:
    factor = q.factor
    freedom_into(q.penalty, q.problem.y, q.freedom)
    if is_flat and _update_factor(q):
        return
    q.has_updates = False
    factor.size = 0
    for j in range(q.freedom.size):
        if q.freedom[j]:
            factor.members[factor.size] = j
            factor.size += 1
    if not is_flat:
        _curve(q)
    factorise_into(factor, q.problem.model.matrix if is_flat else q.curved)


# Newton's step on a face


@helper
def _aim(q: Separable, length: float) -> bool:
    """Put the trial so far along the direction. Returns whether the face's edges stopped it."""
    copy(q.trial, q.problem.y)
    for k in range(q.factor.size):
        q.trial[q.factor.members[k]] += length * q.direction[k]
    return stop_at_edges(q.penalty, q.problem.y, q.trial)


@helper
def _gain(q: Separable) -> float:
    """How far the model is lower at the trial."""
    move = q.residual
    for j in range(move.size):
        move[j] = q.trial[j] - q.problem.y[j]
    gain = -rise_of(q.penalty, q.problem.y, q.trial)
    for j in range(move.size):
        if move[j]:
            gain -= move[j] * (q.slope[j] + 0.5 * dot(q.problem.model.matrix[j], move))
    return gain


@helper
def _search(q: Separable, edge: float, sure_gain: float, is_flat: bool) -> bool:
    """Move along the direction, and return whether an edge was met.

    Going past the first edge pins many variables at once, but need not lead downhill. On a flat
    face the way up to it surely does, and gains `sure_gain`.
    """
    length = 1.0
    for _ in range(_MOST_CUTS):
        is_at_edge = _aim(q, length)
        if (is_flat and length <= edge) or _gain(q) > sure_gain:
            copy(q.problem.y, q.trial)
            return is_at_edge
        if length <= edge:
            length *= _CUT
        else:
            length = max(_CUT * length, edge) if length > _LEAST_LENGTH else edge
    return False


@helper
def _newton_step(q: Separable) -> tuple[bool, bool]:
    """Return whether the face's minimum is as good as reached, and whether an edge was met."""
    y = q.problem.y
    is_flat = q.penalty.groups.weights.size == 0
    _factorise_face(q, is_flat)
    members = q.factor.members[: q.factor.size]
    direction = q.direction[: q.factor.size]
    residual_into(q.penalty, y, q.slope, q.residual)
    for k in range(members.size):
        direction[k] = -q.residual[members[k]]
    solve_in_place(q.factor, direction, q.rounding)

    edge = math.inf
    decrement = 0.0
    for k in range(members.size):
        edge = min(edge, first_edge(q.penalty, members[k], y[members[k]], direction[k]))
        decrement -= direction[k] * q.residual[members[k]]
    short = _SHORT_STEP * math.sqrt(squared_distance(y, q.problem.start))
    is_short = math.sqrt(dot(direction, direction)) <= short + EPSILON * math.sqrt(dot(y, y))
    sure_gain = decrement * edge * (1 - 0.5 * edge) if is_flat else 0.0
    is_at_edge = _search(q, _OVERSHOOT * edge, sure_gain, is_flat)
    if is_flat:
        return edge >= 1, edge < 1
    return is_short and not is_at_edge, is_at_edge


@helper
def _minimise(q: Separable) -> bool:
    problem = q.problem
    is_at_minimum = False
    is_at_edge = False
    problem.n_inner = 0
    while problem.n_inner < _LEAST_STEPS + _STEPS_PER_VARIABLE * q.slope.size:
        _refresh_slope(q)
        if _is_optimal(q, is_at_minimum):
            return True
        # A variable that has just been stopped at an edge would be released again, and zigzag.
        most_sweeps = _SWEEPS_AFTER_EDGE if is_at_edge else _MOST_SWEEPS
        changes = _find_face(q, _ROUGH_SWEEPS if problem.is_rough else most_sweeps, not is_at_edge)
        if problem.is_rough or (is_at_minimum and not changes):
            return True
        is_at_minimum, is_at_edge = _newton_step(q)
        problem.n_inner += 1
    return False


@kernel
def solve(q: Separable) -> None:
    problem = q.problem
    model = problem.model
    y = problem.y
    # A run that resumes has no factor, and must still get the same bits.
    if q.version != model.version or (q.has_updates and not q.whole.is_on_path):
        q.factor.size = 0
    q.version = model.version
    put_in_units(q.whole, model.variables, q.penalty)
    _find_majorant(q)
    for j in range(y.size):
        y[j] = clip(problem.start[j], q.penalty.lower[j], q.penalty.upper[j])
    problem.is_solved = _minimise(q)

    move = q.residual
    for j in range(y.size):
        move[j] = y[j] - problem.start[j]
    problem.curvature = 0.0
    for j in range(y.size):
        if move[j]:
            problem.curvature += move[j] * dot(model.matrix[j], move)
