"""The weight μ of the term (μ/2)‖x − x_k‖², which keeps every step bounded.

It is relative to the Hessian's diagonal. Rows on a flat part of the loss are also lent the share μ
of a secant's curvature, which is the same kind of term in the margins.
"""

import math

from ..compiler.jit import helper

# This hardly changes a step, yet rounding of 1e-16 moves a flat direction by only 1e-7.
USUAL = 1e-9
# Below this it would be lost in the rounding of the Hessian.
LEAST = 1e-14
# At 1, a flat loss takes the steps of reweighted least squares, which never overshoot.
MOST = 1.0
# After a full step it falls by the first factor, or by the second times the step's relative size.
_FALL = 0.1
_FALL_WITH_STEP = 10.0
_FASTEST_FALL = 1e-4


@helper
def after_failure(weight: float, cut: float) -> float:
    """A step that only the weight had bounded would have been right with this one."""
    return min(weight / cut, MOST)


@helper
def after_unsolved(weight: float) -> float:
    """Halfway to the most, by orders of magnitude, which makes the subproblem easier."""
    return math.sqrt(weight * MOST)


@helper
def after_success(weight: float, relative_step: float, has_contracted: bool) -> float:
    """While the steps shrink quickly it need not fall far, and the same one keeps its factor."""
    fall = min(_FALL, max(_FALL_WITH_STEP * relative_step, _FASTEST_FALL))
    return max(fall * weight, min(weight, USUAL) if has_contracted else LEAST)


@helper
def above_noise(weight: float, force_noise: float, move_length: float) -> float:
    """A weight at which the gradient's rounding alone cannot make a longer move than the last."""
    return min(max(weight, force_noise / move_length), MOST)
