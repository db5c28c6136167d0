"""Operations that move numbers between lanes."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, registry

from .lanes import LANE, LANES, OCTET, QUAD, WIDE, loading, quad_of, shuffled
from .record_types import WORD


@extending.intrinsic
def fold(typing_context: Any, octet: Any) -> Any:
    """The sum of its two halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _add_shuffled(builder, values[0], values[0], [0, 1, 2, 3], [4, 5, 6, 7])

    return QUAD(OCTET), generate


@extending.intrinsic
def half(typing_context: Any, octet: Any) -> Any:
    """Its first four lanes."""
    return QUAD(OCTET), lambda context, builder, signature, values: shuffled(
        builder, values[0], values[0], range(LANES)
    )


@extending.intrinsic
def join(typing_context: Any, low: Any, high: Any) -> Any:
    """Two quads as one octet."""
    return OCTET(QUAD, QUAD), lambda context, builder, signature, values: shuffled(
        builder, values[0], values[1], range(WIDE)
    )


@extending.intrinsic
def interleaved(typing_context: Any, a: Any, b: Any) -> Any:
    """The lanes of two quads in turn, as one octet."""
    return OCTET(QUAD, QUAD), lambda context, builder, signature, values: shuffled(
        builder, values[0], values[1], [0, 4, 1, 5, 2, 6, 3, 7]
    )


@extending.intrinsic
def is_zero(typing_context: Any, quad: Any) -> Any:
    """Whether every lane is 0. A NaN is not."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        differs = builder.fcmp_unordered("!=", values[0], QUAD.llvm([0.0] * LANES))
        return cgutils.is_null(builder, builder.bitcast(differs, ir.IntType(LANES)))

    return types.boolean(QUAD), generate


def has_avx512() -> bool:
    return "+avx512f" in registry.cpu_target.target_context.codegen().magic_tuple()[2].split(",")


@extending.intrinsic
def splat_native(typing_context: Any, value: Any) -> Any:
    """The same number in every lane of a register: an octet with AVX-512, and else a quad."""
    kind = OCTET if has_avx512() else QUAD

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = quad_of(builder, values)
        return shuffled(builder, first, first, [0] * kind.count)

    return kind(types.float64), generate


@extending.intrinsic
def lanes_in(typing_context: Any, vector: Any) -> Any:
    return types.int64(vector), lambda context, builder, signature, values: WORD(vector.count)


@extending.intrinsic
def look_up(typing_context: Any, low: Any, high: Any, words: Any, offset: Any, shift: Any) -> Any:
    """In each lane, the one of the 16 numbers in two octets that four bits of a word name.

    Lane k takes them from words[offset + k], from bit `shift` on. With AVX-512 this is one
    instruction. Elsewhere it is right, but slow.
    """
    integers = ir.VectorType(WORD, WIDE)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, load_words = loading(OCTET, words)
        loaded = builder.bitcast(load_words(context, builder, signature, values[2:4]), integers)
        amount = builder.insert_element(integers(ir.Undefined), values[4], LANE(0))
        places = builder.lshr(loaded, shuffled(builder, amount, amount, [0] * WIDE))
        if has_avx512():
            kind = ir.FunctionType(OCTET.llvm, [OCTET.llvm, integers, OCTET.llvm])
            name = "llvm.x86.avx512.vpermi2var.pd.512"
            permute = cgutils.get_or_insert_function(builder.module, kind, name)
            return builder.call(permute, [values[0], places, values[1]])
        table = shuffled(builder, values[0], values[1], range(2 * WIDE))
        result = OCTET.llvm(ir.Undefined)
        for lane in map(LANE, range(WIDE)):
            place = builder.and_(builder.extract_element(places, lane), WORD(2 * WIDE - 1))
            result = builder.insert_element(result, builder.extract_element(table, place), lane)
        return result

    return OCTET(OCTET, OCTET, words, types.int64, types.int64), generate


def _add_shuffled(builder: Any, a: Any, b: Any, first: list[int], second: list[int]) -> Any:
    return builder.fadd(*(shuffled(builder, a, b, lanes) for lanes in (first, second)))


@extending.intrinsic
def total(typing_context: Any, quad: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (
            builder.extract_element(values[0], LANE(position)) for position in range(LANES)
        )
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(QUAD), generate


@extending.intrinsic
def totals(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """pack(total(a), total(b), total(c), total(d)), in three additions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low, high = (
            _add_shuffled(builder, values[k], values[k + 1], [0, 4, 2, 6], [1, 5, 3, 7])
            for k in (0, 2)
        )
        return _add_shuffled(builder, low, high, [0, 1, 4, 5], [2, 3, 6, 7])

    return QUAD(*[QUAD] * LANES), generate


@extending.intrinsic
def transposed(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The columns of the 4 × 4 matrix that has these rows."""
    kind = types.UniTuple(QUAD, LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halves = [
            [
                shuffled(builder, values[k], values[k + 1], [odd, odd + 4, odd + 2, odd + 6])
                for k in (0, 2)
            ]
            for odd in (0, 1)
        ]
        columns = [
            shuffled(builder, top, bottom, [k, k + 1, k + 4, k + 5])
            for k in (0, 2)
            for top, bottom in halves
        ]
        return context.make_tuple(builder, kind, columns)

    return kind(*[QUAD] * LANES), generate


@extending.intrinsic
def half_totals(typing_context: Any, a: Any, b: Any) -> Any:
    """The totals of the four quads in two octets."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = _add_shuffled(
            builder, values[0], values[1], [0, 8, 2, 10, 4, 12, 6, 14], [1, 9, 3, 11, 5, 13, 7, 15]
        )
        return _add_shuffled(builder, pairs, pairs, [0, 4, 1, 5], [2, 6, 3, 7])

    return QUAD(OCTET, OCTET), generate
