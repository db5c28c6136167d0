"""Any penalties, wherever they are: the method of multipliers, with semismooth Newton steps inside.

repeat
    minimise the model plus the envelopes, until what is left is small beside the violations
    stop if the violations and the gap are small beside the move
    update the multipliers, and stiffen the pieces whose violations fall slowly
"""

import math
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np
from dipgm_kernels.algebra.measures import add_in_units, multiply
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.newton.subproblem import Subproblem

from ..._base.checks import Array
from ..._certificate.multipliers import Multipliers, Split
from ..._communication.communicator import Communicator
from ..._forms.form import Form
from ..._machine import nanoseconds
from ..._scaling.vectors import inner, length
from . import line_search
from .absorption import Absorption
from .base import DenseFactor, Merit, Solution, Solver
from .private import Begin, Evaluate, HeldPenalties, Restrict, Slopes, Soften, Update

# The error that is allowed, as a share of the move. It falls with the move from the first to the
# second, which keeps Newton's convergence fast.
_LOOSEST = 0.1
_TIGHTEST = 1e-3
# What is left to gain, or lost to the gap, must be below this share of what it is compared with.
_SMALL_SHARE = 0.1
# As shares of the size of y: what is lost in its rounding, and what will do if no more can be had.
_ROUNDING = 1e-14
_ACCEPTABLE = 1e-9
# If the minimum is near 0, its size is taken to be this share of the slope.
_SHARE_OF_SLOPE = 1e-3
# Violations that no longer fall, though the stiffness has had time to reach its limit, never will.
_MOST_IDLE_UPDATES = 16
_MOST_IDLE_IF_ACCEPTABLE = 2
# A step may make just one piece active, and pieces also leave again.
_LEAST_STEPS = 500
_STEPS_PER_VARIABLE = 10
# So many steps without reaching a minimum show that the envelopes are too stiff for where it
# stands.
_STEPS_BEFORE_SOFTENING = 20
# Once the objective cannot show their gain, so many steps may fail to halve what is left.
_MOST_IDLE_STEPS = 2


class _Minimiser:
    """The search for the minimum of one subproblem. `move` is where it stands."""

    def __init__(self, problem: Subproblem, n_penalised: int, solver: "MultiplierSolver") -> None:
        self._problem = problem
        self._model = problem.model
        self._ask = solver.ask
        self._penalised = slice(n_penalised)
        self._unit = self._model.unit[self._penalised]
        self._factor = DenseFactor(len(problem.start))
        self._matrix = np.empty(self._model.matrix.shape)
        self._factorised = np.full(1, math.nan)
        self.move = np.zeros(len(problem.start))
        self.n_steps = 0
        self._evaluate(Begin(self._in_x(problem.start), self._model.firm_unit[self._penalised]))

    def _times(self, move: Array) -> Array:
        image = np.empty(len(move))
        multiply(self._model.matrix, move, image)
        return image

    def _in_x(self, move: Array) -> Array:
        return self._unit * move[self._penalised]

    def _evaluate(self, *before: tuple[Any, ...]) -> None:
        self.sums, curvature = self._ask(*before, Evaluate(self._in_x(self.move)))[-1]
        self._curvature = curvature.matrix
        self._image = self._times(self.move)
        self.residual = self._problem.slope + self._image
        self.residual[self._penalised] += self._unit * self.sums.slope

    def update_multipliers(self) -> None:
        self._evaluate(Update(hardens=True))

    def minimise(self) -> Generator[None, None, bool]:
        """Take Newton's steps on the model plus the envelopes, and yield after each.

        Returns False if they fail.
        """
        problem = self._problem
        least_decrement = math.inf
        n_idle = 0
        self.has_softened = False
        for count in range(_LEAST_STEPS + _STEPS_PER_VARIABLE * len(self.move) - self.n_steps):
            if count and count % _STEPS_BEFORE_SOFTENING == 0:
                self._evaluate(Soften())
                self.has_softened = True
                least_decrement = math.inf
            if length(self.residual) <= length(problem.slope_noise) + self.force_noise:
                return True
            direction = self._newton_direction()
            decrement = -inner(self.residual, direction)
            if not math.isfinite(decrement):
                return False
            n_idle += least_decrement <= 2 * decrement <= problem.value_noise
            least_decrement = min(least_decrement, decrement)
            enough = max(self._share**2 * self.gain, _SMALL_SHARE * self.sums.pressure)
            if decrement <= (enough if count else 0) or n_idle >= _MOST_IDLE_STEPS:
                return True
            self.n_steps += 1
            self._advance(direction)
            yield
        return False

    def is_solution(self) -> bool:
        """At a minimum, whether the envelopes are close enough to the penalties."""
        allowed = max(self._share * length(self.move), _ROUNDING * self.size)
        noise = self._problem.value_noise + _ROUNDING * self.size * math.sqrt(
            self.sums.squared_force
        )
        return self.violation <= allowed and self.sums.gap <= _SMALL_SHARE * self.gain + noise

    @property
    def _share(self) -> float:
        return min(max(length(self.move) / (self.size or 1.0), _TIGHTEST), _LOOSEST)

    def _newton_direction(self) -> Array:
        if not np.array_equal(self._curvature, self._factorised):
            self._factorised = self._curvature
            add_in_units(self._model.matrix, self._curvature, self._unit, self._matrix)
            self._factor.factorise(self._matrix)
        return self._factor.solve(-self.residual)

    def _advance(self, direction: Array) -> None:
        """Move to the minimum along the direction."""
        origin = self.move
        first_slope = inner(self.residual, direction)
        model_slope = inner(self._problem.slope + self._image, direction)
        self.move = origin + direction
        self._evaluate()
        last_slope = inner(self.residual, direction)
        if line_search.is_flat(last_slope, first_slope):
            return
        bend = inner(direction, self._times(direction))
        along = self._in_x(origin), self._in_x(direction)

        def slopes_at(lengths: Array) -> Array:
            return model_slope + bend * lengths + self._ask(Slopes(*along, lengths))[0]

        found = line_search.minimising_length(slopes_at, first_slope, last_slope)
        self.move = origin + found * direction
        self._evaluate()

    @property
    def gain(self) -> float:
        """The model's curvature along the move, by which an exact solution lowers the objective."""
        return max(inner(self.move, self._image), 0.0)

    @property
    def size(self) -> float:
        problem = self._problem
        return max(length(problem.start + self.move), _SHARE_OF_SLOPE * length(problem.slope))

    @property
    def violation(self) -> float:
        return math.sqrt(self.sums.squared_violation)

    @property
    def force_noise(self) -> float:
        return 4 * EPSILON * math.sqrt(self.sums.squared_force)

    def solution(self, is_solved: bool) -> Solution:
        """Where it stands, with what some piece holds at 0 made exactly 0."""
        y = self._problem.start + self.move
        features = y[self._penalised]
        features[self.sums.n_pinned > 0] = 0
        if length(features) <= _ROUNDING * length(self._problem.slope[self._penalised]):
            features[:] = 0
        move = y - self._problem.start
        curvature = inner(move, self._times(move))
        return Solution(y, curvature, is_solved, 0, None, self.force_noise)


