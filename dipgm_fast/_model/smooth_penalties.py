"""Smooth terms of single coefficients, which are part of the gradient and need not be convex."""

from collections.abc import Callable
from typing import Any

from .._base import checks
from .._machine import user_code
from .._rows import separable
from .._rows.separable import SmoothTerm
from .described import Described


class GemanMcClure(Described):
    """weight·Σ x_j²/(1 + x_j²), which is smooth, bounded and not convex.

    Args:
        weight: Its factor at each agent.

    Examples:
        >>> dg.Problem(shards, dg.LeastSquares(), smooth_penalty=dg.GemanMcClure(0.05))
    """

    weight: float

    def __init__(self, weight: float) -> None:
        self._describe(weight=checks.real("weight", weight))


class CustomSmooth(Described):
    """Σ_j value(x_j), from two functions of one number that numba can compile.

    Args:
        value: The term of one coefficient. It need not be convex.
        derivative: Its slope.
        curvature: An upper bound on the size of the second derivative.

    Examples:
        >>> dg.CustomSmooth(lambda x: np.log1p(x * x), lambda x: 2 * x / (1 + x * x), 2.0)
    """

    value: Any
    derivative: Any
    curvature: float

    def __init__(
        self,
        value: Callable[[float], float],
        derivative: Callable[[float], float],
        curvature: float,
    ) -> None:
        self._describe(
            value=user_code.compiled("value", value),
            derivative=user_code.compiled("derivative", derivative),
            curvature=checks.real("curvature", curvature, positive=True),
        )
        term_of(self)


SmoothPenalty = GemanMcClure | CustomSmooth


def term_of(given: SmoothPenalty | None) -> SmoothTerm | None:
    if isinstance(given, GemanMcClure):
        return separable.geman_mcclure(given, given.weight)
    if isinstance(given, CustomSmooth):
        return separable.custom(given, given.value, given.derivative, given.curvature)
    if given is None:
        return None
    raise TypeError(
        "smooth_penalty must be one GemanMcClure or CustomSmooth for all agents, not"
        f" {type(given).__name__}"
    )
