"""Penalties from users' own functions."""

import functools
from typing import Any

import numpy as np
from dipgm_kernels.prox import adapters

from .._base.checks import Array
from .._machine import user_code
from .form import Form
from .terms import Mode, Term

_value_kernel = functools.cache(adapters.value_kernel)
_exact_kernel = functools.cache(adapters.exact_prox_kernel)
_inexact_kernel = functools.cache(adapters.inexact_prox_kernel)
# The trial of an inexact prox only looks for faults, so it may end soon.
_TRIAL_TOLERANCE = 1e-3


class CustomForm(Form):
    constrains = True

    def __init__(
        self, n: int, value: Any, prox: Any, parameters: Array, state_size: int | None
    ) -> None:
        super().__init__(n)
        self._value_function = value
        self._prox_function = prox
        self._parameters = parameters
        self._state_size = state_size
        # Building tries the functions out, so that their faults show at once.
        self.term()

    def build(self, mode: Mode) -> Term:
        n = self.n
        parameters = self._parameters.copy()
        out = np.full(n, np.nan)
        tried = user_code.try_out("value", self._value_function, np.ones(n), parameters)
        if not isinstance(tried, int | float):
            raise TypeError("value must return one number")
        extra = () if self._state_size is None else (np.zeros(self._state_size), _TRIAL_TOLERANCE)
        returned = user_code.try_out(
            "prox", self._prox_function, np.ones(n), 1.0, parameters, out, *extra
        )
        if np.isnan(out).any():
            raise ValueError("prox must write a number into every entry of `out`")
        record = adapters.Parameters(values=parameters)
        value = _value_kernel(self._value_function)
        if self._state_size is None:
            return Term(record, _exact_kernel(self._prox_function), value, most_spread=1)
        if not (
            isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], int)
        ):
            raise TypeError("an inexact prox must return (error bound, iterations)")
        return Term(
            record, _inexact_kernel(self._prox_function), value, self._state_size + 1, most_spread=1
        )
