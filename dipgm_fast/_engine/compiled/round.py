"""A finished round: the compiled program, and what each repetition of it costs."""

import numpy as np
from dipgm_kernels.runtime import rounds

from ..._base.checks import Array
from ..._communication.ledger import Purpose
from ..context import SolveContext
from ..pacing import Pace
from ..run import RunCounts
from .assembly import Assembly


class Round:
    """The steps that are in the assembly's schedule, with the stopping test after them.

    Args:
        x: The matrix of the iterate.
        dual: The matrix of λ, if the method has one.
        sums_steer: Whether the method reads each round's sums, and not just the stopping test.
        n_concurrent: How many exchanges travel beside others, and so add no hop.
    """

    def __init__(
        self,
        assembly: Assembly,
        context: SolveContext,
        x: Array,
        dual: Array | None,
        sums_steer: bool = False,
        n_concurrent: int = 0,
    ) -> None:
        self.assembly = assembly
        self.x = x
        self.dual = dual
        faulty = assembly.faulty
        schedule = assembly.schedule
        if faulty is not None:
            rows = np.minimum(context.smooth.rows.plans["n_rows"], context.batch_size or np.inf)
            faulty.take_attendance(1.0 * schedule.n_gradients * rows)
        self.is_random = faulty is not None and (faulty.is_random or bool(context.disturbances))
        """Whether a round's change says little, so that the stopping test must look over many."""
        self.earlier = assembly.buffers.matrix("earlier") if self.is_random else None
        self.reference = np.zeros(assembly.buffers.width)
        if context.x_ref is not None:
            schedule.add(rounds.distance_step, rounds.Distance(x=x, reference=self.reference))
        phases, counts = schedule.take()

        # Under random faults no agent reads a round's sums, which only the history shows.
        self.n_sums = 0 if self.is_random else assembly.n_sums
        self.n_gradients = counts["gradients"]
        plain = counts if faulty is None else dict.fromkeys(counts, 0)
        self.traffic = assembly.exchanges.costs(plain, self.n_sums, sums_steer)
        """That of one round, but for what faulty exchanges count themselves."""
        sent = self.traffic[Purpose.METHOD]
        sent.hops -= n_concurrent if faulty is None else 0
        self.n_sums += counts["minima"]
        n_rows = self.n_gradients * context.n_rows
        self.costs = np.array(RunCounts(sent.exchanges, sent.bits, n_rows, sent.hops), float)

        # Only faulty exchanges write to the slots for costs.
        reduced = assembly.totals[: assembly.n_sums] if faulty is None else assembly.totals
        self.program = assembly.watchers.make(
            rounds.Program,
            team=assembly.workers.team,
            phases=phases,
            reductions=assembly.exchanges.sum_of_round(reduced),
            controls=assembly.controls,
            x=x,
        )
        workload = assembly.workload
        cost = workload.cost + workload.exchange_cost * max(counts["exchanges"] - 1, 0)
        self.pace = Pace(cost, len(phases), workload.n_threads, assembly.proxes.is_inexact)
