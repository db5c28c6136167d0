"""One run of a method's function on symbols, which gives its equations."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.warnings import StepSizeWarning
from .._communication.ledger import Purpose
from .._engine.context import SolveContext
from .._engine.fingerprint import digest
from .constancy import PythonState
from .operations import Pass
from .recording import Recording
from .steps.translation import Translation
from .symbols import State, Symbol
from .timed import Timed, round_number

# While Python's state moves, so many rounds are compared with the first.
_MOST_COMPARED = 512
# Another thread may draw from a global generator too, but not in so many rounds in a row.
_MOST_DRAWING = 8


class Equations(NamedTuple):
    """All that is known of a method once its function has run. It refers to no solve."""

    set_up: Pass
    round: Pass
    starts: dict[str, float]
    """The number at which each state starts. The caller's x0 replaces those of x and the dual."""
    counts_each_message: bool
    """Whether the round needs the exchanges that are made for faults."""
    lipschitz: Array
    tau: Array | None
    beta: float | None
    shortest_step: float
    digest: str
    warnings: list[tuple[str, type[Warning]]]

    def outline(self) -> list[Any]:
        return [self.set_up.outline(), self.round.outline(), self.counts_each_message]


def starts_in(context: SolveContext, starts: dict[str, float]) -> dict[str, Any]:
    """Return where each state starts in this solve, with None for 0."""
    given = {"x": context.start.x, "dual": context.start.dual}
    return {name: given.get(name, start or None) for name, start in starts.items()}


def _subtracts_separate_batches(round: Pass) -> bool:
    drawn = {
        one.out
        for one in round.operations
        if one.kind == "gradient" and one.constants.is_own_draw and not one.constants.is_saga
    }
    for one in round.operations:
        if one.kind == "sum":
            terms = zip(one.inputs, one.numbers, strict=True)
            if len({bool(np.all(factor > 0)) for value, factor in terms if value in drawn}) > 1:
                return True
    return False


