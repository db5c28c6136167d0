"""The symbols on which a method's function runs: each stands for one vector per agent."""

import operator
from typing import Any, NoReturn, Protocol, Self

import numpy as np

from .._base.checks import Array

Factor = float | Array
"""One number, or one per agent."""


Value = int
"""The number of what one operation gives, or of what a state holds when a pass begins."""


class Recorder(Protocol):
    """A pass is what comes before the rounds, or one round."""

    current_pass: int

    def factor(self, name: str, value: Any) -> Factor: ...

    def assign(self, state: "State", value: Any) -> None: ...


def misuse(action: str) -> NoReturn:
    raise TypeError(
        f"a method cannot {action} a symbol: it runs once, before there are numbers, and its"
        " vectors can only be added, scaled and passed to `ops`. For anything else, write the"
        " method as a generator"
    )


def _refusing(action: str) -> Any:
    return lambda *arguments, **keywords: misuse(action)


_UFUNCS = {np.add: "add", np.subtract: "sub", np.multiply: "mul", np.true_divide: "truediv"}


class Symbol:
    """A linear combination of values."""

    def __init__(self, recorder: Recorder, terms: dict[Value, Factor]) -> None:
        self._recorder = recorder
        self._terms = terms
        self._pass = recorder.current_pass

    def terms_for(self, recorder: Recorder) -> dict[Value, Factor]:
        if recorder is not self._recorder or recorder.current_pass != self._pass:
            raise ValueError(
                "a vector from before this round is used in it; keep it in `v = ops.state(name)`,"
                " and assign with `v[:] = …`, since `v = …` only renames"
            )
        return self._terms

    def __add__(self, other: "Symbol") -> "Symbol":
        terms = dict(self.terms_for(self._recorder))
        added = as_symbol("what is added to a vector", other)
        for value, factor in added.terms_for(self._recorder).items():
            terms[value] = terms.get(value, 0.0) + factor
        return Symbol(self._recorder, terms)

    def __mul__(self, factor: Any) -> "Symbol":
        factor = self._recorder.factor("a vector's factor", factor)
        terms = self.terms_for(self._recorder)
        return Symbol(self._recorder, {value: factor * own for value, own in terms.items()})

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Symbol":
        return self * -1.0

    def __sub__(self, other: "Symbol") -> "Symbol":
        return self + -as_symbol("what is taken from a vector", other)

    def __rsub__(self, other: "Symbol") -> "Symbol":
        return -self + other

    def __truediv__(self, divisor: Any) -> "Symbol":
        divisor = self._recorder.factor("a vector's divisor", divisor)
        if not np.all(divisor):
            raise ValueError("a vector is divided by 0")
        return self * (1 / divisor)

    def __array_ufunc__(self, ufunc: Any, how: str, *inputs: Any, **options: Any) -> Any:
        """NumPy sends `array * symbol` here."""
        if ufunc not in _UFUNCS or how != "__call__" or options:
            misuse(f"apply NumPy's {ufunc.__name__} to")
        if isinstance(inputs[0], Symbol):
            return getattr(operator, _UFUNCS[ufunc])(*inputs)
        return getattr(self, f"__r{_UFUNCS[ufunc]}__")(inputs[0])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        misuse(f"use .{name} of")

    def __setitem__(self, where: Any, value: Any) -> None:
        raise TypeError(
            "only `ops.x`, `ops.dual(…)` and `ops.state(…)` can be assigned to, and only with [:]"
        )

    __bool__ = _refusing("branch on")
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refusing("compare or branch on")
    __float__ = __int__ = __index__ = _refusing("take a number from")
    __getitem__ = __iter__ = __len__ = _refusing("look into")
    __array__ = __array_function__ = _refusing("apply NumPy to")
    __abs__ = __pow__ = __rpow__ = __rtruediv__ = _refusing("apply a nonlinear function to")
    __matmul__ = __rmatmul__ = _refusing("multiply a matrix and")
    __hash__ = object.__hash__


def as_symbol(name: str, value: Any) -> Symbol:
    if not isinstance(value, Symbol):
        raise TypeError(
            f"{name} must be a vector that comes from `ops`, not {type(value).__name__}"
        )
    return value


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

    def _become(self, value: Symbol) -> Self:
        self[:] = value
        return self

    def __iadd__(self, other: Symbol) -> Self:
        return self._become(self + other)

    def __isub__(self, other: Symbol) -> Self:
        return self._become(self - other)

    def __imul__(self, factor: Any) -> Self:
        return self._become(self * factor)

    def __itruediv__(self, divisor: Any) -> Self:
        return self._become(self / divisor)
