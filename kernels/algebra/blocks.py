"""The inner blocks of a product of matrices, which are summed in registers."""

from typing import Any, NamedTuple

from ..compiler.jit import helper
from ..compiler.shuffles import lanes_in, splat_native
from ..compiler.simd import LANES, WIDE, add_to, at, fma, load_like, splat, splat_like

BLOCK = WIDE
"""A factor has so many spare rows and columns, into which blocks may reach."""


class Lines(NamedTuple):
    """Line r of a matrix begins at entries[start + r·step]."""

    entries: Any
    start: int
    step: int


@helper
def _with_line(left: Lines, r: int, stride: int, across: Any, sums: Any) -> Any:
    """Add the four entries of a line, each times `across`, to their sums."""
    p = left.start + r * left.step
    return (
        fma(splat_like(at(left.entries, p), across), across, sums[0]),
        fma(splat_like(at(left.entries, p + stride), across), across, sums[1]),
        fma(splat_like(at(left.entries, p + 2 * stride), across), across, sums[2]),
        fma(splat_like(at(left.entries, p + 3 * stride), across), across, sums[3]),
    )


@helper
def _add_sums(out: Lines, j: int, sign: float, sums: Any) -> None:
    factor = splat_like(sign, sums[0])
    add_to(out.entries, out.start + j, factor * sums[0])
    add_to(out.entries, out.start + j + out.step, factor * sums[1])
    add_to(out.entries, out.start + j + 2 * out.step, factor * sums[2])
    add_to(out.entries, out.start + j + 3 * out.step, factor * sums[3])


@helper
def add_strip(
    left: Lines, stride: int, right: Lines, count: int, width: int, out: Lines, sign: float
) -> None:
    """out[:4, :width] += sign · left[:count, :4]ᵀ right[:count, :width], in whole quads.

    The four entries of a line of `left` are `stride` apart.

    A block is three of the processor's own vectors wide: 4 × 24 with AVX-512, and 4 × 12 with AVX2.
    Its twelve sums keep the multipliers busy, and with the operands they just fit 16 registers.
    Every sum takes the lines in order, so the bits do not depend on the block.
    """
    zero = splat_native(0.0)
    lanes = lanes_in(zero)
    entries = right.entries
    j = 0
    while j + 3 * lanes <= width:
        a = b = c = (zero, zero, zero, zero)
        for r in range(count):
            p = right.start + r * right.step + j
            a = _with_line(left, r, stride, load_like(entries, p, zero), a)
            b = _with_line(left, r, stride, load_like(entries, p + lanes, zero), b)
            c = _with_line(left, r, stride, load_like(entries, p + 2 * lanes, zero), c)
        _add_sums(out, j, sign, a)
        _add_sums(out, j + lanes, sign, b)
        _add_sums(out, j + 2 * lanes, sign, c)
        j += 3 * lanes
    while lanes > LANES and j + lanes <= width:
        a = (zero, zero, zero, zero)
        for r in range(count):
            p = right.start + r * right.step + j
            a = _with_line(left, r, stride, load_like(entries, p, zero), a)
        _add_sums(out, j, sign, a)
        j += lanes
    none = splat(0.0)
    while j < width:
        quads = (none, none, none, none)
        for r in range(count):
            p = right.start + r * right.step + j
            quads = _with_line(left, r, stride, load_like(entries, p, none), quads)
        _add_sums(out, j, sign, quads)
        j += LANES


@helper
def _add_tall_block(
    left: Lines, stride: int, right: Lines, count: int, out: Lines, j: int, zero: Any
) -> None:
    """Add eight rows of as many lanes as `zero` has, from column j on."""
    later = Lines(left.entries, left.start + LANES * stride, left.step)
    upper = lower = (zero, zero, zero, zero)
    for r in range(count):
        across = load_like(right.entries, right.start + r * right.step + j, zero)
        upper = _with_line(left, r, stride, across, upper)
        lower = _with_line(later, r, stride, across, lower)
    _add_sums(out, j, 1.0, upper)
    _add_sums(Lines(out.entries, out.start + LANES * out.step, out.step), j, 1.0, lower)


@helper
def add_tall_strip(
    left: Lines, stride: int, right: Lines, count: int, width: int, out: Lines
) -> None:
    """Do as `add_strip` does for eight rows. Across a few lanes, four sums would wait in turn."""
    zero = splat_native(0.0)
    in_vectors = width - width % lanes_in(zero)
    for j in range(0, in_vectors, lanes_in(zero)):
        _add_tall_block(left, stride, right, count, out, j, zero)
    if in_vectors < width:
        _add_tall_block(left, stride, right, count, out, in_vectors, splat(0.0))
