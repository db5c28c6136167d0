"""Reading, writing and arithmetic on quads and octets, with +, - and *; and unchecked access to
single entries.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from .lanes import LANE, OCTET, QUAD, LanesType, element, loading, quad_of, shuffled
from .lanes import LANES as LANES
from .lanes import WIDE as WIDE
from .record_types import array_at


@extending.intrinsic
def at(typing_context: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset], with no test for a negative offset."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(element(context, builder, array, *values))

    return array.dtype(array, types.int64), generate


@extending.intrinsic
def add_at(typing_context: Any, array: Any, offset: Any, amount: Any) -> Any:
    """array.flat[offset] += amount."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = element(context, builder, array, *values[:2])
        builder.store(builder.fadd(builder.load(pointer), values[2]), pointer)

    return types.none(array, types.int64, types.float64), generate


@extending.intrinsic
def put(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """array.flat[offset] = value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], element(context, builder, array, *values[:2]))

    return types.none(array, types.int64, array.dtype), generate


@extending.intrinsic
def as_integers(typing_context: Any, vector: Any) -> Any:
    """vector.view(np.int64), without the checks that take long to compile."""
    kind = types.int64[::1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_array(vector)(context, builder, values[0])
        return array_at(
            context, builder, kind, given.data, cgutils.unpack_tuple(builder, given.shape)
        )

    return kind(vector), generate


@extending.intrinsic
def tail(typing_context: Any, array: Any, offset: Any) -> Any:
    """array.ravel()[offset:] of a contiguous array, with no test of the offset."""
    kind = array.dtype[::1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = builder.sub(context.make_array(array)(context, builder, values[0]).nitems, values[1])
        return array_at(context, builder, kind, element(context, builder, array, *values), [size])

    return kind(array, types.int64), generate


@extending.intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset : offset + 4]."""
    return loading(QUAD, array)


@extending.intrinsic
def load_wide(typing_context: Any, array: Any, offset: Any) -> Any:
    return loading(OCTET, array)


@extending.intrinsic
def load_like(typing_context: Any, array: Any, offset: Any, like: Any) -> Any:
    """As many lanes as `like` has, so that one helper serves a loop in octets and its last quad."""
    generate = loading(like, array)[1]
    return like(array, types.int64, like), lambda *given: generate(*given[:3], given[3][:2])


@extending.intrinsic
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Writes the lanes from array.flat[offset] on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(
            element(context, builder, array, *values[:2]), value.llvm.as_pointer()
        )
        builder.store(values[2], pointer, align=8)

    return types.none(array, types.int64, value), generate


@extending.intrinsic
def add_to(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Adds the lanes to array.flat[offset] and on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(
            element(context, builder, array, *values[:2]), value.llvm.as_pointer()
        )
        builder.store(builder.fadd(builder.load(pointer, align=8), values[2]), pointer, align=8)

    return types.none(array, types.int64, value), generate


def _prefetching(array: Any, locality: int) -> Any:
    """LLVM's locality is 3 for the first-level cache, and 2 for the second."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        entries = context.make_array(array)(context, builder, values[0]).data
        pointer = builder.bitcast(builder.gep(entries, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *[LANE] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, LANE(0), LANE(locality), LANE(1)])

    return types.none(array, types.int64), generate


@extending.intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Ask for array.flat[offset] in the first-level cache. It may be past the end."""
    return _prefetching(array, 3)


@extending.intrinsic
def prefetch_far(typing_context: Any, array: Any, offset: Any) -> Any:
    """Ask for it in the second-level cache, as much else will be read before it."""
    return _prefetching(array, 2)


def _splatting(kind: LanesType) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = quad_of(builder, values)
        return shuffled(builder, first, first, [0] * kind.count)

    return kind(types.float64), generate


@extending.intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _splatting(QUAD)


@extending.intrinsic
def splat_wide(typing_context: Any, value: Any) -> Any:
    return _splatting(OCTET)


@extending.intrinsic
def splat_like(typing_context: Any, value: Any, like: Any) -> Any:
    """The same number in as many lanes as `like` has."""
    generate = _splatting(like)[1]
    return like(types.float64, like), lambda *given: generate(*given[:3], given[3][:1])


@extending.intrinsic
def pack(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four numbers, one to a lane."""
    return QUAD(*[types.float64] * LANES), lambda context, builder, signature, values: quad_of(
        builder, values
    )


@extending.intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused where the CPU can."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(a.llvm, [a.llvm] * 3)
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{a.count}f64"),
            values,
        )

    return a(a, a, a), generate


@extending.intrinsic
def clamp(typing_context: Any, value: Any, lower: Any, upper: Any) -> Any:
    """`clip` in each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given, low, high = values
        raised = builder.select(builder.fcmp_ordered("<", given, low), low, given)
        return builder.select(builder.fcmp_ordered(">", raised, high), high, raised)

    return value(value, value, value), generate


@extending.intrinsic
def sign_of(typing_context: Any, quad: Any) -> Any:
    """1 or −1 in each lane, or 0 for a zero or a NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zero, one, minus_one = (QUAD.llvm([number] * LANES) for number in (0.0, 1.0, -1.0))
        above = builder.select(builder.fcmp_ordered(">", values[0], zero), one, zero)
        return builder.select(builder.fcmp_ordered("<", values[0], zero), minus_one, above)

    return QUAD(QUAD), generate


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)

    for function in operators:
        extending.type_callable(function)(
            lambda context: lambda a, b: a if a == b in (QUAD, OCTET) else None
        )
        extending.lower_builtin(function, LanesType, LanesType)(generate)


_define((operator.add, operator.iadd), "fadd")


_define((operator.sub, operator.isub), "fsub")


_define((operator.mul, operator.imul), "fmul")


_define((operator.truediv, operator.itruediv), "fdiv")
