"""The root's side of the method. Each round sums one matrix, and factorises it.

    start from the point at which every row is a spring
    repeat
        take Mehrotra's predictor and corrector along the central path
        once the gap is small, guess the optimal face, and solve on it
    until that solution is optimal

The matrix is the Hessian plus Σ_r stiffness_r·a_r·a_rᵀ. The steps do not depend on the units of the
columns or rows, which only set the start and keep the matrix regular.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.scaling.columns import find_relative_error
from dipgm_kernels.smooth.summed.passes import MAGNITUDE, SLOPES, VALUE
from numpy.polynomial.polynomial import polyval

from .._base.checks import Array
from .._communication.communicator import Communicator
from .._forms.polyhedral.barrier import centred_gap, longest_step
from .._scaling.vectors import inner, length
from . import agents as asked
from .agents import Equations
from .matrices import Solve
from .plan import Plan
from .smooth import Expanded

AT_START, ON_PATH, TO_FACE, ON_FACE, AT_REST, STALLED = range(6)

# So many passes even out the columns of a program's constraints.
_N_EQUILIBRATIONS = 4
# Beside the problem's usual stiffness, each row has at least the first compliance, and each
# variable at least the second curvature. A variable also gets the third share of its own diagonal,
# which is what the factorisation loses to rounding.
_LEAST_COMPLIANCE = 1e-8
_LEAST_CURVATURE = 1e-12
_DIAGONAL_ROUNDING = 1e-15
# The usual stiffness changes by at most this factor in a step, and stays within these of the first.
_MOST_FACTOR = 10.0
_STIFFNESS_RANGE = 1e-8, 1e4
# At the start, a margin is taken to be at least this share of a typical length of x.
_LEAST_MARGIN = 0.1
# A start that is too near the limits crawls, while one that is too far costs only a step or two.
_WIDER_MARGINS = 10
_WIDER_FORCES = 3
# A loss that is not quadratic may bend by this share of what the whole matrix accounts for.
_MOST_BEND = 0.9
# The damping of a loss's flat parts rises so many times after a shortened step, and else falls.
_DAMPING_FACTOR = 4.0
_MOST_HALVINGS = 60
_VALUE_ROUNDING = 1e-13
# The face is first guessed when the gap is the first share of the work, or the second share of the
# first gap. It is guessed again each time that the gap has fallen to the third share.
_SMALL_GAP = 1e-6
_SPENT_GAP = 1e-12
_NEXT_GUESS = 1e-2
# The path ends if the gap has not halved in so many steps, or is down to this share of the first.
_MOST_IDLE_STEPS = 20
_LEAST_GAP = 1e-26
# On a face, refinement goes on while each step is within this share of the last.
_CONTRACTION = 0.5
_MOST_REFINEMENTS = 30
# The relative errors at which no refinement is worth its cost, and at which the face is solved.
_EXACT = 1e-13
_SOLVED = 1e-7
# Forces that cancel to this share of their terms are balanced.
_FORCE_ROUNDING = 1e-14
# Entries that differ by this share of themselves are tied.
_TIED = 1e-11


class Progress(Record):
    """All that the root carries from round to round, besides x and the units."""

    phase: int = AT_START
    n_limits: float = 0.0
    n_rows: float = 0.0
    stiffness: float = 1.0
    curvature: float = 0.0
    length: float = 1.0
    force: float = 1.0
    """These four are usual ones, in the units."""
    damping: float = 1.0
    first_stiffness: float = 1.0
    first_gap: float = 0.0
    gap: float = 0.0
    guessed_gap: float = math.inf
    halved_gap: float = math.inf
    n_idle: int = 0
    n_wrong: float = math.inf
    """How many rows the last guess had wrong."""
    error: float = math.inf
    """The relative length of the last step along the path."""


class Told(NamedTuple):
    """The end of a round, for all agents."""

    x: Array
    phase: int
    error: float = math.inf
    step_length: float = 0.0
    """How far the multipliers go along the corrector."""
    is_on_face: bool = False


class InteriorRoot:
    def __init__(self, plan: Plan, communicator: Communicator) -> None:
        self._ask = communicator.ask
        self._matrix = plan.matrix
        self._columns = plan.survey.columns
        self._smooth = plan.survey.smooth
        self.progress = Progress()
        self.unit = 1 / self._columns.scale
        if plan.survey.centring is not None:
            self.unit /= plan.survey.centring.spreads
        # The variable of a max norm is measured like the features, and has no loss.
        padding = 0, len(plan.held.ridge) - len(self.unit)
        self.unit = np.pad(self.unit, padding, "median")
        self._linear_terms = np.pad(self._columns.linear_terms, padding)
        self.x = np.zeros(len(self.unit))
        self.on_face = np.zeros(len(self.unit))

    def take_round(self) -> Told:
        phase = self.progress.phase
        if phase == AT_START:
            told = self._start()
        elif phase == ON_PATH:
            told = self._follow_path()
        else:
            told = self._solve_on_face(phase == TO_FACE)
        self.progress.phase = told.phase
        return told

    def _typical(self, scaled: Array) -> float:
        return length(scaled) / math.sqrt(len(scaled))

    def _relative_error(self, step: Array, x: Array, totals: Array) -> float:
        seen = slice(self._smooth.n)
        return find_relative_error(self._columns, step[seen], x[seen], totals)

    def _factorised(self, reply: Any) -> Solve:
        entries = self._matrix.entries_in(reply)
        diagonal = self._matrix.diagonal
        least = (
            _LEAST_CURVATURE * (self.progress.stiffness + self.progress.curvature) / self.unit**2
        )
        entries[diagonal] = (1 + _DIAGONAL_ROUNDING) * entries[diagonal] + least
        return self._matrix.factorised(entries)

    @property
    def _regularisation(self) -> tuple[float, float]:
        """The rows' least compliance, and the loss's damping."""
        return _LEAST_COMPLIANCE / self.progress.stiffness, self.progress.damping

    def _safe_length(self, equations: Equations, step: Array, bend: float, most: float) -> float:
        """Shorten a step until the loss bends by no more than the matrix has allowed for."""
        if self._smooth.is_quadratic or self._smooth.loss.kink is not None:
            return most
        gradient, totals = equations.smooth
        slope = inner(gradient, step)
        progress = self.progress
        last_damping = progress.damping
        for t in most * 0.5 ** np.arange(_MOST_HALVINGS):
            is_retry = bool(t < most)
            factor = _DAMPING_FACTOR if is_retry else 1 / _DAMPING_FACTOR
            progress.damping = min(factor * last_damping, 1.0)
            trial = asked.Evaluate(self.x + t * step, progress.damping, is_retry)
            rise = self._ask(trial)[VALUE] - totals[VALUE]
            if rise - t * slope <= _MOST_BEND * t * bend + _VALUE_ROUNDING * totals[MAGNITUDE]:
                return float(t)
        return 0.0

    # The start

    def _equilibrate(self) -> asked.Gauged:
        """Data set the columns' units. Without data, the constraints have their say too."""
        gauged = self._ask(asked.Gauge(self.unit, self.x))
        for _ in range(0 if self._smooth.loss.has_rows else _N_EQUILIBRATIONS):
            mass = gauged.mass
            if not mass.any():
                break
            self.unit = self.unit / np.sqrt(np.where(mass, mass / mass[mass > 0].mean(), 1.0))
            gauged = self._ask(asked.Gauge(self.unit, self.x))
        return gauged

    def _usual_stiffness(self, gauged: asked.Gauged) -> float:
        """Return the larger of the loss's curvature, and the forces over the violations."""
        equations = self._ask(asked.Relax(self.x, 0.0))
        diagonal = self._matrix.entries_in(equations.matrix)[self._matrix.diagonal]
        self.progress.curvature = curvature = float((diagonal * self.unit**2).mean())
        self.progress.force = self._typical(self.unit * equations.smooth.gradient)
        force = self.progress.force + gauged.reach / (gauged.n_two_sided or 1.0)
        if not gauged.usual_margin:
            return curvature or force or 1.0
        return max(curvature, force / gauged.usual_margin) or 1.0

    def _start(self) -> Told:
        progress = self.progress
        progress.first_stiffness = progress.stiffness = self._usual_stiffness(self._equilibrate())
        equations = self._ask(asked.Relax(self.x, progress.stiffness))
        side = -(equations.smooth.gradient + equations.forces)
        step = self._factorised(equations.matrix)(side)
        if not np.isfinite(step).all():
            return Told(self.x, STALLED)
        self.x = self.x + self._safe_length(equations, step, inner(side, step), 1.0) * step

        gauged = self._ask(asked.Gauge(self.unit, self.x))
        progress.n_rows = gauged.n_rows
        progress.n_limits = gauged.n_limits
        violation = gauged.usual_margin
        progress.length = max(self._typical(self.x / self.unit), violation) or 1.0
        margin = max(violation, _LEAST_MARGIN * progress.length)
        progress.force = max(progress.force, progress.stiffness * margin) * _WIDER_FORCES
        margin *= _WIDER_MARGINS
        n_one_sided = gauged.n_limits - 2 * gauged.n_two_sided
        of_two_sided = 2 * (gauged.reach_times_violation + margin * gauged.reach)
        progress.first_gap = progress.gap = of_two_sided + n_one_sided * progress.force * margin
        self._ask(asked.Begin(self.x, progress.force, progress.gap / (gauged.n_limits or 1.0)))
        return Told(self.x, ON_PATH)

    # The central path

    def _follow_path(self) -> Told:
        progress = self.progress
        equations = self._ask(asked.Linearise(self.x, *self._regularisation))
        solve = self._factorised(equations.matrix)
        side = -(equations.smooth.gradient + equations.forces)

        # The predictor aims at a gap of 0. How far it gets sets the corrector's aim.
        predicted = self._ask(asked.Predict(solve(side)))
        reach = 1 / max(predicted.fastest_fall.value, 1.0)
        product = centred_gap(predicted.gap, reach) / (progress.n_limits or 1.0)
        side -= product * predicted.centring + reach * predicted.curving
        step = solve(side)
        corrected = self._ask(asked.Correct(step, product, reach))
        if not math.isfinite(corrected.fastest_fall.value + corrected.gap.sum() + length(step)):
            return self._leave_path(0.0)
        most = longest_step(corrected.fastest_fall.value)
        t = self._safe_length(equations, step, inner(side, step), most)

        self.x = self.x + t * step
        # Without limits this is Newton's method, whose decrement stands in for the gap.
        progress.gap = float(polyval(t, corrected.gap)) if progress.n_limits else inner(side, step)
        progress.first_gap = progress.first_gap or progress.gap
        progress.error = self._relative_error(step, self.x, equations.smooth.totals)
        self._note_sizes(equations)
        self._balance(step, corrected.squared_change)
        work = equations.work + float(np.abs(equations.smooth.gradient * self.x).sum())
        return self._after_step(t, work)

    def _note_sizes(self, equations: Equations) -> None:
        progress = self.progress
        progress.length = self._typical(self.x / self.unit)
        progress.force = math.sqrt(equations.squared_forces / (progress.n_rows or 1.0))

    def _balance(self, step: Array, squared_change: float) -> None:
        """The regularisation holds x back, and the multipliers too. Let the busier go faster."""
        progress = self.progress
        move = self._typical(step / self.unit)
        if move and squared_change:
            wanted = math.sqrt(squared_change / (progress.n_rows or 1.0)) / move
            factor = np.clip(math.sqrt(wanted / progress.stiffness), 1 / _MOST_FACTOR, _MOST_FACTOR)
            softest, stiffest = progress.first_stiffness * np.array(_STIFFNESS_RANGE)
            progress.stiffness = float(np.clip(factor * progress.stiffness, softest, stiffest))

    def _after_step(self, t: float, work: float) -> Told:
        progress = self.progress
        progress.n_idle += 1
        if progress.gap <= 0.5 * progress.halved_gap:
            progress.halved_gap = progress.gap
            progress.n_idle = 0
        is_small = progress.gap <= max(_SMALL_GAP * work, _SPENT_GAP * progress.first_gap)
        if is_small and progress.gap < _NEXT_GUESS * progress.guessed_gap:
            progress.guessed_gap = progress.gap
            return Told(self.x, TO_FACE, step_length=t)
        if progress.n_idle >= _MOST_IDLE_STEPS or progress.gap <= _LEAST_GAP * progress.first_gap:
            return self._leave_path(t)
        return Told(self.x, ON_PATH, step_length=t)

    def _leave_path(self, t: float) -> Told:
        """End without a face. The point may still be good enough."""
        progress = self.progress
        has_come_near = progress.guessed_gap < math.inf
        return Told(self.x, AT_REST if has_come_near else STALLED, progress.error, t)

    # The finish

    def _gradient_terms(self, smooth: Expanded, x: Array) -> Array:
        """Return sizes that set the gradient's rounding. A usual force is the least of them."""
        columns = self._columns
        progress = self.progress
        slopes = math.sqrt(columns.n_agents * smooth.totals[SLOPES])
        usual = progress.force + slopes + progress.curvature * length(x / self.unit)
        return np.abs(smooth.gradient) + self._linear_terms + usual / self.unit

    def _refined(self, equations: Equations) -> float:
        """Solve on the face with one factorisation, and return the relative error."""
        assert equations.pinned is not None
        pinned = equations.pinned.values
        solve = self._factorised(equations.matrix)
        smooth, forces = equations[:2]
        last = math.inf
        for count in range(_MOST_REFINEMENTS):
            step = solve(-(smooth.gradient + forces))
            x = np.where(pinned > -np.inf, pinned, self.on_face + step)
            smooth, forces, held_forces, terms = self._ask(asked.Refine(step, x))
            error = self._relative_error(x - self.on_face, x, smooth.totals)
            self.on_face = x
            terms += self._gradient_terms(smooth, x)
            is_balanced = (np.abs(smooth.gradient + held_forces) <= _FORCE_ROUNDING * terms).all()
            if count and ((is_balanced and error <= _EXACT) or not error < _CONTRACTION * last):
                break
            last = error
        # Where the optimum is not unique, rounding alone moves x along the face for ever.
        return min(error, _EXACT) if is_balanced else error

    def _solve_on_face(self, is_new: bool) -> Told:
        progress = self.progress
        if is_new:
            self.on_face = self.x
            progress.n_wrong = math.inf
        error = self._refined(self._ask(asked.Fix(self.on_face, *self._regularisation, is_new)))
        n_wrong, n_missed = self._ask(asked.Check(progress.length, progress.force))
        if not (n_wrong or n_missed) and error <= _SOLVED:
            return Told(_with_ties(self.on_face), AT_REST, error, is_on_face=True)
        if 0 < n_wrong < 0.5 * progress.n_wrong and math.isfinite(error):
            progress.n_wrong = n_wrong
            return Told(self.x, ON_FACE)
        return Told(self.x, ON_PATH)


def _with_ties(x: Array) -> Array:
    """Give the entries whose sizes differ only by rounding the size that most of them have."""
    values, places, counts = np.unique(np.abs(x), return_inverse=True, return_counts=True)
    is_first = np.append(True, np.diff(values) > _TIED * values[1:])
    commonest_first = np.lexsort((-counts, is_first.cumsum()))
    return np.sign(x) * values[commonest_first[is_first]][is_first.cumsum() - 1][places]
