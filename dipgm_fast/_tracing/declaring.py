"""Marks a function as a method in the compiled form, and says what it needs."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar, overload

from .._base import checks
from .._model.conditions import FAULTS

Function = TypeVar("Function", bound=Callable[..., Any])
_MARK = "_dipgm_method"


class Declaration(NamedTuple):
    penalties: str = "any"
    exact: bool = True
    tolerates: frozenset[str] = frozenset()


@overload
def method(function: Function, /) -> Function: ...
@overload
def method(
    *, penalties: str = "any", exact: bool = True, tolerates: Iterable[str] = ()
) -> Callable[[Function], Function]: ...
def method(
    function: Any = None,
    /,
    *,
    penalties: str = "any",
    exact: bool = True,
    tolerates: Iterable[str] = (),
) -> Any:
    """Declares `function(ops, **options)` a method, which `solve` then compiles. See `Ops`.

    Args:
        function: The method's equations.
        penalties: What it can solve: "any" penalty at each agent, only "equal" ones, or "none". The
            rest is refused.
        exact: False if by its nature it settles near the optimum, not at it.
        tolerates: The fields of `Conditions`, or "batch_size", that its theory covers. Any other
            gets a warning.

    Examples:
        >>> @dg.method(exact=False)
        ... def diffusion(ops):
        ...     for _ in ops.rounds():
        ...         ops.x[:] = ops.prox(ops.mix(ops.x - 0.01 * ops.gradient(ops.x)), 0.01)
    """
    covered = frozenset(
        checks.choice("tolerates", name, (*FAULTS, "batch_size")) for name in tolerates
    )
    declaration = Declaration(
        checks.choice("penalties", penalties, ("any", "equal", "none")), bool(exact), covered
    )

    def mark(function: Any) -> Any:
        if not inspect.isfunction(function) or inspect.isgeneratorfunction(function):
            raise TypeError(
                "@method takes a plain function of `ops`; a generator needs no decorator"
            )
        for step in {"tau", "beta"}.intersection(inspect.signature(function).parameters):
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
