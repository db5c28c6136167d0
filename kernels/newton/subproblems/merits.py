"""The value of a separable penalty at both ends of a step. The iterates always keep the bounds."""

from ...algebra.vectors import absolute_dot
from ...compiler.jit import helper, kernel
from ...compiler.records import Record, Vector
from ..root import Merits
from .faces import Penalty, group_length


class Weighing(Record):
    penalty: Penalty
    origin: Vector
    trial: Vector
    merits: Merits


@helper
def _value_of(p: Penalty, x: Vector) -> float:
    value = absolute_dot(x, p.l1)
    for g in range(p.groups.weights.size):
        value += p.groups.weights[g] * group_length(p, g, x)
    return value


@kernel
def weigh(op: Weighing) -> None:
    op.merits.at_origin = _value_of(op.penalty, op.origin)
    op.merits.magnitude = op.merits.at_origin
    op.merits.at_trial = _value_of(op.penalty, op.trial)
