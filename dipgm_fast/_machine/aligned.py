"""Memory for the kernels."""

import math

import numpy as np
from dipgm_kernels.compiler.record_fields import address
from dipgm_kernels.compiler.simd import LANES

from .._base.checks import Array

_CACHE_LINE = 64


def padded(n: int) -> int:
    """Round a length up to whole quads."""
    return -(-n // LANES) * LANES


def _aligned(raw: Array, shape: tuple[int, ...]) -> Array:
    start = -address(raw) % _CACHE_LINE // 8
    return raw[start : start + math.prod(shape)].reshape(shape)


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no SIMD load straddles two."""
    return _aligned(np.zeros(math.prod(shape) + _CACHE_LINE // 4), shape)


def aligned_empty(*shape: int) -> Array:
    return _aligned(np.empty(math.prod(shape) + _CACHE_LINE // 4), shape)
