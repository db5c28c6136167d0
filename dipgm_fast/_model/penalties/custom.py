"""Penalties that users write themselves."""

from collections.abc import Callable
from typing import Any

from ..._base import checks
from ..._forms.custom import CustomForm
from ..._forms.form import Form
from ..._machine import user_code
from .base import Penalty


class CustomPenalty(Penalty):
    """A convex penalty from two functions that numba can compile.

    Args:
        value: value(x, parameters) returns g(x).
        prox: prox(v, step, parameters, out) writes argmin step·g(x) + ‖x − v‖²/2 into `out`.
        parameters: Numbers, handed to both as one float64 vector. Agents can share the functions
            and differ in these.
        state_size: Makes the prox inexact. It is then prox(v, step, parameters, out, state,
            tolerance) and returns (a bound on its error, the iterations used). `state` has this
            many entries, starts at 0 and is kept from one round to the next.

    Examples:
        >>> def shrink(v, step, parameters, out):
        ...     out[:] = v / (1 + step)
        >>> dg.CustomPenalty(lambda x, parameters: (x * x).sum() / 2, shrink)
    """

    value_function: Any
    prox_function: Any
    parameters: checks.Array
    state_size: int | None

    def __init__(
        self,
        value: Callable[..., float],
        prox: Callable[..., Any],
        parameters: Any = (),
        state_size: int | None = None,
    ) -> None:
        self._describe(
            value_function=user_code.compiled("value", value),
            prox_function=user_code.compiled("prox", prox),
            parameters=checks.floats("parameters", parameters).flatten(),
            state_size=None if state_size is None else checks.integer("state_size", state_size, 0),
        )

    def _form(self, n: int) -> Form:
        return CustomForm(
            n, self.value_function, self.prox_function, self.parameters, self.state_size
        )
