"""The minimum of an implicit model under l1 weights, bounds and disjoint groups.

    repeat
        proximal gradient steps, which free and pin variables
        conjugate gradients on that face, for as long as it looks like the right one
        a search along their direction, which stops each variable at the face's edge

With a smooth objective that is one run of conjugate gradients, as in truncated Newton methods. If
the next round brings the residual that they expect, as under a quadratic loss, they go on from
their last direction. So a round's end costs them nothing of what they have learnt.
"""

import math

from ...algebra.measures import sum_of_squares
from ...algebra.vectors import add_scaled, copy, dot, fill
from ...compiler.jit import helper, kernel, reduction
from ...compiler.records import ZEROS, SizedRecord, Vector
from ...runtime.services import Service, serve
from ..model import Model
from ..subproblem import Subproblem
from .faces import (
    Penalty,
    add_curvature,
    add_stiffness,
    find_radial_part,
    freedom_into,
    prox,
    put_in_units,
    residual_into,
    rise_of,
    stop_at_edges,
)
from .products import (
    ENOUGH,
    LEAST_CURVATURE,
    Products,
    may_multiply,
    multiply,
    report_residual,
    share_to_milestone,
)

# The residual must fall to the root of its own relative size, but to between these shares.
_LOOSEST = 0.1
_TIGHTEST = 0.01
# The gradient's rounding brings back a relative residual of nearly this size in every round. So
# from there on one round must resolve the whole step, which takes a fall to the second share.
_NEAR_ROUNDING = 1e-12
_LAST_SHARE = 1e-6
# Under a loss with an edge, the margins may be off by about this share of their distances from it.
_OF_DISTANCE = 0.1
# A face is left once its own residual is this share of what it cannot mend.
_PROPORTION = 0.3
# A step that does not lower the model is cut by this factor, at most so many times.
_CUT = 0.3
_MOST_CUTS = 4
# A residual within this share of the one that conjugate gradients left is taken to be theirs. A
# direction from any other Hessian would slow all later steps.
_AS_EXPECTED = 1e-3


class Search(SizedRecord):
    """It stands at the problem's y. An *image* is the model's matrix times a move."""

    problem: Subproblem
    whole: Penalty
    penalty: Penalty
    """The same on the model's variables, and in its units."""
    products: Products
    factorising: Service
    preconditioning: Service
    """If there are blocks, these make their factors, and solve for `remainder` into `change`."""
    is_smooth: bool = False
    stiffness: float = 1.0
    """The model's curvature over the metric's, along the last proximal step."""

    metric: Vector = ZEROS
    inverse_metric: Vector = ZEROS
    image: Vector = ZEROS
    """That of the move from the start to y."""
    slope: Vector = ZEROS
    residual: Vector = ZEROS
    residual_size: float = 0.0
    freedom: Vector = ZEROS

    trial: Vector = ZEROS
    change: Vector = ZEROS
    change_image: Vector = ZEROS
    """The change leads from y to the trial."""

    inverse: Vector = ZEROS
    """From here on, the fields serve conjugate gradients. This is their preconditioner's."""
    remainder: Vector = ZEROS
    """Their own residual, negated."""
    direction: Vector = ZEROS
    direction_image: Vector = ZEROS
    curved: Vector = ZEROS
    """The same with the curvature of the groups."""
    move: Vector = ZEROS
    move_image: Vector = ZEROS


@helper
def _size(q: Search, force: Vector) -> float:
    return math.sqrt(sum_of_squares(q.inverse_metric, force))


@helper
def _look_around(q: Search) -> None:
    """Find the slope, the residual and the face at y."""
    slope = q.slope
    first_slope = q.problem.slope
    image = q.image
    for j in range(slope.size):
        slope[j] = first_slope[j] + image[j]
    if q.is_smooth:
        copy(q.residual, slope)
    else:
        residual_into(q.penalty, q.problem.y, slope, q.residual)
        freedom_into(q.penalty, q.problem.y, q.freedom)
    q.residual_size = _size(q, q.residual)


