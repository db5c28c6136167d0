"""Turns the subproblem's solution into the next step, and reads from it how the run is doing."""

import math

from ..algebra.measures import sum_of_squares
from ..algebra.vectors import add_scaled, copy, dot, square, squared_product
from ..compiler.jit import helper, kernel
from ..compiler.records import Vector
from ..compiler.simd import at, put
from ..scaling.columns import lengths, ratio, relative_error
from ..smooth.summed.passes import CAPPED
from . import damping
from .model import IMPLICIT, Model, to_step
from .progress import LEAST_STEP, continues, count_step, raises_caps, status_after
from .root import Root, stay
from .state import RUNNING, STALLED, Reading

# Near an optimum, Newton's steps at least halve.
_CONTRACTION = 0.5
# A step that was far shorter than the last may have been so by chance.
_LEAST_SHARE_LEFT = 0.01
# An exact model misses only by the rounding of its products, which stays below this share.
_SHARE_LEFT_IF_EXACT = 5e-4
# Below this relative size, the model is so good that the goal is shown untried.
_SAFE_STEP = 1e-2
# Above this relative size the rows' curvature will drift, so the Hessian comes with the gradient.
_DRIFTING_STEP = 0.05
# The force that μ holds back is no more than rounding if it would be so for a step of this size.
_ROUNDING_STEP = 1e-9


@helper
def _read_move(root: Root, reading: Reading, change: Vector) -> None:
    """Write the step into `change`, and note what μ had to do with it."""
    problem = root.choice.problem
    model = problem.model
    copy(change, problem.y)
    add_scaled(change, -1.0, problem.start)
    reading.move_length = math.sqrt(dot(change, change))
    reading.force_noise = math.sqrt(dot(problem.slope_noise, problem.slope_noise))
    reading.force_noise += problem.force_noise
    reading.is_flat = problem.curvature < 2 * model.damping * sum_of_squares(model.metric, change)
    to_step(model, change)


@helper
def _take_step(root: Root, reading: Reading, change: Vector, goal: Vector) -> None:
    """Replace the last step. `goal` gets the new one's end, on the model's variables."""
    problem = root.choice.problem
    model = problem.model
    step = root.step
    x = root.accepted.x
    y = problem.y
    unit = model.unit
    variables = model.variables
    for k in range(goal.size):
        goal[k] = y[k] * unit[k]
    for k in model.columns.coordinates.intercepts:
        goal[k] = x[model.variables[k]] + change[k]
    reading.gains_only_rounding = not problem.curvature > problem.value_noise
    reading.continues = reading.gains_only_rounding and continues(root, goal)

    copy(step.origin, x)
    copy(step.goal, x)
    whole_goal = step.goal
    n_switched = 0
    for k in range(goal.size):
        put(whole_goal, variables[k], goal[k])
        n_switched += (goal[k] == 0) != (at(x, variables[k]) == 0)
    reading.keeps_zeros = n_switched == 0
    squares = squared_product(model.columns.scale, change)
    reading.has_contracted = math.sqrt(squares) < _CONTRACTION * step.length
    reading.contraction = math.sqrt(squares) / step.length
    reading.last_fraction = step.fraction
    step.fraction = 1.0
    step.curvature = max(problem.curvature, 0.0)
    step.length = math.sqrt(squares)
    step.value_noise = problem.value_noise


@helper
def _share_left(root: Root, reading: Reading) -> float:
    """The share of the step by which the minimum of an inexactly solved model may miss the optimum.

    Steps that shrink by a factor ρ add up to ρ/(1 − ρ) of the last. Without that credit, every run
    would pay for one more round of products than its tolerance needs.
    """
    if root.choice.problem.is_exact:
        return _SHARE_LEFT_IF_EXACT
    is_regular = reading.last_fraction == 1 and reading.contraction > 0 and reading.keeps_zeros
    if not (is_regular and root.choice.problem.model.form == IMPLICIT):
        return 1.0
    if reading.contraction >= _CONTRACTION or reading.relative > _SAFE_STEP:
        return 1.0
    return max(reading.contraction / (1 - reading.contraction), _LEAST_SHARE_LEFT)


