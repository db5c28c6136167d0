"""Numbers that all agents know ahead for each round: its number, shared coins, and their functions.

NumPy works them out for many rounds at once, between the compiled calls.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from dipgm_kernels.runtime.timetable import shared_draws

from .._base import checks
from .._base.checks import Array
from .arithmetic import Arithmetic
from .symbols import Recorder, rounded


class Timed(Arithmetic):
    """`values` gives it for an array of rounds, and `description` is equal for equal ones."""

    def __init__(
        self, recorder: Recorder, values: Callable[[Array], Array], description: Any
    ) -> None:
        self._recorder = recorder
        self.values = values
        self.description = description

    def compute(self, name: str, *operands: Any) -> Any:
        given = [
            one if isinstance(one, Timed) else self._recorder.constant(one) for one in operands
        ]
        if any(isinstance(one, np.ndarray) for one in given):
            return self._recorder.entrywise(name, *operands)
        function = getattr(np, name)

        def values(rounds: Array) -> Array:
            found = [one.values(rounds) if isinstance(one, Timed) else one for one in given]
            with np.errstate(all="ignore"):
                return function(*found).astype(np.float64, copy=False)

        parts = [one.description if isinstance(one, Timed) else rounded(one) for one in given]
        return Timed(self._recorder, values, [name, *parts])

    def checked(self, name: str, is_valid: Callable[[Array], Array], rule: str) -> "Timed":
        """Return the same number, for which a value that breaks the rule is an error."""

        def values(rounds: Array) -> Array:
            found = self.values(rounds)
            for place in np.flatnonzero(~is_valid(found))[:1]:
                raise ValueError(
                    f"{name} must be {rule}, but is {found[place]} in round {rounds[place]:.0f}"
                )
            return found

        return Timed(self._recorder, values, self.description)


def round_number(recorder: Recorder) -> Timed:
    return Timed(recorder, lambda rounds: rounds, "round")


def _draws(seed: int, coin: int, rounds: Array) -> Array:
    out = np.empty(len(rounds))
    shared_draws(seed, coin, rounds, out)
    return out


def shared_draw(recorder: Recorder, seed: int, coin: int) -> Timed:
    """Return a number that is uniform on [0, 1), and independent for each coin and round."""
    return Timed(recorder, functools.partial(_draws, seed, coin), ["draw", seed, coin])


def given_schedule(recorder: Recorder, name: str, function: Callable[[int], float]) -> Timed:
    """Return the values of a caller's function of the round, which must be positive."""

    def values(rounds: Array) -> Array:
        numbers = rounds.astype(np.int64).tolist()
        return np.array([checks.real(f"{name}({k})", function(k), positive=True) for k in numbers])

    return Timed(recorder, values, name)
