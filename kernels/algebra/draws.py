"""Random numbers that are a function of what they are for, so that threads, ranks and resumed runs
agree.
"""

import numba

from ..compiler.jit import helper

# What a draw decides.
WAKING, FAILING, LOSING, PHASING, DELAYING, COMPRESSING, DISTURBING, SKIPPING, SAMPLING = range(9)


@helper
def joined(key: int, value: int) -> int:
    """A new key from a key and a number, by the finaliser of SplitMix64."""
    word = numba.uint64(key) + numba.uint64(value + 1) * numba.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> numba.uint64(30))) * numba.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> numba.uint64(27))) * numba.uint64(0x94D049BB133111EB)
    return numba.int64(word ^ (word >> numba.uint64(31)))


@helper
def draw(seed: int, purpose: int, time: int, subject: int) -> float:
    """Uniform on [0, 1)."""
    key = joined(joined(seed, (time << 4) + purpose), subject)
    return (key & (2**53 - 1)) * 2.0**-53
