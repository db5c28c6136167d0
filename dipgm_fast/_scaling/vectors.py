"""Inner products whose bits do not depend on the number of threads."""

import math

import numpy as np
from dipgm_kernels.algebra import measures

from .._base.checks import Array


def inner(a: Array, b: Array) -> float:
    assert len(a) == len(b)
    return measures.inner_product(np.ascontiguousarray(a), np.ascontiguousarray(b))


def weighted_squares(weights: Array, v: Array) -> float:
    assert len(weights) == len(v)
    return measures.weighted_squares(weights, np.ascontiguousarray(v))


def length(v: Array) -> float:
    return math.sqrt(inner(v, v))
