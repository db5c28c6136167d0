"""A penalty on each of several blocks of x, with the same step for every feature in them."""

import math

from ..algebra.vectors import copy, fill
from ..compiler.jit import invoke, kernel
from ..compiler.records import Integers, Record, Vector
from ..runtime.machine import Workspace
from .envelopes import Curvature, Envelope
from .proximal import Prox, Value


class Blocks(Record):
    """Block k has the entries starts[k]:stops[k]. Those in between are not penalised."""

    proxes: list[Prox]
    values: list[Value]
    starts: Integers
    stops: Integers
    state_size: int
    """That of each block."""


@kernel
def blocks_prox(
    blocks: Blocks, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    count = blocks.starts.size
    tolerance = work.tolerance
    squares = 0.0
    settled = True
    work.tolerance = tolerance / math.sqrt(count)
    stop = 0
    for k in range(count):
        start = blocks.starts[k]
        copy(out[stop:start], v[stop:start])
        stop = blocks.stops[k]
        work.settled = True
        own = state[k * blocks.state_size : (k + 1) * blocks.state_size]
        squares += invoke(blocks.proxes[k], v[start:stop], step, out[start:stop], own, work) ** 2
        settled &= work.settled != 0
    copy(out[stop:], v[stop:])
    work.tolerance = tolerance
    work.settled = settled
    return math.sqrt(squares)


@kernel
def blocks_value(blocks: Blocks, x: Vector, slack: float, work: Workspace) -> float:
    value = 0.0
    for k in range(blocks.starts.size):
        value += invoke(blocks.values[k], x[blocks.starts[k] : blocks.stops[k]], slack, work)
    return value


class BlockEnvelopes(Record):
    """For blocks that have no state."""

    blocks: Blocks
    envelopes: list[Envelope]


@kernel
def blocks_envelope(
    op: BlockEnvelopes,
    v: Vector,
    step: float,
    point: Vector,
    slope: Vector,
    state: Vector,
    out: Curvature,
    work: Workspace,
) -> None:
    copy(point, v)
    fill(slope, 0.0)
    for k in range(len(op.envelopes)):
        start = op.blocks.starts[k]
        own = slice(start, op.blocks.stops[k])
        out.at += start
        out.start += start
        invoke(op.envelopes[k], v[own], step, point[own], slope[own], state, out, work)
        out.at -= start
        out.start -= start
