"""Products with a small matrix whose rows are padded to whole octets, as the vectors along them
must be.
"""

from ..compiler.jit import helper
from ..compiler.records import Matrix, Vector
from ..compiler.shuffles import fold, totals
from ..compiler.simd import LANES, WIDE, at, fma, load_wide, splat_wide, store


@helper
def multiply(matrix: Matrix, count: int, x: Vector, out: Vector) -> None:
    """out = matrix[:count] · x. It needs room up to the next multiple of four."""
    width = matrix.shape[1]
    for row in range(0, count, LANES):
        a = b = c = d = splat_wide(0.0)
        p = row * width
        if row + 2 < count:
            for j in range(0, width, WIDE):
                entry = load_wide(x, j)
                a = fma(load_wide(matrix, p + j), entry, a)
                b = fma(load_wide(matrix, p + width + j), entry, b)
                c = fma(load_wide(matrix, p + 2 * width + j), entry, c)
                d = fma(load_wide(matrix, p + 3 * width + j), entry, d)
        else:
            for j in range(0, width, WIDE):
                entry = load_wide(x, j)
                a = fma(load_wide(matrix, p + j), entry, a)
                b = fma(load_wide(matrix, p + width + j), entry, b)
        store(out, row, totals(fold(a), fold(b), fold(c), fold(d)))


@helper
def multiply_transposed(matrix: Matrix, count: int, factors: Vector, out: Vector) -> None:
    """out = matrix[:count]ᵀ · factors."""
    width = matrix.shape[1]
    j = 0
    while j + 4 * WIDE <= width:
        a = b = c = d = splat_wide(0.0)
        for row in range(count):
            p = row * width + j
            factor = splat_wide(at(factors, row))
            a = fma(load_wide(matrix, p), factor, a)
            b = fma(load_wide(matrix, p + 8), factor, b)
            c = fma(load_wide(matrix, p + 16), factor, c)
            d = fma(load_wide(matrix, p + 24), factor, d)
        store(out, j, a)
        store(out, j + 8, b)
        store(out, j + 16, c)
        store(out, j + 24, d)
        j += 4 * WIDE
    while j < width:
        a = splat_wide(0.0)
        for row in range(count):
            a = fma(load_wide(matrix, row * width + j), splat_wide(at(factors, row)), a)
        store(out, j, a)
        j += WIDE
