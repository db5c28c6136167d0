"""How often an interval from a sandwich would really cover the truth, were the model right.

A sandwich adds up the squared scores of its units, which are rows or sites. The fit has pulled each
score towards 0 by the unit's leverage, so that only a share of the variance is retained. And a
coefficient may rest on a few units, so that its error is itself uncertain; Satterthwaite's degrees
of freedom say how much. Both follow from the curvatures (Bell and McCaffrey, 2002). A squared score
with variance v and fourth cumulant κ has the variance 2v² + κ, so rare events leave fewer degrees.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.checks import Array
from .._smooth.terms import SmoothTerms
from .sums import Part, Request, Rows, parts

_NOMINAL = 0.95
# Below these, an error calls noise significant four times, or twice, as often as it claims.
LEAST_COVERAGE = 0.8
FAIR_COVERAGE = 0.9


class Leverage(NamedTuple):
    """A `Request`, with H⁻¹ for the centred columns, and the map from their scores to x."""

    x: Array
    kept: Array
    centre: Array
    inverse: Array
    influence: Array


class Shares(NamedTuple):
    """Sums over the units, for each coefficient."""

    variance: Array
    retained: Array
    squares: Array
    """Half the variance of the units' squared scores."""

    def coverage(self, factor: Array | float, n_units: float, freedom: float) -> Array:
        """That of 95% intervals, from `factor` times the sandwich, with t of such `freedom`."""
        with np.errstate(all="ignore"):
            own_freedom = self.retained**2 / self.squares * (1 - 1 / n_units)
            reach = special.stdtrit(freedom, (1 + _NOMINAL) / 2)
            reach = reach * np.sqrt(factor * self.retained / self.variance)
            return np.nan_to_num(2 * special.stdtr(own_freedom, reach) - 1)


def _effects(q: float, rows: Rows, influence: Array) -> Array:
    """Return how far a slope of 1 in each row moves each coefficient."""
    return q * rows.centred @ influence.T


def _of_site(q: float, part: Part, inverse: Array, influence: Array) -> Array:
    bent = influence @ part.curvature
    variance = q * q * (bent * influence).sum(axis=1)
    retained = np.maximum(variance - q**3 * ((bent @ inverse) * bent).sum(axis=1), 0)
    share = np.divide(retained, variance, np.zeros(len(variance)), where=variance > 0)
    cumulant = (part.rows.weights * part.rows.excess) @ _effects(q, part.rows, influence) ** 4
    return np.array([variance, retained, retained**2 + share**2 * cumulant / 2])


def _of_rows(q: float, part: Part, inverse: Array, influence: Array) -> Array:
    A, f, curvatures, of_intercept, excess = part.rows
    leverages = q * curvatures * ((A @ inverse) * A).sum(axis=1) + of_intercept
    effects = _effects(q, part.rows, influence)
    variances = curvatures[:, None] * effects**2
    cumulants = excess[:, None] * effects**4
    shares = np.maximum(1 - leverages, 0)[:, None]
    squares = shares**2 * (variances**2 + cumulants / 2)
    return np.array([f @ variances, f @ (shares * variances), f @ squares])


def own_shares(smooth: SmoothTerms, covariance: str, asked: Leverage) -> Shares:
    """Add up the units of this process's agents."""
    n = len(asked.kept)
    of_units = _of_site if covariance == "clustered" else _of_rows
    sums = np.zeros((len(Shares._fields), n))
    for q, part in parts(smooth, covariance, Request(*asked[:3])):
        sums += of_units(q, part, asked.inverse.reshape(n, n), asked.influence.reshape(n, n))
    return Shares(*sums)