@helper
def _of_intercept(model: Model, bound: Vector, goal: Vector) -> float:
    """The most that an error of the coefficients can move the true intercept, beside them.

    Only the length of the bound holds, and the error may point along the columns' means.
    """
    n = bound.size - model.columns.coordinates.intercepts.size
    if n == bound.size:
        return 0.0
    shift = model.columns.coordinates.shift
    reach = math.sqrt(dot(shift, shift)) + math.sqrt(dot(model.means, model.means))
    plain, _, intercept = lengths(model.columns, goal, True)
    return ratio(reach * math.sqrt(dot(bound[:n], bound[:n])), math.hypot(plain, intercept))


@helper
def _error(root: Root, reading: Reading, goal: Vector) -> float:
    """The step measures the error only if μ holds back no force that is more than rounding."""
    problem = root.choice.problem
    model = problem.model
    totals = root.there.totals
    least_force = damping.LEAST * _ROUNDING_STEP * math.sqrt(dot(problem.y, problem.y))
    held_back = model.damping * reading.move_length
    is_resolved = held_back <= reading.force_noise + least_force + problem.residual
    if not (is_resolved and problem.is_solved and root.choice.is_complete) or totals[CAPPED]:
        return math.inf
    if not problem.has_error_bound:
        return reading.relative
    to_step(model, problem.error_bound)
    of_solver = relative_error(model.columns, problem.error_bound, goal, totals)
    if problem.is_exact:
        of_solver += _of_intercept(model, problem.error_bound, goal)
    return of_solver + _share_left(root, reading) * reading.relative


@helper
def _is_shown(root: Root, reading: Reading, change: Vector) -> bool:
    """A trusted goal is shown untried. One that is mere rounding is not, so x keeps its bits."""
    x = root.accepted.x
    is_trusted = (root.is_quadratic and not reading.is_flat) or reading.relative <= _SAFE_STEP
    is_slight = dot(change, change) <= square(_SAFE_STEP) * dot(x, x) and reading.keeps_zeros
    # After products the error is the goal's, and can be far less than the step that leads there.
    is_rounding = max(root.verdict.error, reading.relative) <= LEAST_STEP and is_slight
    return root.choice.problem.is_solved and is_trusted and not is_rounding


@helper
def _next_damping(weight: float, reading: Reading) -> float:
    was_shortened = 0 < reading.last_fraction < 1
    if not was_shortened:
        weight = damping.after_success(weight, reading.relative, reading.has_contracted)
    if reading.is_flat:
        weight = damping.above_noise(weight, reading.force_noise, reading.move_length)
    return weight


@kernel
def propose(root: Root) -> None:
    reading = root.reading
    verdict = root.verdict
    problem = root.choice.problem
    change = root.choice.room[: problem.y.size]
    goal = root.choice.room[problem.y.size :]
    _read_move(root, reading, change)
    if not math.isfinite(dot(change, change) + reading.move_length):
        verdict.status = STALLED
        stay(root)
        return
    _take_step(root, reading, change, goal)
    reading.relative = relative_error(problem.model.columns, change, goal, root.there.totals)

    copy(verdict.x, root.step.goal)
    verdict.error = _error(root, reading, goal)
    verdict.shows_trial = _is_shown(root, reading, change)
    verdict.damping = _next_damping(verdict.damping, reading)
    expects_drift = reading.relative > _DRIFTING_STEP and not root.is_quadratic
    verdict.wants_hessian = root.sends_hessians and expects_drift

    count_step(root, reading)
    status = status_after(root, reading)
    if raises_caps(root, reading, status):
        verdict.cap_level *= root.cap_raise
        stay(root)
    elif verdict.status == RUNNING:
        verdict.status = status
