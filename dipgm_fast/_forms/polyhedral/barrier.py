"""The rows' side of Mehrotra's primal-dual interior-point method.

A row costs max u·z over its multiplier's limits, at its margin z. The multiplier has *room* to each
limit, and that limit exerts a *force*. At an optimum z is the upper force less the lower, and each
product of room and force is 0. The method keeps both positive, and aims their products ever lower.

Newton's equations for a row reduce to du = stiffness·(dz + pull), so only sums over the rows enter
the equations for x.
"""

from typing import NamedTuple

import numpy as np
from dipgm_kernels.solvers import barrier as kernels
from numpy.polynomial.polynomial import polyval

from ..._base.checks import TINY, Array

# Line 0 of a pair of vectors is for the lower limits, and line 1 for the upper.
_SIDES = np.array([[1.0], [-1.0]])
# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.995


def longest_step(fastest_fall: float) -> float:
    """Return the length of a step that stays inside the limits, or NaN if the fall is NaN."""
    return 1 / max(fastest_fall / _TO_BOUNDARY, 1.0)


def centred_gap(predicted: Array, reach: float) -> float:
    """Return Mehrotra's aim for the gap, given its polynomial along a predictor of this reach."""
    return float((polyval(reach, predicted) / (predicted[0] or 1.0)) ** 3 * predicted[0])


class Followed(NamedTuple):
    fastest_fall: float
    """One over the step at which some room or force reaches 0."""
    gap: Array
    """The duality gap, as a polynomial in the step's length."""


def _new_point(n_rows: int) -> kernels.Point:
    return kernels.Point(u=np.zeros(n_rows), room=np.ones((2, n_rows)), force=np.zeros((2, n_rows)))


class Barrier:
    """A limit that is infinite has a room of 1 and no force. Row r stands for `copies[r]` rows."""

    def __init__(self, limits: Array, copies: Array) -> None:
        self.limits = limits
        self.is_limited = np.isfinite(limits)
        self.is_two_sided = self.is_limited.all(axis=0)
        self.shares = self.is_limited * copies
        """Each limit's share of the duality gap."""
        self.point = _new_point(len(copies))
        self.approached = np.zeros(len(copies))
        """The limit that each multiplier headed for in the last move: −1, 1, or 0 for none."""
        self._corrector = _new_point(len(copies))
        self._aim = kernels.Aim(shares=self.shares, predictor=_new_point(len(copies)))

    def violations(self, z: Array) -> Array:
        """Return the margins, with 0 for the inequalities that hold."""
        lower, upper = self.limits
        return np.where(np.where(z > 0, upper, lower) == 0, 0.0, z)

    def begin(self, z: Array, usual_room: Array, product: Array | float) -> None:
        """Start near the central path, where room times force is this product for each copy.

        An inequality gets the usual room, or less if it holds by much.
        """
        point = self.point
        lower, upper = np.where(self.is_limited, self.limits, 0.0)
        room = np.where(self.is_two_sided, 0.5 * (upper - lower), usual_room)
        force = np.maximum(-_SIDES * z, 0) + product * self.shares / room
        point.force[:] = np.where(self.is_limited, force, 0.0)
        centred = product * self.shares / np.maximum(force, TINY)
        point.room[:] = np.where(self.is_two_sided, room, np.where(self.is_limited, centred, 1.0))
        from_above = np.where(self.is_limited[1], upper - point.room[1], 0.0)
        point.u[:] = np.where(self.is_limited[0], lower + point.room[0], from_above)

    def compliance(self) -> Array:
        """Return the reciprocal of the stiffness. It is 0 for an equality."""
        out = np.empty(len(self.approached))
        kernels.find_compliance(self.point, out)
        return out

    def _follow(self, du: Array, product: float, reach: float, out: kernels.Point) -> Followed:
        out.u[:] = du
        self._aim.product = product
        self._aim.reach = reach
        gap = np.zeros(3)
        return Followed(kernels.complete(self.point, self._aim, out, gap), gap)

    def predict(self, du: Array) -> Followed:
        """Follow a change of the multipliers that aims at a gap of 0."""
        return self._follow(du, 0.0, 0.0, self._aim.predictor)

    def pulls(self) -> Array:
        """Return what a unit of the corrector's product, and of its reach, add to the margins."""
        centring, curving = both = np.empty(self.limits.shape)
        kernels.find_pulls(self.point, self._aim, centring, curving)
        return both

    def correct(self, du: Array, product: float, reach: float) -> Followed:
        """Follow a change that aims at this product, and allows for so much of the predictor."""
        return self._follow(du, product, reach, self._corrector)

    def move(self, length: float) -> None:
        """Go so far along the corrector."""
        kernels.move(self.point, self._corrector, length, self.approached)
