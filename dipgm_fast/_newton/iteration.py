"""The regularized proximal Newton method (Yue, Zhou and So), as the root of the tree runs it.

For F = f + g, each round is given F and ∇f at a trial point:

    if F did not fall enough:  shorten the step d, and raise μ
    else:                      x = the trial
                               d = argmin ∇f(x)·d + ½ dᵀ(∇²f(x) + μD)d + g(x + d), and lower μ

The solver never declares convergence. It reports the size of d, and the certificate decides.
"""

import math
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON

from .._base.checks import Array
from .._binding.losses import RowLoss
from .._scaling.columns import Columns
from .._scaling.vectors import inner, length, weighted_squares
from . import regularization
from .curvature import Curvature
from .loss import Evaluation, Query
from .model import QuadraticModel
from .state import Counts, Status, Step
from .subproblems.base import Merit, Solution, Solver, Subproblem
from .working_set import Choice, WorkingSet

# Armijo's test asks for this share of the promised fall.
_SUFFICIENT_FALL = 0.1
# A step is cut to where a parabola has its minimum, but to between these shares.
_DEEPEST_CUT = 0.05
_LIGHTEST_CUT = 0.5
# Near an optimum, Newton's steps at least halve.
_CONTRACTION = 0.5
# The objective's rounding, as a share of its terms.
_VALUE_NOISE = 64 * EPSILON
# Relative sizes of a step. Below the first, the model is so good that the goal is shown untried.
# Below the second it is not taken, so that further rounds leave the bits of x alone.
_SAFE_STEP = 1e-2
_LEAST_STEP = 1e-11
# Even such a step may take a row onto a flat part of its loss, and so free the next.
_LEAST_STEP_IF_FLAT = 1e-15
# Above this relative size the rows' curvature will drift, so the Hessian comes with the gradient.
_DRIFTING_STEP = 0.05
# The force that μ holds back is no more than rounding if it would be so for a step of this size.
_ROUNDING_STEP = 1e-9
# A start is given up if its loss exceeds that at the origin by so many times the latter's terms.
_FAR_START = 10
# A step continues the last if the cosine between them is above this. Rounding gives no such steps.
_SAME_WAY = 0.9
# While the working set grows, so many subproblems get only some sweeps of coordinate descent.
_MOST_ROUGH_SOLVES = 6
# So many slow steps in a row suggest that there is no optimum. So many that gain only rounding,
# which gives μ time to reach its least, show that no more digits can be had.
_SLOW_STEPS = 6
_ROUNDING_STEPS = 6
# Twenty rounds are usual. A nearly piecewise linear loss can need a few for each feature.
_MOST_ROUNDS = 3000
_MOST_UNSOLVED = 3
# A loss with a domain is continued by parabolas. If the steps settle below this relative size with
# rows on them, the parabolas are made this much steeper.
_SETTLED_STEP = 0.1
_CAP_RAISE = 100.0
# A widened corner is narrowed likewise. Its rows jam unless the wider problem was all but solved.
_SETTLED_IN_CORNER = 1e-6
_CORNER_RAISE = 10.0


class Trial(NamedTuple):
    """The sums at a trial point, and the penalties there and at x."""

    loss: Evaluation
    merit_at_x: Merit
    merit: Merit
    at_origin: Merit | None = None
    """The loss at the default start, if the trial is a start that the caller has given."""


class Components(NamedTuple):
    """What the iteration works with."""

    loss: RowLoss
    columns: Columns
    ridge: Array
    """The l2 weights of the losses and the penalties, summed over the agents."""
    working_set: WorkingSet
    curvature: Curvature
    solver: Solver


