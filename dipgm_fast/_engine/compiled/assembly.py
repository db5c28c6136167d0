"""The parts from which a compiled round is put together."""

import numpy as np
from dipgm_kernels.runtime import rounds, strips

from ..._base.checks import Array
from ..._communication.exchanges import N_SCRATCH, Exchanges
from ..._communication.faulty_exchanges import FaultyExchanges
from ..._forms.terms import Mode
from ..._machine.buffers import Buffers
from ..._machine.lanes import LaneBuffers, Lanes
from ..._machine.schedule import ALWAYS, Schedule, Stretch
from ..._machine.threads import Workers
from ..._machine.watchers import Watchers
from ..context import SolveContext
from .lanes import LaneGradients
from .narrowing import narrowed_penalties, narrowed_smooth
from .operators import Gradients
from .proxes import Proxes
from .timetable import Timetable
from .workload import plan_work

# Steps that run once are shared among threads from this many nanoseconds on.
_WORTH_THREADS = 50_000


class Assembly:
    """The parts from which a method builds its round.

    It holds on to no context, so that it can be kept for another solve: see `rebind`.

    Args:
        metric: Each feature's step, relative to the longest.
        n_sums: How many network-wide sums a round makes.
        n_cost_slots: How many more slots faulty exchanges may use to count for themselves.
        entries: The entries of x that can move, if the others are left out.
        lanes: The agents' places, if they lie across SIMD lanes.
    """

    def __init__(
        self,
        context: SolveContext,
        metric: Array | None = None,
        n_sums: int = rounds.N_SUMS,
        n_cost_slots: int = 0,
        entries: Array | None = None,
        lanes: Lanes | None = None,
    ) -> None:
        smooth = narrowed_smooth(context.smooth, entries)
        penalties = narrowed_penalties(context.penalties, entries)
        self.entries = entries
        self.metric = np.ones(smooth.width) if metric is None else metric
        self.n_sums = n_sums
        self.totals = context.monitor.totals = np.zeros(n_sums + n_cost_slots)

        mode = Mode(bool((self.metric == 1).all()), context.inner.solver == "cv")
        terms = [form.term(mode) for form in penalties.forms]
        prox_costs = np.array([term.cost for term in terms])[penalties.which]
        self.workload = workload = plan_work(context, smooth, prox_costs, lanes)
        own_scratch = max(smooth.scratch_size, *(term.scratch_size for term in terms))
        scratch_size = max(own_scratch + N_SCRATCH * smooth.width, strips.SCRATCH_SIZE)
        self.workers = Workers(
            workload.n_threads, scratch_size, self.metric, workload.most_chunks, len(self.totals)
        )

        processes = context.processes
        self.watchers = Watchers(context.monitor)
        self.buffers = (
            Buffers(smooth.n_agents, processes.n_halo, context.smooth.n, entries)
            if lanes is None
            else LaneBuffers(lanes, smooth.n)
        )
        self.schedule = Schedule(workload.chunks, self.buffers.width, processes.fetch_halo)
        self.exchanges = Exchanges(context.communicator, self.schedule, context.smooth.n)
        parts = (smooth, context.caps, workload, self.buffers, self.schedule)
        self.gradients = Gradients(*parts) if lanes is None else LaneGradients(lanes, *parts)
        self.proxes = Proxes(
            penalties, terms, context.inner, self.metric, self.buffers, self.schedule, self.watchers
        )
        self.proxes.begin(context.start)
        self.timetable = Timetable(self.watchers)
        self.controls: list[rounds.Control] = []
        self.faulty: FaultyExchanges | None = None
        """Set if the round's exchanges count for themselves."""

    def rebind(self, context: SolveContext) -> None:
        """Make the steps, with all their vectors at 0, serve another solve on the same rows."""
        context.monitor.totals = self.totals
        self.watchers.rebind(context.monitor)
        self.buffers.clear()
        self.workers.team.sums.fill(0.0)
        self.exchanges.communicator = context.communicator
        if self.faulty is not None:
            self.faulty.communicator = context.communicator
        self.gradients.rebind(narrowed_smooth(context.smooth, self.entries), context.caps)
        self.proxes.begin(context.start)

    def use_faulty_exchanges(self) -> None:
        """From here on, exchanges suffer the conditions and count what they send."""
        communicator = self.exchanges.communicator
        self.faulty = FaultyExchanges(communicator, self.buffers, self.schedule, self.watchers)
        self.controls.append(self.faulty.control)

    def execute(self, stretch: Stretch, context: SolveContext) -> None:
        """Run steps that are no part of the round, and book them."""
        if not stretch.phases:
            return
        for phase in stretch.phases:
            self.workers.run(phase, parallel=self.workload.cost > _WORTH_THREADS)
        self.exchanges.book(self.exchanges.costs(stretch.counts[ALWAYS]))
        context.add_gradients(stretch.counts[ALWAYS]["gradients"])
