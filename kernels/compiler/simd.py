"""Four doubles as one value, a *quad*, or eight, an *octet*, with +, - and *.

LLVM's own vectoriser spends most of a 20-element loop on its prologue and remainder. Rows padded to a multiple of
LANES need neither. On a CPU with narrower registers LLVM splits each operation.
"""

import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, registry

from .record_types import WORD, array_at

LANES, WIDE = 4, 8

_LANE = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"lanes{count}")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.count)


_quad, _octet = _LanesType(LANES), _LanesType(WIDE)


@extending.register_model(_LanesType)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.llvm)


def _element(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset], inbounds=True)


def _shuffled(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_LANE, len(lanes))(list(lanes)))


def _quad_of(builder: Any, values: Any) -> Any:
    result = _quad.llvm(ir.Undefined)
    for position, value in enumerate(values):
        result = builder.insert_element(result, value, _LANE(position))
    return result


@extending.intrinsic
def at(typing_context: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset], with no test for a negative offset."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_element(context, builder, array, *values))

    return array.dtype(array, types.int64), generate


@extending.intrinsic
def add_at(typing_context: Any, array: Any, offset: Any, amount: Any) -> Any:
    """array.flat[offset] += amount."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _element(context, builder, array, *values[:2])
        builder.store(builder.fadd(builder.load(pointer), values[2]), pointer)

    return types.none(array, types.int64, types.float64), generate


@extending.intrinsic
def put(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """array.flat[offset] = value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _element(context, builder, array, *values[:2]))

    return types.none(array, types.int64, array.dtype), generate


