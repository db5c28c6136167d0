"""A round along the central path: Mehrotra's predictor and corrector."""

import math

import numpy as np
from numpy.polynomial.polynomial import polyval

from .._base.checks import Array
from .._forms.polyhedral.barrier import centred_gap, longest_step
from .._scaling.vectors import inner, length
from . import agents as asked
from .agents import Equations
from .state import AT_REST, ON_PATH, STALLED, TO_FACE, RootState, Told, typical

# The usual stiffness changes by at most this factor in a step, and stays within these of the first.
_MOST_FACTOR = 10.0
_STIFFNESS_RANGE = 1e-8, 1e4
# The face is first guessed when the gap is the first share of the work, or the second share of the
# first gap. It is guessed again each time that the gap has fallen to the third share.
_SMALL_GAP = 1e-6
_SPENT_GAP = 1e-12
_NEXT_GUESS = 1e-2
# The path ends if the gap has not halved in so many steps, or is down to this share of the first.
_MOST_IDLE_STEPS = 20
_LEAST_GAP = 1e-26


def follow_path(root: RootState) -> Told:
    progress = root.progress
    equations = root.ask(asked.Linearise(root.x, *root.regularisation))
    solve = root.factorised(equations.matrix)
    side = -(equations.smooth.gradient + equations.forces)

    # The predictor aims at a gap of 0. How far it gets sets the corrector's aim.
    predicted = root.ask(asked.Predict(solve(side)))
    reach = 1 / max(predicted.fastest_fall.value, 1.0)
    product = centred_gap(predicted.gap, reach) / (progress.n_limits or 1.0)
    side -= product * predicted.centring + reach * predicted.curving
    step = solve(side)
    corrected = root.ask(asked.Correct(step, product, reach))
    if not math.isfinite(corrected.fastest_fall.value + corrected.gap.sum() + length(step)):
        return _leave_path(root, 0.0)
    most = longest_step(corrected.fastest_fall.value)
    t = root.safe_length(equations, step, inner(side, step), most)

    root.x = root.x + t * step
    # Without limits this is Newton's method, whose decrement stands in for the gap.
    progress.gap = float(polyval(t, corrected.gap)) if progress.n_limits else inner(side, step)
    progress.first_gap = progress.first_gap or progress.gap
    progress.error = root.relative_error(step, root.x, equations.smooth.totals)
    _note_sizes(root, equations)
    _balance(root, step, corrected.squared_change)
    work = equations.work + float(np.abs(equations.smooth.gradient * root.x).sum())
    return _after_step(root, t, work)


def _note_sizes(root: RootState, equations: Equations) -> None:
    progress = root.progress
    progress.length = typical(root.x / root.unit)
    progress.force = math.sqrt(equations.squared_forces / (progress.n_rows or 1.0))


def _balance(root: RootState, step: Array, squared_change: float) -> None:
    """The regularisation holds x back, and the multipliers too. Let the busier go faster."""
    progress = root.progress
    move = typical(step / root.unit)
    if move and squared_change:
        wanted = math.sqrt(squared_change / (progress.n_rows or 1.0)) / move
        factor = np.clip(math.sqrt(wanted / progress.stiffness), 1 / _MOST_FACTOR, _MOST_FACTOR)
        softest, stiffest = progress.first_stiffness * np.array(_STIFFNESS_RANGE)
        progress.stiffness = float(np.clip(factor * progress.stiffness, softest, stiffest))


def _after_step(root: RootState, t: float, work: float) -> Told:
    progress = root.progress
    progress.n_idle += 1
    if progress.gap <= 0.5 * progress.halved_gap:
        progress.halved_gap = progress.gap
        progress.n_idle = 0
    is_small = progress.gap <= max(_SMALL_GAP * work, _SPENT_GAP * progress.first_gap)
    if is_small and progress.gap < _NEXT_GUESS * progress.guessed_gap:
        progress.guessed_gap = progress.gap
        return Told(root.x, TO_FACE, step_length=t)
    if progress.n_idle >= _MOST_IDLE_STEPS or progress.gap <= _LEAST_GAP * progress.first_gap:
        return _leave_path(root, t)
    return Told(root.x, ON_PATH, step_length=t, gap=progress.gap / work if work else math.inf)


def _leave_path(root: RootState, t: float) -> Told:
    """End without a face. The point may still be good enough."""
    progress = root.progress
    has_come_near = progress.guessed_gap < math.inf
    return Told(root.x, AT_REST if has_come_near else STALLED, progress.error, t)
