"""Atomic operations on the entries of an int64 array, and a way to wait for one to change."""

import platform
import sys
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from .jit import helper

_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
_HAS_PAUSE = platform.machine().lower() in ("x86_64", "amd64")
# Some microseconds, which is longer than a barrier takes unless a thread has lost its core.
_SPINS_BEFORE_YIELDING = 400


def _cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(
        context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]]
    )


@extending.intrinsic
def read(typing_context: Any, cells: Any, index: Any) -> Any:
    """cells[index], and with it all that its writer wrote before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_cell(context, builder, signature, values), "acquire", 8)

    return types.int64(cells, types.int64), generate


@extending.intrinsic
def add(typing_context: Any, cells: Any, index: Any, amount: Any) -> Any:
    """Returns the value from before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw(
            "add", _cell(context, builder, signature, values), values[2], "acq_rel"
        )

    return types.int64(cells, types.int64, types.int64), generate


@extending.intrinsic
def replace(typing_context: Any, cells: Any, index: Any, old: Any, new: Any) -> Any:
    """Whether cells[index] was `old`, and so is now `new`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cell = _cell(context, builder, signature, values)
        return builder.extract_value(
            builder.cmpxchg(cell, values[2], values[3], "acq_rel", "acquire"), 1
        )

    return types.boolean(cells, types.int64, types.int64, types.int64), generate


def _call(builder: Any, name: str, result: Any) -> None:
    builder.call(
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, []), name), []
    )


@extending.intrinsic
def _pause(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if _HAS_PAUSE:
            _call(builder, "llvm.x86.sse2.pause", ir.VoidType())

    return types.none(), generate


@extending.intrinsic
def _yield_core(typing_context: Any) -> Any:
    return types.none(), lambda context, builder, signature, values: _call(
        builder, _YIELD, ir.IntType(32)
    )


@helper
def idle(spins: int) -> int:
    """One turn of a waiting loop. A long wait offers the core to others, one of whom may be what it
    waits for.
    """
    if spins < _SPINS_BEFORE_YIELDING:
        _pause()
    else:
        _yield_core()
    return spins + 1