@extending.intrinsic
def as_integers(typing_context: Any, vector: Any) -> Any:
    """vector.view(np.int64), without the checks that take long to compile."""
    kind = types.int64[::1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_array(vector)(context, builder, values[0])
        return array_at(context, builder, kind, given.data, cgutils.unpack_tuple(builder, given.shape))

    return kind(vector), generate


def _loading(kind: _LanesType, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(_element(context, builder, array, *values), kind.llvm.as_pointer())
        return builder.load(pointer, align=8)

    return kind(array, types.int64), generate


@extending.intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset : offset + 4]."""
    return _loading(_quad, array)


@extending.intrinsic
def load_wide(typing_context: Any, array: Any, offset: Any) -> Any:
    return _loading(_octet, array)


@extending.intrinsic
def load_like(typing_context: Any, array: Any, offset: Any, like: Any) -> Any:
    """As many lanes as `like` has, so that one helper serves a loop in octets and its last quad."""
    generate = _loading(like, array)[1]
    return like(array, types.int64, like), lambda *given: generate(*given[:3], given[3][:2])


@extending.intrinsic
def load_block(typing_context: Any, array: Any, block: Any) -> Any:
    """That run of 16 numbers, as two octets. An array of integers holds only their upper halves, two to a word."""
    pair, words = types.UniTuple(_octet, 2), ir.VectorType(WORD, WIDE)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def octet(offset: Any) -> Any:
            return _loading(_octet, array)[1](context, builder, signature, (values[0], offset))

        if array.dtype == types.float64:
            start = builder.mul(values[1], WORD(2 * WIDE))
            return context.make_tuple(builder, pair, [octet(start), octet(builder.add(start, WORD(WIDE)))])
        both = builder.bitcast(octet(builder.mul(values[1], WORD(WIDE))), words)
        halves = builder.and_(both, words([-1 << 32] * WIDE)), builder.shl(both, words([32] * WIDE))
        return context.make_tuple(builder, pair, [builder.bitcast(bits, _octet.llvm) for bits in halves])

    return pair(array, types.int64), generate


@extending.intrinsic
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Writes the lanes from array.flat[offset] on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(_element(context, builder, array, *values[:2]), value.llvm.as_pointer())
        builder.store(values[2], pointer, align=8)

    return types.none(array, types.int64, value), generate


@extending.intrinsic
def add_to(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Adds the lanes to array.flat[offset] and on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(_element(context, builder, array, *values[:2]), value.llvm.as_pointer())
        builder.store(builder.fadd(builder.load(pointer, align=8), values[2]), pointer, align=8)

    return types.none(array, types.int64, value), generate


@extending.intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Ask for array.flat[offset] in the cache. It may be past the end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *[_LANE] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _LANE(0), _LANE(3), _LANE(1)])

    return types.none(array, types.int64), generate


def _splatting(kind: _LanesType) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _quad_of(builder, values)
        return _shuffled(builder, first, first, [0] * kind.count)

    return kind(types.float64), generate


@extending.intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _splatting(_quad)


@extending.intrinsic
def splat_wide(typing_context: Any, value: Any) -> Any:
    return _splatting(_octet)


@extending.intrinsic
def fold(typing_context: Any, octet: Any) -> Any:
    """The sum of its two halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _add_shuffled(builder, values[0], values[0], [0, 1, 2, 3], [4, 5, 6, 7])

    return _quad(_octet), generate


@extending.intrinsic
def half(typing_context: Any, octet: Any) -> Any:
    """Its first four lanes."""
    return _quad(_octet), lambda context, builder, signature, values: _shuffled(
        builder, values[0], values[0], range(LANES)
    )


@extending.intrinsic
def join(typing_context: Any, low: Any, high: Any) -> Any:
    """Two quads as one octet."""
    return _octet(_quad, _quad), lambda context, builder, signature, values: _shuffled(
        builder, values[0], values[1], range(WIDE)
    )


@extending.intrinsic
def pack(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four numbers, one to a lane."""
    return _quad(*[types.float64] * LANES), lambda context, builder, signature, values: _quad_of(builder, values)


@extending.intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused where the CPU can."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(a.llvm, [a.llvm] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{a.count}f64"), values)

    return a(a, a, a), generate


@extending.intrinsic
def clamp(typing_context: Any, value: Any, lower: Any, upper: Any) -> Any:
    """`clip` in each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given, low, high = values
        raised = builder.select(builder.fcmp_ordered("<", given, low), low, given)
        return builder.select(builder.fcmp_ordered(">", raised, high), high, raised)

    return value(value, value, value), generate


def has_look_up() -> bool:
    """Whether `look_up` is one instruction here. Elsewhere it is right, but slow."""
    return "+avx512f" in registry.cpu_target.target_context.codegen().magic_tuple()[2].split(",")


@extending.intrinsic
def look_up(typing_context: Any, low: Any, high: Any, words: Any, offset: Any, shift: Any) -> Any:
    """In lane k, the one of these 16 numbers that four bits of words[offset + k] name, from bit `shift` on."""
    integers = ir.VectorType(WORD, WIDE)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.bitcast(_loading(_octet, words)[1](context, builder, signature, values[2:4]), integers)
        amount = builder.insert_element(integers(ir.Undefined), values[4], _LANE(0))
        places = builder.lshr(loaded, _shuffled(builder, amount, amount, [0] * WIDE))
        if has_look_up():
            kind = ir.FunctionType(_octet.llvm, [_octet.llvm, integers, _octet.llvm])
            permute = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.vpermi2var.pd.512")
            return builder.call(permute, [values[0], places, values[1]])
        table, result = _shuffled(builder, values[0], values[1], range(2 * WIDE)), _octet.llvm(ir.Undefined)
        for lane in map(_LANE, range(WIDE)):
            place = builder.and_(builder.extract_element(places, lane), WORD(2 * WIDE - 1))
            result = builder.insert_element(result, builder.extract_element(table, place), lane)
        return result

    return _octet(_octet, _octet, words, types.int64, types.int64), generate


def _add_shuffled(builder: Any, a: Any, b: Any, first: list[int], second: list[int]) -> Any:
    return builder.fadd(*(_shuffled(builder, a, b, lanes) for lanes in (first, second)))


@extending.intrinsic
def total(typing_context: Any, quad: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (builder.extract_element(values[0], _LANE(position)) for position in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_quad), generate


@extending.intrinsic
def totals(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """pack(total(a), total(b), total(c), total(d)), in three additions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low, high = (_add_shuffled(builder, values[k], values[k + 1], [0, 4, 2, 6], [1, 5, 3, 7]) for k in (0, 2))
        return _add_shuffled(builder, low, high, [0, 1, 4, 5], [2, 3, 6, 7])

    return _quad(*[_quad] * LANES), generate


@extending.intrinsic
def transposed(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The columns of the 4 × 4 matrix that has these rows."""
    kind = types.UniTuple(_quad, LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halves = [
            [_shuffled(builder, values[k], values[k + 1], [odd, odd + 4, odd + 2, odd + 6]) for k in (0, 2)]
            for odd in (0, 1)
        ]
        columns = [_shuffled(builder, top, bottom, [k, k + 1, k + 4, k + 5]) for k in (0, 2) for top, bottom in halves]
        return context.make_tuple(builder, kind, columns)

    return kind(*[_quad] * LANES), generate


@extending.intrinsic
def half_totals(typing_context: Any, a: Any, b: Any) -> Any:
    """The totals of the four quads in two octets."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = _add_shuffled(builder, values[0], values[1], [0, 8, 2, 10, 4, 12, 6, 14], [1, 9, 3, 11, 5, 13, 7, 15])
        return _add_shuffled(builder, pairs, pairs, [0, 4, 1, 5], [2, 6, 3, 7])

    return _quad(_octet, _octet), generate


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)

    for function in operators:
        extending.type_callable(function)(lambda context: lambda a, b: a if a == b in (_quad, _octet) else None)
        extending.lower_builtin(function, _LanesType, _LanesType)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
