"""Moves vectors between the user's coordinates, the working ones, and those of centred columns.

`kernels/scaling/coordinates.py` has the mathematics. These functions return new vectors.
"""

import numpy as np
from dipgm_kernels.scaling import coordinates as kernels
from dipgm_kernels.scaling.coordinates import Coordinates

from .._base.checks import Array


def centred(coordinates: Coordinates, gradient: Array, means: Array) -> Array:
    """Return the gradient as if these means were taken off the columns."""
    out = np.array(gradient, np.float64)
    assert out.shape == means.shape == coordinates.shift.shape
    kernels.centre_in_place(coordinates.intercepts, means, out)
    return out


def uncentred(coordinates: Coordinates, step: Array, means: Array) -> Array:
    """Take a step for columns less these means to the same step for the columns as they are."""
    out = np.array(step, np.float64)
    assert out.shape == means.shape == coordinates.shift.shape
    kernels.uncentre_in_place(coordinates.intercepts, means, out)
    return out


def true_point(coordinates: Coordinates, x: Array) -> Array:
    out = np.array(x, np.float64)
    assert out.shape == coordinates.shift.shape
    kernels.make_true_in_place(coordinates, out)
    return out


def working_point(coordinates: Coordinates, x: Array) -> Array:
    out = np.array(x, np.float64)
    assert out.shape == coordinates.shift.shape
    kernels.make_working_in_place(coordinates, out)
    return out
