"""A bound on the largest eigenvalue of a positive semidefinite matrix: estimated, then proven.

LAPACK would do too, but its last bits depend on its threads, and a method's steps must not.
"""

import math
from typing import Any

from ..compiler.jit import helper, kernel
from ..compiler.records import Matrix, Vector
from ..compiler.shuffles import total
from ..compiler.simd import LANES, at, fma, load, splat, tail
from .blocks import BLOCK
from .cholesky import is_definite
from .vectors import dot, fill, square

# Bounds exceed the eigenvalue by at most this share, so that a step of 1.99/L_i is still seen to be
# safe.
SLACK = 1e-3
# The power method only gives the first guess, which a bisection then proves.
_POWER_STEPS = 40
_STALLED = 0.01 * SLACK
# Up to this order it runs without momentum, unless it is told otherwise. That keeps the bits of the
# released bounds, as checkpoints are tied to the steps that users have derived from them.
SMALL_ORDER = 320
# A trial that fails is followed by one that reaches so many times as far.
_GROWTH = 8
# A bound that a factorisation proves is raised by that factorisation's rounding.
_ROUNDED_UP = 1 + 1e-12


def scratch_size(order: Any) -> Any:
    """Return the room that the bound needs besides the matrix.

    The rows of a trial's factor are padded by up to three blocks.
    """
    return (order + 3 * BLOCK) ** 2


@helper
def _padded_dot(a: Vector, b: Vector) -> float:
    """Return the product of two vectors. The second's length is a multiple of four."""
    result = splat(0.0)
    for k in range(0, b.size, LANES):
        result = fma(load(a, k), load(b, k), result)
    return total(result)


@helper
def _power_estimate(
    matrix: Vector, order: int, width: int, trace: float, has_momentum: bool, room: Vector
) -> float:
    """Return ‖Av‖ for the power method's last unit vector v, which is at most the eigenvalue.

    With momentum, a step is Av − ¼‖Av‖²·(the v before), as in Chebyshev's recurrence.
    """
    vector = room[:width]
    image = room[width : 2 * width]
    earlier = room[2 * width : 3 * width]
    fill(room[: 3 * width], 0.0)
    for i in range(order):
        vector[i] = math.sqrt(max(matrix[i * width + i], 0.0) / trace)
    estimate = 0.0
    for _ in range(_POWER_STEPS):
        for i in range(order):
            image[i] = _padded_dot(matrix[i * width :], vector) / trace
        length = math.sqrt(dot(image, image))
        has_stalled = abs(length * trace - estimate) <= _STALLED * estimate
        estimate = length * trace
        if has_stalled:
            break
        if has_momentum:
            for i in range(order):
                image[i] -= 0.25 * square(length) * earlier[i]
            length = math.sqrt(dot(image, image))
        if length == 0.0:
            break
        for i in range(order):
            earlier[i] = vector[i] / length
            vector[i] = image[i] / length
    return estimate


@helper
def _exceeds_spectrum(bound: float, matrix: Vector, order: int, width: int, room: Vector) -> bool:
    """Whether I − matrix/bound has a Cholesky factor."""
    # An odd number of blocks keeps a column's entries out of one another's cache sets.
    stride = BLOCK * ((order // BLOCK + 2) | 1)
    fill(room[: (order + BLOCK) * stride], 0.0)
    for i in range(order):
        source = matrix[i * width + i :]
        row = room[i * stride + i :]
        for j in range(order - i):
            row[j] = -at(source, j) / bound
        row[0] += 1.0
    return is_definite(room, stride, order)


@helper
def largest_eigenvalue(
    matrix: Vector, order: int, width: int, has_momentum: bool, room: Vector
) -> float:
    """Return an upper bound. Rows are `width` apart, and are padded with zeros to whole quads."""
    trace = 0.0
    for i in range(order):
        trace += matrix[i * width + i]
    if not 0.0 < trace < math.inf:
        return trace
    lower = max(_power_estimate(matrix, order, width, trace, has_momentum, room), trace / order)
    upper = trace * _ROUNDED_UP
    reach = 0.5 * SLACK
    while upper > lower * (1 + SLACK):
        trial = min(lower * (1 + reach), 0.5 * (lower + upper))
        if _exceeds_spectrum(trial, matrix, order, width, room):
            upper = trial * _ROUNDED_UP
        else:
            lower = trial
            reach = _GROWTH * reach
    return upper


@kernel
def bound_spectrum(matrix: Matrix, room: Vector) -> float:
    order, width = matrix.shape
    return largest_eigenvalue(tail(matrix, 0), order, width, order > SMALL_ORDER, room)
