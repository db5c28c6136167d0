"""Inner products whose bits do not depend on the number of threads."""

import math

import numpy as np
from dipgm_kernels.solvers import measures

from .._base.checks import Array


def inner(a: Array, b: Array) -> float:
    assert len(a) == len(b)
    return measures.inner_product(np.ascontiguousarray(a), np.ascontiguousarray(b))


def weighted_squares(weights: Array, v: Array) -> float:
    assert len(weights) == len(v)
    return measures.weighted_squares(weights, np.ascontiguousarray(v))


def length(v: Array) -> float:
    return math.sqrt(inner(v, v))


def ratio(above: float, below: float) -> float:
    """The quotient of two sizes, where 0/0 is 0 and anything that is not a number is infinite."""
    if not (above < math.inf and below < math.inf):
        return math.inf
    if below:
        return above / below
    return math.inf if above else 0.0
