"""Compiles users' own functions and tries them out, so that faults show before a kernel runs."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from dipgm_kernels.compiler.jit import CompileError


@functools.cache
def _compiled(function: Callable[..., Any]) -> Any:
    return function if hasattr(function, "py_func") else numba.njit(function, error_model="numpy")


def compiled(name: str, function: Any) -> Any:
    """Return the function under njit, compiled once however many agents share it."""
    if not hasattr(getattr(function, "py_func", function), "__code__"):
        raise TypeError(
            f"{name} must be a Python or numba.njit function, not {type(function).__name__}"
        )
    return _compiled(function)


@functools.cache
def _bounds_checked(function: Any) -> Any:
    return numba.njit(function.py_func, boundscheck=True, error_model="numpy")


def try_out(name: str, function: Any, *arguments: Any) -> Any:
    """Call the function once, with bounds checks, and turn any failure into a clear error."""
    try:
        return _bounds_checked(function)(*arguments)
    except CompileError as error:
        raise TypeError(f"numba cannot compile {name}: {error}") from None
    except Exception as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} failed: {error!r}") from error
