"""Records what a method does to its symbols, as plain data that names no buffer."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.solvers.linear import MAX_TERMS

from .._base import checks
from .symbols import Factor, State, Symbol, Value, as_symbol, misuse

# Machines differ in the last digits of the steps, so the digest of a method keeps only so many.
_DIGEST_DIGITS = 9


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
        return self.kind, self.out, self.inputs, self.constants, self.home, shape


class Pass(NamedTuple):
    """What comes before the rounds, or one round."""

    operations: list[Operation]
    firsts: dict[Value, str]
    """The name of the state that holds each of these values when the pass begins."""

    def outline(self) -> list[Any]:
        """Return all that a compiled round rests on, which leaves out only the numbers."""
        return [
            self.firsts,
            *(one.outline() for one in self.operations),
        ]

    def n_concurrent(self) -> int:
        """Return how many exchanges lie off the longest chain of those that wait for each other."""
        waits: dict[Value, int] = {}
        n_hops = 0
        for one in self.operations:
            own = one.constants.hops if one.kind in ("laplacian", "signs", "pull") else 0
            waits[one.out] = own + max((waits.get(value, 0) for value in one.inputs), default=0)
            n_hops += own
        return n_hops - max(waits.values(), default=0)


def _is(factor: Factor, number: float) -> bool:
    return type(factor) is float and factor == number


class Recording:
    """`own` is the block of the `n_agents` that this process holds."""

    def __init__(self, n_agents: int, own: slice) -> None:
        self._n_agents = n_agents
        self._own = own
        self._values = itertools.count()
        self._operations: list[Operation] = []
        self.current_pass = 0
        self.states: list[State] = []
        self.assigned: set[str] = set()

    def factor(self, name: str, value: Any) -> Factor:
        """Validate a number, or a vector or a column that has one for each agent."""
        if isinstance(value, float) and abs(value) < np.inf:
            return float(value)
        if isinstance(value, Symbol):
            misuse("multiply by, or take a step from,")
        values = checks.finite(name, value, (0, 1, 2))
        if values.ndim == 0:
            return float(values)
        n_own = self._own.stop - self._own.start
        if values.size != len(values) or len(values) not in (n_own, self._n_agents):
            raise ValueError(
                f"{name} must be one number or one for each of {self._n_agents} agents, not shape"
                f" {values.shape}"
            )
        return values.flatten() if len(values) == n_own else values.flatten()[self._own]

    def state(self, name: str, unit: Factor | None, start: float = 0.0) -> State:
        if any(state.name == name for state in self.states):
            raise ValueError(f"a method can have only one state named {name!r}")
        self.states.append(State(self, name, next(self._values), unit, start))
        return self.states[-1]

    def assign(self, state: State, value: Any) -> None:
        symbol = as_symbol(f"the new value of {state.name}", value)
        state.latest = self._combine(self._live_terms(symbol))
        self.assigned.add(state.name)

    def apply(
        self,
        kind: str,
        arguments: Sequence[Any],
        numbers: Sequence[Factor] = (),
        constants: Any = None,
    ) -> Symbol:
        """Record an operation that is no combination, and return its result."""
        inputs = [self.value_of(as_symbol(f"the argument of {kind}", one)) for one in arguments]
        out = next(self._values)
        self._operations.append(Operation(kind, out, tuple(inputs), numbers, constants))
        return Symbol(self, {out: 1.0})

    def _live_terms(self, symbol: Symbol) -> list[tuple[Value, Factor]]:
        return [term for term in symbol.terms_for(self).items() if not _is(term[1], 0.0)]

    def value_of(self, symbol: Symbol) -> Value:
        """Return a value that holds the symbol, and record its combination if it needs one."""
        terms = self._live_terms(symbol)
        return terms[0][0] if len(terms) == 1 and _is(terms[0][1], 1.0) else self._combine(terms)

    def apart(self, symbol: Symbol) -> Symbol:
        """Return the same vector, in a buffer that no state overwrites."""
        value = self.value_of(symbol)
        if any(value == state.first for state in self.states):
            value = self._combine([(value, 1.0)])
        return Symbol(self, {value: 1.0})

    def _combine(self, terms: list[tuple[Value, Factor]]) -> Value:
        terms = terms or [(self.states[0].latest, 0.0)]
        while len(terms) > MAX_TERMS:
            terms = [(self._combine(terms[:MAX_TERMS]), 1.0), *terms[MAX_TERMS:]]
        values, factors = zip(*terms, strict=True)
        out = next(self._values)
        self._operations.append(Operation("sum", out, values, factors))
        return out

    def description(self) -> list[Any]:
        """Describe the pass so far, in a form that is equal for equal passes.

        Checkpoints hold a digest of it, so its form must not change.
        """
        names: dict[Value, Any] = {state.first: state.name for state in self.states}
        names |= {operation.out: position for position, operation in enumerate(self._operations)}
        operations = [
            (
                one.kind,
                [names[value] for value in one.inputs],
                [np.round(np.frexp(number), _DIGEST_DIGITS).tolist() for number in one.numbers],
            )
            for one in self._operations
        ]
        return [operations, [names[state.latest] for state in self.states]]

    def begin_pass(self) -> None:
        """Forget what has been recorded since the last pass ended."""
        self._operations = []
        self.current_pass += 1
        for state in self.states:
            state.latest = state.first

    def _send_home(self, state: State, is_measured: bool) -> None:
        """Let the state's last value overwrite its first, which is copied if it is still needed."""
        operations = self._operations
        position = [operation.out for operation in operations].index(state.latest)
        operations[position].home = state.name
        operations[position].unit = state.unit if is_measured else None
        readers = [one for one in operations[position + 1 :] if state.first in one.inputs]
        if readers:
            copy = next(self._values)
            operations.insert(position, Operation("sum", copy, (state.first,), (1.0,)))
            for reader in readers:
                inputs = (copy if value == state.first else value for value in reader.inputs)
                reader.inputs = tuple(inputs)

    def end_pass(self, is_measured: bool) -> Pass:
        """Return the pass, and begin the next. If measured, states count in the stopping test."""
        for state in self.states:
            if state.latest != state.first:
                self._send_home(state, is_measured)
        finished = Pass(self._operations, {state.first: state.name for state in self.states})
        self.begin_pass()
        return finished
