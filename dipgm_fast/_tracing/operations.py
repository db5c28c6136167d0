"""A pass of a method as plain data, which names no buffer."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._machine.schedule import ALWAYS
from .symbols import Factor, Value
from .timed import Timed

_WAITING = ("laplacian", "signs", "pull")


@dataclasses.dataclass(slots=True)
class Operation:
    """out = kind(inputs). A "sum" is a linear combination, whose factors are its numbers."""

    kind: str
    out: Value
    inputs: tuple[Value, ...]
    numbers: Sequence[Factor] = ()
    """Steps, factors and weights. Any that a compiled round cannot take anew are constants too."""
    constants: Any = None
    """All else that the operation needs. A compiled round serves only for equal ones."""
    gate: int = ALWAYS
    """The place among the timed numbers of the flag without which it is skipped."""
    is_number: bool = False
    """Whether `out` is one number for each agent, and not a vector."""
    detail: Any = None
    """What else tells it from another in a checkpoint's digest."""
    home: str = ""
    """The name of the state that `out` is the last value of, if any."""
    unit: Factor | None = None
    """What turns that state into units of x, if it counts in the stopping test."""

    @property
    def is_shared(self) -> bool:
        """Whether all agents have the same numbers."""
        for number in self.numbers:
            if type(number) is not float:
                return False
        return self.unit is None or type(self.unit) is float

    def outline(self) -> tuple[Any, ...]:
        """Return all but the numbers, of which only the shape matters to a compiled round."""
        shape = (self.is_shared, self.unit is None)
        return self.kind, self.out, self.inputs, self.constants, self.gate, self.home, shape


class Pass(NamedTuple):
    """What comes before the rounds, or one round."""

    operations: list[Operation]
    firsts: dict[Value, str]
    """The name of the state that holds each of these values when the pass begins."""
    timed: list[Timed]

    def outline(self) -> list[Any]:
        """Return all that a compiled round rests on, which leaves out only the numbers."""
        return [self.firsts, len(self.timed), *(one.outline() for one in self.operations)]

    def n_concurrent(self) -> dict[int, int]:
        """For each gate, count its exchanges that lie off its longest chain of waiting ones."""
        counts: dict[int, int] = collections.defaultdict(int)
        for gate in {one.gate for one in self.operations}:
            waits: dict[Value, int] = {}
            for one in self.operations:
                own = one.constants.hops if one.kind in _WAITING and one.gate == gate else 0
                earlier = max((waits.get(value, 0) for value in one.inputs), default=0)
                waits[one.out] = own + earlier
                counts[gate] += own
            counts[gate] -= max(waits.values())
        return counts
