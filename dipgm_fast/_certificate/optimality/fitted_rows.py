"""Other slopes for the rows that are fitted exactly, which serve as well as the computed ones.

A row with a huge cell, or the only row of a category, is fitted so closely that its computed slope
is mostly error, and yet that slope is most of its column's gradient. Any slope that the row has
within a negligible move of x is as true. So each such row is given the one that best
cancels the other forces, and the usual test is then made of those slopes. A row has only one slope
for all columns, and none beyond a kink, so it cannot excuse a gradient that it could not balance.
"""

from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.certificate.scales import Scales
from dipgm_kernels.smooth import layout

from ..._base.checks import Array
from ..._communication.communicator import Communicator
from ..._communication.messages import ByColumn
from ..._scaling.vectors import length
from ..endings import SHARP
from .slopes import LossAtPoints, RowSlopes


class Release(NamedTuple):
    """Give the slope 0 to each row whose slope is negligible, and is 0 within a negligible move."""

    slope: float
    margin_noise: float
    reach: Array
    """How far each variable may move."""


class Released(NamedTuple):
    loss: LossAtPoints
    ranges: float
    """The sum of the ranges of those rows' slopes."""
    squares: ByColumn
    """Σ a² over those rows, each weighted by its range."""


class Balance(NamedTuple):
    """Let those rows cancel these forces. `squares` is the sum of all agents' replies."""

    forces: Array
    squares: Array


class FittedRows:
    """Changes the slopes of the last point. The methods without an underscore are for the root."""

    def __init__(self, slopes: RowSlopes, communicator: Communicator) -> None:
        self._slopes = slopes
        self._computed = slopes.smooth.storage.computed
        self._ask = communicator.ask
        communicator.serve({Release: self._release, Balance: self._balance})

    def _release(self, request: Release) -> Released:
        passes = self._slopes.passes
        slopes = passes.lines.slopes[0]
        z = passes.lines.margins[0]
        moves = self._computed(lambda z: request.margin_noise + 4 * EPSILON * np.abs(z), z)
        limits = self._computed(
            lambda curvature, move: request.slope + curvature * move,
            passes.lines.curvatures[0],
            moves,
        )
        layout.add_term_sizes(self._slopes.smooth.rows, request.reach, False, moves)
        below = self._slopes.slopes_beside(self._computed(np.negative, moves))
        self._lower = self._computed(lambda own, limit: np.maximum(own, -limit), below, limits)
        self._upper = self._computed(np.minimum, self._slopes.slopes_beside(moves), limits)
        self._ranges = self._computed(_range_of, slopes, limits, self._lower, self._upper)
        self._kept = self._computed(lambda u, own: np.where(own, 0.0, u), slopes, self._ranges)

        np.sqrt(self._ranges, out=slopes)
        squares = self._slopes.summed().second_moments.values[0]
        slopes[:] = self._kept
        return Released(self._slopes.summed(), float(self._ranges.sum()), ByColumn(squares))

    def _balance(self, request: Balance) -> LossAtPoints:
        """Each column's force is shared among its rows, and a row takes the mean of its shares."""
        smooth = self._slopes.smooth
        passes = self._slopes.passes
        is_wanted = (request.forces != 0) & (request.squares > 0)
        inverse = np.divide(1, request.squares, out=np.zeros(len(is_wanted)), where=is_wanted)
        leverages = smooth.storage.zeros(len(self._ranges))
        layout.add_term_sizes(smooth.rows, np.sqrt(inverse), True, leverages)
        shares = smooth.margins(np.array(-request.forces * inverse, ndmin=2), with_offset=False)
        passes.lines.slopes[0] = self._computed(
            _balancing, self._kept, self._ranges, shares, leverages, self._lower, self._upper
        )
        return self._slopes.summed()

    def release(self, scales: Scales, x: Array) -> Released:
        """A move is negligible beside both the length of x and the margins that it makes."""
        lengths = np.fmin(scales.margins * scales.slopes / scales.forces, length(x))
        request = Release(
            SHARP * scales.slopes / (scales.n_rows or 1), scales.margin_noise, SHARP * lengths
        )
        return self._ask(request)

    def balance(self, forces: Array, released: Released) -> LossAtPoints:
        return self._ask(Balance(forces, released.squares.values))


def _range_of(slopes: Array, limits: Array, lower: Array, upper: Array) -> Array:
    is_released = (np.abs(slopes) <= limits) & (lower <= 0) & (upper >= 0)
    return np.where(is_released, upper - lower, 0.0)


def _balancing(
    kept: Array, ranges: Array, shares: Array, leverages: Array, lower: Array, upper: Array
) -> Array:
    wanted = ranges * shares / np.maximum(ranges * leverages, 1)
    return np.where(ranges, np.clip(wanted, lower, upper), kept)
