"""The one policy for caps on the rows' curvature: where they start, and how far they are raised.

A first-order method's step needs a bound for each row, so it raises those that are passed. Newton's
method caps only losses with a domain or a corner, and raises all caps by one factor.
"""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .terms import NO_CAPS, SmoothTerms

NO_CAP = 1e100
"""As a cap, or as a factor on the first ones, this is beyond any sound row."""
# With a corner this share of the targets' spread, Newton's method takes its usual few rounds.
_FIRST_CORNER = 0.03
# Huber's curvature is at most 1, so this cap has no effect, and no row is counted as being at it.
_IDLE_CAP = 2.0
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


def _agent_means(smooth: SmoothTerms, values: Array) -> Array:
    """Return each agent's plain mean over those of its rows that have any weight."""
    used = smooth.storage.computed(lambda own, weight: own * (weight > 0), values, smooth.weight)
    counts = smooth.per_agent(smooth.storage.computed(np.sign, smooth.weight))
    return smooth.per_agent(used) / np.maximum(counts, 1)


def first_caps(smooth: SmoothTerms) -> Array:
    """Return each row's cap on its curvature, for a loss that needs them."""
    caps = smooth.loss.caps
    if caps is None:
        return NO_CAPS

    def compute() -> Array:
        means = _agent_means(smooth, smooth.target)
        return smooth.storage.computed(caps.first, smooth.target, smooth.per_row(means))

    return smooth.derived("first caps", compute)


def newton_caps(smooth: SmoothTerms) -> Array:
    """Return the caps that Newton's method starts with, if it needs any.

    Rows jam in a corner that is much narrower than the residuals, and each round then frees
    only one. So the corner starts as wide as a share of the spread of its agent's targets.
    """
    if smooth.loss.has_domain:
        return first_caps(smooth)
    if not smooth.loss.has_corner:
        return NO_CAPS
    return smooth.derived("corner caps", lambda: _corner_caps(smooth))


def _corner_caps(smooth: SmoothTerms) -> Array:
    means = smooth.per_row(_agent_means(smooth, smooth.target))
    deviations = smooth.storage.computed(lambda y, mean: np.abs(y - mean), smooth.target, means)
    widths = _FIRST_CORNER * _agent_means(smooth, deviations)
    if (widths <= smooth.loss.parameter).all():
        return NO_CAPS
    is_narrow = widths > smooth.loss.parameter
    caps = np.full(len(widths), _IDLE_CAP)
    caps[is_narrow] = smooth.loss.parameter / widths[is_narrow]
    return smooth.per_row(caps)


def are_past(needed: Array, caps: Array, weight: Array) -> Array:
    return (needed > caps) & (weight > 0)


def raised(needed: Array, caps: Array, weight: Array) -> Array:
    is_near = (needed > _NEAR_CAP * caps) & (weight > 0)
    return np.where(is_near, np.minimum(_CAP_ROOM * needed, _MOST_RAISE * caps), caps)
