"""When and how far the rows' caps on the curvature are raised.

A first-order method's step needs a bound for each row, so it raises those that are passed. Newton's
method caps only losses with a domain or a corner, and raises all caps by one factor.
"""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .run import Run
from .supervision import Watch

# Caps are checked when the change has fallen by this factor or, should it stall, when the rounds
# have doubled, but no sooner than after so many.
_FALL_BETWEEN_CHECKS = 30
_ROUNDS_BETWEEN_CHECKS = 200
# Caps are raised for all rows that are this near to theirs, to so many times what is needed. As an
# iterate may be far astray, they rise by no more than the last factor at once.
_NEAR_CAP = 0.7
_CAP_ROOM = 2
_MOST_RAISE = 8


class Raising(NamedTuple):
    """Once Newton's relative step is below `settled_step`, binding caps rise by `factor`."""

    settled_step: float
    factor: float


FOR_DOMAINS = Raising(0.1, 100.0)
# The rows in a widened corner jam, unless the wider problem was all but solved.
FOR_CORNERS = Raising(1e-6, 10.0)


def due_caps(run: Run, watch: Watch) -> Array | None:
    """Return raised caps if they are due. The iterates decide when, and never the tolerance."""
    monitor = run.context.monitor
    has_fallen = monitor.measured and monitor.change <= monitor.pause_below
    if not (run.context.caps.size and (has_fallen or monitor.round >= watch.caps_round)):
        return None
    is_due = watch.caps_checked and not run.context.communicator.is_cut
    caps = raised_caps(run) if is_due else None
    monitor.may_stop = True
    watch.caps_checked = caps is None
    if caps is None:
        wait = max(monitor.round - watch.rebuilt_round, _ROUNDS_BETWEEN_CHECKS)
        watch.caps_round = monitor.round + wait
        monitor.pause_below = monitor.change / _FALL_BETWEEN_CHECKS
    else:
        watch.caps_round = monitor.round + 1
        watch.rebuilt_round = monitor.round
        monitor.pause_below = -1.0
    return caps


def raised_caps(run: Run) -> Array | None:
    """Return new caps if, at any agent, some row's curvature is past its cap."""
    smooth = run.context.smooth
    caps = run.context.caps
    if not caps.size:
        return None
    needed = smooth.row_curvatures(np.ascontiguousarray(run.x))
    is_past = smooth.storage.computed(_is_past, needed, caps, smooth.weight, dtype=bool)
    if not run.context.largest(is_past):
        return None
    return smooth.storage.computed(_raised, needed, caps, smooth.weight)


def _is_past(needed: Array, caps: Array, weight: Array) -> Array:
    return (needed > caps) & (weight > 0)


def _raised(needed: Array, caps: Array, weight: Array) -> Array:
    is_near = (needed > _NEAR_CAP * caps) & (weight > 0)
    return np.where(is_near, np.minimum(_CAP_ROOM * needed, _MOST_RAISE * caps), caps)
