"""The parts from which a compiled round is put together."""

import numpy as np
from dipgm_kernels.runtime import rounds

from ..._base.checks import Array
from ..._binding.penalties.terms import Mode
from ..._communication.exchanges import N_SCRATCH, Exchanges
from ..._communication.faulty_exchanges import FaultyExchanges
from ..._machine.buffers import Buffers
from ..._machine.schedule import Schedule, Stretch
from ..._machine.threads import Crew
from ..setting import Setting
from .operators import Operators
from .workload import plan_work

# Without known strong convexity, the slowest error is assumed to shrink by this share per round.
LEAST_CONTRACTION = 1e-7


class Assembly:
    """The parts from which a method builds its round. `metric` is each feature's step, relative to
    the longest.
    """

    def __init__(
        self,
        setting: Setting,
        metric: Array | None = None,
        n_sums: int = rounds.N_SUMS,
        n_cost_slots: int = 0,
    ) -> None:
        smooth, n_sums, self.n_cost_slots = setting.smooth, n_sums + n_cost_slots, n_cost_slots
        self.setting, self.metric = setting, np.ones(smooth.width) if metric is None else metric
        mode = Mode(bool((self.metric == 1).all()), setting.inner.solver == "cv")
        terms = [form.term(mode) for form in setting.penalties.forms]
        self.workload = workload = plan_work(
            setting, np.array([term.cost for term in terms])[setting.penalties.which]
        )
        scratch_size = (
            max(smooth.scratch_size, *(term.scratch_size for term in terms))
            + N_SCRATCH * smooth.width
        )
        self.crew = Crew(
            workload.n_threads, scratch_size, self.metric, workload.most_chunks, n_sums
        )
        self.buffers = Buffers(smooth.n_agents, setting.processes.n_halo, smooth.n, smooth.width)
        self.schedule = Schedule(workload.chunks, setting.processes.fetch_halo)
        self.exchanges = Exchanges(setting.communicator, self.schedule, smooth.n)
        self.operators = Operators(
            setting, terms, self.metric, workload, self.buffers, self.schedule
        )
        self.controls: list[rounds.Control] = []
        self.faulty: FaultyExchanges | None = None
        """Set if the round's exchanges count for themselves."""
        setting.monitor.totals = np.zeros(n_sums)

    def faulty_exchanges(self) -> FaultyExchanges:
        if self.faulty is None:
            self.faulty = FaultyExchanges(
                self.setting.communicator, self.buffers, self.schedule, self.setting.monitor
            )
            self.controls.append(self.faulty.control)
        return self.faulty

    def execute(self, stretch: Stretch) -> None:
        """Run steps that are no part of the round."""
        for phase in stretch.phases:
            with self.crew.working(self.workload.cost > 50_000):
                self.crew.run(phase)
        self.exchanges.book(self.exchanges.costs(stretch.counts))
        self.setting.add_gradients(stretch.counts["gradients"])

    def expect_contraction(self, step: float, limit: float = 1.0) -> None:
        """Tell the stopping test the least rate that a step of this length gets from the ridge."""
        convexity = float((self.setting.smooth.ridge * self.metric)[: self.buffers.n].min())
        self.setting.monitor.contraction = max(min(step * convexity, limit), LEAST_CONTRACTION)
