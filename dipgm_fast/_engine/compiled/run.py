"""Runs a round that was assembled from compiled steps."""

import functools
from collections.abc import Callable

import numpy as np
from dipgm_kernels.runtime import rounds
from dipgm_kernels.solvers.answer import summarise_columns

from ..._base.checks import Array
from ..._base.deferred import Deferred, made
from ..._certificate.certificate import Answer
from ..._certificate.multipliers import Multipliers, Split
from ..._certificate.optimality.error import Agreement
from ..._machine.schedule import ALWAYS
from ..._results.outcome import Outcome
from ..context import SolveContext, Start
from ..run import Run, RunCounts, Saved
from .carrying import Carrier
from .round import Round

# A round that no run reaches.
_NEVER = 2**60
# Without known strong convexity, the slowest error is assumed to shrink by this share per round.
_LEAST_CONTRACTION = 1e-7
# Entries past this size would overflow when they are squared.
_LARGEST_ENTRY = 1e150
_ENDINGS = {rounds.CONVERGED: Outcome.CONVERGED, rounds.DIVERGED: Outcome.DIVERGED}
_INNER_COLUMN = rounds.LOG_COLUMNS.index("n_inner")
_ROWS_COLUMN = RunCounts._fields.index("rows_touched")


def expect_contraction(
    context: SolveContext, step: float, metric: Array | None = None, limit: float = 1.0
) -> None:
    """Tell the stopping test the least rate that a step of this length gets from the ridge."""
    smooth = context.smooth
    ridge = smooth.ridge if metric is None else smooth.ridge * metric
    convexity = float(ridge[: smooth.n].min())
    context.monitor.contraction = max(min(step * convexity, limit), _LEAST_CONTRACTION)


