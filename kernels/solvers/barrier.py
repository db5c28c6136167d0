"""Each row's part in a step of the interior-point method. `_forms/polyhedral/barrier.py` explains.

Line 0 of a matrix is for the multipliers' lower limits, and line 1 for the upper.
"""

import math

from ..compiler.jit import kernel, reduction
from ..compiler.records import Matrix, Record, Vector

# A force may have underflowed to 0, and is divided by.
_TINY = 1e-300


class Point(Record):
    """The rows' variables, or a direction for them."""

    u: Vector
    room: Matrix
    force: Matrix


class Aim(Record):
    """Room times force aims at product·shares, less `reach` times that of the predictor."""

    shares: Matrix
    """They are 0 where there is no limit."""
    predictor: Point
    product: float = 0.0
    reach: float = 0.0


@kernel
def find_compliance(at: Point, out: Vector) -> None:
    room = at.room
    force = at.force
    for r in range(out.size):
        out[r] = force[0, r] / room[0, r] + force[1, r] / room[1, r]


@kernel
def find_pulls(at: Point, aim: Aim, centring: Vector, curving: Vector) -> None:
    """Find what a unit of `product`, and one of `reach`, add to each row's margin."""
    room = at.room
    shares = aim.shares
    d_room = aim.predictor.room
    d_force = aim.predictor.force
    for r in range(centring.size):
        centring[r] = shares[0, r] / room[0, r] - shares[1, r] / room[1, r]
        curving[r] = d_room[1, r] * d_force[1, r] / room[1, r]
        curving[r] -= d_room[0, r] * d_force[0, r] / room[0, r]


@reduction
def _follow_side(at: Point, aim: Aim, side: int, out: Point, gap: Vector) -> None:
    room = at.room[side]
    force = at.force[side]
    shares = aim.shares[side]
    old_room = aim.predictor.room[side]
    old_force = aim.predictor.force[side]
    new_room = out.room[side]
    new_force = out.force[side]
    du = out.u
    product = aim.product
    reach = aim.reach
    sign = 1.0 - 2.0 * side
    constant = linear = quadratic = 0.0
    for r in range(room.size):
        wanted = product * shares[r] - (reach * old_room[r] * old_force[r] if reach else 0.0)
        d_room = sign * du[r] if shares[r] else 0.0
        d_force = (wanted - force[r] * d_room) / room[r] - force[r]
        new_room[r] = d_room
        new_force[r] = d_force
        constant += room[r] * force[r]
        linear += room[r] * d_force + d_room * force[r]
        quadratic += d_room * d_force
    gap[0] += constant
    gap[1] += linear
    gap[2] += quadratic


@kernel
def complete(at: Point, aim: Aim, out: Point, gap: Vector) -> float:
    """Complete a direction from its `u`, and add the gap's coefficients along it.

    Returns one over the step at which some room or force reaches 0, or NaN.
    """
    fastest = 0.0
    for side in range(2):
        _follow_side(at, aim, side, out, gap)
        for r in range(out.u.size):
            if -out.room[side, r] > fastest * at.room[side, r]:
                fastest = -out.room[side, r] / at.room[side, r]
            if -out.force[side, r] > fastest * at.force[side, r]:
                fastest = -out.force[side, r] / max(at.force[side, r], _TINY)
    return fastest if math.isfinite(gap[2]) else math.nan


@kernel
def move(at: Point, along: Point, length: float, approached: Vector) -> None:
    """`approached` gets −1 or 1 for a multiplier that heads for its lower or upper limit, else 0.

    Near the end, one of room and force keeps its size while the other falls with the gap.
    Comparing their relative changes needs no unit (El-Bakry, Tapia and Zhang).
    """
    for r in range(at.u.size):
        side = int(along.room[1, r] < 0)
        d_room = along.room[side, r]
        is_ahead = d_room * at.force[side, r] < along.force[side, r] * at.room[side, r]
        approached[r] = 2.0 * side - 1.0 if d_room < 0 and is_ahead else 0.0
        at.u[r] += length * along.u[r]
    for side in range(2):
        for r in range(at.u.size):
            at.room[side, r] += length * along.room[side, r]
            at.force[side, r] += length * along.force[side, r]
