"""The inner blocks of a symmetric product, which are summed in registers."""

from typing import Any

from ..compiler.jit import helper
from ..compiler.shuffles import lanes_in, splat_native
from ..compiler.simd import LANES, WIDE, add_to, at, fma, load_like, splat, splat_like

BLOCK = WIDE
"""A factor has so many spare rows and columns, into which blocks may reach."""


@helper
def _with_row(rows: Any, p: int, across: Any, sums: Any) -> Any:
    """Add the four entries from p on, each times `across`, to their sums."""
    return (
        fma(splat_like(at(rows, p), across), across, sums[0]),
        fma(splat_like(at(rows, p + 1), across), across, sums[1]),
        fma(splat_like(at(rows, p + 2), across), across, sums[2]),
        fma(splat_like(at(rows, p + 3), across), across, sums[3]),
    )


@helper
def _add_sums(out: Any, corner: int, stride: int, sign: float, sums: Any) -> None:
    factor = splat_like(sign, sums[0])
    add_to(out, corner, factor * sums[0])
    add_to(out, corner + stride, factor * sums[1])
    add_to(out, corner + 2 * stride, factor * sums[2])
    add_to(out, corner + 3 * stride, factor * sums[3])


@helper
def add_strip(
    rows: Any,
    start: int,
    count: int,
    width: int,
    i: int,
    first: int,
    last: int,
    out: Any,
    stride: int,
    sign: float,
) -> None:
    """out[i:i + 4, first:last] += sign · Σ_r rows[r, i:i + 4]ᵀ rows[r, first:last], in whole quads.

    A block is three of the processor's own vectors wide: 4 × 24 with AVX-512, and 4 × 12 with AVX2.
    Its twelve sums keep the multipliers busy, and with the operands they just fit 16 registers.
    Every sum takes the rows in order, so the bits do not depend on the block.
    """
    zero = splat_native(0.0)
    step = lanes_in(zero)
    stop = start + count * width
    j = first
    while j + 3 * step <= last:
        left = middle = right = (zero, zero, zero, zero)
        for p in range(start, stop, width):
            left = _with_row(rows, p + i, load_like(rows, p + j, zero), left)
            middle = _with_row(rows, p + i, load_like(rows, p + j + step, zero), middle)
            right = _with_row(rows, p + i, load_like(rows, p + j + 2 * step, zero), right)
        _add_sums(out, i * stride + j, stride, sign, left)
        _add_sums(out, i * stride + j + step, stride, sign, middle)
        _add_sums(out, i * stride + j + 2 * step, stride, sign, right)
        j += 3 * step
    while j + step <= last:
        left = (zero, zero, zero, zero)
        for p in range(start, stop, width):
            left = _with_row(rows, p + i, load_like(rows, p + j, zero), left)
        _add_sums(out, i * stride + j, stride, sign, left)
        j += step
    none = splat(0.0)
    while j < last:
        quads = (none, none, none, none)
        for p in range(start, stop, width):
            quads = _with_row(rows, p + i, load_like(rows, p + j, none), quads)
        _add_sums(out, i * stride + j, stride, sign, quads)
        j += LANES
