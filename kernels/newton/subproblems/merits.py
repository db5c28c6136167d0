"""The value of a separable penalty at both ends of a step. The iterates always keep the bounds."""

from ...compiler.jit import helper, kernel, reduction
from ...compiler.records import Record, Vector
from ..root import Merits
from .faces import Penalty, group_length


class Weighing(Record):
    penalty: Penalty
    origin: Vector
    trial: Vector
    merits: Merits


@reduction
def _weighted_sizes(weights: Vector, x: Vector) -> float:
    total = 0.0
    for j in range(x.size):
        total += weights[j] * abs(x[j])
    return total


@helper
def _value_of(p: Penalty, x: Vector) -> float:
    value = _weighted_sizes(p.l1, x)
    for g in range(p.groups.weights.size):
        value += p.groups.weights[g] * group_length(p, g, x)
    return value


@kernel
def weigh(op: Weighing) -> None:
    op.merits.at_origin = _value_of(op.penalty, op.origin)
    op.merits.magnitude = op.merits.at_origin
    op.merits.at_trial = _value_of(op.penalty, op.trial)
