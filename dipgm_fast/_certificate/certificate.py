"""The verdict on a point, which gates `converged` for every method."""

import math
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._binding.problem import BoundProblem
from .._communication.communicator import Communicator
from .._scaling.survey import Survey
from .claims import Claims
from .conditions import OptimalityConditions
from .error import Agreement, ErrorEstimate
from .recession import Recession

# The figures are bounds rather than estimates, so they are allowed this many times the tolerance.
_MARGIN = 10
# Rounding alone can bring them near this, whatever the tolerance.
_LEAST_ALLOWED = 1e-6


class Optimality(NamedTuple):
    """What was measured at a point. All but the objective are relative, and 0 at an optimum."""

    stationarity: float
    subgradient: float
    infeasibility: float
    objective_excess: float
    error: float
    objective: float

    @property
    def figures(self) -> dict[str, float]:
        return {name: value for name, value in self._asdict().items() if name != "objective"}

    @property
    def worst(self) -> float:
        return max(self.figures.values())


class Recedes(NamedTuple):
    is_proven: bool


def allowance(tol: float) -> float:
    """Return the largest figure that passes."""
    return max(_MARGIN * tol, _LEAST_ALLOWED)


class Certificate:
    """Judges points. Every process calls each method, and all get the same answer."""

    def __init__(self, problem: BoundProblem, survey: Survey, communicator: Communicator) -> None:
        self._survey = survey
        self._communicator = communicator
        sums = survey.spare_sums
        ridge = communicator.graph.n_agents * problem.smooth.ridge[: problem.smooth.n]
        self._conditions = OptimalityConditions(problem, survey, sums, communicator)
        self._estimate = ErrorEstimate(sums, ridge, communicator)
        self._recession = Recession(problem, sums, communicator)

    def measure(
        self,
        x: Array,
        claims: Claims,
        error: float | Agreement,
        tol: float,
        least_objective: float = math.inf,
    ) -> Optimality:
        """Measure x. `error` is the solver's own estimate, or else what it takes to make one."""

        def job() -> Optimality:
            measured = self._conditions.measure(x, least_objective)
            estimate = math.inf
            if not isinstance(error, Agreement):
                estimate = error
            elif np.isfinite(measured.residual).all():
                columns = self._survey.columns
                estimate = self._estimate(columns, x, measured, error, allowance(tol))
            return Optimality(**measured.figures, error=estimate, objective=measured.objective)

        self._conditions.hand_over(claims)
        with np.errstate(all="ignore"):
            return self._communicator.lead(job, Optimality)

    def has_no_optimum(self, x: Array, step: Array | None = None) -> bool:
        """Whether the objective falls for ever along x itself or along a working step from it."""

        def job() -> Recedes:
            columns = self._survey.columns
            here = columns.coordinates.working(x)
            directions = [here] if step is None else [step, here]
            return Recedes(any(self._recession.lies_near(d, here, columns) for d in directions))

        with np.errstate(all="ignore"):
            return self._communicator.lead(job, Recedes).is_proven
