"""Operations on the bits of numbers."""

from typing import Any

from numba import extending, types

# Adding this rounds to an integer and leaves it in the low bits.
ROUNDER = 1.5 * 2.0**52


@extending.intrinsic
def power_of_two(typing_context: Any, rounded: Any) -> Any:
    """2**k, given k + ROUNDER."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = context.get_value_type(types.int64)
        exponent = builder.add(builder.bitcast(values[0], word), word(1023))
        return builder.bitcast(builder.shl(exponent, word(52)), values[0].type)

    return types.float64(types.float64), generate


@extending.intrinsic
def times_sign(typing_context: Any, value: Any, sign: Any) -> Any:
    """value · (±1, as `sign` is), which leaves the multiplying units to other work."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = context.get_value_type(types.int64)
        bits, signs = (builder.bitcast(one, word) for one in values)
        return builder.bitcast(
            builder.xor(bits, builder.and_(signs, word(-1 << 63))), values[0].type
        )

    return types.float64(types.float64, types.float64), generate


@extending.intrinsic
def lowest_bit(typing_context: Any, word: Any) -> Any:
    """The place of the lowest set bit of a word that is not 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], context.get_constant(types.boolean, True))

    return types.int64(types.int64), generate


@extending.intrinsic
def count_bits(typing_context: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, values: builder.ctpop(
        values[0]
    )


@extending.intrinsic
def bits_of(typing_context: Any, value: Any) -> Any:
    """Return a number's bits as an integer.

    Numbers that are not negative keep their order, with a NaN last. A maximum of integers
    vectorises, where one of such numbers does not.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(types.int64))

    return types.int64(types.float64), generate


@extending.intrinsic
def from_bits(typing_context: Any, bits: Any) -> Any:
    """Undo `bits_of`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate
