"""NumPy's entrywise functions in terms of the fewer that the kernel has."""

from collections.abc import Callable
from typing import Any

from dipgm_kernels.solvers.entrywise import FUNCTIONS

from .arithmetic import misuse

Apply = Callable[..., Any]
"""Records one of the kernel's functions, given its name and its operands."""

_RULES: dict[str, Apply] = {
    "multiply": lambda apply, a, b: apply("product", a, b),
    "divide": lambda apply, a, b: apply("ratio", a, b),
    "negative": lambda apply, a: apply("product", a, -1.0),
    "square": lambda apply, a: apply("product", a, a),
    "reciprocal": lambda apply, a: apply("ratio", 1.0, a),
    "fabs": lambda apply, a: apply("absolute", a),
    "greater": lambda apply, a, b: apply("less", b, a),
    "greater_equal": lambda apply, a, b: apply("less_equal", b, a),
    "not_equal": lambda apply, a, b: apply("equal", apply("equal", a, b), 0.0),
    "logical_not": lambda apply, a: apply("equal", a, 0.0),
    "logical_and": lambda apply, a, b: apply("where", a, apply("where", b, 1.0, 0.0), 0.0),
    "logical_or": lambda apply, a, b: apply("where", a, 1.0, apply("where", b, 1.0, 0.0)),
}
_QUICK_POWERS = {2: "square", 0.5: "sqrt", -1: "reciprocal"}


def recorded(apply: Apply, name: str, *operands: Any) -> Any:
    exponent = operands[-1]
    if name == "power" and isinstance(exponent, int | float) and exponent in _QUICK_POWERS:
        return recorded(apply, _QUICK_POWERS[exponent], operands[0])
    if name in _RULES:
        return _RULES[name](apply, *operands)
    if name not in FUNCTIONS:
        misuse(f"apply NumPy's {name} to")
    return apply(name, *operands)
