"""Everything that the root works with."""

import math

from ..algebra.vectors import copy
from ..compiler.jit import helper
from ..compiler.records import Record, Vector
from ..runtime.services import Service
from ..smooth.summed.evaluation import Evaluation
from .state import Counts, Point, Reading, Step, Verdict
from .subproblem import Choice


class Merits(Record):
    """The penalties at both ends of the step. A missed constraint costs its multiplier's worth."""

    at_origin: float = 0.0
    magnitude: float = 0.0
    """The size of the terms at the origin, which sets the rounding."""
    at_trial: float = 0.0


class Root(Record):
    verdict: Verdict
    accepted: Point
    """The last trial that passed."""
    step: Step
    counts: Counts
    reading: Reading
    summed_at: Point
    """Where the agents summed the model's curvature."""
    smooth_value: float = 0.0
    """The loss and the ridge at the accepted point."""

    evaluating: Service
    """Gets the agents' sums at the trial into `there`, and the Hessian if the verdict wants it."""
    there: Evaluation
    is_evaluated: bool = False
    """Whether the trial is the point of the last round, whose sums are still at hand."""
    weighing: Service
    """Fills `merits`."""
    merits: Merits
    choosing: Service
    """Checks the variables of `choice`, and replaces them if they will not do."""
    choice: Choice
    telling: Service
    """Sends the verdict down the tree."""

    ridge: Vector
    default_start: Vector
    farthest_value: float
    """A start whose smooth value is above this is given up for the default."""
    sends_hessians: bool
    """Whether the model has all variables, so that its Hessian can come with the gradient."""
    is_quadratic: bool
    has_flats: bool
    has_edge: bool
    settled_step: float
    cap_raise: float
    """Caps that still hold rows back are raised so much, once the relative step is so small."""


@helper
def stay(root: Root) -> None:
    """Make the accepted point the next trial, with no step to judge it by."""
    step = root.step
    copy(root.verdict.x, root.accepted.x)
    copy(step.goal, step.origin)
    step.fraction = 0.0
    step.curvature = 0.0
    step.length = math.inf
    root.verdict.error = math.inf
    root.verdict.shows_trial = False
