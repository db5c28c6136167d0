"""The columns' units, and sizes of points, errors and gradients that do not depend on them."""

import dataclasses
import functools
import math

import numpy as np

from .._base.checks import Array
from .._binding.sums.base import Totals, Workload
from .coordinates import Coordinates
from .vectors import length, ratio

# Coefficients are 0 to rounding if they move the margins by less than the first share of the
# residuals, or by less than the second share of the margins' own level.
_OF_RESIDUALS = 1e-9
_OF_LEVEL = 1e-14


@dataclasses.dataclass(frozen=True)
class Columns:
    """What the root knows of the working columns. Each array has an entry for each variable."""

    coordinates: Coordinates
    mean: Array
    """It is 0 for an intercept, and everywhere if there is none."""
    scale: Array
    """The root mean square about that mean. A column that has none gets a typical one."""
    linear_terms: Array
    """The size of a Quadratic loss's linear terms."""
    n_agents: int
    usual_curvature: float
    """The largest curvature that the loss can have, summed over the agents, or 0 if it has none."""
    workload: Workload
    margin_unit: float
    """1 if the margins are pure numbers, and 0 if they have the targets' units."""
    has_constant_target: bool
    """Whether the working targets are all 0, so that the working point 0 fits them exactly."""

    def on(self, variables: Array) -> "Columns":
        """For vectors that hold only these variables, which are in order and have
        all intercepts.
        """
        return Columns(
            self.coordinates.on(variables),
            self.mean[variables],
            self.scale[variables],
            self.linear_terms[variables],
            self.n_agents,
            self.usual_curvature,
            self.workload,
            self.margin_unit,
            self.has_constant_target,
        )

    def shrunk(self, factors: Array) -> "Columns":
        return dataclasses.replace(self, mean=factors * self.mean, scale=factors * self.scale)

    @functools.cached_property
    def size(self) -> Array:
        """The root mean square about 0, which sets the rounding of sums over a column."""
        return np.sqrt(self.scale**2 + self.mean**2)

    def slope_size(self, totals: Totals) -> float:
        """A bound on the sum of the rows' weighted slopes' sizes."""
        return math.sqrt(self.n_agents * totals.squared_slopes)

    def centred(self, gradient: Array) -> Array:
        return self.coordinates.centred(gradient, self.mean)

    def coefficient_length(self, x: Array) -> float:
        """The length of x without its intercepts, in units of the margins."""
        scaled = self.scale * x
        scaled[self.coordinates.intercepts] = 0
        return length(scaled)

    def gradient_terms(self, totals: Totals) -> Array:
        """For each entry of the centred gradient, a bound on the sum of the sizes of its terms."""
        return self.scale * self.slope_size(totals) + self.linear_terms

    def residual_size(self, totals: Totals) -> float:
        """A typical slope, as a change of margin."""
        slope = self.slope_size(totals) + length(self.linear_terms / self.scale)
        # Far out, a loss may have no curvature left. It must still bend this much to stay above 0.
        secant = 0.5 * ratio(self.slope_size(totals) ** 2, totals.magnitude)
        curvature = max(totals.curvature, self.usual_curvature or secant)
        return slope / curvature if curvature else 0.0

    def negligible(self, x: Array, totals: Totals) -> float:
        """The length, in units of the margins, below which coefficients are 0 to rounding."""
        level = length(x[self.coordinates.intercepts]) + abs(self.coordinates.target_shift)
        return _OF_RESIDUALS * self.residual_size(totals) + _OF_LEVEL * (level + self.margin_unit)

    def relative_error(self, error: Array, x: Array, totals: Totals) -> float:
        """The worst of three ratios of working vectors, so that neither units nor an intercept hide
        it.

        They are the plain one, that of the coefficients alone, and theirs in units of the margins.
        """
        coordinates = self.coordinates
        true_error = coordinates.uncentred(error, coordinates.shift)
        true_x = coordinates.true(x)
        plain = ratio(length(true_error), length(true_x))
        scaled_error = self.coefficient_length(error)
        scaled_x = self.coefficient_length(x)
        negligible = self.negligible(x, totals)
        if max(scaled_error, scaled_x) <= negligible:
            intercepts = np.append(
                true_error[coordinates.intercepts], true_x[coordinates.intercepts]
            )
            return 0.0 if length(intercepts) <= negligible else plain
        true_error[coordinates.intercepts] = true_x[coordinates.intercepts] = 0
        unscaled = ratio(length(true_error), length(true_x))
        return max(plain, unscaled, ratio(scaled_error, scaled_x))
