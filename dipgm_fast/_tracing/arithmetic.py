"""Python's operators and NumPy's functions on all kinds of symbol, by the names of ufuncs."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

_ALLOWED = (
    "arithmetic, comparisons, `ops.norm`, `ops.dot`, and NumPy's sqrt, abs, sign, exp, log,"
    " minimum, maximum, clip and where"
)


def misuse(action: str, remedy: str = f"It takes {_ALLOWED}") -> NoReturn:
    raise TypeError(
        f"a method cannot {action} a symbol, as it runs once, before there are numbers. {remedy}"
    )


def _refusing(*reason: str) -> Any:
    return lambda *arguments, **keywords: misuse(*reason)


def _forward(name: str) -> Callable[..., Any]:
    return lambda *operands: apply(name, *operands)


def _reflected(name: str) -> Callable[..., Any]:
    return lambda own, other: apply(name, other, own)


class Arithmetic:
    """Of an operation's operands, the one of the highest `rank` works out the result."""

    rank = 0

    def compute(self, name: str, *operands: Any) -> Any:
        raise NotImplementedError

    __add__ = _forward("add")
    __radd__ = _reflected("add")
    __sub__ = _forward("subtract")
    __rsub__ = _reflected("subtract")
    __mul__ = _forward("multiply")
    __rmul__ = _reflected("multiply")
    __truediv__ = _forward("divide")
    __rtruediv__ = _reflected("divide")
    __floordiv__ = _forward("floor_divide")
    __rfloordiv__ = _reflected("floor_divide")
    __mod__ = _forward("remainder")
    __rmod__ = _reflected("remainder")
    __pow__ = _forward("power")
    __rpow__ = _reflected("power")
    __neg__ = _forward("negative")
    __abs__ = _forward("absolute")
    __lt__ = _forward("less")
    __le__ = _forward("less_equal")
    __gt__ = _forward("greater")
    __ge__ = _forward("greater_equal")
    __eq__ = _forward("equal")
    __ne__ = _forward("not_equal")
    __and__ = __rand__ = _forward("logical_and")
    __or__ = __ror__ = _forward("logical_or")
    __invert__ = _forward("logical_not")
    __hash__ = object.__hash__

    def __array_ufunc__(self, ufunc: Any, how: str, *inputs: Any, **options: Any) -> Any:
        if how != "__call__" or options or ufunc.signature or ufunc.nout > 1:
            misuse(f"apply NumPy's {ufunc.__name__} in that way to")
        return apply(ufunc.__name__, *inputs)

    def __array_function__(self, function: Any, types: Any, given: Any, keywords: Any) -> Any:
        if function is np.clip:
            return _clipped(*given, **keywords)
        if function is not np.where or len(given) != 3:
            misuse(f"apply NumPy's {function.__name__} to")
        return apply("where", *given)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        misuse(f"use .{name} of")

    __bool__ = _refusing("branch on", "Use `with ops.when(flag):`, or np.where, minimum or maximum")
    __float__ = __int__ = __index__ = _refusing("take a number from")
    __getitem__ = __iter__ = __len__ = _refusing("look into")
    __array__ = _refusing("apply NumPy to")
    __matmul__ = __rmatmul__ = _refusing("multiply a matrix and", "Use `ops.mix` or `ops.dot`")


def apply(name: str, *operands: Any) -> Any:
    symbols = (operand for operand in operands if isinstance(operand, Arithmetic))
    return max(symbols, key=lambda symbol: symbol.rank).compute(name, *operands)


def _clipped(
    value: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    """The parameters have NumPy's names."""
    for lower in (a_min, min):
        value = value if lower is None else np.maximum(value, lower)
    for upper in (a_max, max):
        value = value if upper is None else np.minimum(value, upper)
    return value