@helper
def _is_at_rest(q: Search) -> bool:
    """Whether the residual is all rounding."""
    return dot(q.residual, q.residual) <= dot(q.problem.slope_noise, q.problem.slope_noise)


@helper
def _fall_to_trial(q: Search) -> float:
    """Write the change, and return how far it lowers the model to first order."""
    y = q.problem.y
    change = q.change
    trial = q.trial
    for j in range(y.size):
        change[j] = trial[j] - y[j]
    return -dot(q.slope, change) - rise_of(q.penalty, y, trial)


@helper
def _go_to_trial(q: Search) -> None:
    copy(q.problem.y, q.trial)
    add_scaled(q.image, 1.0, q.change_image)


@helper
def _proximal_step(q: Search) -> bool:
    """Its length is Barzilai and Borwein's. Returns whether it led downhill."""
    y = q.problem.y
    trial = q.trial
    metric = q.change
    for j in range(y.size):
        metric[j] = q.stiffness * q.metric[j]
        trial[j] = y[j] - q.slope[j] / metric[j]
    prox(q.penalty, metric, trial)
    fall = _fall_to_trial(q)
    if not fall > 0:
        return False
    multiply(q.products, q.change, q.change_image)
    bend = dot(q.change, q.change_image)
    q.stiffness = max(bend / sum_of_squares(q.metric, q.change), LEAST_CURVATURE)
    if 0.5 * bend < fall:
        _go_to_trial(q)
    else:
        # The penalty is convex, so this minimises a bound on the model along the step.
        add_scaled(y, fall / bend, q.change)
        add_scaled(q.image, fall / bend, q.change_image)
    return True


# Newton's step on a face


@reduction
def _squared_surprise(inverse: Vector, residual: Vector, remainder: Vector) -> float:
    total = 0.0
    for j in range(inverse.size):
        total += inverse[j] * (residual[j] + remainder[j]) * (residual[j] + remainder[j])
    return total


@helper
def _has_blocks(q: Search) -> bool:
    return q.preconditioning.code != 0


@helper
def _begin_gradients(q: Search) -> None:
    """Leave in `direction` what the last round's gradients carry over, if they go on."""
    inverse = q.inverse
    residual = q.residual
    remainder = q.remainder
    direction = q.direction
    fill(q.move, 0.0)
    fill(q.move_image, 0.0)
    if q.is_smooth:
        copy(inverse, q.inverse_metric)
    else:
        copy(inverse, q.metric)
        add_stiffness(q.penalty, q.problem.y, inverse)
        for j in range(inverse.size):
            inverse[j] = q.freedom[j] / inverse[j]
    surprise = math.sqrt(_squared_surprise(inverse, residual, remainder))
    goes_on = q.is_smooth and surprise < _AS_EXPECTED * q.residual_size and not _has_blocks(q)
    serve(q.factorising)
    for j in range(inverse.size):
        direction[j] = direction[j] - inverse[j] * remainder[j] if goes_on else 0.0
        remainder[j] = -residual[j]


@helper
def _turn(q: Search, last_squares: float) -> float:
    """Add the preconditioned remainder to the direction, and return the former's squared size.

    The first turn has no last size, and keeps all of the direction.
    """
    inverse = q.inverse
    direction = q.direction
    remainder = q.remainder
    has_groups = q.penalty.groups.weights.size > 0
    squares = sum_of_squares(inverse, remainder)
    if has_groups:
        find_radial_part(q.penalty, q.problem.y, q.metric, inverse, remainder, q.change)
        squares += dot(q.change, remainder)
    kept = squares / last_squares if last_squares else 1.0
    for j in range(direction.size):
        direction[j] = inverse[j] * remainder[j] + kept * direction[j]
    if has_groups:
        add_scaled(direction, 1.0, q.change)
    return squares


