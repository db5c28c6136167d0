"""The symbols on which a method's function runs: a vector, or a number, for each agent."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._base.checks import Array
from .arithmetic import Arithmetic, apply

Factor = float | Array
"""One number, or one per agent."""
Value = int
"""The number of what one operation gives, or of what a state holds when a pass begins."""

# Machines differ in the last digits of the steps, so the digest of a method keeps only so many.
_DIGEST_DIGITS = 9


def rounded(number: Any) -> list[Any]:
    return np.round(np.frexp(number), _DIGEST_DIGITS).tolist()


class Recorder(Protocol):
    """A pass is what comes before the rounds, or one round."""

    current_pass: int

    def factor(self, name: str, value: Any) -> Factor: ...

    def constant(self, value: Any) -> Factor: ...

    def entrywise(self, name: str, *operands: Any) -> Any: ...

    def assign(self, state: "State", value: Any) -> None: ...


class Computed(Arithmetic):
    """What the agents work out within one pass."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._pass = recorder.current_pass

    def require_current(self, recorder: Recorder) -> None:
        if recorder is not self._recorder or recorder.current_pass != self._pass:
            raise ValueError(
                "a vector from before this round is used in it; keep it in `v = ops.state(name)`,"
                " and assign with `v[:] = …`, since `v = …` only renames"
            )

    def compute(self, name: str, *operands: Any) -> Any:
        return self._recorder.entrywise(name, *operands)


class Number(Computed):
    """One number for each agent, such as a norm."""

    rank = 1

    def __init__(self, recorder: Recorder, value: Value) -> None:
        super().__init__(recorder)
        self.value = value


class Symbol(Computed):
    """One vector for each agent. It is a linear combination of values, until it is needed."""

    rank = 2

    def __init__(self, recorder: Recorder, terms: dict[Value, Factor]) -> None:
        super().__init__(recorder)
        self._terms = terms

    def terms_for(self, recorder: Recorder) -> dict[Value, Factor]:
        self.require_current(recorder)
        return self._terms

    def plus(self, other: "Symbol") -> "Symbol":
        terms = dict(self.terms_for(self._recorder))
        for value, factor in other.terms_for(self._recorder).items():
            terms[value] = terms.get(value, 0.0) + factor
        return Symbol(self._recorder, terms)

    def _times(self, factor: Factor) -> "Symbol":
        terms = self.terms_for(self._recorder)
        return Symbol(self._recorder, {value: factor * own for value, own in terms.items()})

    def compute(self, name: str, *operands: Any) -> Any:
        """Sums of vectors, and their constant multiples, need no step of their own."""
        first = operands[0]
        last = operands[-1]
        if name == "negative":
            return self._times(-1.0)
        if name in ("add", "subtract") and isinstance(first, Symbol) and isinstance(last, Symbol):
            return first.plus(last if name == "add" else -last)
        other = last if first is self else first
        if name == "multiply" and not isinstance(other, Arithmetic):
            return self._times(self._recorder.factor("a vector's factor", other))
        if name == "divide" and not isinstance(last, Arithmetic):
            divisor = self._recorder.factor("a vector's divisor", last)
            if not np.all(divisor):
                raise ValueError("a vector is divided by 0")
            return self._times(1 / divisor)
        return super().compute(name, *operands)

    def __setitem__(self, where: Any, value: Any) -> None:
        raise TypeError(
            "only `ops.x`, `ops.dual(…)` and `ops.state(…)` can be assigned to, and only with [:]"
        )


def as_symbol(name: str, value: Any) -> Symbol:
    if not isinstance(value, Symbol):
        given = "a number" if isinstance(value, Arithmetic) else type(value).__name__
        raise TypeError(f"{name} must be a vector that comes from `ops`, not {given}")
    return value


def _in_place(name: str) -> Callable[..., Any]:
    def update(state: "State", other: Any) -> "State":
        state[:] = apply(name, state, other)
        return state

    return update


class State(Symbol):
    """A vector that lasts from round to round.

    Assign to it with `[:] =`, `+=`, `-=`, `*=` or `/=`.
    """

    def __init__(
        self, recorder: Recorder, name: str, first: Value, unit: Factor | None, start: float
    ) -> None:
        super().__init__(recorder, {})
        self.name = name
        self.unit = unit
        self.start = start
        self.first = self.latest = first

    def terms_for(self, recorder: Recorder) -> dict[Value, Factor]:
        return {self.latest: 1.0} if recorder is self._recorder else super().terms_for(recorder)

    def __setitem__(self, where: Any, value: Any) -> None:
        if where is not Ellipsis and not (isinstance(where, slice) and where == slice(None)):
            super().__setitem__(where, value)
        self._recorder.assign(self, value)

    __iadd__ = _in_place("add")
    __isub__ = _in_place("subtract")
    __imul__ = _in_place("multiply")
    __itruediv__ = _in_place("divide")
