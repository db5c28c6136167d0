"""Runs a round that was assembled from compiled steps."""

import functools
from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.network.faults import NEVER
from dipgm_kernels.runtime import rounds

from ..._base.checks import Array
from ..endings import Ending
from ..inner import tolerances
from ..run import Pace, Run, Saved
from ..setting import Start
from .assembly import Assembly


class CompiledRun(Run):
    """The steps in the assembly's schedule, as the round. `prepare` is called before each batch of
    rounds.
    """

    is_proven = True
    """False for a user's method, whose fixed point need not be the optimum."""

    def __init__(
        self,
        assembly: Assembly,
        x: Array,
        dual: Array | None,
        *,
        prepare: Callable[[], None] | None = None,
        singly: bool = False,
    ) -> None:
        setting, buffers, workload = assembly.setting, assembly.buffers, assembly.workload
        self._assembly, self._prepare, self._singly = assembly, prepare, singly
        self._x, self._dual = buffers.own(x), None if dual is None else buffers.own(dual)
        self.transport = transport = assembly.transport
        if transport is not None:
            rows = np.minimum(setting.smooth.rows.plans["n_rows"], setting.batch_size or np.inf)
            transport.take_attendance(1.0 * assembly.schedule.n_gradients * rows)
        self.is_random = transport is not None and transport.is_random
        """Whether a round's change says little, so that the stopping test must look over many."""
        if self.is_random:
            self.earlier = buffers.own(buffers.matrix("earlier"))
            setting.monitor.earliest_stop = 0 if setting.x_ref is not None else NEVER
        if setting.x_ref is not None:
            reference = np.zeros(buffers.width)
            reference[: buffers.n] = setting.x_ref
            assembly.schedule.add(rounds.distance_step, rounds.Distance(x=x, reference=reference))
        phases, counts = assembly.schedule.take()
        n_sums = len(setting.monitor.totals) - assembly.n_cost_slots
        self._counts, self._per_round = (
            counts,
            (counts if transport is None else {}) | {"sums": n_sums},
        )
        self._program = rounds.Program(
            team=assembly.crew.team,
            phases=phases,
            reductions=setting.peers.reductions(setting.monitor.totals),
            controls=assembly.controls,
            monitor=setting.monitor,
        )
        cost = workload.cost + workload.exchange_cost * max(counts["exchanges"] - 1, 0)
        pace = Pace(cost, len(phases), workload.n_threads, assembly.operators.is_inexact)
        super().__init__(setting, pace)
        self._costs = np.zeros((0, 3))

    def costs(self, count: int) -> Array:
        return self._costs

    def _settle(self, first_round: int) -> None:
        """Add the last call's rounds to the tally."""
        setting, tally, monitor = self.setting, self.setting.tally, self.setting.monitor
        count, counts = monitor.round - first_round, self._counts
        for name, amount in self._per_round.items():
            tally[name] += amount * count
        if self.transport is None:
            bits = 64 * setting.graph.n_arcs * setting.smooth.n * counts["exchanges"]
            self._costs = np.full(
                (count, 3), (counts["exchanges"], bits, counts["gradients"] * setting.n_rows), float
            )
        else:
            costs = self.transport.costs(count)
            numbers, bits, made, rows, awake = map(int, costs.sum(axis=0))
            tally.update(
                carried=numbers,
                bits=bits,
                made=made,
                rows=rows,
                own_gradients=awake * counts["gradients"],
            )
            self._costs = costs[:, [2, 1, 3]]
        if self._assembly.operators.inner_prox is not None:
            # Each inner iteration of a local problem passes over a shard, taken to be of the mean
            # size.
            inner = monitor.log[:count, 2] * (setting.n_rows // setting.network.n_agents)
            self._costs[:, 2] += inner
            tally["rows"] += int(inner.sum())

    @property
    def x(self) -> Array:
        return self._x

    @property
    def dual(self) -> Array:
        return np.zeros_like(self._x) if self._dual is None else self._dual

    @property
    def answer(self) -> Array:
        """The last prox, which has the penalties' exact zeros."""
        prox = self._assembly.operators.last_prox
        return (
            self._x
            if prox is None or not self.setting.monitor.round
            else self._assembly.buffers.own(prox.out)
        )

    def snapshot(self) -> tuple[Array, Array]:
        return self.x.copy(), self.dual.copy()

    def as_start(self) -> Start:
        inner, mark = self.inner_state()
        return Start(*self.snapshot(), inner, self.hints(mark))

    def inner_state(self) -> tuple[Array, float]:
        operators = self._assembly.operators
        return (
            (operators.penalties.states.copy(), operators.terms_mark)
            if operators.is_inexact
            else (np.zeros(0), 0.0)
        )

    def advance(self, count: int, parallel: bool) -> Ending | None:
        setting, crew = self.setting, self._assembly.crew
        first_round, count = setting.monitor.round, 1 if self._singly else count
        if setting.inner.schedule != "auto":
            schedule = self._assembly.operators.penalties.schedule
            schedule.factors = setting.peers.together(
                lambda: tolerances(setting.inner, first_round, count)
            )
            schedule.first_round = first_round
        if self._prepare is not None:
            self._prepare()
        with crew.working(parallel):
            verdict = crew.lead(rounds.run_rounds, self._program, count)
        self._settle(first_round)
        return {rounds.CONVERGED: Ending.CONVERGED, rounds.DIVERGED: Ending.DIVERGED}.get(verdict)

    def best_point(self, is_close: bool) -> Array:
        """The mean of the agents' proxes, with the zeros and bounds that averaging would blur."""
        setting, n_agents = self.setting, self.setting.network.n_agents
        proxes, peers = self.answer, setting.peers
        sums, zeros = peers.sum(np.array([proxes.sum(axis=0), (proxes == 0).sum(axis=0)]))
        least, most = zip(*peers.gather((proxes.min(axis=0), proxes.max(axis=0))), strict=True)
        x = np.minimum(
            np.maximum(sums / n_agents, functools.reduce(np.minimum, least)),
            functools.reduce(np.maximum, most),
        )
        # Near the optimum the agents agree, so one exact zero speaks for all. Far from it, it takes
        # a majority.
        x[zeros > (0 if is_close else n_agents / 2)] = 0
        return self._within_bounds(x)

    def subgradient(self) -> Array | None:
        """The sum of those that the last proxes found. None if the method has not shown any."""
        setting, operators, buffers = self.setting, self._assembly.operators, self._assembly.buffers
        if (prox := operators.last_prox or operators.inner_prox) is None:
            return (
                np.zeros(buffers.n)
                if not setting.peers.max(setting.problem.holdings.has_any)
                else None
            )
        moves = buffers.own(prox.v) - buffers.own(prox.out)
        own = (
            np.einsum("i,ij", 1 / (prox.stretch_used * prox.steps), moves)
            / self._assembly.metric[: buffers.n]
        )
        return setting.peers.sum(own)

    def _parts(self) -> dict[str, Array | Record]:
        prox, buffers = self._assembly.operators.last_prox, self._assembly.buffers
        return buffers.state | {"answer": self._x if prox is None else buffers.own(prox.out)}

    def save(self) -> Saved:
        parts = self._parts().items()
        records = {name: part.scalars() for name, part in parts if isinstance(part, Record)}
        return Saved({name: part for name, part in parts if isinstance(part, np.ndarray)}, records)

    def restore(self, saved: Saved) -> None:
        for name, part in self._parts().items():
            if isinstance(part, Record):
                part.set_scalars(saved.records[name])
            else:
                part[...] = saved.arrays[name]
