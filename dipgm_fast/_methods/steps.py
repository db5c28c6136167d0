"""Constants that many methods' steps rest on."""

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._tracing.ops import Ops


def worst(ops: Ops) -> float:
    """L_F, the largest Lipschitz constant."""
    return ops.largest(ops.levelled)


def whole_number(name: str, value: float, least: int = 1) -> int:
    """Read a count among a method's options, which the command line gives as a float."""
    if not (checks.real(name, value) >= least and value % 1 == 0):
        raise ValueError(f"{name} must be a whole number from {least}, not {value}")
    return int(value)


def reciprocal(values: Array | float) -> Array:
    return 1 / np.maximum(values, 1e-300)
