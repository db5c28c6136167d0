"""The rows' side of Mehrotra's primal-dual interior-point method.

A row costs max u·z over its multiplier's limits, at its margin z. The multiplier has *room* to each
limit, and that limit exerts a *force*. At an optimum z is the upper force less the lower, and each
product of room and force is 0. The method keeps both positive, and aims their products ever lower.

Newton's equations for a row reduce to du = stiffness·(dz + pull), so only sums over the rows enter
the equations for x.
"""

from typing import NamedTuple

import numpy as np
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


class Direction(NamedTuple):
    u: Array
    room: Array
    force: Array


class Barrier:
    """A limit that is infinite has a room of 1 and no force. Row r stands for `copies[r]` rows."""

    def __init__(self, limits: Array, copies: Array) -> None:
        self.limits = limits
        self.is_limited = np.isfinite(limits)
        self.is_two_sided = self.is_limited.all(axis=0)
        self.shares = self.is_limited * copies
        """Each limit's share of the duality gap."""
        self._slopes = self.is_limited * _SIDES
        self.u = np.zeros(len(copies))
        self.room = np.ones(limits.shape)
        self.force = np.zeros(limits.shape)

    def violations(self, z: Array) -> Array:
        """Return the margins, with 0 for the inequalities that hold."""
        lower, upper = self.limits
        return np.where(np.where(z > 0, upper, lower) == 0, 0.0, z)

    def begin(self, z: Array, usual_room: Array, product: Array | float) -> None:
        """Start near the central path, where room times force is this product for each copy.

        An inequality gets the usual room, or less if it holds by much.
        """
        lower, upper = np.where(self.is_limited, self.limits, 0.0)
        room = np.where(self.is_two_sided, 0.5 * (upper - lower), usual_room)
        force = np.maximum(-_SIDES * z, 0) + product * self.shares / room
        self.force = np.where(self.is_limited, force, 0.0)
        centred = product * self.shares / np.maximum(force, TINY)
        self.room = np.where(self.is_two_sided, room, np.where(self.is_limited, centred, 1.0))
        from_above = np.where(self.is_limited[1], upper - self.room[1], 0.0)
        self.u = np.where(self.is_limited[0], lower + self.room[0], from_above)

    @property
    def compliance(self) -> Array:
        """The reciprocal of the stiffness. It is 0 for an equality."""
        return (self.force / self.room).sum(axis=0)

    def pull_towards(self, aim: Array) -> Array:
        """Return what an aim for the products adds to a row's margin to make its pull."""
        shares = aim / self.room
        return shares[0] - shares[1]

    def direction(self, du: Array, aim: Array | float) -> Direction:
        d_room = self._slopes * du
        return Direction(du, d_room, (aim - self.force * d_room) / self.room - self.force)

    def fastest_fall(self, direction: Direction) -> float:
        """Return one over the step along a direction at which some room or force reaches 0."""
        of_room = (direction.room / self.room).min(initial=0)
        of_force = (direction.force / np.maximum(self.force, TINY)).min(initial=0)
        return -float(np.minimum(of_room, of_force))

    def gap_along(self, direction: Direction) -> Array:
        """Return the coefficients of the duality gap, as a polynomial in the step's length."""
        _, d_room, d_force = direction
        linear = _sum_of_products(self.room, d_force) + _sum_of_products(d_room, self.force)
        return np.array(
            [_sum_of_products(self.room, self.force), linear, _sum_of_products(d_room, d_force)]
        )

    def limits_approached(self, direction: Direction) -> Array:
        """Return −1 or 1 for a multiplier that heads for its lower or upper limit, and else 0.

        Near the end, one of room and force keeps its size while the other falls with the gap.
        Comparing their relative changes needs no unit (El-Bakry, Tapia and Zhang).
        """
        lag = direction.room / self.room - direction.force / np.maximum(self.force, TINY)
        lag = np.where(self.is_limited & (direction.room < 0), np.minimum(lag, 0), 0.0)
        return np.sign(lag[0] - lag[1])

    def move(self, direction: Direction, length: float) -> None:
        self.u += length * direction.u
        self.room += length * direction.room
        self.force += length * direction.force


def _sum_of_products(first: Array, second: Array) -> float:
    return float(np.einsum("sr,sr", first, second))