class CompiledRun(Run):
    """One solve's use of a round.

    Args:
        prepare: Called before each batch of rounds.
        singly: Whether a batch must be one round.
    """

    uses_grams = True
    is_proven = True
    """False for a user's method, whose fixed point need not be the optimum."""
    carrier: Carrier | None = None
    searched_step: Array | None = None
    """Where a line search keeps the step that it has found last."""

    def __init__(
        self,
        context: SolveContext,
        round: Round,
        *,
        prepare: Callable[[], None] | None = None,
        singly: bool = False,
    ) -> None:
        super().__init__(context, round.pace)
        self.round = round
        self._buffers = round.assembly.buffers
        self._proxes = round.assembly.proxes
        self._prepare = prepare
        self._singly = singly
        self._costs = round.blocks[ALWAYS].costs
        if len(round.blocks) > 1 and self._proxes.last is not None:
            # The answer is read from the last prox, whose block may not have run by the end.
            self._proxes.last.out[:] = round.x
        if context.x_ref is not None:
            self._buffers.write(round.reference, context.x_ref)
        elif round.is_random:
            context.monitor.earliest_stop = _NEVER

    def costs(self, count: int) -> Array:
        return self._costs

    def _book(self, count: int, n_probes: int) -> None:
        """Enter the last call's rounds in the ledger and the counts of work."""
        context = self.context
        round = self.round
        self._costs = round.blocks[ALWAYS].costs
        for gate, block in round.blocks.items():
            times = count
            if gate != ALWAYS:
                is_open = round.assembly.timetable.flags(gate, count)
                times = int(is_open.sum())
                self._costs = self._costs + np.outer(is_open, block.costs)
            round.assembly.exchanges.book(block.traffic, times, block.n_sums)
            context.work.gradients += times * block.n_gradients
            context.work.rows += times * block.n_rows
        if round.assembly.faulty is not None:
            spent = round.assembly.faulty.book(count)
            context.work.gradients += int(spent.n_gradients.sum())
            context.work.rows += int(spent.rows.sum())
            columns = (spent.exchanges, spent.bits, spent.rows, spent.exchanges)
            self._costs = self._costs + np.column_stack(columns)
        if round.assembly.gradients.is_probed:
            self._book_probes(count, n_probes)

    def _book_probes(self, count: int, n_probes: int) -> None:
        """Count the rows of the gradients that inner loops took, on shards of the mean size."""
        context = self.context
        # Totals are rounded, and not each call's share, so that the count is the same however the
        # rounds are batched.
        total = context.monitor.n_gradients
        before, after = (
            n * context.n_rows // context.graph.n_agents for n in (total - n_probes, total)
        )
        n_rows = after - before
        n_inner = context.monitor.log[:count, _INNER_COLUMN]
        self._costs = np.broadcast_to(self._costs, (count, len(RunCounts._fields))).copy()
        self._costs[:, _ROWS_COLUMN] += n_rows * n_inner // max(n_inner.sum(), 1)
        context.work.rows += n_rows

    def _plan(self, first_round: int, count: int) -> int:
        """Work out what changes from round to round. Returns for how many rounds that was done."""
        assembly = self.round.assembly
        if assembly.faulty is not None:
            count = assembly.faulty.plan(first_round, count)
        assembly.timetable.plan(first_round, count)
        return count

    def last_tau(self) -> Array | None:
        n_rounds = self.context.monitor.round
        if self.tau is None or not n_rounds:
            return self.tau
        if self.context.tau_of_round is not None:
            return np.full_like(self.tau, self.context.tau_of_round(n_rounds))
        if self.searched_step is not None and self.searched_step[0] > 0:
            return np.full_like(self.tau, self.searched_step[0])
        return self.tau

    def advance(self, count: int, parallel: bool) -> Outcome | None:
        context = self.context
        first_round = context.monitor.round
        n_probes = context.monitor.n_gradients
        count = 1 if self._singly else count
        if self.round.is_planned:
            count = context.processes.together(functools.partial(self._plan, first_round, count))
        if context.inner.schedule != "auto":
            context.processes.together(lambda: self._proxes.plan_tolerances(first_round, count))
        if self._prepare is not None:
            self._prepare()
        workers = self.round.assembly.workers
        verdict = workers.lead(rounds.run_rounds, self.round.program, count, parallel)
        self._book(context.monitor.round - first_round, context.monitor.n_gradients - n_probes)
        return _ENDINGS.get(verdict)

    @property
    def x(self) -> Array:
        return self._buffers.read(self.round.x)

    @property
    def _last_proxes(self) -> Array:
        """The matrix of the last prox, which has the penalties' exact zeros, or else that of x."""
        prox = self._proxes.last
        return self.round.x if prox is None or not self.context.monitor.round else prox.out

    def snapshot(self) -> tuple[Deferred, Deferred]:
        x = self._buffers.copied(self.round.x)
        if self.round.dual is None:
            return x, np.zeros((self._buffers.n_agents, self.context.smooth.n))
        return x, self._buffers.copied(self.round.dual)

    def as_start(self) -> Start:
        """Return the state from which a run with other steps can go on."""
        inner, mark = self.inner_state()
        x, dual = map(made, self.snapshot())
        return Start(x, dual, inner, self.hints(mark))

    def inner_state(self) -> tuple[Array, float]:
        return self._proxes.inner_state()

    def states(self) -> tuple[dict[str, Array], float]:
        return ({}, 0.0) if self.carrier is None else (self.carrier.states(), self.carrier.mark)

    def clear_overflow(self) -> None:
        """After a divergence, set to 0 what is too large to compute with."""
        for matrix in (self.round.x, self._last_proxes, self.round.dual):
            if matrix is not None:
                matrix[~(np.abs(matrix) < _LARGEST_ENTRY)] = 0

    def best_point(self, is_close: bool) -> Array:
        """Return the mean of the agents' proxes, with the zeros and bounds that a mean blurs."""
        context = self.context
        buffers = self._buffers
        n_agents = context.graph.n_agents
        summary = np.empty((4, buffers.n))
        summarise_columns(buffers.by_agent(self._last_proxes), buffers.n_agents, summary)
        summary = buffers.spread(summary)
        sums, zeros = context.communicator.sum(summary[:2])
        own = np.concatenate((summary[2], summary[3], (context.penalties.constrains,)))
        largest = context.communicator.maximum(own)
        # The rounding of the mean must not take it past what all agents agree on.
        n = len(sums)
        x = np.minimum(np.maximum(sums / n_agents, -largest[n:-1]), largest[:n])
        # Near the optimum the agents agree, so one exact zero speaks for all. Far from it, it takes
        # a majority. Adding 0 turns −0 into 0.
        x[zeros > (0 if is_close else n_agents / 2)] = 0
        x += 0.0
        return self.within_bounds(x) if largest[-1] else x

    def answer(self) -> Answer:
        context = self.context
        x = self.best_point(True)
        features = slice(context.smooth.n_features)
        own = np.zeros((2, len(x)))
        own[0] = np.square(self.x - x).sum(axis=0)
        own[1, features] = (self._buffers.read(self._last_proxes)[:, features] == 0).sum(axis=0)
        for bound in context.penalties.bounds():
            own[1, features] += x[features] == bound
        squares, n_holding = context.communicator.sum(own)
        agreement = Agreement(np.sqrt(squares / context.graph.n_agents), n_holding == 0)
        return Answer(x, self._multipliers(), agreement)

    def _multipliers(self) -> Multipliers:
        """Return the subgradients that the last proxes found, as a mean for each penalty."""
        buffers = self._buffers
        penalties = self.context.penalties
        prox = self._proxes.last or self._proxes.last_inner
        if prox is None and self.context.problem.holdings.has_any:
            # A generator with a prox of its own shows none. It runs in one process.
            return Multipliers(Split.NONE, are_at_root=True)
        totals = np.zeros((len(penalties.forms), buffers.n))
        if prox is not None:
            moves = buffers.own(prox.v) - buffers.own(prox.out)
            metric = self.round.assembly.metric[: buffers.n]
            moves /= prox.stretch_used * prox.steps[:, None] * metric
            np.add.at(totals, penalties.which, moves)
        totals = buffers.spread(totals)[:, : penalties.n_features]
        return Multipliers(Split.WHOLE, list(totals / np.array(penalties.counts)[:, None]))

    @property
    def _answer_matrix(self) -> Array:
        return self.round.x if self._proxes.last is None else self._proxes.last.out

    def save(self) -> Saved:
        arrays, records = self._buffers.saved()
        return Saved(arrays | {"answer": self._buffers.read(self._answer_matrix)}, records)

    def restore(self, saved: Saved) -> None:
        self._buffers.restore(self._proxes.migrated(saved.arrays), saved.records)
        self._buffers.write(self._answer_matrix, saved.arrays["answer"])
