"""All that the root remembers from one round to the next, which is what a checkpoint holds."""

import math

from ..compiler.records import ZEROS, Record, SizedRecord, Vector

RUNNING = 0
DRIFTING = 1
"""It runs on, but its steps have long stopped shrinking, as they do when there is no optimum."""
AT_REST = 2
"""What is left of the step is rounding. From this status on, the run has ended."""
STALLED = 3
TOO_WIDE = 4


class Point(Record):
    """A working point. `smooth/expansions.py` explains the other two numbers."""

    x: Vector
    damping: float = 0.0
    cap_level: float = 1.0


class Verdict(Record):
    """What the root tells all agents at the end of a round."""

    x: Vector
    damping: float
    cap_level: float = 1.0
    """These three are the next trial point."""
    wants_hessian: bool
    was_accepted: bool = False
    """Of the last trial."""
    shows_trial: bool = False
    """Whether the next is so surely better that it is the answer even before it has been tried."""
    status: int = RUNNING
    error: float = math.inf
    """The step's relative size, or infinity while that does not measure the error."""
    n_inner: int = 0


class Step(SizedRecord):
    """The next trial is origin + fraction·(goal − origin)."""

    origin: Vector = ZEROS
    goal: Vector = ZEROS
    fraction: float = 0.0
    """0 says that there is no step, and that the trial is accepted whatever its objective."""
    curvature: float = 0.0
    """The model's along the whole step, which is the least fall that it promises to first order."""
    length: float = math.inf
    value_noise: float = 0.0
    """The rounding in the objective at the origin."""


class Counts(Record):
    rounds: int = 0
    rough_solves: int = 0
    slow_steps: int = 0
    """Full steps in a row that were not shorter than half of the one before."""
    rounding_steps: int = 0
    """Those among the last that could gain no more than the objective's rounding."""
    unsolved: int = 0
    """Subproblems in a row that were not solved."""


class Reading(Record):
    """What the root reads from a new step. It is not needed after its round."""

    relative: float = 0.0
    """The step's size beside its goal's."""
    move_length: float = 0.0
    force_noise: float = 0.0
    is_flat: bool = False
    """Whether the damping is at least half of the curvature along it."""
    keeps_zeros: bool = False
    gains_only_rounding: bool = False
    last_fraction: float = 0.0
    contraction: float = 0.0
    has_contracted: bool = False
    continues: bool = False
    """These four compare it with the last step. The last is set only if the gain is rounding."""
