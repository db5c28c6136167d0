"""Calls of C functions: the clock, and those whose addresses are known only at run time."""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from .jit import helper
from .record_types import WORD
from .records import Integers, Record

_MOST_ARGUMENTS = 6
# The clock of C11, and its name for the time of day.
_CLOCK = "_timespec64_get" if sys.platform == "win32" else "timespec_get"
_TIME_UTC = 1


class ForeignCall(Record):
    """A C function and its arguments. Handles and addresses are passed in registers, so a word does
    for each.
    """

    function: int
    arguments: Integers


def new_call(function: int, *arguments: int) -> ForeignCall:
    words = np.zeros(_MOST_ARGUMENTS, np.uint64)
    words[: len(arguments)] = [argument % 2**64 for argument in arguments]
    return ForeignCall(function=function, arguments=words.view(np.int64))


@extending.intrinsic
def _call(typing_context: Any, function: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        words = context.make_array(arguments)(context, builder, values[1]).data
        kind = ir.FunctionType(ir.IntType(32), [WORD] * _MOST_ARGUMENTS)
        given = [builder.load(builder.gep(words, [WORD(k)])) for k in range(_MOST_ARGUMENTS)]
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

    return types.none(types.int64, arguments), generate


@helper
def perform(call: ForeignCall) -> None:
    _call(call.function, call.arguments)


@extending.intrinsic
def call_with_word(typing_context: Any, function: Any, word: Any) -> Any:
    """call_with_word(address, word) calls a C function from one word to one word."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(WORD, [WORD])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1]])

    return types.int64(types.int64, types.int64), generate


@extending.intrinsic
def nanoseconds_now(typing_context: Any) -> Any:
    """The time of day, which may also be set back."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integer = ir.IntType(32)
        # The nanoseconds are a C long, which does not fill its word on every system.
        time = cgutils.alloca_once_value(builder, ir.ArrayType(WORD, 2)([0, 0]))
        kind = ir.FunctionType(integer, [time.type, integer])
        clock = cgutils.get_or_insert_function(builder.module, kind, _CLOCK)
        builder.call(clock, [time, integer(_TIME_UTC)])
        seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(time))
        return builder.add(builder.mul(seconds, WORD(10**9)), nanoseconds)

    return types.int64(), generate