@helper
def _turn_by_blocks(q: Search, last_squares: float) -> float:
    """Do as `_turn` does, with the classes' blocks as the preconditioner."""
    serve(q.preconditioning)
    squares = dot(q.change, q.remainder)
    kept = squares / last_squares if last_squares else 0.0
    for j in range(q.direction.size):
        q.direction[j] = q.change[j] + kept * q.direction[j]
    return squares


@helper
def _aim(q: Search, length: float) -> bool:
    """Put the trial so far along the move. Returns whether the face's edges stopped it."""
    copy(q.trial, q.problem.y)
    add_scaled(q.trial, length, q.move)
    return stop_at_edges(q.penalty, q.problem.y, q.trial)


@helper
def _unmended(q: Search) -> float:
    """The true residual after the move, and how far the move goes past the face's edges."""
    y = q.problem.y
    slope = q.change_image
    force = q.change
    _aim(q, 1.0)
    copy(slope, q.slope)
    add_scaled(slope, 1.0, q.move_image)
    residual_into(q.penalty, q.trial, slope, force)
    left = _size(q, force)
    for j in range(y.size):
        force[j] = y[j] + q.move[j] - q.trial[j]
    return left + math.sqrt(sum_of_squares(q.metric, force))


@helper
def _conjugate_gradients(q: Search, target: float) -> None:
    """Find Newton's step on the face as `move`, and its image."""
    has_groups = q.penalty.groups.weights.size > 0
    curved = q.curved if has_groups else q.direction_image
    _begin_gradients(q)
    squares = 0.0
    while True:
        is_first = squares == 0
        squares = _turn_by_blocks(q, squares) if _has_blocks(q) else _turn(q, squares)
        if not (squares > 0 and may_multiply(q.products)):
            return
        if not is_first:
            unmended = 0.0 if q.is_smooth else _unmended(q)
            # The target is a size in the diagonal's metric.
            left = sum_of_squares(q.inverse, q.remainder) if _has_blocks(q) else squares
            if math.sqrt(left) <= max(target, _PROPORTION * unmended):
                return
        multiply(q.products, q.direction, q.direction_image)
        if has_groups:
            copy(curved, q.direction_image)
            add_curvature(q.penalty, q.problem.y, q.direction, curved)
        curvature = dot(q.direction, curved)
        if not curvature > 0:
            return
        length = (dot(q.direction, q.remainder) if is_first else squares) / curvature
        add_scaled(q.move, length, q.direction)
        add_scaled(q.move_image, length, q.direction_image)
        add_scaled(q.remainder, -length, curved)


@helper
def _face_step(q: Search, target: float) -> bool:
    """Returns whether it led downhill."""
    _conjugate_gradients(q, target)
    if q.is_smooth:
        add_scaled(q.problem.y, 1.0, q.move)
        add_scaled(q.image, 1.0, q.move_image)
        return dot(q.move, q.move) > 0
    length = 1.0
    for _ in range(_MOST_CUTS + 1):
        has_left = _aim(q, length)
        fall = _fall_to_trial(q)
        if fall > 0:
            if has_left:
                multiply(q.products, q.change, q.change_image)
            else:
                fill(q.change_image, 0.0)
                add_scaled(q.change_image, length, q.move_image)
            if 0.5 * dot(q.change, q.change_image) < fall:
                _go_to_trial(q)
                return True
        length *= _CUT
    return False


# The whole search


@helper
def _take_penalty(q: Search) -> None:
    p = q.penalty
    put_in_units(q.whole, q.problem.model.variables, p)
    n_kinks = p.groups.weights.size
    for j in range(p.l1.size):
        n_kinks += (p.l1[j] > 0) | (p.lower[j] > -math.inf) | (p.upper[j] < math.inf)
    q.is_smooth = n_kinks == 0


