"""A finished round: the compiled program, and what each repetition of it costs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from dipgm_kernels.runtime import rounds

from ..._base.checks import Array
from ..._communication.ledger import Account, Purpose
from ..._machine.schedule import ALWAYS
from ..context import SolveContext
from ..pacing import Pace
from ..run import RunCounts
from .assembly import Assembly


class Block(NamedTuple):
    """What the steps behind one gate cost, but for all that faulty exchanges count themselves."""

    traffic: dict[Purpose, Account]
    n_sums: int
    n_gradients: int
    n_rows: int
    costs: Array
    """The same as `RunCounts`."""


def _rows_of(context: SolveContext, counts: dict[str, int]) -> Array:
    """Return the rows that each agent's gradients touch."""
    n_rows = context.smooth.rows.plans["n_rows"]
    in_batch = np.minimum(n_rows, context.batch_size or 0)
    return 1.0 * counts["gradients"] * n_rows + counts["batches"] * in_batch


class Round:
    """The steps that are in the assembly's schedule, with the stopping test after them.

    Args:
        x: The matrix of the iterate.
        dual: The matrix of λ, if the method has one.
        sums_steer: Whether the method reads each round's sums, and not just the stopping test.
        n_concurrent: For each gate, how many exchanges travel beside others, and so add no hop.
    """

    def __init__(
        self,
        assembly: Assembly,
        context: SolveContext,
        x: Array,
        dual: Array | None,
        sums_steer: bool = False,
        n_concurrent: Mapping[int, int] | None = None,
    ) -> None:
        self.assembly = assembly
        self.x = x
        self.dual = dual
        faulty = assembly.faulty
        schedule = assembly.schedule
        if faulty is not None:
            for gate, counts in schedule.counts.items():
                n_gradients = counts["gradients"] + counts["batches"]
                flag = assembly.timetable.cell(gate)
                faulty.take_attendance(flag, n_gradients, _rows_of(context, counts))
            schedule.wrap = None
        self.is_random = bool(context.disturbances) or len(schedule.counts) > 1
        """Whether a round's change says little, so that the stopping test must look over many."""
        self.earlier = assembly.buffers.matrix("earlier") if self.is_random else None
        if context.x_ref is not None:
            self.reference = assembly.buffers.common()
            schedule.add(rounds.distance_step, rounds.Distance(x=x, reference=self.reference))
        phases, gates, counts_by_gate = schedule.take()

        self.blocks: dict[int, Block] = {}
        for gate, counts in counts_by_gate.items():
            # Under random faults no agent reads a round's sums, which only the history shows.
            n_sums = assembly.n_sums if gate == ALWAYS and not self.is_random else 0
            n_beside = n_concurrent[gate] if n_concurrent else 0
            self.blocks[gate] = self._block(context, counts, n_sums, sums_steer, n_beside)
        self.is_planned = assembly.timetable.is_used or context.conditions.mixing is not None
        """Whether something must be worked out for the rounds ahead."""

        # Only faulty exchanges write to the slots for costs.
        reduced = assembly.totals[: assembly.n_sums] if faulty is None else assembly.totals
        self.program = assembly.watchers.make(
            rounds.Program,
            team=assembly.workers.team,
            openings=assembly.timetable.openings + ([] if faulty is None else faulty.openings),
            phases=phases,
            gates=np.array(gates, np.int64),
            flags=assembly.timetable.now,
            reductions=assembly.exchanges.sum_of_round(reduced),
            controls=assembly.controls,
            x=x,
            first_entries=assembly.buffers.first_entries,
        )
        workload = assembly.workload
        n_further = max(counts_by_gate[ALWAYS]["exchanges"] - 1, 0)
        cost = workload.cost + workload.exchange_cost * n_further
        self.pace = Pace(cost, len(phases), workload.n_threads, assembly.proxes.is_inexact)

    def _block(
        self,
        context: SolveContext,
        counts: dict[str, int],
        n_sums: int,
        sums_steer: bool,
        n_concurrent: int,
    ) -> Block:
        plain = counts if self.assembly.faulty is None else dict.fromkeys(counts, 0)
        traffic = self.assembly.exchanges.costs(plain, n_sums, sums_steer)
        sent = traffic[Purpose.METHOD]
        sent.hops -= n_concurrent
        n_rows = plain["gradients"] * context.n_rows
        if plain["batches"]:
            n_rows = context.processes.total(int(_rows_of(context, plain).sum()))
        n_gradients = (plain["gradients"] + plain["batches"]) * context.graph.n_agents
        costs = np.array(RunCounts(sent.exchanges, sent.bits, n_rows, sent.hops), float)
        return Block(traffic, n_sums + counts["minima"], n_gradients, n_rows, costs)
