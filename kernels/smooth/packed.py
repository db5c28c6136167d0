"""Symmetric matrices that are stored as the 4×4 blocks of their lower triangle."""

from typing import Any

from ..compiler.jit import helper
from ..compiler.records import Indices, Integers, Vector
from ..compiler.shuffles import half_totals, join, load_block
from ..compiler.simd import LANES, at, fma, load, load_wide, splat, splat_wide, store


@helper
def packed_index(i: int, j: int) -> int:
    """Where entry (i, j) is, for j's block no later than i's."""
    return 8 * (i >> 2) * ((i >> 2) + 1) + 16 * (j >> 2) + 4 * (i & 3) + (j & 3)


@helper
def gram_product(grams: Any, block: int, reach: Indices, x: Vector, sums: Vector) -> None:
    """Gx, as an octet for each quad, still to be folded. G starts at that block, and each block is
    read once.

    Row k of blocks has only zeros from its reach[k]-th up to its last, as the columns of a one-hot
    feature never meet.
    """
    for i in range(0, x.size, LANES):
        x01, x23 = (
            join(splat(at(x, i)), splat(at(x, i + 1))),
            join(splat(at(x, i + 2)), splat(at(x, i + 3))),
        )
        s01 = s23 = splat_wide(0.0)
        for j in range(0, LANES * at(reach, i >> 2), LANES):
            (g01, g23), across = load_block(grams, block + (j >> 2)), join(load(x, j), load(x, j))
            s01, s23 = fma(g01, across, s01), fma(g23, across, s23)
            store(sums, 2 * j, fma(g23, x23, fma(g01, x01, load_wide(sums, 2 * j))))
        block += i >> 2
        (g01, g23), across = load_block(grams, block), join(load(x, i), load(x, i))
        own = half_totals(fma(g01, across, s01), fma(g23, across, s23))
        store(sums, 2 * i, join(own, splat(0.0)))
        block += 1


@helper
def find_reach(words: Integers, block: int, size: int, reach: Indices) -> None:
    """For a matrix that starts at that block, and has `size` words in each."""
    for k in range(reach.size):
        reach[k] = 0
        for p in range((block + k) * size - 1, block * size - 1, -1):
            if at(words, p):
                reach[k] = p // size - block + 1
                break
        block += k + 1