class MultiplierSolver(Solver):
    def __init__(
        self,
        forms: Sequence[Form],
        counts: Sequence[float],
        communicator: Communicator | None,
        n_threads: int = 1,
    ) -> None:
        """Without a communicator the root holds all the penalties, and nothing is sent."""
        self.is_at_root = communicator is None
        self._communicator = communicator
        self.held = HeldPenalties(forms, counts, n_threads)
        self.absorption = Absorption(self.held)
        self._handlers = self.held.handlers | self.absorption.handlers
        if communicator is not None:
            communicator.serve(self._handlers)

    def ask(self, *requests: tuple[Any, ...]) -> list[Any]:
        if self._communicator is not None:
            return self._communicator.ask_all(*requests)
        return [self._handlers[type(request)](request) for request in requests]

    def restrict_to(self, problem: Subproblem) -> Array:
        """Let the penalties act on the features among the model's variables, and return those."""
        variables = problem.model.variables
        features = variables[variables < self.held.n_features]
        if not np.array_equal(features, self.held.features):
            self.ask(Restrict(features))
        return features

    def solve(self, problem: Subproblem) -> Solution:
        """Pause once the steps have taken as long as a round should."""
        if not problem.is_paused:
            self._steps = self._steps_on(problem)
        order = len(problem.start)
        step_cost = nanoseconds.DENSE_FACTOR * order**3 + nanoseconds.ROOT_MATRIX_ENTRY * order**2
        most = int(nanoseconds.LONGEST_ROUND / (step_cost + nanoseconds.REQUEST)) + 1
        for count in range(most):
            try:
                next(self._steps)
            except StopIteration as end:
                return end.value._replace(n_inner=count)
        return Solution(problem.start, 0.0, False, most, is_paused=True)

    def _steps_on(self, problem: Subproblem) -> Generator[None, None, Solution]:
        search = _Minimiser(problem, len(self.restrict_to(problem)), self)
        least_violation = math.inf
        n_idle = 0
        while (yield from search.minimise()):
            if search.has_softened:
                least_violation = math.inf
            if search.is_solution():
                return self._finish(search, True)
            n_idle = 0 if search.violation < 0.5 * least_violation else n_idle + 1
            least_violation = min(least_violation, search.violation)
            is_acceptable = search.violation <= _ACCEPTABLE * search.size
            if n_idle >= (_MOST_IDLE_IF_ACCEPTABLE if is_acceptable else _MOST_IDLE_UPDATES):
                return self._finish(search, is_acceptable)
            search.update_multipliers()
        return self._finish(search, False)

    def _finish(self, search: _Minimiser, is_solved: bool) -> Solution:
        self.ask(Update(hardens=False))
        return search.solution(is_solved)

    def merit(self, x: Array) -> Merit:
        return self.held.merit(x)

    def multipliers(self) -> Multipliers:
        rows = self.held.rows
        if self.is_at_root and rows is None and len(self.held.pieces.blocks) == 1:
            return Multipliers(Split.NONE, are_at_root=True)
        of_rows = None if rows is None else rows.multipliers
        return Multipliers(Split.PIECES, self.absorption.subgradients(), of_rows, self.is_at_root)

    def agent_subgradients(self) -> tuple[Array, Array] | None:
        if self.is_at_root:
            return None
        features = self.held.features if self.held.rows is None else np.arange(self.held.n_features)
        return features, self.held.agent_subgradients()

    def state(self) -> dict[str, Array]:
        return self.held.state() | {"features": self.held.features} | self.absorption.state()

    def restore(self, state: dict[str, Array]) -> None:
        if "features" not in state:
            return
        self.held.restrict(Restrict(state["features"]))
        self.absorption.restore(state)
        for name, array in self.held.state().items():
            if (
                name in state
                and state[name].shape == array.shape
                and np.isfinite(state[name]).all()
            ):
                array[:] = state[name]