class Trace:
    """If `is_checked`, the round is recorded again, which shows whatever Python changes in it."""

    def __init__(self, name: str, context: SolveContext, is_checked: bool) -> None:
        self.name = name
        self.context = context
        self.recording = Recording(context.network.n_agents, context.processes.block)
        self.x = self.recording.state("x", 1.0)
        self.tau: Array | None = None
        self.beta: float | None = None
        self.has_prox = False
        self.counts_each_message = False
        self.warnings: list[tuple[str, type[Warning]]] = []
        self.round = round_number(self.recording)
        self.translation: Translation | None = None
        """Made early if the method asks for numbers, and then it has run a part of the set-up."""
        self._is_checked = is_checked
        self._passes: list[Pass] = []
        self._digest = ""
        self._shortest_step = math.inf

    def _require_set_up(self, action: str) -> None:
        if self._passes:
            raise ValueError(f"{self.name} must {action} before its one loop over ops.rounds()")

    def state(self, name: str, unit: Any, start: float = 0.0) -> State:
        self._require_set_up("make its states")
        factor = None if unit is None else self.recording.factor("unit", unit)
        return self.recording.state(name, factor, start)

    def require_round(self, action: str) -> None:
        if not self.recording.is_in_round:
            raise ValueError(f"{self.name} can {action} only within its loop over ops.rounds()")

    def count_each_message(self, action: str) -> None:
        """Ask for the exchanges that are made for faults, which this action needs."""
        self.require_round(action)
        self.counts_each_message = True

    def expect_step(self, step: float) -> None:
        self._shortest_step = min(self._shortest_step, step)

    @property
    def _starts(self) -> dict[str, float]:
        return {state.name: state.start for state in self.recording.states}

    def evaluate(self, symbol: Symbol, lipschitz: Array) -> Array:
        """Run the set-up so far, and return the symbol's numbers."""
        self._require_set_up("evaluate")
        value = self.recording.value_of(self.recording.apply("evaluate", [symbol]))
        translation = self.translation = self.translation or Translation(self.context)
        translation.lipschitz[:] = lipschitz
        translation.add_states(starts_in(self.context, self._starts))
        matrices, _ = translation.add(self.recording.end_pass(is_measured=False))
        assembly = translation.assembly
        assembly.execute(assembly.schedule.take(), self.context)
        return assembly.buffers.read(matrices[value]).copy()

    def _compared_rounds(self) -> Iterator[Timed]:
        """Record the round again, for as long as Python might yet do something else in it."""
        first = self.recording.description()
        self._digest = digest(repr(first))
        state = PythonState()
        n_drawing = 0
        for number in range(2, _MOST_COMPARED + 1):
            self.recording.begin_pass()
            with self.context.communicator.purpose(Purpose.OBSERVING):
                yield self.round
            earlier, state = state, PythonState()
            n_drawing = n_drawing + 1 if state.generators != earlier.generators else 0
            if n_drawing == _MOST_DRAWING:
                raise ValueError(
                    f"{self.name} draws Python's or NumPy's random numbers in its round, but one"
                    " round is compiled for all; use `with ops.when(ops.coin(p)):` and ops.batch()"
                )
            if self.recording.description() != first:
                which = "its second round" if number == 2 else f"round {number}"
                raise ValueError(
                    f"{self.name} does something else in {which} than in its first, but one round"
                    " is compiled for all; keep vectors in states, and use ops.round, ops.coin and"
                    " ops.when for what changes"
                )
            if not (n_drawing or state.may_hide_changes or state.numbers != earlier.numbers):
                return

    def rounds(self) -> Iterator[Timed]:
        self._require_set_up("do all its set-up")
        self._passes.append(self.recording.end_pass(is_measured=False))
        self.has_prox = False
        self.counts_each_message = self.context.has_faults
        self.recording.is_in_round = True
        yield self.round
        if self._is_checked:
            yield from self._compared_rounds()
        self.recording.is_in_round = False
        if self.x.latest == self.x.first:
            raise ValueError(
                f"{self.name} never changes x; assign with `x[:] = …`, since `x = …` only renames"
            )
        self._passes.append(self.recording.end_pass(is_measured=True))

    def _check(self) -> None:
        context = self.context
        if len(self._passes) < 2:
            raise ValueError(
                f"{self.name} must run `for _ in ops.rounds():` to its end, with no break or return"
            )
        for state in self.recording.states:
            if state.latest != state.first:
                raise ValueError(
                    f"{self.name} assigns to a state after its loop, which is never reached"
                )
        for state in self.recording.states:
            if state.name == "dual" and state.name not in self.recording.assigned:
                raise ValueError(
                    f"{self.name} never changes {state.name}; assign with `[:] =`, `+=` or `-=`"
                )
        if context.tau is not None and self.tau is None:
            raise ValueError(f"{self.name} has no step tau")
        if context.beta is not None and self.beta is None:
            raise ValueError(f"{self.name} has no step beta")
        if not self.has_prox and context.problem.holdings.has_any:
            raise ValueError(
                f"{self.name} never calls ops.prox, so it would ignore the problem's penalty"
            )

    def equations(self, lipschitz: Array) -> Equations:
        """Check that the method has done all that it must, and return what it has recorded."""
        self._check()
        set_up, round = self._passes
        if self._is_checked and _subtracts_separate_batches(round):
            message = (
                f"{self.name} subtracts gradients that are taken on different rows; for the same"
                " rows, give both `batch=rows`, with `rows = ops.batch()`"
            )
            self.warnings.append((message, StepSizeWarning))
        return Equations(
            set_up=set_up,
            round=round,
            starts=self._starts,
            counts_each_message=self.counts_each_message,
            lipschitz=lipschitz,
            tau=self.tau,
            beta=self.beta,
            shortest_step=self._shortest_step if self._shortest_step < math.inf else 0.0,
            digest=self._digest,
            warnings=self.warnings,
        )
