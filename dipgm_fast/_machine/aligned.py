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
_BYTE = np.dtype(np.uint8)
_DOUBLE = np.dtype(np.float64)


def padded(n: int) -> int:
    """Round a length up to whole quads."""
    return -(-n // LANES) * LANES


def _aligned(make: Callable[[int, Any], Array], *shape: int, dtype: Any = _DOUBLE) -> Array:
    """Return an array that starts on a cache line, so that no SIMD load straddles two."""
    dtype = dtype if dtype is _DOUBLE else np.dtype(dtype)
    raw = make(math.prod(shape) * dtype.itemsize + 2 * _CACHE_LINE, _BYTE)
    return np.ndarray(shape, dtype, raw, -address(raw) % _CACHE_LINE)


aligned_zeros = functools.partial(_aligned, np.zeros)
aligned_empty = functools.partial(_aligned, np.empty)
