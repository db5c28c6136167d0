"""Drives a run to its end: compiled calls, and between them the rare decisions."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._data.archive import FilePath
from .checkpoint import Checkpoint
from .compiled import feasibility
from .compiled.run import CompiledRun
from .compiled.supervision import Supervisor, agents_clash
from .endings import Ending
from .history import History
from .pacing import Pacer
from .reporting import Progress, ProgressBar, deferred_interrupt
from .run import Run
from .setting import LOG_ROUNDS, Setting, Start

_STALLS = (Ending.STALLED, Ending.TOO_WIDE)


class Solver(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def exact(self) -> bool: ...

    def fallback(self, setting: Setting) -> str:
        """The route to take if the first one stalls, if any."""

    def build(self, setting: Setting, route: str = "") -> Run: ...


@dataclasses.dataclass(frozen=True)
class Controls:
    """The arguments of a solve that never change its iterates."""

    max_iter: int
    forced_threads: bool = False
    history: int = 0
    callback: Callable[[Progress], Any] | None = None
    callback_every: int = 1
    progress: bool = False
    checkpoint: FilePath | None = None
    checkpoint_every: float = 60.0


class Driver:
    def __init__(self, solver: Solver, setting: Setting, controls: Controls) -> None:
        self.solver, self._controls, self._peers, self._monitor = (
            solver,
            controls,
            setting.peers,
            setting.monitor,
        )
        self.history, self._supervisor = (
            History(controls.history),
            Supervisor(setting, solver.exact),
        )
        self._checkpoint, self._error, route = None, math.nan, ""
        if controls.checkpoint is not None:
            self._checkpoint = Checkpoint(
                controls.checkpoint, controls.checkpoint_every, solver.name, setting
            )
            if (found := self._checkpoint.load()) is not None:
                setting, route = dataclasses.replace(setting, caps=found.caps), found.route
        self.run = solver.build(setting, route)
        if self._checkpoint is not None:
            self._checkpoint.restore(self.run, self.history, self._supervisor.watch)

    def drive(self) -> Ending:
        penalties = self.run.setting.penalties
        if self._peers.max(self._peers.together(lambda: feasibility.has_empty_domain(penalties))):
            return Ending.INFEASIBLE
        controls = self._controls
        bar = (
            ProgressBar(self.solver.name, controls.max_iter)
            if controls.progress and self._peers.rank == 0
            else None
        )
        ending = Ending.INTERRUPTED
        try:
            with deferred_interrupt(also_termination=self._checkpoint is not None) as interrupts:
                ending = self._loop(interrupts, bar)
                if (
                    controls.history
                    and self._monitor.round % controls.history
                    and ending is not Ending.DIVERGED
                ):
                    self.history.sample(self.run)
                if ending in (Ending.OUT_OF_ROUNDS, Ending.INTERRUPTED, Ending.STOPPED):
                    self._save()
        finally:
            if bar is not None:
                bar.close(ending in (Ending.CONVERGED, Ending.OUT_OF_ROUNDS))
        may_clash = self._supervisor.may_clash and ending in (Ending.OUT_OF_ROUNDS, Ending.STALLED)
        if may_clash and agents_clash(self.run, 20_000 if ending is Ending.STALLED else 500):
            return Ending.INFEASIBLE
        return ending

    def _save(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save(self.run, self.history, self._supervisor.watch)

    def _loop(self, interrupts: list[int], bar: ProgressBar | None) -> Ending:
        monitor, controls = self._monitor, self._controls
        route, pacer = self.run.route, Pacer(self.run.pace, controls.forced_threads)
        while monitor.round < controls.max_iter:
            if route != self.run.route:
                route, pacer = self.run.route, Pacer(self.run.pace, controls.forced_threads)
            is_due = self._checkpoint is not None and self._checkpoint.is_due()
            counts, due, interrupted = zip(
                *self._peers.gather((pacer.count, is_due, bool(interrupts))), strict=True
            )
            if any(interrupted):
                return Ending.INTERRUPTED
            if any(due):
                self._save()
            began = time.perf_counter()
            ending = self.run.advance(min(*counts, self._rounds_to_next_stop()), pacer.begin())
            seconds = time.perf_counter() - began
            pacer.record(monitor.logged, seconds)
            self._error = monitor.log.item(monitor.logged - 1, 1)
            self.history.record(self.run, seconds)
            if ending is Ending.DIVERGED and self.run.hand_over_round >= monitor.round:
                self.run = self.solver.build(
                    dataclasses.replace(self.run.setting, start=Start()), "newton"
                )
                continue
            if ending is Ending.DIVERGED:
                return ending
            if bar is not None:
                bar.show(monitor, self._error)
            if (ending := self._after_call(ending)) is not None:
                return ending
        return Ending.OUT_OF_ROUNDS

    def _rounds_to_next_stop(self) -> int:
        done, controls = self._monitor.round, self._controls
        periods = [controls.history, controls.callback_every if controls.callback else 0]
        stops = [
            LOG_ROUNDS,
            controls.max_iter - done,
            *(period - done % period for period in periods if period),
        ]
        return min(*stops, self._supervisor.rounds_to_next_test(self.run))

    def _after_call(self, ending: Ending | None) -> Ending | None:
        run, monitor, controls = self.run, self._monitor, self._controls
        if controls.history and monitor.round % controls.history == 0:
            self.history.sample(run)
        asked = (
            self._call_back()
            if controls.callback and monitor.round % controls.callback_every == 0
            else None
        )
        if isinstance(run, CompiledRun):
            self.run, ending = self._supervisor.review(
                run, ending, lambda setting: self.solver.build(setting, run.route)
            )
            if run.hand_over_round >= monitor.round and ending in (
                Ending.OFF_TARGET,
                Ending.ROUNDING,
            ):
                ending = None
            if run.hand_over_round == monitor.round and not (ending and monitor.tol):
                self.run = self.solver.build(
                    dataclasses.replace(run.setting, start=Start(run.x.copy())), "newton"
                )
        elif ending in _STALLS and (route := self.solver.fallback(run.setting)):
            # Where it stalled may be far astray, unless all that went wrong is that it ran out of
            # room.
            start = Start(run.x[0].copy()) if ending is Ending.TOO_WIDE else run.setting.start
            self.run, ending = (
                self.solver.build(dataclasses.replace(run.setting, start=start), route),
                None,
            )
        return (ending if monitor.tol else None) or asked

    def _call_back(self) -> Ending | None:
        run, monitor, callback = self.run, self._monitor, self._controls.callback
        assert callback is not None
        x_agents, dual = run.snapshot()
        progress = Progress(
            monitor.round, x_agents, dual, monitor.residual, self._error, monitor.n_inner
        )

        def ask() -> Ending | None:
            try:
                answer = callback(progress)
            except KeyboardInterrupt:
                return Ending.INTERRUPTED
            return Ending.STOPPED if isinstance(answer, bool | np.bool_) and answer else None

        return next(filter(None, self._peers.gather(self._peers.together(ask))), None)
