"""Drives a run to its end: compiled calls, and between them the rare decisions."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._certificate.endings import Ending
from .._communication.ledger import Purpose
from .._data.archive import FilePath
from .._results.outcome import SOLVED, Outcome
from . import caps
from .checkpoint import Checkpoint
from .compiled.run import CompiledRun
from .context import LOG_ROUNDS, SolveContext, Start
from .history import History
from .pacing import Pacer
from .reporting import Progress, ProgressBar, deferred_interrupt
from .run import Run
from .supervision import Supervisor

_RESUMABLE = (Outcome.OUT_OF_ROUNDS, Outcome.INTERRUPTED, Outcome.STOPPED)


class RunBuilder(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def exact(self) -> bool: ...

    @property
    def is_named(self) -> bool:
        """Whether it is a fixed recursion, whose constant steps are taken as given."""

    def successor(self, context: SolveContext, route: str) -> str:
        """Return the route that takes over from this one, if any."""

    def build(self, context: SolveContext, route: str = "") -> Run: ...


class Observer(Protocol):
    """Looks at a run from outside, in rounds of its own choosing."""

    def rounds_to_next(self, run: Run) -> int: ...

    def observe(self, run: Run) -> bool:
        """Is called after each compiled call, and returns whether to end the run."""


@dataclasses.dataclass(frozen=True)
class DriverOptions:
    """The arguments of a solve that never change its iterates."""

    max_iter: int
    forced_threads: bool = False
    history: int = 0
    callback: Callable[[Progress], Any] | None = None
    callback_every: int = 1
    progress: bool = False
    checkpoint: FilePath | None = None
    checkpoint_every: float = 60.0
    observer: Observer | None = None


class Driver:
    def __init__(self, solver: RunBuilder, context: SolveContext, options: DriverOptions) -> None:
        self.solver = solver
        self.options = options
        self._communicator = context.communicator
        self._processes = context.processes
        self._monitor = context.monitor
        self._error = math.nan
        self.history = History(options.history)
        self.supervisor = Supervisor(context, solver.exact)
        self._communicator.turn_to(Purpose.STOPPING)
        self._is_empty = self.supervisor.finds_empty_domain()
        self._communicator.turn_to(Purpose.SET_UP)
        self._checkpoint = None
        route = ""
        if options.checkpoint is not None:
            self._checkpoint = Checkpoint(
                options.checkpoint, options.checkpoint_every, solver.name, context
            )
            if (found := self._checkpoint.load()) is not None:
                context = dataclasses.replace(context, caps=found.caps)
                route = found.route
        self.run = solver.build(context, route)
        if solver.is_named or context.disturbances:
            self._communicator.ledger.take_set_up_as_given()
        if self._checkpoint is not None:
            with self._communicator.purpose(Purpose.OBSERVING):
                self._checkpoint.restore(self.run, self.history, self.supervisor.watch)
        # From here on, all that is not said to serve another purpose serves this one.
        self._communicator.turn_to(Purpose.STOPPING)

    def drive(self) -> Ending:
        if self._is_empty:
            return Ending(Outcome.INFEASIBLE)
        options = self.options
        has_bar = options.progress and self._processes.rank == 0
        bar = ProgressBar(self.solver.name, options.max_iter) if has_bar else None
        ending = Ending(Outcome.INTERRUPTED)
        try:
            with deferred_interrupt(also_termination=self._checkpoint is not None) as interrupts:
                ending = self._loop(interrupts, bar)
                is_unsampled = options.history and self._monitor.round % options.history
                if is_unsampled and ending.outcome is not Outcome.DIVERGED:
                    self._sample()
                if self._checkpoint is not None and ending.outcome in _RESUMABLE:
                    self._save()
        finally:
            if bar is not None:
                bar.close(ending.outcome in (*SOLVED, Outcome.OUT_OF_ROUNDS))
        if ending.outcome is not Outcome.OUT_OF_ROUNDS or not self._monitor.tol:
            return ending
        return self.supervisor.at_last_round(self.run)

    def _save(self) -> None:
        assert self._checkpoint is not None
        self._checkpoint.save(self.run, self.history, self.supervisor.watch)

    def _sample(self) -> None:
        with self._communicator.purpose(Purpose.OBSERVING):
            self.history.sample(self.run)

    def _hand_over(self, start: Start) -> bool:
        """Turn to the next route, and return whether there is one."""
        context = self.run.context
        if route := self.solver.successor(context, self.run.route):
            with self._communicator.purpose(Purpose.SET_UP):
                self.run = self.solver.build(dataclasses.replace(context, start=start), route)
        return bool(route)

    def _loop(self, interrupts: list[int], bar: ProgressBar | None) -> Ending:
        monitor = self._monitor
        options = self.options
        route = None
        while monitor.round < options.max_iter:
            if route != self.run.route:
                route = self.run.route
                pacer = self.run.pace.pacer(options.forced_threads)
            is_due = self._checkpoint is not None and self._checkpoint.is_due()
            negated_count, any_due, n_interrupts = self._processes.largest(
                -pacer.count, is_due, len(interrupts)
            )
            if n_interrupts:
                return Ending(Outcome.INTERRUPTED)
            if any_due:
                self._save()
            claim = self._advance(min(-int(negated_count), self._rounds_to_next_stop()), pacer)
            if claim is Outcome.DIVERGED:
                if self.run.hand_over_round < monitor.round:
                    return Ending(claim)
                self._hand_over(Start())
                continue
            if bar is not None:
                bar.show(monitor, self._error)
            if (ending := self._after_call(claim)) is not None:
                return ending
        return Ending(Outcome.OUT_OF_ROUNDS)

    def _advance(self, count: int, pacer: Pacer) -> Outcome | None:
        monitor = self._monitor
        began = time.perf_counter()
        self._communicator.turn_to(Purpose.METHOD)
        claim = self.run.advance(count, pacer.begin())
        self._communicator.turn_to(Purpose.STOPPING)
        seconds = time.perf_counter() - began
        pacer.record(monitor.logged, seconds)
        self._error = monitor.log.item(monitor.logged - 1, 1)
        self.history.record(self.run, seconds)
        return claim

    def _rounds_to_next_stop(self) -> int:
        done = self._monitor.round
        options = self.options
        count = min(LOG_ROUNDS, options.max_iter - done)
        if options.history:
            count = min(count, options.history - done % options.history)
        if options.callback:
            count = min(count, options.callback_every - done % options.callback_every)
        if options.observer is not None:
            count = min(count, options.observer.rounds_to_next(self.run))
        return min(count, self.supervisor.rounds_to_next_test(self.run))

    def _after_call(self, claim: Outcome | None) -> Ending | None:
        monitor = self._monitor
        options = self.options
        if options.history and monitor.round % options.history == 0:
            self._sample()
        asked = None
        if options.callback and monitor.round % options.callback_every == 0:
            asked = self.call_back(monitor.round, monitor.n_inner)
        if options.observer is not None:
            with self._communicator.purpose(Purpose.OBSERVING):
                asked = Outcome.STOPPED if options.observer.observe(self.run) else asked
        if self._communicator.has_faults:
            self._communicator.wait_until(Purpose.STOPPING, monitor.round)
        if isinstance(self.run, CompiledRun):
            ending = self._review_first_order(self.run, claim)
        else:
            ending = self._review_newton(self.run, claim)
        if ending is not None and monitor.tol:
            return ending
        return None if asked is None else Ending(asked)

    def _review_rounds(self, run: CompiledRun, claim: Outcome | None) -> Ending | None:
        """Judge the run, and if it goes on, build it anew whenever its caps are raised."""
        supervisor = self.supervisor
        ending = None
        if supervisor.has_come_to_rest(run, claim):
            if self._monitor.reference_size or caps.raised_caps(run) is None:
                ending = supervisor.review_rest(run)
            else:
                self._monitor.may_stop = False
        ending = ending or supervisor.review_progress(run)
        may_raise_caps = ending is None and run.context.caps.size
        if may_raise_caps and (raised := caps.due_caps(run, supervisor.watch)) is not None:
            context = dataclasses.replace(run.context, caps=raised, start=run.as_start())
            with self._communicator.purpose(Purpose.SET_UP):
                self.run = self.solver.build(context, run.route)
        return ending

    def _review_first_order(self, run: CompiledRun, claim: Outcome | None) -> Ending | None:
        monitor = self._monitor
        ending = self._review_rounds(run, claim)
        is_stuck = ending is not None and ending.outcome in (Outcome.OFF_TARGET, Outcome.ROUNDING)
        if is_stuck and run.hand_over_round >= monitor.round:
            ending = None
        if run.hand_over_round == monitor.round and not (ending and monitor.tol):
            self._hand_over(Start(run.x.copy()))
        return ending

    def _review_newton(self, run: Run, claim: Outcome | None) -> Ending | None:
        ending = self.supervisor.review_claim(run, claim)
        if ending is None or ending.outcome not in run.gives_way_at:
            return ending
        if ending.outcome is Outcome.ROUNDING and not self._monitor.tol:
            # No tolerance was missed, so the run stays at rest.
            return ending
        # Where it stalled may be far astray, unless the route vouches for x or ran out of room.
        is_sound = run.hands_over_x or ending.outcome is Outcome.TOO_WIDE
        start = Start(run.x[0].copy()) if is_sound else run.context.start
        return None if self._hand_over(start) else ending

    def call_back(self, n_iter: int, n_inner: int) -> Outcome | None:
        """Show the run to the caller's callback, and return how that wants it to end, if at all."""
        run = self.run
        monitor = self._monitor
        callback = self.options.callback
        assert callback is not None
        with self._communicator.purpose(Purpose.OBSERVING):
            x_agents, dual = run.snapshot()
        progress = Progress(n_iter, x_agents, dual, monitor.residual, self._error, n_inner)

        def ask() -> Outcome | None:
            try:
                answer = callback(progress)
            except KeyboardInterrupt:
                return Outcome.INTERRUPTED
            return Outcome.STOPPED if isinstance(answer, bool | np.bool_) and answer else None

        own = self._processes.together(ask)
        return self._processes.combine(own, lambda earlier, later: earlier or later)
