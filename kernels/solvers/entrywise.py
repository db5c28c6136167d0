"""The updates that are not linear: functions of single entries, norms and inner products."""

import math

from ..algebra.exponential import exp
from ..algebra.vectors import fill
from ..compiler.jit import helper, invoke, kernel, view
from ..compiler.records import Matrix, Record, Vector
from ..compiler.shuffles import total
from ..compiler.simd import LANES, at, fma, load, splat, store, tail
from ..runtime.machine import Workspace
from ..runtime.strips import STRIP, StripStep, spare_strip

# A comparison gives 1 or 0, and "where" takes any other number than 0 as true.
FUNCTIONS = (
    *("product", "ratio", "add", "subtract", "minimum", "maximum", "power"),
    *("less", "less_equal", "equal", "sqrt", "absolute", "sign", "exp", "log", "where"),
)
PRODUCT, RATIO, ADD, SUBTRACT, MINIMUM, MAXIMUM, POWER = range(7)
LESS, LESS_EQUAL, EQUAL, SQRT, ABSOLUTE, SIGN, EXP, LOG, WHERE = range(7, len(FUNCTIONS))


class Entrywise(Record):
    """out = function(a, b, c), where `out` is none of the operands.

    An operand with one column stands for all entries, and one with one row for all agents.
    """

    function: int
    out: Matrix
    a: Matrix
    b: Matrix
    c: Matrix
    n_operands: int
    n: int
    """The entries past so many are padding, and stay 0."""


@helper
def _repeat(numbers: Matrix, first: int, last: int, length: int, out: Vector) -> None:
    """Write each agent's number so many times. Up to three more may follow the last."""
    stride = 1 if numbers.shape[0] > 1 else 0
    for k in range(last - first):
        value = splat(at(numbers, stride * (first + k)))
        for j in range(k * length, (k + 1) * length, LANES):
            store(out, j, value)


@view
def _entries(matrix: Matrix, op: Entrywise, start: int, spare: Vector) -> Vector:
    return spare if matrix.shape != op.out.shape else tail(matrix, start)


@helper
def _arithmetic(function: int, out: Vector, a: Vector, b: Vector) -> None:
    entries = range(out.size)
    if function == PRODUCT:
        for j in entries:
            out[j] = at(a, j) * at(b, j)
    elif function == RATIO:
        for j in entries:
            out[j] = at(a, j) / at(b, j)
    elif function <= SUBTRACT:
        sign = 1.0 if function == ADD else -1.0
        for j in entries:
            out[j] = at(a, j) + sign * at(b, j)
    elif function <= MAXIMUM:
        sign = 1.0 if function == MAXIMUM else -1.0
        for j in entries:
            own = at(a, j)
            other = at(b, j)
            # A NaN is passed on, so that a divergence is seen.
            out[j] = own if (sign * own >= sign * other) | (own != own) else other
    elif function == POWER:
        for j in entries:
            out[j] = math.pow(at(a, j), at(b, j))
    else:
        if_less = 0.0 if function == EQUAL else 1.0
        if_equal = 0.0 if function == LESS else 1.0
        for j in entries:
            out[j] = if_less * (at(a, j) < at(b, j)) + if_equal * (at(a, j) == at(b, j))


@helper
def _of_one(function: int, out: Vector, a: Vector) -> None:
    entries = range(out.size)
    if function == SQRT:
        for j in entries:
            out[j] = math.sqrt(at(a, j))
    elif function == ABSOLUTE:
        for j in entries:
            out[j] = abs(at(a, j))
    elif function == SIGN:
        for j in entries:
            own = at(a, j)
            out[j] = 1.0 if own > 0 else (-1.0 if own < 0 else own)
    elif function == EXP:
        for j in entries:
            out[j] = exp(at(a, j))
    else:
        for j in entries:
            out[j] = math.log(at(a, j))


@kernel
def entrywise(
    op: Entrywise, first: int, last: int, left: int, right: int, sums: Vector, work: Workspace
) -> None:
    width = op.out.shape[1]
    length = right - left
    start = first * width + left
    out = tail(op.out, start)[: min((last - first) * length, STRIP)]
    for k in range(op.n_operands):
        operand = op.a if k == 0 else (op.b if k == 1 else op.c)
        if operand.shape != op.out.shape:
            _repeat(operand, first, last, length, spare_strip(work, k))
    a = _entries(op.a, op, start, spare_strip(work, 0))
    b = _entries(op.b, op, start, spare_strip(work, 1))
    c = _entries(op.c, op, start, spare_strip(work, 2))
    if op.n_operands == 1:
        _of_one(op.function, out, a)
    elif op.n_operands == 2:
        _arithmetic(op.function, out, a, b)
    else:
        for j in range(out.size):
            if_true = at(b, j)
            if_false = at(c, j)
            out[j] = if_true if at(a, j) else if_false
    if right > op.n:
        for agent in range(first, last):
            fill(op.out[agent][op.n :], 0.0)


class InnerProduct(Record):
    """Each agent's a·b, or its square root, in the one column of `out`."""

    out: Matrix
    a: Matrix
    b: Matrix
    takes_root: bool


@kernel
def inner_product_step(
    op: InnerProduct, first: int, last: int, sums: Vector, work: Workspace
) -> None:
    a = op.a
    b = op.b
    width = a.shape[1]
    for agent in range(first, last):
        # Two sums let the additions overlap.
        even = odd = splat(0.0)
        for p in range(agent * width, (agent + 1) * width, LANES):
            even, odd = odd, fma(load(a, p), load(b, p), even)
        found = total(even + odd)
        op.out[agent, 0] = math.sqrt(found) if op.takes_root else found


class Choice(Record):
    """Takes some steps in the rounds in which the flag is set, and others in the rest."""

    flag: Matrix
    if_set: list[StripStep]
    if_not: list[StripStep]


@kernel
def choose(
    op: Choice, first: int, last: int, left: int, right: int, sums: Vector, work: Workspace
) -> None:
    steps = op.if_set if op.flag[0, 0] else op.if_not
    for k in range(len(steps)):
        invoke(steps[k], first, last, left, right, sums, work)
