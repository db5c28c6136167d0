"""One run of a method's function, from its set-up to its compiled round."""

import math
from collections.abc import Iterator
from typing import Any, NoReturn

from .._base.checks import Array
from .._communication.exchanges import N_COST_SLOTS
from .._communication.faulty_exchanges import FaultyExchanges
from .._communication.ledger import Purpose
from .._engine.compiled.assembly import Assembly
from .._engine.compiled.run import CompiledRun
from .._engine.fingerprint import digest
from .._engine.run import Run
from .._engine.setting import Setting
from .recording import Recording
from .symbols import State, Symbol


class _Round:
    """What the loop over rounds yields."""

    def _refuse(self, *others: Any) -> NoReturn:
        raise TypeError(
            "a method cannot use the number of the round, as all rounds are alike; see"
            " diminishing_step"
        )

    __bool__ = __index__ = __float__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = (
        __mod__
    ) = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = (
        __pow__
    ) = _refuse


class Trace:
    """With `is_checked`, the round is recorded twice, which shows whatever Python changes from one
    to the next.
    """

    def __init__(self, name: str, setting: Setting, is_checked: bool) -> None:
        self.name, self.assembly, self._is_checked = (
            name,
            Assembly(setting, n_cost_slots=N_COST_SLOTS),
            is_checked,
        )
        self.recording = Recording(self.assembly)
        self.x = self.recording.state("x", 1.0, setting.start.x)
        self.dual: State | None = None
        self.tau: Array | None = None
        self.beta: float | None = None
        self.has_prox = False
        self._stage, self._equations, self._shortest_step = "set-up", "", math.inf

    def _require_set_up(self, action: str) -> None:
        if self._stage != "set-up":
            raise ValueError(f"{self.name} must {action} before its one loop over ops.rounds()")

    def state(self, name: str, unit: Any, start: Array | None = None) -> State:
        self._require_set_up("make its states")
        return self.recording.state(
            name, None if unit is None else self.recording.factor("unit", unit), start
        )

    @property
    def is_in_round(self) -> bool:
        return self._stage == "round"

    def faulty_exchanges(self, action: str) -> FaultyExchanges:
        if not self.is_in_round:
            raise ValueError(f"{self.name} can {action} only within its loop over ops.rounds()")
        return self.assembly.faulty_exchanges()

    def expect_step(self, step: float) -> None:
        self._shortest_step = min(self._shortest_step, step)

    def _execute(self) -> None:
        self.recording.emit(measured=False)
        self.assembly.execute(self.assembly.schedule.take())

    def evaluate(self, symbol: Symbol) -> Array:
        self._require_set_up("evaluate")
        value = self.recording.value_of(1.0 * symbol)
        value.reusable = False
        self._execute()
        return self.assembly.buffers.own(value.matrix).copy()

    def rounds(self) -> Iterator[Any]:
        self._require_set_up("do all its set-up")
        self._execute()
        self._stage, self.has_prox = "round", False
        if self.assembly.setting.is_disturbed:
            self.assembly.faulty_exchanges()
        yield _Round()
        if self._is_checked:
            first = self.recording.outline()
            self.recording.begin_pass()
            with self.assembly.setting.communicator.purpose(Purpose.OBSERVING):
                yield _Round()
            if self.recording.outline() != first:
                raise ValueError(
                    f"{self.name} does something else in its second round than in its first, but"
                    " one round is compiled for all; keep vectors in states and numbers constant,"
                    " or write the method as a generator"
                )
            self._equations = digest(repr(first))
        if self.x.latest is self.x.first:
            raise ValueError(
                f"{self.name} never changes x; assign with `x[:] = …`, since `x = …` only renames"
            )
        self.recording.emit(measured=True)
        self._stage = "done"

    def _check(self) -> None:
        setting = self.assembly.setting
        if self._stage != "done":
            raise ValueError(
                f"{self.name} must run `for _ in ops.rounds():` to its end, with no break or return"
            )
        if any(state.latest is not state.first for state in self.recording.states):
            raise ValueError(
                f"{self.name} assigns to a state after its loop, which is never reached"
            )
        for name in {state.name for state in self.recording.states} - self.recording.assigned:
            raise ValueError(f"{self.name} never changes {name}; assign with `[:] =`, `+=` or `-=`")
        for step, given, used in (
            ("tau", setting.tau, self.tau),
            ("beta", setting.beta, self.beta),
        ):
            if given is not None and used is None:
                raise ValueError(f"{self.name} has no step {step}")
        if not self.has_prox and setting.problem.holdings.has_any:
            raise ValueError(
                f"{self.name} never calls ops.prox, so it would ignore the problem's penalty"
            )

    def finish(self) -> Run:
        self._check()
        self.assembly.expect_contraction(
            self._shortest_step if self._shortest_step < math.inf else 0.0
        )
        run = CompiledRun(
            self.assembly, self.x.matrix, None if self.dual is None else self.dual.matrix
        )
        run.tau, run.beta, run.equations = self.tau, self.beta, self._equations
        run.is_proven = not (self._is_checked or self.assembly.setting.is_disturbed)
        return run