@helper
def _has_ridge(model: Model) -> bool:
    """Whether every feature has one, so that the residual is a true bound on the error."""
    ridge = model.ridge
    n_held = 0
    for j in range(ridge.size):
        n_held += ridge[j] > 0
    return n_held + model.columns.coordinates.intercepts.size >= ridge.size


@helper
def _begin(q: Search) -> None:
    problem = q.problem
    model = problem.model
    # A penalty without kinks is the same in any units, and only a path can give it some.
    if not q.is_smooth or q.whole.is_on_path:
        _take_penalty(q)
    problem.is_exact = problem.has_exact_loss and q.is_smooth and _has_ridge(model)
    q.stiffness = 1.0
    copy(q.metric, q.products.diagonal)
    add_scaled(q.metric, model.damping, model.metric)
    inverse_metric = q.inverse_metric
    metric = q.metric
    for j in range(metric.size):
        inverse_metric[j] = 1 / metric[j]
    copy(problem.y, problem.start)
    fill(q.image, 0.0)


@helper
def _target(q: Search) -> float:
    """The size to which the first residual must fall."""
    if q.problem.is_rough:
        return _LOOSEST * q.residual_size
    relative = q.residual_size / math.sqrt(sum_of_squares(q.metric, q.problem.start))
    if relative < _NEAR_ROUNDING:
        return _LAST_SHARE * q.residual_size
    enough_share = share_to_milestone(q.problem)
    if q.problem.is_exact and enough_share > 0:
        return min(enough_share, _LOOSEST) * q.residual_size
    share = min(max(math.sqrt(relative), _TIGHTEST), _LOOSEST)
    return max(share, enough_share) * q.residual_size


@reduction
def _loss_at(q: Search) -> float:
    """The model's value of the loss at y, which leaves out the ridge and the damping."""
    problem = q.problem
    model = problem.model
    change = 0.0
    for j in range(problem.y.size):
        move = problem.y[j] - problem.start[j]
        of_ridge = model.ridge[j] * (problem.start[j] + 0.5 * move)
        of_damping = 0.5 * model.damping * model.metric[j] * move
        change += move * (problem.slope[j] + 0.5 * q.image[j] - of_ridge - of_damping)
    return problem.loss_to_edge + change


@helper
def _target_near_edge(q: Search) -> float:
    """The residual at which the margins are known better than their distances from a loss's edge.

    Near a hard margin those distances are tiny. A looser solve would leave half of the rows on the
    flat side by chance, and the next model would then lack their curvature.
    """
    problem = q.problem
    if problem.is_rough or problem.loss_to_edge == math.inf:
        return math.inf
    return _OF_DISTANCE * math.sqrt(max(_loss_at(q), problem.value_noise))


@helper
def _is_held_back(q: Search, target: float) -> bool:
    """Whether pinned variables have so much of the residual that the face cannot be the last."""
    if q.is_smooth:
        return False
    for j in range(q.change.size):
        q.change[j] = (1 - q.freedom[j]) * q.residual[j]
    return _size(q, q.change) > _PROPORTION * target


@kernel
def solve(q: Search) -> None:
    _begin(q)
    _look_around(q)
    first_size = q.residual_size
    target = _target(q)
    is_slow = False
    while q.residual_size > target and may_multiply(q.products) and not _is_at_rest(q):
        has_moved = (is_slow or _is_held_back(q, target)) and _proximal_step(q)
        if has_moved:
            _look_around(q)
        before = q.residual_size
        has_moved |= _face_step(q, (1 - _PROPORTION) * target)
        _look_around(q)
        if is_slow and not has_moved:
            break
        is_slow = not q.residual_size <= ENOUGH * before
        target = min(target, _target_near_edge(q))
    problem = q.problem
    report_residual(q.products, problem, q.residual, q.image)
    problem.is_solved = not problem.has_error_bound or q.residual_size <= ENOUGH * first_size
