"""Symmetric matrices that are stored as the 4×4 blocks of their lower triangle."""

from ...compiler.jit import helper
from ...compiler.records import Indices, Vector
from ...compiler.shuffles import half_totals, join
from ...compiler.simd import LANES, WIDE, at, fma, load, load_wide, splat, splat_wide, store

BLOCK_SIZE = LANES * LANES


@helper
def packed_index(i: int, j: int) -> int:
    """Where entry (i, j) is, for j's block no later than i's."""
    return 8 * (i >> 2) * ((i >> 2) + 1) + 16 * (j >> 2) + 4 * (i & 3) + (j & 3)


@helper
def gram_product(grams: Vector, block: int, reach: Indices, x: Vector, sums: Vector) -> None:
    """Compute Gx, as an octet for each quad that is still to be folded. G starts at that block.

    Each block is read once, as two octets of two rows each, and serves both for itself and for its
    mirror image. Row k of blocks has only zeros from its reach[k]-th up to its last, as the columns
    of a one-hot feature never meet.
    """
    for i in range(0, x.size, LANES):
        x01 = join(splat(at(x, i)), splat(at(x, i + 1)))
        x23 = join(splat(at(x, i + 2)), splat(at(x, i + 3)))
        s01 = s23 = splat_wide(0.0)
        for j in range(0, LANES * at(reach, i >> 2), LANES):
            p = BLOCK_SIZE * block + LANES * j
            g01 = load_wide(grams, p)
            g23 = load_wide(grams, p + WIDE)
            across = join(load(x, j), load(x, j))
            s01 = fma(g01, across, s01)
            s23 = fma(g23, across, s23)
            store(sums, 2 * j, fma(g23, x23, fma(g01, x01, load_wide(sums, 2 * j))))
        block += i >> 2
        p = BLOCK_SIZE * block
        g01 = load_wide(grams, p)
        g23 = load_wide(grams, p + WIDE)
        across = join(load(x, i), load(x, i))
        own = half_totals(fma(g01, across, s01), fma(g23, across, s23))
        store(sums, 2 * i, join(own, splat(0.0)))
        block += 1


@helper
def find_reach(grams: Vector, block: int, reach: Indices) -> None:
    """For the matrix that starts at that block, find each row of blocks' last that is not 0."""
    for k in range(reach.size):
        reach[k] = 0
        for p in range((block + k) * BLOCK_SIZE - 1, block * BLOCK_SIZE - 1, -1):
            if at(grams, p) != 0.0:
                reach[k] = p // BLOCK_SIZE - block + 1
                break
        block += k + 1
