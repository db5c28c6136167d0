"""Whether the steps still lead anywhere. The certificate has the last word on what they claim."""

import math

from ..algebra.vectors import square
from ..compiler.jit import helper
from ..compiler.records import Vector
from ..smooth.summed.passes import CAPPED
from . import damping
from .root import Root
from .state import AT_REST, DRIFTING, RUNNING, STALLED, Reading

# Below this relative size a step is rounding.
LEAST_STEP = 1e-11
# Even such a step may take a row onto a flat part of its loss, and so free the next.
_LEAST_STEP_IF_FLAT = 1e-15
# A step continues the last if the cosine between them is above this. Rounding gives no such steps.
_SAME_WAY = 0.9
# So many slow steps in a row suggest that there is no optimum. So many that gain only rounding,
# which gives μ time to reach its least, show that no more digits can be had.
_SLOW_STEPS = 6
_ROUNDING_STEPS = 6
_MOST_UNSOLVED = 3
# Within this factor of its least, μ no longer is what keeps the steps short.
_NEAR_LEAST_DAMPING = 100


@helper
def continues(root: Root, goal: Vector) -> bool:
    """Whether the step to this goal goes on the way of the last, as down the tail of a loss.

    A row with a huge cell holds its column back until that tail is far below the rounding.
    """
    model = root.choice.problem.model
    along = 0.0
    earlier_squares = 0.0
    later_squares = 0.0
    for k in range(goal.size):
        j = model.variables[k]
        earlier = (root.step.goal[j] - root.step.origin[j]) / model.unit[k]
        later = (goal[k] - root.accepted.x[j]) / model.unit[k]
        along += earlier * later
        earlier_squares += square(earlier)
        later_squares += square(later)
    return along > _SAME_WAY * math.sqrt(earlier_squares) * math.sqrt(later_squares)


@helper
def count_step(root: Root, reading: Reading) -> None:
    counts = root.counts
    is_slow = root.choice.is_complete and not reading.has_contracted
    counts.unsolved = 0 if root.choice.problem.is_solved else counts.unsolved + 1
    counts.slow_steps = counts.slow_steps + 1 if is_slow and reading.last_fraction == 1 else 0
    if not reading.gains_only_rounding:
        counts.rounding_steps = 0
    elif is_slow and not reading.continues:
        counts.rounding_steps += 1


@helper
def status_after(root: Root, reading: Reading) -> int:
    counts = root.counts
    least = _LEAST_STEP_IF_FLAT if root.has_flats else LEAST_STEP
    if root.verdict.error <= least or counts.rounding_steps >= _ROUNDING_STEPS:
        return AT_REST
    if counts.unsolved >= _MOST_UNSOLVED:
        return STALLED
    is_undamped = root.verdict.damping < _NEAR_LEAST_DAMPING * damping.LEAST
    if reading.is_flat and is_undamped and counts.slow_steps > 2 * _SLOW_STEPS:
        return AT_REST
    if counts.slow_steps and counts.slow_steps % _SLOW_STEPS == 0:
        return DRIFTING
    return RUNNING


@helper
def raises_caps(root: Root, reading: Reading, status: int) -> bool:
    """Whether the steps have settled on a loss that is still capped."""
    has_settled = reading.last_fraction == 1 and reading.relative < root.settled_step
    return root.there.totals[CAPPED] > 0 and (has_settled or status == AT_REST)
