"""One run of a method's function on symbols, which gives its equations."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

from .._base.checks import Array
from .._communication.ledger import Purpose
from .._engine.context import SolveContext
from .._engine.fingerprint import digest
from .recording import Pass, Recording
from .symbols import State, Symbol
from .translation import Translation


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
    warnings: list[str]

    def outline(self) -> list[Any]:
        return [self.set_up.outline(), self.round.outline(), self.counts_each_message]


def starts_in(context: SolveContext, starts: dict[str, float]) -> dict[str, Any]:
    """Return where each state starts in this solve, with None for 0."""
    given = {"x": context.start.x, "dual": context.start.dual}
    return {name: given.get(name, start or None) for name, start in starts.items()}


def _refuse(*arguments: Any) -> NoReturn:
    raise TypeError(
        "a method cannot use the number of the round, as all rounds are alike; see diminishing_step"
    )


class _RoundNumber:
    """What the loop over rounds yields."""

    __bool__ = __index__ = __float__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __rtruediv__ = __mod__ = __pow__ = _refuse


class Trace:
    """If `is_checked`, the round is recorded twice, which shows whatever Python changes in it."""

    def __init__(self, name: str, context: SolveContext, is_checked: bool) -> None:
        self.name = name
        self.context = context
        self.recording = Recording(context.network.n_agents, context.processes.block)
        self.x = self.recording.state("x", 1.0)
        self.tau: Array | None = None
        self.beta: float | None = None
        self.has_prox = False
        self.counts_each_message = False
        self.warnings: list[str] = []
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

    @property
    def is_in_round(self) -> bool:
        return len(self._passes) == 1

    def count_each_message(self, action: str) -> None:
        """Ask for the exchanges that are made for faults, which this action needs."""
        if not self.is_in_round:
            raise ValueError(f"{self.name} can {action} only within its loop over ops.rounds()")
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

    def rounds(self) -> Iterator[Any]:
        self._require_set_up("do all its set-up")
        self._passes.append(self.recording.end_pass(is_measured=False))
        self.has_prox = False
        self.counts_each_message = bool(self.context.disturbances)
        yield _RoundNumber()
        if self._is_checked:
            first = self.recording.description()
            self.recording.begin_pass()
            with self.context.communicator.purpose(Purpose.OBSERVING):
                yield _RoundNumber()
            if self.recording.description() != first:
                raise ValueError(
                    f"{self.name} does something else in its second round than in its first, but"
                    " one round is compiled for all; keep vectors in states and numbers constant,"
                    " or write the method as a generator"
                )
            self._digest = digest(repr(first))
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
            if state.name not in self.recording.assigned:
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