class Iteration:
    """Its points are working ones. `accepted` is the last that passed, and `trial` the next."""

    here: Evaluation
    """The loss at the accepted point."""
    _smooth_value: float
    """The same with the ridge."""

    def __init__(self, components: Components, start: Query, origin: Array) -> None:
        """`origin` is where to start instead if `start` is far out, or overflows."""
        self._components = components
        self._origin = origin
        self.accepted = self.trial = start
        self.step = Step(start.x)
        self.counts = Counts()
        self.status = Status.RUNNING
        self.n_inner = 0
        self.expects_drift = False

    def round(self, trial: Trial) -> bool:
        """Judge the trial and choose the next. Returns whether it was accepted."""
        self.counts.rounds += 1
        self.status = Status.RUNNING if self.counts.rounds < _MOST_ROUNDS else Status.STALLED
        self.n_inner = 0
        self.expects_drift = False
        if trial.loss.hessian is not None and np.isfinite(trial.loss.hessian.matrix).all():
            everything = np.arange(len(self.trial.x))
            self._components.curvature.take(self.trial, trial.loss, everything, is_implicit=False)
        rise = self._rise(trial)
        if not rise <= -_SUFFICIENT_FALL * self.step.fraction * self.step.curvature:
            self._shorten(rise)
            return False
        self.accept(self.trial, trial.loss)
        choice = self._components.working_set.choose(
            self.accepted.x, self.here.gradient.values, self.here.totals, self._variables
        )
        if len(choice.variables) > self._components.solver.most_variables:
            self.status = Status.TOO_WIDE
            self.step = Step(self.accepted.x)
            return True
        model = self._components.curvature.model_at(self.accepted, self.here, choice)
        problem = self._subproblem(model, choice)
        solution = self._components.solver.solve(problem)
        self._propose(problem, solution, choice.is_complete)
        return True

    @property
    def _variables(self) -> Array:
        return self._components.curvature.variables

    # Armijo's test, on the true objective

    def _rise(self, trial: Trial) -> float:
        """How far the objective is higher at the trial than at x, beyond its rounding."""
        there = trial.loss.totals
        if not math.isfinite(there.magnitude + there.squared_slopes + there.curvature):
            return math.inf
        if self.step.fraction == 0:
            return math.inf if self._is_far_start(trial) else 0.0
        before = self._smooth_value + trial.merit_at_x.value
        after = there.value + self._ridge_value(self.trial.x) + trial.merit.value
        return after - before - self.step.value_noise - _VALUE_NOISE * trial.merit_at_x.magnitude

    def _is_far_start(self, trial: Trial) -> bool:
        """Far out, a loss is nearly piecewise linear, and Newton's steps would crawl back."""
        if trial.at_origin is None:
            return False
        excess = trial.loss.totals.value + self._ridge_value(self.trial.x) - trial.at_origin.value
        return excess > _FAR_START * trial.at_origin.magnitude > 0

    def _ridge_value(self, x: Array) -> float:
        return 0.5 * weighted_squares(self._components.ridge, x)

    def accept(self, query: Query, here: Evaluation) -> None:
        self.accepted = query
        self.here = here
        self._smooth_value = here.totals.value + self._ridge_value(query.x)

    def rounding_of_value(self, model: QuadraticModel) -> float:
        """It is that of the value's terms, and what that of the margins does to it."""
        totals = self.here.totals
        x = self.accepted.x
        reach = length(model.columns.size * x[self._variables])
        of_margins = reach * (model.columns.slope_size(totals) + EPSILON * totals.curvature * reach)
        return _VALUE_NOISE * (totals.magnitude + 2 * self._ridge_value(x) + of_margins)

    def _shorten(self, rise: float) -> None:
        step = self.step
        x = self.accepted.x
        if step.fraction == 0:
            self.status = Status.STALLED if x is self._origin else self.status
            self.accepted = self.trial = self.trial._replace(x=self._origin)
            self.step = Step(self._origin)
            return
        if self.counts.unsolved:
            # The step need not lead downhill at all.
            weight = regularization.after_unsolved(self.trial.damping)
            self.trial = Query(x, weight, self.trial.cap_level)
            self.step = Step(x)
            return
        promised = step.fraction * step.curvature
        cut = 0.5 * promised / (rise + promised) if 0 < rise + promised < math.inf else 0.0
        cut = min(max(cut, _DEEPEST_CUT), _LIGHTEST_CUT)
        step.fraction *= cut
        step.error = math.inf
        step.is_safe = False
        self.counts.slow_steps = 0
        weight = regularization.after_failure(self.trial.damping, cut)
        self.trial = Query(x + step.fraction * (step.goal - x), weight, self.trial.cap_level)

    # The next step

    def _subproblem(self, model: QuadraticModel, choice: Choice) -> Subproblem:
        variables = choice.variables
        columns = model.columns
        x = self.accepted.x[variables]
        gradient = self.here.gradient.values[variables] + self._components.ridge[variables] * x
        start = x / model.unit
        start[columns.coordinates.intercepts] = 0
        terms = columns.size * columns.slope_size(self.here.totals) + columns.linear_terms
        terms += np.abs(gradient) + np.abs(self._components.ridge[variables] * x)
        is_rough = not choice.is_complete and self.counts.rough_solves < _MOST_ROUGH_SOLVES
        self.counts.rough_solves += is_rough
        slope_noise = 4 * EPSILON * model.unit * terms
        return Subproblem(
            model,
            variables,
            start,
            model.slope(gradient),
            slope_noise,
            self.rounding_of_value(model),
            is_rough,
        )

    def _propose(self, problem: Subproblem, solution: Solution, is_complete: bool) -> None:
        model = problem.model
        variables = problem.variables
        x = self.accepted.x
        self.n_inner = solution.n_inner
        move = solution.y - problem.start
        change = model.step(move)
        if not math.isfinite(length(change) + length(move)):
            self.status = Status.STALLED
            self.step = Step(x)
            return
        goal = x.copy()
        goal[variables] = solution.y * model.unit
        intercepts = model.columns.coordinates.intercepts
        goal[variables[intercepts]] = x[variables[intercepts]] + change[intercepts]
        relative = model.columns.relative_error(change, goal[variables], self.here.totals)
        last = self.step
        image = model.times(move) if solution.image is None else solution.image
        self.step = step = Step(goal, 1.0, max(inner(move, image), 0.0), origin=x)
        step.value_noise = problem.value_noise
        step.length = length(model.columns.scale * change)

        # The step measures the error only if μ holds back no force that is more than rounding.
        force_noise = length(problem.slope_noise) + solution.force_noise
        least_force = regularization.LEAST * _ROUNDING_STEP * length(solution.y)
        held_back = model.regularization * length(move)
        is_resolved = held_back <= force_noise + least_force + solution.residual
        is_sound = solution.is_solved and is_complete and not self.here.totals.n_capped
        if is_sound and is_resolved:
            step.error = relative
            if solution.error_bound is not None:
                bound = model.step(solution.error_bound)
                bounded = model.columns.relative_error(bound, goal[variables], self.here.totals)
                step.error = max(relative, bounded)
        is_flat = step.curvature < 2 * model.regularization * inner(move, model.metric * move)
        is_trusted = (self._components.loss.is_quadratic and not is_flat) or relative <= _SAFE_STEP
        step.is_safe = solution.is_solved and is_trusted

        has_contracted = step.length < _CONTRACTION * last.length
        weight = self.trial.damping
        if last.fraction in (0, 1):
            weight = regularization.after_success(weight, relative, has_contracted)
        if is_flat:
            weight = regularization.above_noise(weight, force_noise, length(move))
        self.trial = Query(goal, weight, self.trial.cap_level)
        self.expects_drift = relative > _DRIFTING_STEP and not self._components.loss.is_quadratic
        self._count(last, has_contracted, is_complete, solution, problem)
        self._conclude(self._status(is_flat), relative if last.fraction == 1 else math.inf)
        is_slight = length(change) <= _SAFE_STEP * length(x) and np.array_equal(goal == 0, x == 0)
        if step.error <= _LEAST_STEP and is_slight:
            step.is_safe = False

    def _conclude(self, status: Status, relative_step: float) -> None:
        """Take on that status, unless the steps have settled on a loss that is still capped."""
        if self._components.loss.has_corner:
            has_settled = relative_step < _SETTLED_IN_CORNER or status == Status.AT_REST
            factor = _CORNER_RAISE
        else:
            has_settled = relative_step < _SETTLED_STEP
            factor = _CAP_RAISE
        if self.here.totals.n_capped and has_settled:
            x = self.accepted.x
            self.trial = Query(x, self.trial.damping, factor * self.trial.cap_level)
            self.step = Step(x)
        elif self.status == Status.RUNNING:
            self.status = status

    def _count(
        self,
        last: Step,
        has_contracted: bool,
        is_complete: bool,
        solution: Solution,
        problem: Subproblem,
    ) -> None:
        counts = self.counts
        counts.unsolved = 0 if solution.is_solved else counts.unsolved + 1
        is_slow = is_complete and not has_contracted
        counts.slow_steps = counts.slow_steps + 1 if is_slow and last.fraction == 1 else 0
        if self.step.curvature > problem.value_noise:
            counts.rounding_steps = 0
        elif is_slow and not self._continues(last, problem):
            counts.rounding_steps += 1

    def _continues(self, last: Step, problem: Subproblem) -> bool:
        """Whether the step goes on the way of the last, as it does down the tail of a loss.

        A row with a huge cell holds its column back until that tail is far below the rounding.
        """
        if last.origin is None:
            return False
        earlier, later = (
            (step.goal - step.origin)[problem.variables] / problem.model.unit
            for step in (last, self.step)
        )
        return inner(earlier, later) > _SAME_WAY * length(earlier) * length(later)

    def _status(self, is_flat: bool) -> Status:
        counts = self.counts
        least = _LEAST_STEP_IF_FLAT if self._components.loss.has_flats else _LEAST_STEP
        if self.step.error <= least or counts.rounding_steps >= _ROUNDING_STEPS:
            return Status.AT_REST
        if counts.unsolved >= _MOST_UNSOLVED:
            return Status.STALLED
        if (
            is_flat
            and counts.slow_steps > 2 * _SLOW_STEPS
            and self.trial.damping < 100 * regularization.LEAST
        ):
            return Status.AT_REST
        if counts.slow_steps and counts.slow_steps % _SLOW_STEPS == 0:
            return Status.DRIFTING
        return Status.RUNNING
