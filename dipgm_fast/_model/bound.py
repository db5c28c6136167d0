"""A whole problem as the solvers take it."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._forms.assignment import Assignment
from .._smooth.terms import SmoothTerms

# Agents agree only to the solver's tolerance, so their answer may miss a private constraint by
# about that much.
_CONSTRAINT_SLACK = 1e-5


class BoundProblem(NamedTuple):
    smooth: SmoothTerms
    penalties: Assignment
    kept_rounds: dict[Any, Any]
    """The compiled rounds of earlier solves, by method."""

    def objective(
        self, x: Array, slack: float | None = None, may_use_grams: bool = False, n_threads: int = 1
    ) -> float:
        """Return the objective at x. A constraint counts as met within a distance of `slack`."""
        with np.errstate(over="ignore", invalid="ignore"):
            if slack is None:
                # BLAS would wake its threads, which then spin on the next solve's cores.
                slack = _CONSTRAINT_SLACK * math.sqrt(np.einsum("j,j", x, x))
            coefficients = x[: self.smooth.n_features].copy()
            value = self.smooth.value(x, may_use_grams, n_threads)
            value += self.penalties.value(coefficients, slack)
        return math.inf if math.isnan(value) else value

    def point(self, name: str, x: Any) -> Array:
        """Validate an x that the user has given."""
        point = checks.finite(name, x)
        smooth = self.smooth
        if len(point) == smooth.n:
            return point
        expected = f"{smooth.n_inputs} features"
        if smooth.has_intercept:
            expected += " and an intercept"
        if not smooth.has_own_columns:
            expected += f" for each of {smooth.n_classes} classes"
        raise ValueError(f"{name} has {len(point)} entries, but the problem has {expected}")
