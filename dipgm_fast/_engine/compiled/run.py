"""Runs a round that was assembled from compiled steps."""

from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.runtime import rounds

from ..._base.checks import Array
from ..._binding.penalties.pieces import Block, Pieces
from ..._binding.penalties.sums import SumForm
from ..._certificate.claims import Claims
from ..._certificate.error import Agreement
from ..._communication.ledger import Purpose
from ..endings import Ending
from ..inner import tolerances
from ..run import Answer, Costs, Pace, Run, Saved
from ..setting import Start
from .assembly import Assembly

# A round that no run reaches.
_NEVER = 2**60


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
        sums_steer: bool = False,
    ) -> None:
        """`sums_steer` says that the method reads each round's sums, not just the stopping test."""
        setting, buffers, workload = assembly.setting, assembly.buffers, assembly.workload
        self._assembly, self._prepare, self._singly = assembly, prepare, singly
        self._x, self._dual = buffers.own(x), None if dual is None else buffers.own(dual)
        self.faulty = faulty = assembly.faulty
        if faulty is not None:
            rows = np.minimum(setting.smooth.rows.plans["n_rows"], setting.batch_size or np.inf)
            faulty.take_attendance(1.0 * assembly.schedule.n_gradients * rows)
        self.is_random = faulty is not None and (faulty.is_random or setting.is_disturbed)
        """Whether a round's change says little, so that the stopping test must look over many."""
        if self.is_random:
            self.earlier = buffers.own(buffers.matrix("earlier"))
            setting.monitor.earliest_stop = 0 if setting.x_ref is not None else _NEVER
        if setting.x_ref is not None:
            reference = np.zeros(buffers.width)
            reference[: buffers.n] = setting.x_ref
            assembly.schedule.add(rounds.distance_step, rounds.Distance(x=x, reference=reference))
        phases, counts = assembly.schedule.take()
        # Under random faults no agent reads a round's sums, which only the history shows.
        self._n_sums = 0 if self.is_random else len(setting.monitor.totals) - assembly.n_cost_slots
        self._n_gradients = counts["gradients"]
        plain = counts if faulty is None else dict.fromkeys(counts, 0)
        self._per_round = assembly.exchanges.costs(plain, self._n_sums, sums_steer)
        # Only faulty exchanges write to the slots for costs.
        n_reduced = len(setting.monitor.totals) - assembly.n_cost_slots * (faulty is None)
        self._program = rounds.Program(
            team=assembly.crew.team,
            phases=phases,
            reductions=assembly.exchanges.sum_of_round(setting.monitor.totals[:n_reduced]),
            controls=assembly.controls,
            monitor=setting.monitor,
        )
        cost = workload.cost + workload.exchange_cost * max(counts["exchanges"] - 1, 0)
        pace = Pace(cost, len(phases), workload.n_threads, assembly.operators.is_inexact)
        super().__init__(setting, pace)
        self._costs = np.zeros((0, len(Costs._fields)))

    def costs(self, count: int) -> Array:
        return self._costs

    def _settle(self, first_round: int) -> None:
        """Book the last call's rounds."""
        setting, monitor = self.setting, self.setting.monitor
        count = monitor.round - first_round
        self._assembly.exchanges.book(self._per_round, count, self._n_sums)
        if self.faulty is None:
            setting.add_gradients(count * self._n_gradients)
            sent = self._per_round[Purpose.METHOD]
            each = Costs(sent.exchanges, sent.bits, self._n_gradients * setting.n_rows, sent.hops)
            self._costs = np.full((count, len(each)), each, float)
        else:
            spent = self.faulty.book(count)
            setting.work.gradients += int(spent.n_awake.sum()) * self._n_gradients
            setting.work.rows += int(spent.rows.sum())
            self._costs = np.column_stack(
                (spent.exchanges, spent.bits, spent.rows, spent.exchanges)
            )
        if self._assembly.operators.inner_prox is not None:
            # Each inner iteration of a local problem passes over a shard, taken to be of the mean
            # size.
            inner = monitor.log[:count, 2] * (setting.n_rows // setting.network.n_agents)
            self._costs[:, Costs._fields.index("rows_touched")] += inner
            setting.work.rows += int(inner.sum())

    @property
    def x(self) -> Array:
        return self._x

    @property
    def dual(self) -> Array:
        return np.zeros_like(self._x) if self._dual is None else self._dual

    @property
    def proxes(self) -> Array:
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
            schedule.factors = setting.processes.together(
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
        proxes, communicator = self.proxes, setting.communicator
        sums, zeros = communicator.sum(np.array([proxes.sum(axis=0), (proxes == 0).sum(axis=0)]))
        extremes = np.concatenate((proxes.max(axis=0), -proxes.min(axis=0)))
        found = communicator.maximum(np.append(extremes, setting.penalties.constrains))
        most, negated_least = found[:-1].reshape(2, -1)
        # The rounding of the mean must not take it past what all agents agree on.
        x = np.minimum(np.maximum(sums / n_agents, -negated_least), most)
        # Near the optimum the agents agree, so one exact zero speaks for all. Far from it, it takes
        # a majority.
        x[zeros > (0 if is_close else n_agents / 2)] = 0
        return self.within_bounds(x) if found[-1] else x

    def answer(self) -> Answer:
        setting = self.setting
        x = self.best_point(True)
        features = slice(setting.smooth.n_features)
        own = np.zeros((2, len(x)))
        own[0] = np.square(self.x - x).sum(axis=0)
        own[1, features] = (self.proxes[:, features] == 0).sum(axis=0)
        for bound in setting.penalties.bounds():
            own[1, features] += x[features] == bound
        squares, n_holding = setting.communicator.sum(own)
        agreement = Agreement(np.sqrt(squares / setting.network.n_agents), n_holding == 0)
        return Answer(x, self._claims(), agreement)

    def _claims(self) -> Claims:
        """The subgradients that the last proxes found, averaged over the holders of
        each penalty.
        """
        operators, buffers = self._assembly.operators, self._assembly.buffers
        penalties = self.setting.penalties
        prox = operators.last_prox or operators.inner_prox
        if prox is None and self.setting.problem.holdings.has_any:
            # A generator with a prox of its own shows none. It runs in one process.
            whole = Block(0, 1.0, SumForm(penalties.forms, penalties.counts))
            return Claims(Pieces([whole]), [None], is_at_root=True)
        features = slice(penalties.n_features)
        totals = np.zeros((len(penalties.forms), penalties.n_features))
        if prox is not None:
            moves = (buffers.own(prox.v) - buffers.own(prox.out))[:, features]
            moves /= prox.stretch_used * prox.steps[:, None] * self._assembly.metric[features]
            np.add.at(totals, penalties.which, moves)
        holders = list(enumerate(zip(penalties.counts, penalties.forms, strict=True)))
        blocks = [Block(holder, count, form) for holder, (count, form) in holders]
        return Claims(Pieces(blocks), list(totals / np.array(penalties.counts)[:, None]))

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
