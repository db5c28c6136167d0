"""A method that sums along a tree, on a faulty network."""

import collections
import dataclasses
import math
from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.records import Record

from ..._base.checks import Array
from ..._base.deferred import made
from ..endings import Ending
from ..run import Run, Saved
from ..setting import Setting, new_monitor
from .courier import Courier

_ENDINGS = [None, *Ending]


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
    """Messages are repeated until they are through, so the steps are those on a perfect network,
    but take longer.

    Each step is computed at once, and shown only from the round in which its last message arrives.
    """

    def __init__(self, setting: Setting, build: Callable[[Setting], Run]) -> None:
        start, monitor, smooth = setting.start, setting.monitor, setting.smooth
        self._x, self._dual = np.zeros((2, smooth.n_agents, smooth.n))
        self._x[:] = 0.0 if start.x is None else start.x
        self._best = setting.peers.gather(self._x[0].copy())[0]
        own = dataclasses.replace(
            setting,
            monitor=new_monitor(monitor.tol, monitor.reference_size),
            tally=collections.Counter(),
            journal=[],
            start=dataclasses.replace(start, x=self._best.copy(), legacy=None),
        )
        self._inner, self._courier, self._step = build(own), Courier(setting), Step()
        super().__init__(setting, self._inner.pace)
        self.route, self._costs = self._inner.route, np.zeros((0, 3))
        if setting.x_ref is not None:
            squares = setting.peers.sum(float(np.square(self._x - setting.x_ref).sum()))
            self._step.distance = math.sqrt(squares) / monitor.reference_size

    @property
    def x(self) -> Array:
        return self._x

    def snapshot(self) -> tuple[Array, Array]:
        return self._x.copy(), self._dual.copy()

    def best_point(self, is_close: bool) -> Array:
        return self._best.copy()

    def inner_state(self) -> tuple[Array, float]:
        return self._inner.inner_state()

    def costs(self, count: int) -> Array:
        return self._costs

    def _begin_step(self) -> None:
        own, step = self._inner.setting, self._step
        assert own.journal is not None
        own.monitor.logged = own.monitor.n_inner = 0
        step.ending, step.start = (
            _ENDINGS.index(self._inner.advance(1, True)),
            self.setting.monitor.round,
        )
        end, step.numbers, step.bits = self._courier.carry(own.journal, step.start)
        step.end, step.gradients = max(end, step.start + 1), own.tally.pop("gradients", 0)
        self.setting.monitor.n_inner += own.monitor.n_inner
        own.journal.clear()

    def _show(self) -> None:
        self._x[:], self._dual[:] = map(made, self._inner.snapshot())
        self._best, self.setting.monitor.residual = (
            self._inner.best_point(True),
            self._inner.setting.monitor.residual,
        )
        if (x_ref := self.setting.x_ref) is not None:
            scale = math.sqrt(self.setting.network.n_agents) / self.setting.monitor.reference_size
            self._step.distance = scale * float(np.linalg.norm(self._x[0] - x_ref))

    def advance(self, count: int, parallel: bool) -> Ending | None:
        setting, monitor, step = self.setting, self.setting.monitor, self._step
        if monitor.round >= step.end:
            self._begin_step()
        count = min(count, step.end - monitor.round)
        # A step's costs are spread evenly over its rounds.
        shares = (monitor.round - step.start + np.arange(count + 1)) / (step.end - step.start)
        spent = np.diff(
            np.floor(shares[:, None] * [step.numbers, step.bits, step.gradients]), axis=0
        )
        numbers, bits, gradients = map(int, spent.sum(axis=0))
        setting.tally.update(carried=numbers, bits=bits, gradients=gradients, made=count)
        self._costs = np.column_stack((np.ones(count), spent[:, 1], spent[:, 2] * setting.n_rows))
        monitor.log[:count] = monitor.residual, step.distance, 0
        monitor.round, monitor.logged = monitor.round + count, count
        if monitor.round < step.end:
            return None
        self._show()
        monitor.log[count - 1] = monitor.residual, step.distance, 0
        return _ENDINGS[step.ending]

    def save(self) -> Saved:
        inner, own = self._inner.save(), self._inner.setting.monitor
        counters = {name: getattr(own, name) for name in ("round", "residual")}
        arrays = {"held_x": self._x, "held_dual": self._dual, "held_best": self._best}
        return Saved(
            inner.arrays | arrays,
            inner.records | {"step": self._step.scalars(), "own_monitor": counters},
        )

    def restore(self, saved: Saved) -> None:
        self._step.set_scalars(saved.records["step"])
        self._x, self._dual, self._best = (
            saved.arrays[f"held_{name}"] for name in ("x", "dual", "best")
        )
        if self._step.end:
            self._inner.restore(saved)
            own = self._inner.setting
            own.monitor.set_scalars(saved.records["own_monitor"])
            own.tally.clear()
            assert own.journal is not None
            own.journal.clear()
