"""Memory for the kernels."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dipgm_kernels.compiler.record_fields import address
from dipgm_kernels.compiler.simd import LANES

from .._base.checks import Array

_CACHE_LINE = 64


def padded(n: int) -> int:
    """Round a length up to whole quads."""
    return -(-n // LANES) * LANES


def _aligned(make: Callable[[int, Any], Array], *shape: int, dtype: Any = np.float64) -> Array:
    """Return an array that starts on a cache line, so that no SIMD load straddles two."""
    raw = make(math.prod(shape) * np.dtype(dtype).itemsize + 2 * _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -address(raw) % _CACHE_LINE)


aligned_zeros = functools.partial(_aligned, np.zeros)
aligned_empty = functools.partial(_aligned, np.empty)
