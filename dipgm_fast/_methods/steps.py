"""Constants that many methods' steps rest on."""

import numpy as np

from .._base import checks
from .._base.checks import TINY, Array
from .._tracing.ops import Ops

# Where a method's proof needs a step strictly below a bound, the default is this share of it.
INSIDE_BOUND = 0.99
# PG-EXTRA's bound is tight, so it and EXTRA oscillate near it, and stay further inside.
INSIDE_TIGHT_BOUND = 0.9
# An inexact method ends about a step's length from the optimum, so it takes this share of one.
INEXACT_SHARE = 0.05
# The values that tuning tries for a share of a full step, and for a count of exchanges or steps.
DAMPINGS = (0.25, 0.5, 0.75, 1.0)
COUNTS = (1, 2, 3, 5, 8, 13)


def worst(ops: Ops) -> float:
    """Return L_F, the largest Lipschitz constant."""
    return ops.largest(ops.levelled)


def whole_number(name: str, value: float, least: int = 1) -> int:
    """Read a count among a method's options, which the command line gives as a float."""
    if not (checks.real(name, value) >= least and value % 1 == 0):
        raise ValueError(f"{name} must be a whole number from {least}, not {value}")
    return int(value)


def reciprocal(values: Array | float) -> Array:
    return 1 / np.maximum(values, TINY)
