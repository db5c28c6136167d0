"""Centred columns under a loss with a kink, whose intercept is a variable like any other.

Its rows are among the penalties, so the working coordinates cannot shift them. But a column that
lies far off centre is nearly the intercept's own, and what tells the two apart must not get lost.
"""

from typing import NamedTuple

import numpy as np
from dipgm_kernels.scaling.survey import OFF_CENTRE

from .._base.checks import TINY, Array

# A variance is a difference of two moments, so a spread below this share of its level is unknown.
_LEAST_SPREAD = 1e-7


class Centring(NamedTuple):
    """The intercept comes last. Columns that are centred well enough have 0 and 1 here."""

    means: Array
    spreads: Array
    """As shares of the columns' root mean squares."""

    def residual_share(self, residual: Array, forces: Array) -> float:
        """Return the largest entry of a residual beside its terms, with both in centred columns."""
        centred = residual - self.means * residual[-1]
        return float((np.abs(centred) / (self.spreads * forces + TINY)).max())


def centring_of(firsts: Array, seconds: Array) -> Centring:
    """Take the columns' weighted sums, and their sums of squares."""
    means = firsts / firsts[-1]
    variances = 1 - firsts * means / (seconds + TINY)
    is_off_centre = OFF_CENTRE * variances < 1
    is_off_centre[-1] = False
    spreads = np.sqrt(np.maximum(variances, _LEAST_SPREAD**2))
    return Centring(means * is_off_centre, np.where(is_off_centre, spreads, 1.0))
