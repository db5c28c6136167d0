"""Smooth penalties as the solvers take them."""

import functools
from typing import Any, NamedTuple

from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.smooth import separable

from .._machine import user_code

# |φ″| of x²/(1 + x²) is largest at 0.
_GEMAN_MCCLURE_CURVATURE = 2.0


class SmoothTerm(NamedTuple):
    """weight·Σ_j φ(x_j) over the features, at each agent."""

    described: Any
    """The object that the caller gave."""
    values: kernel
    slopes: kernel
    weight: float
    curvature: float
    """A bound on weight·|φ″|."""


def geman_mcclure(described: Any, weight: float) -> SmoothTerm:
    kernels = separable.geman_mcclure_values, separable.geman_mcclure_slopes
    return SmoothTerm(described, *kernels, weight, _GEMAN_MCCLURE_CURVATURE * weight)


@functools.cache
def _custom_kernel(name: str, function: Any) -> kernel:
    if not isinstance(user_code.try_out(name, function, 1.0), int | float):
        raise TypeError(f"{name} must return one number")
    return separable.term_kernel(function)


def custom(described: Any, value: Any, derivative: Any, curvature: float) -> SmoothTerm:
    values = _custom_kernel("the smooth penalty's value", value)
    slopes = _custom_kernel("the smooth penalty's derivative", derivative)
    return SmoothTerm(described, values, slopes, 1.0, curvature)
