"""Records what a method does to its symbols."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dipgm_kernels.solvers.linear import MAX_TERMS

from .._base import checks
from .._machine.schedule import ALWAYS
from . import entrywise
from .arithmetic import Arithmetic, misuse
from .operations import Operation, Pass
from .symbols import Factor, Number, State, Symbol, Value, as_symbol, rounded
from .timed import Timed


def _is(factor: Factor, number: float) -> bool:
    return type(factor) is float and factor == number


class Recording:
    """`own` is the block of the `n_agents` that this process holds."""

    def __init__(self, n_agents: int, own: slice) -> None:
        self._n_agents = n_agents
        self._own = own
        self._values = itertools.count()
        self.states: list[State] = []
        self.assigned: set[str] = set()
        self.is_in_round = False
        self.current_pass = 0
        self.begin_pass()

    def begin_pass(self) -> None:
        """Forget what has been recorded since the last pass ended."""
        self._operations: list[Operation] = []
        self._timed: list[Timed] = []
        self._gate = ALWAYS
        self._expired: set[Value] = set()
        self._counts: dict[str, int] = {}
        self.current_pass += 1
        for state in self.states:
            state.latest = state.first

    def count(self, things: str) -> int:
        """Count one more of these in this pass, such as coins, and return its number from 0."""
        self._counts[things] = self._counts.get(things, -1) + 1
        return self._counts[things]

    # Numbers

    def factor(self, name: str, value: Any) -> Factor:
        """Validate a number, or a vector or a column that has one for each agent."""
        if isinstance(value, float) and abs(value) < np.inf:
            return float(value)
        if isinstance(value, Arithmetic):
            misuse(f"take {name} from", "It must be a constant here")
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

    def constant(self, value: Any) -> Factor:
        """The same for an operand, which as a limit may be infinite."""
        if isinstance(value, float) and abs(value) == np.inf:
            return float(value)
        return self.factor("a number beside a symbol", value)

    def place_of(self, timed: Timed) -> int:
        """Enter a number in the timetable, and return its place there."""
        if not self.is_in_round:
            raise ValueError("the number of the round can be used only within ops.rounds()")
        self._timed.append(timed)
        return len(self._timed) - 1

    # Operations

    def _record(self, kind: str, inputs: Sequence[Value], *rest: Any, **fields: Any) -> Value:
        if not self._expired.isdisjoint(inputs):
            raise ValueError(
                "what is computed under `ops.when` is used after that block, which may have been"
                " skipped; assign it to a state within the block"
            )
        fields.setdefault("gate", self._gate)
        operation = Operation(kind, next(self._values), tuple(inputs), *rest, **fields)
        if self._gate != ALWAYS:
            operation.detail = [operation.detail, self._timed[self._gate].description]
        self._operations.append(operation)
        return operation.out

    def apply(self, kind: str, arguments: Sequence[Any], *rest: Any, **fields: Any) -> Symbol:
        """Record an operation on vectors, with the other fields of an `Operation`."""
        inputs = [self.value_of(as_symbol(f"the argument of {kind}", one)) for one in arguments]
        return Symbol(self, {self._record(kind, inputs, *rest, **fields): 1.0})

    def inner_product(self, kind: str, *arguments: Any) -> Number:
        inputs = [self.value_of(as_symbol(f"the argument of {kind}", one)) for one in arguments]
        return Number(self, self._record(kind, inputs, is_number=True))

    def entrywise(self, name: str, *operands: Any) -> Any:
        return entrywise.recorded(self.on_operands, name, *operands)

    def on_operands(self, kind: str, *operands: Any) -> Symbol | Number:
        """Record an operation on vectors and numbers. It gives a vector if it is given one."""
        is_number = not any(isinstance(operand, Symbol) for operand in operands)
        out = self._record(kind, list(map(self._operand, operands)), is_number=is_number)
        return Number(self, out) if is_number else Symbol(self, {out: 1.0})

    def _operand(self, given: Any) -> Value:
        if isinstance(given, Symbol):
            return self.value_of(given)
        if isinstance(given, Number):
            given.require_current(self)
            return given.value
        if isinstance(given, Timed):
            place = self.place_of(given)
            return self._record("timed", (), (), place, is_number=True, detail=given.description)
        return self._record("constant", (), [self.constant(given)], is_number=True)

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
        return self._record("sum", values, factors)

    # States

    def state(self, name: str, unit: Factor | None, start: float = 0.0) -> State:
        if any(state.name == name for state in self.states):
            raise ValueError(f"a method can have only one state named {name!r}")
        self.states.append(State(self, name, next(self._values), unit, start))
        return self.states[-1]

    def assign(self, state: State, value: Any) -> None:
        if isinstance(value, Number | Timed | float | int):
            value = 0.0 * state + value
        symbol = as_symbol(f"the new value of {state.name}", value)
        state.latest = self._combine(self._live_terms(symbol))
        self.assigned.add(state.name)

    def gate_for(self, flag: Timed) -> int:
        """Return a gate that is open when this flag is set, and those of the blocks around it."""
        return self.place_of(flag if self._gate == ALWAYS else flag & self._timed[self._gate])

    @contextlib.contextmanager
    def block(self, flag: Timed) -> Iterator[None]:
        """Gate what is recorded within. Afterwards each state that it changed is a choice."""
        outer = self._gate
        gate = self._gate = self.gate_for(flag)
        n_before = len(self._operations)
        before = {state.name: state.latest for state in self.states}
        yield
        self._gate = outer
        within = [operation.out for operation in self._operations[n_before:]]
        for state in self.states:
            earlier = before.get(state.name, state.first)
            if state.latest != earlier:
                state.latest = self._record("choice", (state.latest, earlier), (1.0,), gate)
        self._expired.update(within)

    # Passes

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
                list(map(rounded, one.numbers)),
                *([] if one.detail is None else [one.detail]),
            )
            for one in self._operations
        ]
        return [operations, [names[state.latest] for state in self.states]]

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
        firsts = {state.first: state.name for state in self.states}
        finished = Pass(self._operations, firsts, self._timed)
        self.begin_pass()
        return finished
