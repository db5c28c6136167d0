"""Anderson acceleration: the small least-squares problem that weighs the remembered rounds."""

import math

from ..algebra.vectors import dot
from ..compiler.jit import helper
from ..compiler.records import Matrix, Record, Vector

# Successive changes are nearly parallel, so each gets a ridge: a share of its own squared size, a
# share of the residual's, and a least one that keeps the pivot positive at a fixed point.
_RELATIVE_RIDGE = 1e-10
_RESIDUAL_RIDGE = 1e-8
_LEAST_RIDGE = 1e-300


class Memory(Record):
    """The last `count` changes of the residual f, known here only through their inner products."""

    gram: Matrix
    against_residual: Vector
    factor: Matrix
    weights: Vector
    count: int = 0
    slot: int = -1
    """Where this round's change goes, or -1 if there is no round before it to compare with."""


@helper
def forget(memory: Memory) -> None:
    memory.count = 0
    memory.slot = -1


@helper
def remember(memory: Memory, products: Vector, newest_against_residual: float) -> None:
    """Take in this round's change, given its products with every remembered one and with the new
    residual.
    """
    slot = memory.slot
    if slot >= 0:
        memory.count = max(memory.count, slot + 1)
        for j in range(memory.count):
            memory.gram[slot, j] = memory.gram[j, slot] = products[j]
            memory.against_residual[j] += products[j]
        memory.against_residual[slot] = newest_against_residual
    memory.slot = (slot + 1) % memory.weights.size


@helper
def solve_weights(memory: Memory, squared_residual: float) -> None:
    """Minimise ‖f − Σ w_j Δf_j‖. The ridge bounds the weights when the changes vanish beside f, as
    in a drift.
    """
    factor = memory.factor
    weights = memory.weights
    count = memory.count
    for i in range(count):
        for j in range(i):
            factor[i, j] = (memory.gram[i, j] - dot(factor[i, :j], factor[j, :j])) / factor[j, j]
        ridge = (
            _RELATIVE_RIDGE * memory.gram[i, i] + _RESIDUAL_RIDGE * squared_residual + _LEAST_RIDGE
        )
        factor[i, i] = math.sqrt(
            max(memory.gram[i, i] - dot(factor[i, :i], factor[i, :i]), 0.0) + ridge
        )
        weights[i] = (memory.against_residual[i] - dot(factor[i, :i], weights[:i])) / factor[i, i]
    for i in range(count - 1, -1, -1):
        weights[i] /= factor[i, i]
        for j in range(i):
            weights[j] -= factor[i, j] * weights[i]
