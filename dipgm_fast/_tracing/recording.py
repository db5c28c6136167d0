"""Records what a method does to its symbols, and turns that into steps.

Sums and scalings are fused, and a vector that is no longer needed gives its buffer to the next.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dipgm_kernels.solvers import linear

from .._base import checks
from .._base.checks import Array
from .._engine.compiled.assembly import Assembly
from .symbols import Factor, State, Symbol, Value, as_symbol, misuse


@dataclasses.dataclass
class _Operation:
    kind: str
    out: Value
    inputs: list[Value]
    numbers: Sequence[Factor]
    emit: Callable[..., Any] | None = None
    """Takes the output's matrix and then the inputs'. None for a combination, whose factors are the
    numbers.
    """


def _is(factor: Factor, number: float) -> bool:
    return isinstance(factor, float) and factor == number


def _per_agent(factors: Sequence[Factor]) -> Array:
    """One row of factors for all agents if that will do, and else one row each."""
    if all(isinstance(factor, float) for factor in factors):
        return np.array([factors])
    return np.column_stack(np.broadcast_arrays(*factors))


class Recording:
    def __init__(self, assembly: Assembly) -> None:
        self._assembly, self.current_pass = assembly, 0
        self._operations: list[_Operation] = []
        self.states: list[State] = []
        self.assigned: set[str] = set()

    def factor(self, name: str, value: Any) -> Factor:
        """A number, or one for each agent, from a vector or a column."""
        if type(value) is float and abs(value) < np.inf:
            return value
        if isinstance(value, Symbol):
            misuse("multiply by, or take a step from,")
        values, setting = checks.finite(name, value, (0, 1, 2)), self._assembly.setting
        if values.ndim == 0:
            return float(values)
        n_own, n_all = setting.smooth.n_agents, setting.network.n_agents
        if values.size != len(values) or len(values) not in (n_own, n_all):
            raise ValueError(
                f"{name} must be one number or one for each of {n_all} agents, not shape"
                f" {values.shape}"
            )
        return (
            values.flatten() if len(values) == n_own else values.flatten()[setting.processes.block]
        )

    def state(self, name: str, unit: Factor | None, start: Array | None = None) -> State:
        if any(state.name == name for state in self.states):
            raise ValueError(f"a method can have only one state named {name!r}")
        self.states.append(State(self, name, self._assembly.buffers.matrix(name, start), unit))
        return self.states[-1]

    def assign(self, state: State, value: Any) -> None:
        state.latest = self._combine(
            self._live_terms(as_symbol(f"the new value of {state.name}", value))
        )
        self.assigned.add(state.name)

    def apply(
        self,
        kind: str,
        emit: Callable[..., Any],
        arguments: Sequence[Any],
        numbers: Sequence[Factor] = (),
    ) -> tuple[Symbol, Value, list[Value]]:
        """Record an operation that is no combination. Returns its result, as a symbol and a value,
        and its inputs.
        """
        out, inputs = (
            Value(),
            [self.value_of(as_symbol(f"the argument of {kind}", one)) for one in arguments],
        )
        self._operations.append(_Operation(kind, out, inputs, numbers, emit))
        return Symbol(self, {out: 1.0}), out, inputs

    def _live_terms(self, symbol: Symbol) -> list[tuple[Value, Factor]]:
        return [
            (value, factor)
            for value, factor in symbol.terms_for(self).items()
            if not _is(factor, 0.0)
        ]

    def value_of(self, symbol: Symbol) -> Value:
        terms = self._live_terms(symbol)
        return terms[0][0] if len(terms) == 1 and _is(terms[0][1], 1.0) else self._combine(terms)

    def apart(self, symbol: Symbol) -> Symbol:
        """The same vector, in a buffer that no state overwrites."""
        value = self.value_of(symbol)
        is_state = any(value is state.first for state in self.states)
        return Symbol(self, {self._combine([(value, 1.0)]) if is_state else value: 1.0})

    def _combine(self, terms: list[tuple[Value, Factor]]) -> Value:
        terms = terms or [(self.states[0].latest, 0.0)]
        while len(terms) > linear.MAX_TERMS:
            terms = [(self._combine(terms[: linear.MAX_TERMS]), 1.0), *terms[linear.MAX_TERMS :]]
        values, factors = zip(*terms, strict=True)
        self._operations.append(_Operation("sum", Value(), list(values), factors))
        return self._operations[-1].out

    def outline(self) -> list[Any]:
        """The pass so far, in a form that is equal for equal passes. Numbers are rounded, as
        machines differ.
        """
        names: dict[Value, Any] = {state.first: state.name for state in self.states}
        names |= {operation.out: position for position, operation in enumerate(self._operations)}
        operations = [
            (
                one.kind,
                [names[value] for value in one.inputs],
                [np.round(np.frexp(n), 9).tolist() for n in one.numbers],
            )
            for one in self._operations
        ]
        return [operations, [names[state.latest] for state in self.states]]

    def begin_pass(self) -> None:
        """Forget what was recorded and not emitted."""
        self._operations, self.current_pass = [], self.current_pass + 1
        for state in self.states:
            state.latest = state.first

    def _place_states(self) -> dict[Value, State]:
        """A state's last value goes into its own matrix. If the first is still needed by then, that
        is copied.
        """
        finals = {state.latest: state for state in self.states if state.latest is not state.first}
        for final, state in finals.items():
            final.matrix, final.reusable = state.matrix, False
            position = next(
                k for k, operation in enumerate(self._operations) if operation.out is final
            )
            if readers := [
                one for one in self._operations[position + 1 :] if state.first in one.inputs
            ]:
                copy = Value(reusable=False)
                self._operations.insert(position, _Operation("sum", copy, [state.first], [1.0]))
                for reader in readers:
                    reader.inputs = [
                        copy if value is state.first else value for value in reader.inputs
                    ]
        return finals

    def _add_combination(self, operation: _Operation, unit: Factor | None) -> None:
        spare = linear.MAX_TERMS - len(operation.inputs)
        a, b, c, d = (value.matrix for value in operation.inputs + operation.inputs[:1] * spare)
        table, out = (
            _per_agent([*operation.numbers, *[0.0] * spare, 0.0 if unit is None else unit]),
            operation.out.matrix,
        )
        factors, units = table[:, :-1].copy(), np.zeros(0) if unit is None else table[:, -1].copy()
        is_iterate = out is self.states[0].matrix
        op = linear.Combination(
            out=out,
            a=a,
            b=b,
            c=c,
            d=d,
            n_terms=len(operation.inputs),
            factors=factors,
            unit=units,
            is_iterate=is_iterate,
        )
        self._assembly.schedule.add(linear.combine_step, op, [out])

    def emit(self, measured: bool) -> None:
        """Add the pass to the schedule, and begin the next. If `measured`, states count in the
        stopping test.
        """
        finals, spare = self._place_states(), list[Array]()
        last_use = {
            value: k for k, operation in enumerate(self._operations) for value in operation.inputs
        }
        for position, operation in enumerate(self._operations):
            inputs, out = operation.inputs, operation.out
            freed = [
                one.matrix
                for one in dict.fromkeys(inputs)
                if one.reusable and last_use[one] == position
            ]
            if operation.emit is None:
                spare, freed = spare + freed, []
            if out.matrix is None:
                out.matrix = (
                    spare.pop() if spare and out.reusable else self._assembly.buffers.matrix()
                )
            if operation.emit is None:
                self._add_combination(
                    operation, finals[out].unit if measured and out in finals else None
                )
            else:
                operation.emit(out.matrix, *(value.matrix for value in inputs))
            spare += freed
        self.begin_pass()
