"""A merge sort of sizes within given room, as numba's own sort allocates."""

from ..compiler.bits import bits_of
from ..compiler.jit import helper
from ..compiler.records import Vector
from ..compiler.simd import at, put
from .vectors import copy

# Runs of this length are sorted sooner by insertion.
_FIRST_RUN = 16


@helper
def _insert_in_runs(keys: Vector, values: Vector) -> None:
    for k in range(keys.size):
        key = at(keys, k)
        value = at(values, k)
        place = k
        while place % _FIRST_RUN and at(keys, place - 1) > key:
            put(keys, place, at(keys, place - 1))
            put(values, place, at(values, place - 1))
            place -= 1
        put(keys, place, key)
        put(values, place, value)


@helper
def _merge_runs(
    keys: Vector, values: Vector, length: int, new_keys: Vector, new_values: Vector
) -> None:
    """Merge each two sorted runs of this length."""
    for start in range(0, keys.size, 2 * length):
        middle = min(start + length, keys.size)
        stop = min(middle + length, keys.size)
        early = start
        late = middle
        while early < middle and late < stop:
            # Floats with no sign are ordered as their bits, and integers compare a fifth sooner.
            is_less = (bits_of(at(keys, late)) - bits_of(at(keys, early))) >> 63 & 1
            source = early + is_less * (late - early)
            put(new_keys, early + late - middle, at(keys, source))
            put(new_values, early + late - middle, at(values, source))
            late += is_less
            early += 1 - is_less
        rest = early if early < middle else late
        done = early + late - middle
        for k in range(stop - done):
            put(new_keys, done + k, at(keys, rest + k))
            put(new_values, done + k, at(values, rest + k))


@helper
def sort_pairs(keys: Vector, values: Vector, room: Vector) -> None:
    """Sort keys that have no sign upwards, and the values with them. The room must hold both."""
    spare_keys = room[: keys.size]
    spare_values = room[keys.size : 2 * keys.size]
    _insert_in_runs(keys, values)
    length = _FIRST_RUN
    # Each turn merges twice, into the room and back.
    while length < keys.size:
        _merge_runs(keys, values, length, spare_keys, spare_values)
        if 2 * length < keys.size:
            _merge_runs(spare_keys, spare_values, 2 * length, keys, values)
        else:
            copy(keys, spare_keys)
            copy(values, spare_values)
        length *= 4
