"""What the root knows from round to round, and what its three kinds of round share."""

import math
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.scaling.columns import find_relative_error
from dipgm_kernels.smooth.summed.passes import MAGNITUDE, VALUE

from .._base.checks import Array
from .._communication.communicator import Communicator
from .._scaling.vectors import inner, length
from . import agents as asked
from .agents import Equations
from .matrices import Solve
from .plan import Plan

AT_START, ON_PATH, TO_FACE, ON_FACE, AT_REST, STALLED = range(6)

# Beside the problem's usual stiffness, each row has at least the first compliance, and each
# variable at least the second curvature. A variable also gets the third share of its own diagonal,
# which is what the factorisation loses to rounding.
_LEAST_COMPLIANCE = 1e-8
_LEAST_CURVATURE = 1e-12
_DIAGONAL_ROUNDING = 1e-15
# A loss that is not quadratic may bend by this share of what the whole matrix accounts for.
_MOST_BEND = 0.9
# The damping of a loss's flat parts rises so many times after a shortened step, and else falls.
_DAMPING_FACTOR = 4.0
_MOST_HALVINGS = 60
# The loss is computed to this share of its terms.
_VALUE_ROUNDING = 1e-13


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
    gap: float = math.inf
    """On the path, the duality gap as a share of the work that the forces do along x."""


def typical(scaled: Array) -> float:
    """Return the root mean square."""
    return length(scaled) / math.sqrt(len(scaled))


class RootState:
    def __init__(self, plan: Plan, communicator: Communicator) -> None:
        self.ask = communicator.ask
        self.matrix = plan.matrix
        self.columns = plan.survey.columns
        self.smooth = plan.survey.smooth
        self.progress = Progress()
        self.unit = 1 / self.columns.scale
        if plan.survey.centring is not None:
            self.unit /= plan.survey.centring.spreads
        # The variable of a max norm is measured like the features, and has no loss.
        padding = 0, len(plan.held.ridge) - len(self.unit)
        self.unit = np.pad(self.unit, padding, "median")
        self.linear_terms = np.pad(self.columns.linear_terms, padding)
        self.x = np.zeros(len(self.unit))
        self.on_face = np.zeros(len(self.unit))

    def relative_error(self, step: Array, x: Array, totals: Array) -> float:
        seen = slice(self.smooth.n)
        return find_relative_error(self.columns, step[seen], x[seen], totals)

    def factorised(self, reply: Any) -> Solve:
        entries = self.matrix.entries_in(reply)
        diagonal = self.matrix.diagonal
        least = (
            _LEAST_CURVATURE * (self.progress.stiffness + self.progress.curvature) / self.unit**2
        )
        entries[diagonal] = (1 + _DIAGONAL_ROUNDING) * entries[diagonal] + least
        return self.matrix.factorised(entries)

    @property
    def regularisation(self) -> tuple[float, float]:
        """The rows' least compliance, and the loss's damping."""
        return _LEAST_COMPLIANCE / self.progress.stiffness, self.progress.damping

    def safe_length(self, equations: Equations, step: Array, bend: float, most: float) -> float:
        """Shorten a step until the loss bends by no more than the matrix has allowed for."""
        if self.smooth.is_quadratic or self.smooth.loss.kink is not None:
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
            rise = self.ask(trial)[VALUE] - totals[VALUE]
            if rise - t * slope <= _MOST_BEND * t * bend + _VALUE_ROUNDING * totals[MAGNITUDE]:
                return float(t)
        return 0.0
