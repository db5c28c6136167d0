"""Small operations on vectors of any length. Loops, because numba's array expressions allocate."""

import numpy as np

from ..compiler.jit import helper, reduction
from ..compiler.records import Integers, Vector
from ..compiler.simd import at

EPSILON = float(np.finfo(np.float64).eps)


@helper
def fill(out: Vector, value: float) -> None:
    for j in range(out.size):
        out[j] = value


@helper
def copy(out: Vector, source: Vector) -> None:
    for j in range(out.size):
        out[j] = source[j]


@helper
def gather(out: Vector, source: Vector, places: Integers) -> None:
    """Copy the source's entries at these places."""
    for k in range(places.size):
        out[k] = at(source, places[k])


@reduction
def squared_product(a: Vector, b: Vector) -> float:
    """Return Σ (a_j b_j)²."""
    result = 0.0
    for j in range(a.size):
        result += (a[j] * b[j]) * (a[j] * b[j])
    return result


@reduction
def dot(a: Vector, b: Vector) -> float:
    result = 0.0
    for j in range(a.size):
        result += a[j] * b[j]
    return result


@reduction
def squared_distance(a: Vector, b: Vector) -> float:
    result = 0.0
    for j in range(a.size):
        result += (a[j] - b[j]) * (a[j] - b[j])
    return result


@reduction
def squared_length(a: Vector, metric: Vector) -> float:
    """The squared norm in which a prox with per-feature steps `metric` is a projection."""
    result = 0.0
    for j in range(a.size):
        result += a[j] * a[j] / metric[j]
    return result


@reduction
def absolute_dot(a: Vector, b: Vector) -> float:
    """Return Σ |a_j b_j|."""
    result = 0.0
    for j in range(a.size):
        result += abs(a[j] * b[j])
    return result


@helper
def square(value: float) -> float:
    """numba makes a loop of `value ** 2`."""
    return value * value


@helper
def clip(value: float, lower: float, upper: float) -> float:
    """Unlike min and max, this lets a NaN through."""
    value = lower if value < lower else value
    return upper if value > upper else value


@helper
def add_scaled(out: Vector, factor: float, source: Vector) -> None:
    for j in range(out.size):
        out[j] += factor * source[j]
