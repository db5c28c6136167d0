"""When a first-order run looks for rows that have passed their caps."""

import numpy as np

from .._base.checks import Array
from .._smooth.caps import are_past, raised
from .run import Run
from .supervision import Watch

# Caps are checked when the change has fallen by this factor or, should it stall, when the rounds
# have doubled, but no sooner than after so many.
_FALL_BETWEEN_CHECKS = 30
_ROUNDS_BETWEEN_CHECKS = 200


def due_caps(run: Run, watch: Watch) -> Array | None:
    """Return raised caps if they are due. The iterates decide when, and never the tolerance."""
    monitor = run.context.monitor
    has_fallen = monitor.measured and monitor.change <= monitor.pause_below
    if not (has_fallen or monitor.round >= watch.caps_round):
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
    is_past = smooth.storage.computed(are_past, needed, caps, smooth.weight, dtype=bool)
    if not run.context.largest(is_past):
        return None
    return smooth.storage.computed(raised, needed, caps, smooth.weight)
