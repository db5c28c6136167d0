"""Marks a function as a method in the compiled form, and says what it needs."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar, overload

import numpy as np

from .._base import checks
from .._model.conditions import FAULTS

Function = TypeVar("Function", bound=Callable[..., Any])
_MARK = "_dipgm_method"


class Declaration(NamedTuple):
    penalties: str = "any"
    exact: bool = True
    tolerates: frozenset[str] = frozenset()
    tunes: Mapping[str, tuple[Any, ...]] = {}


def _read_range(name: str, values: Any) -> tuple[Any, ...]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"tunes must list the values of {name!r} to try, not give {values!r}")
    return tuple(one.item() if isinstance(one, np.generic) else one for one in values)


@overload
def method(function: Function, /) -> Function: ...
@overload
def method(
    *,
    penalties: str = "any",
    exact: bool = True,
    tolerates: Iterable[str] = (),
    tunes: Mapping[str, Iterable[Any]] | None = None,
) -> Callable[[Function], Function]: ...
def method(
    function: Any = None,
    /,
    *,
    penalties: str = "any",
    exact: bool = True,
    tolerates: Iterable[str] = (),
    tunes: Mapping[str, Iterable[Any]] | None = None,
) -> Any:
    """Declares `function(ops, **options)` a method, which `solve` then compiles. See `Ops`.

    Args:
        function: The method's equations.
        penalties: What it can solve: "any" penalty at each agent, only "equal" ones, or "none". The
            rest is refused.
        exact: False if by its nature it settles near the optimum, not at it.
        tolerates: The fields of `Conditions`, or "batch_size", that its theory covers. Any other
            gets a warning.
        tunes: For some of its options, the values that `compare` tries when it tunes.

    Examples:
        >>> @dg.method(exact=False)
        ... def diffusion(ops):
        ...     for _ in ops.rounds():
        ...         ops.x[:] = ops.prox(ops.mix(ops.x - 0.01 * ops.gradient(ops.x)), 0.01)
    """
    covered = frozenset(
        checks.choice("tolerates", name, (*FAULTS, "batch_size")) for name in tolerates
    )
    kind = checks.choice("penalties", penalties, ("any", "equal", "none"))
    ranges = {name: _read_range(name, values) for name, values in dict(tunes or {}).items()}
    declaration = Declaration(kind, bool(exact), covered, ranges)

    def mark(function: Any) -> Any:
        if not inspect.isfunction(function) or inspect.isgeneratorfunction(function):
            raise TypeError(
                "@method takes a plain function of `ops`; a generator needs no decorator"
            )
        parameters = inspect.signature(function).parameters
        for name in ranges.keys() - list(parameters)[1:]:
            raise ValueError(f"tunes names {name!r}, which is no option of {function.__name__}")
        for step in {"tau", "beta"}.intersection(parameters):
            raise TypeError(
                f"{function.__name__} must get {step} from `ops.{step}(default)`, not as a"
                " parameter"
            )
        setattr(function, _MARK, declaration)
        return function

    return mark if function is None else mark(function)


def declaration_of(function: Any) -> Declaration | None:
    """Also through functools.partial."""
    return getattr(getattr(function, "func", function), _MARK, None)
