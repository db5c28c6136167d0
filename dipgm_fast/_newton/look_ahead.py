"""Chooses one working set for several weights of a path, whose rounds then read only its columns.

The certificate's gradients at the last batch's points are extrapolated along the path, and every
feature that may pass its weight by the end of the next batch is admitted. That batch is then solved
on a copy of those columns. The certificate's one pass shows whether any other feature was needed.
"""

import numpy as np
from dipgm_kernels.runtime.services import NO_SERVICE

from .._base.checks import Array
from .assembly import Assembly
from .working_set import SeparableSet

# A feature is admitted if its extrapolated slope reaches this share of its weight.
_ADMITTED_SHARE = 0.88
# The extrapolation holds while the weights stay above this share of the last ones.
_REACH = 0.7
# It goes at most so many times as far as the gradients that it rests on are apart.
_MOST_STRETCH = 4.0
# For fewer weights than this, the copy costs more than the passes that it saves.
_LEAST_WEIGHTS = 3
# The first batch reads all columns, and so many of its gradients are enough to extrapolate from.
_FIRST_WEIGHTS = 4


class LookAhead:
    """Weights of l1 have a row for each penalty, are summed over the agents, and cover all of x."""

    def __init__(self, parts: Assembly) -> None:
        self._parts = parts
        self._levels = np.zeros(0)
        self._gradients = np.zeros((0, 0))
        """These two are those of the first and the last point of the last batch."""
        self._is_left_out: Array | None = None

    def begin(self, l1: Array) -> tuple[int, bool]:
        """Return how many of these are the next batch, and whether the root's sums serve it."""
        parts = self._parts
        had_all_columns = self._is_left_out is None
        self._is_left_out = None
        count = self._n_within_reach(l1)
        if count >= _LEAST_WEIGHTS and isinstance(parts.chosen, SeparableSet):
            is_admitted = self._admitted(l1[:count])
            if parts.chosen.hold(is_admitted, count):
                self._is_left_out = ~is_admitted
                parts.agents.evaluate_only(parts.models.model.variables)
                parts.root.choosing = NO_SERVICE
                return count, False
        if not had_all_columns:
            parts.agents.evaluate_only(None)
            parts.root.choosing = parts.chosen.choosing
        is_first = parts.agents.can_narrow and not len(self._levels)
        return min(len(l1), _FIRST_WEIGHTS) if is_first else len(l1), had_all_columns

    def _n_within_reach(self, l1: Array) -> int:
        if not (len(self._levels) and self._levels[1] < self._levels[0]):
            return 0
        shares = l1.sum(axis=1) / (self._levels[1] or 1.0)
        return int(np.cumprod((shares >= _REACH) & (shares <= 1)).sum())

    def _admitted(self, l1: Array) -> Array:
        first, last = self._gradients
        stretch = (l1[-1].sum() - self._levels[1]) / (self._levels[1] - self._levels[0])
        slopes = last + min(stretch, _MOST_STRETCH) * (last - first)
        is_admitted = np.abs(slopes) >= _ADMITTED_SHARE * l1.min(axis=0)
        is_admitted |= np.abs(last) >= _ADMITTED_SHARE * l1[0]
        return is_admitted | (self._parts.accepted.x != 0)

    def review(self, l1: Array, gradients: Array) -> Array:
        """Given the gradients at the batch's points, mark those that lack a feature."""
        if self._parts.agents.can_narrow:
            self._levels = l1[[0, -1]].sum(axis=1)
            self._gradients = gradients[[0, -1]]
        if self._is_left_out is None:
            return np.zeros(len(l1), bool)
        return np.asarray(((np.abs(gradients) > l1) & self._is_left_out).any(axis=1))
