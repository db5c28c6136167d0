"""The inner blocks of a symmetric product."""

from typing import Any

from ..compiler.jit import helper
from ..compiler.simd import WIDE, add_to, at, fma, load, load_wide, splat, splat_wide

BLOCK = WIDE


@helper
def add_block(
    rows: Any,
    start: int,
    count: int,
    width: int,
    i: int,
    j: int,
    out: Any,
    corner: int,
    stride: int,
    sign: float,
) -> None:
    """A 4 × 8 block of `out` += sign · Σ_r rows[r, i:i + 4]ᵀ rows[r, j:j + 8],
    summed in registers.
    """
    a = b = c = d = splat_wide(0.0)
    for r in range(count):
        p = start + r * width + i
        across = load_wide(rows, start + r * width + j)
        a = fma(splat_wide(at(rows, p)), across, a)
        b = fma(splat_wide(at(rows, p + 1)), across, b)
        c = fma(splat_wide(at(rows, p + 2)), across, c)
        d = fma(splat_wide(at(rows, p + 3)), across, d)
    add_to(out, corner, splat_wide(sign) * a)
    add_to(out, corner + stride, splat_wide(sign) * b)
    add_to(out, corner + 2 * stride, splat_wide(sign) * c)
    add_to(out, corner + 3 * stride, splat_wide(sign) * d)


@helper
def _with_square(rows: Any, p: int, sums: Any) -> Any:
    across = load(rows, p)
    a = fma(splat(at(rows, p)), across, sums[0])
    b = fma(splat(at(rows, p + 1)), across, sums[1])
    return (
        a,
        b,
        fma(splat(at(rows, p + 2)), across, sums[2]),
        fma(splat(at(rows, p + 3)), across, sums[3]),
    )


@helper
def add_corner(rows: Any, count: int, width: int, i: int, out: Any, stride: int) -> None:
    """The 4 × 4 block on the diagonal at i. Two sets of sums keep the multipliers busy."""
    even = odd = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
    for r in range(0, count - 1, 2):
        even = _with_square(rows, r * width + i, even)
        odd = _with_square(rows, (r + 1) * width + i, odd)
    if count & 1:
        even = _with_square(rows, (count - 1) * width + i, even)
    corner = i * stride + i
    add_to(out, corner, even[0] + odd[0])
    add_to(out, corner + stride, even[1] + odd[1])
    add_to(out, corner + 2 * stride, even[2] + odd[2])
    add_to(out, corner + 3 * stride, even[3] + odd[3])
