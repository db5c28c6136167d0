"""Any penalties, wherever they are: the method of multipliers, with semismooth Newton steps inside.

repeat
    minimise the model plus the envelopes, until what is left is small beside the violations
    stop if the violations and the gap are small beside the move
    update the multipliers, and stiffen the pieces whose violations fall slowly
"""

import itertools
import math
from collections.abc import Generator
from typing import Any

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.newton.subproblem import Subproblem
from dipgm_kernels.newton.subproblems.products import Products
from dipgm_kernels.runtime.services import Service

from ..._base.checks import Array
from ..._certificate.multipliers import Multipliers, Split
from ..._communication.communicator import Communicator
from ..._machine import nanoseconds
from ..._machine.host import Host
from ..._scaling.vectors import inner, length
from . import line_search
from .absorption import Absorption, Capacity, Excess
from .base import Merit, Solution, Solver
from .linear_systems import Ask, ConjugateGradients, Factorised, LinearSystem
from .private import Begin, HeldPenalties, Restrict, Slopes, Soften, Update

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
# Features of whose push less than this share can be absorbed are all equally urgent.
_LEAST_CAPACITY = 1e-9


class _Minimiser:
    """The search for the minimum of one subproblem. `move` is where it stands."""

    def __init__(
        self, problem: Subproblem, n_penalised: int, system: LinearSystem, ask: Ask
    ) -> None:
        self._problem = problem
        self._system = system
        self._ask = ask
        self._penalised = slice(n_penalised)
        self._unit = problem.model.unit[self._penalised]
        self.move = np.zeros(len(problem.start))
        self._image = np.zeros(len(problem.start))
        self.n_steps = 0
        self._evaluate(Begin(self._in_x(problem.start), problem.model.firm_unit[self._penalised]))

    def _in_x(self, move: Array) -> Array:
        return self._unit * move[self._penalised]

    def _evaluate(self, *before: tuple[Any, ...]) -> None:
        request = self._system.evaluation(self._in_x(self.move))
        self.sums, self._system.curvature = self._ask(*before, request)[-1]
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
            if length(self.residual) <= self._residual_noise:
                return True
            if self._system.is_exhausted:
                return False
            direction, image = self._system.solve(-self.residual)
            decrement = -inner(self.residual, direction)
            if not math.isfinite(decrement):
                return False
            n_idle += least_decrement <= 2 * decrement <= problem.value_noise
            least_decrement = min(least_decrement, decrement)
            enough = max(self._share**2 * self.gain, _SMALL_SHARE * self.sums.pressure)
            if decrement <= (enough if count else 0) or n_idle >= _MOST_IDLE_STEPS:
                return True
            self.n_steps += 1
            self._advance(direction, image)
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

    def _advance(self, direction: Array, image: Array) -> None:
        """Move to the minimum along the direction, which has this image."""
        origin = self.move
        origin_image = self._image

        def go(step_length: float) -> None:
            self.move = origin + step_length * direction
            self._image = origin_image + step_length * image
            self._evaluate()

        first_slope = inner(self.residual, direction)
        go(1.0)
        last_slope = inner(self.residual, direction)
        if line_search.is_flat(last_slope, first_slope):
            return
        model_slope = inner(self._problem.slope + origin_image, direction)
        bend = inner(direction, image)
        along = self._in_x(origin), self._in_x(direction)

        def slopes_at(lengths: Array) -> Array:
            return model_slope + bend * lengths + self._ask(Slopes(*along, lengths))[0]

        go(line_search.minimising_length(slopes_at, first_slope, last_slope))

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

    @property
    def _residual_noise(self) -> float:
        return length(self._problem.slope_noise) + self.force_noise

    def solution(self, is_solved: bool) -> Solution:
        """Where it stands, with what some piece holds at 0 made exactly 0."""
        y = self._problem.start + self.move
        features = y[self._penalised]
        features[self.sums.n_pinned > 0] = 0
        if length(features) <= _ROUNDING * length(self._problem.slope[self._penalised]):
            features[:] = 0
        move = y - self._problem.start
        curvature = inner(move, self._system.times(move))
        error_bound, residual = self._system.error_of(self.residual, self._residual_noise)
        return Solution(y, curvature, is_solved, 0, error_bound, self.force_noise, residual)


class MultiplierSolver(Solver):
    def __init__(self, held: HeldPenalties, communicator: Communicator | None) -> None:
        """Without a communicator the root holds all the penalties, and nothing is sent."""
        self.is_at_root = communicator is None
        self._communicator = communicator
        self.held = held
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

    def priced(self, x: Array, push: Array) -> tuple[Array, Array]:
        """Return what the penalties cannot absorb of a push outside the working set, and scores.

        Features that can only move together have the same score.
        """
        (capacity,) = self.ask(Capacity(x, push))
        (excess,) = self.ask(Excess(capacity))
        size = np.abs(push)
        scores = np.zeros(len(push))
        np.divide(size, np.maximum(capacity, _LEAST_CAPACITY * size), out=scores, where=size > 0)
        return np.where(capacity > 0, excess, size), scores

    def solving(self, problem: Subproblem, host: Host, products: Products | None) -> Service:
        self._host = host
        self._products = products
        return self._service_for(problem)

    def _service_for(self, problem: Subproblem) -> Service:
        return super().solving(problem, self._host, self._products)

    def solve(self, problem: Subproblem) -> Solution:
        """Pause once the steps have taken as long as a round should."""
        if not problem.is_paused:
            self._begin(problem)
        latest = self._system.cost + nanoseconds.LONGEST_ROUND
        for count in itertools.count():
            if count and self._system.cost > latest:
                break
            try:
                next(self._steps)
            except StopIteration as end:
                return end.value._replace(n_inner=count)
        return Solution(problem.start, 0.0, False, count, is_paused=True)

    def _begin(self, problem: Subproblem) -> None:
        n_penalised = len(self.restrict_to(problem))
        self._system: LinearSystem
        if self._products is None:
            self._system = Factorised(problem.model, n_penalised)
        else:
            self._system = ConjugateGradients(self._products, n_penalised, self._host, self.ask)
        search = _Minimiser(problem, n_penalised, self._system, self.ask)
        self._steps = self._steps_on(problem, search)

    def _steps_on(self, problem: Subproblem, search: _Minimiser) -> Generator[None, None, Solution]:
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
        if self._system.is_exhausted:
            # Short of a minimum, the envelopes' slopes would be worse multipliers than the last.
            return Solution(problem.start, 0.0, False, 0)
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
