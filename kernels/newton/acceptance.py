"""Armijo's test on the true objective, and what follows if a trial fails it."""

import math

from ..algebra.vectors import clip, copy, squared_distance
from ..compiler.jit import helper
from ..runtime.services import serve
from ..smooth.summed.passes import CURVATURE, MAGNITUDE, SLOPES
from . import damping
from .root import Root, stay
from .state import STALLED
from .subproblem import VALUE_NOISE

# Armijo's test asks for this share of the promised fall.
SUFFICIENT_FALL = 0.1
# A step is cut to where a parabola has its minimum, but to between these shares.
_DEEPEST_CUT = 0.05
_LIGHTEST_CUT = 0.5


@helper
def rise_to_trial(root: Root, smooth_value: float) -> float:
    """How far the objective is higher at the trial than at x, beyond its rounding."""
    totals = root.there.totals
    merits = root.merits
    if not math.isfinite(totals[MAGNITUDE] + totals[SLOPES] + totals[CURVATURE]):
        return math.inf
    if root.step.fraction == 0:
        # Far out, a loss is nearly piecewise linear, and Newton's steps would crawl back.
        is_far_start = root.counts.rounds == 1 and smooth_value > root.farthest_value
        return math.inf if is_far_start else 0.0
    serve(root.weighing)
    before = root.smooth_value + merits.at_origin
    after = smooth_value + merits.at_trial
    return after - before - root.step.value_noise - VALUE_NOISE * merits.magnitude


@helper
def retreat(root: Root, rise: float) -> None:
    """Choose the next trial, after one at which the objective rose by so much."""
    verdict = root.verdict
    step = root.step
    if step.fraction == 0:
        if squared_distance(verdict.x, root.default_start) == 0:
            verdict.status = STALLED
        copy(verdict.x, root.default_start)
    elif root.counts.unsolved:
        # The step need not lead downhill at all.
        verdict.damping = damping.after_unsolved(verdict.damping)
        stay(root)
    else:
        _shorten(root, rise)


@helper
def _shorten(root: Root, rise: float) -> None:
    verdict = root.verdict
    step = root.step
    promised = step.fraction * step.curvature
    best = 0.5 * promised / (rise + promised) if 0 < rise + promised < math.inf else 0.0
    cut = clip(best, _DEEPEST_CUT, _LIGHTEST_CUT)
    step.fraction *= cut
    for j in range(verdict.x.size):
        verdict.x[j] = step.origin[j] + step.fraction * (step.goal[j] - step.origin[j])
    verdict.damping = damping.after_failure(verdict.damping, cut)
    verdict.error = math.inf
    verdict.shows_trial = False
    root.counts.slow_steps = 0
