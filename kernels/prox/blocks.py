"""One penalty on each of several equal blocks of x, with the same step for every feature."""

import math

from ..algebra.vectors import copy
from ..compiler.jit import invoke, kernel
from ..compiler.records import Record, Vector
from ..runtime.machine import Workspace
from .proximal import Prox, Value


class Blocks(Record):
    """A block starts every `stride` entries. Its first `size` are penalised."""

    prox: Prox
    value: Value
    size: int
    stride: int
    state_size: int


@kernel
def blocks_prox(
    blocks: Blocks, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    count = v.size // blocks.stride
    tolerance = work.tolerance
    squares = 0.0
    settled = True
    work.tolerance = tolerance / math.sqrt(count)
    for k in range(count):
        start = k * blocks.stride
        end = k * blocks.stride + blocks.size
        work.settled = True
        own = state[k * blocks.state_size : (k + 1) * blocks.state_size]
        squares += invoke(blocks.prox, v[start:end], step, out[start:end], own, work) ** 2
        copy(out[end : start + blocks.stride], v[end : start + blocks.stride])
        settled &= work.settled != 0
    work.tolerance = tolerance
    work.settled = settled
    return math.sqrt(squares)


@kernel
def blocks_value(blocks: Blocks, x: Vector, slack: float, work: Workspace) -> float:
    value = 0.0
    for start in range(0, x.size, blocks.stride):
        value += invoke(blocks.value, x[start : start + blocks.size], slack, work)
    return value
