"""A method that sums along a tree, on a faulty network."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.records import Record

from .._base.checks import Array
from .._base.deferred import made
from .._certificate.certificate import Answer
from .._communication.ledger import Account, Purpose
from .._results.outcome import Outcome
from .context import SolveContext, Work, new_monitor
from .groundwork import Groundwork
from .run import Run, RunCounts, Saved

_ENDINGS = [None, *Outcome]


class Step(Record):
    """The step that is under way, between two of the network's rounds, and all that it costs."""

    start: int = 0
    end: int = 0
    numbers: int = 0
    bits: int = 0
    gradients: int = 0
    ending: int = 0
    distance: float = math.nan


class RelayedRun(Run):
    """Messages are repeated until they are through, so the steps are those on a perfect network.

    Each step is computed at once, on a ledger of its own, and is shown only from the round in which
    its last message arrives. Its costs are spread evenly over its rounds.
    """

    def __init__(self, context: SolveContext, build: Callable[[SolveContext], Run]) -> None:
        start = context.start
        monitor = context.monitor
        smooth = context.smooth
        self._x, self._dual = np.zeros((2, smooth.n_agents, smooth.n))
        self._x[:] = 0.0 if start.x is None else start.x
        self._communicator = context.communicator.fork()
        self._communicator.wait_until(Purpose.METHOD, monitor.round)
        own = dataclasses.replace(
            context,
            monitor=new_monitor(monitor.tol, monitor.reference_size),
            communicator=self._communicator,
            work=Work(),
            groundwork=Groundwork(),
        )
        self._inner = build(own)
        super().__init__(context, self._inner.pace)
        self.route = self._inner.route
        self.gives_way_at = self._inner.gives_way_at
        self.hands_over_x = self._inner.hands_over_x
        context.communicator.supports = self._communicator.supports
        self._step = Step()
        self._costs = np.zeros((0, len(RunCounts._fields)))
        with context.communicator.purpose(Purpose.OBSERVING):
            self._best = context.communicator.sum(self._x.sum(axis=0)) / context.network.n_agents
            if context.x_ref is not None:
                squares = context.communicator.sum(float(np.square(self._x - context.x_ref).sum()))
                self._step.distance = math.sqrt(squares) / monitor.reference_size

    @property
    def x(self) -> Array:
        return self._x

    @property
    def has_ended(self) -> bool:
        return self._inner.has_ended

    def snapshot(self) -> tuple[Array, Array]:
        return self._x.copy(), self._dual.copy()

    def best_point(self, is_close: bool) -> Array:
        return self._best.copy()

    def answer(self) -> Answer:
        with self._communicator.purpose(Purpose.OBSERVING):
            return self._inner.answer()

    def inner_state(self) -> tuple[Array, float]:
        return self._inner.inner_state()

    def costs(self, count: int) -> Array:
        return self._costs

    def _begin_step(self) -> None:
        own = self._inner.context
        step = self._step
        communicator = self._communicator
        step.start = self.context.monitor.round
        own.monitor.logged = own.monitor.n_inner = own.work.gradients = 0
        communicator.wait_until(Purpose.METHOD, step.start)
        with communicator.purpose(Purpose.METHOD):
            step.ending = _ENDINGS.index(self._inner.advance(1, True))
        traffic = communicator.ledger.of_iterates()
        communicator.ledger.clear()
        step.end = max(communicator.clock, step.start + 1)
        step.numbers = traffic.numbers
        step.bits = traffic.bits
        step.gradients = own.work.gradients // own.network.n_agents
        self.context.monitor.n_inner += own.monitor.n_inner

    def _show(self) -> None:
        with self._communicator.purpose(Purpose.OBSERVING):
            self._x[:], self._dual[:] = map(made, self._inner.snapshot())
            self._best = self._inner.best_point(True)
        self.context.monitor.residual = self._inner.context.monitor.residual
        if (x_ref := self.context.x_ref) is not None:
            scale = math.sqrt(self.context.network.n_agents) / self.context.monitor.reference_size
            self._step.distance = scale * float(np.linalg.norm(self._x[0] - x_ref))

    def _book(self, count: int) -> None:
        """Book the step's share for so many more rounds, in each of which all links are busy."""
        context = self.context
        step = self._step
        done = context.monitor.round - step.start + np.arange(count + 1)
        shares = done[:, None] / (step.end - step.start)
        spent = np.diff(np.floor(shares * [step.numbers, step.bits, step.gradients]), axis=0)
        numbers, bits, gradients = map(int, spent.sum(axis=0))
        traffic = Account(numbers, bits, count, bits / max(context.graph.n_arcs, 1), count)
        context.communicator.ledger.add(Purpose.METHOD, traffic)
        context.add_gradients(gradients)
        ones = np.ones(count)
        self._costs = np.column_stack((ones, spent[:, 1], spent[:, 2] * context.n_rows, ones))

    def advance(self, count: int, parallel: bool) -> Outcome | None:
        monitor = self.context.monitor
        step = self._step
        if monitor.round >= step.end:
            self._begin_step()
        count = min(count, step.end - monitor.round)
        self._book(count)
        monitor.log[:count] = monitor.residual, step.distance, 0
        monitor.round += count
        monitor.logged = count
        if monitor.round < step.end:
            return None
        self._show()
        monitor.log[count - 1] = monitor.residual, step.distance, 0
        return _ENDINGS[step.ending]

    def save(self) -> Saved:
        inner = self._inner.save()
        own = self._inner.context.monitor
        arrays = {"held_x": self._x, "held_dual": self._dual, "held_best": self._best}
        records = {
            "relayed_step": self._step.scalars(),
            "own_monitor": {"round": own.round, "residual": own.residual},
            "own_traffic": self._communicator.state(),
        }
        return Saved(inner.arrays | arrays, inner.records | records)

    def restore(self, saved: Saved) -> None:
        records = saved.records
        self._x, self._dual, self._best = (
            saved.arrays[f"held_{name}"] for name in ("x", "dual", "best")
        )
        # Version 2 has another name for the step, and no ledger.
        self._step.set_scalars(records.get("relayed_step") or records["step"])
        self._inner.restore(saved)
        self._inner.context.monitor.set_scalars(records["own_monitor"])
        if "own_traffic" in records:
            self._communicator.restore(records["own_traffic"])
