"""The sums of a loss in which each agent is a stratum.

A pass has three stages, each threaded: all margins, then each agent's own work on them, and then
the product with the transposed rows.
"""

from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.simd import LANES, WIDE
from dipgm_kernels.runtime.services import Service
from dipgm_kernels.smooth.strata import expand_step
from dipgm_kernels.smooth.summed import strata as kernels
from dipgm_kernels.smooth.summed.evaluation import count_capped
from dipgm_kernels.smooth.summed.passes import CAPPED, DRIFTED, N_FACTS

from .._base.checks import Array
from .._machine import nanoseconds
from .._machine.aligned import aligned_empty
from .._machine.host import Host
from .._machine.threads import Task
from .._rows.passes import Passes
from .._smooth.caps import newton_caps
from .._smooth.strata import StratumTerms
from .base import LossSums, Moments, new_evaluation

# The groups' terms go into at most so many sums, each of which is worth so many multiplications.
_MOST_SUMS = 4
_WORK_PER_SUM = 2e6


class StratumSums(LossSums):
    def __init__(self, smooth: StratumTerms, passes: Passes, host: Host) -> None:
        self.host = host
        self._smooth = smooth
        self._passes = passes
        self._first_caps = newton_caps(smooth)
        self._caps = smooth.storage.copy(self._first_caps)
        self._loss = smooth.new_loss(self._caps)
        state = self._state = self._loss.strata
        zeros = smooth.storage.zeros
        facts = np.zeros((smooth.n_agents, N_FACTS))
        self._facts = kernels.Facts(strata=state, held=zeros(passes.n_rows), out=facts)
        spare = zeros(2, passes.n_rows)
        self._product = kernels.Product(strata=state, v=zeros(passes.n_rows), spare=spare)
        self._by_agent = Task(smooth.expansion_costs, smooth.scratch_size, passes.n_threads)
        self.own = new_evaluation(np.zeros(smooth.n), passes.new_pulls())
        self.expansion = host.service(self._expand)

    def _expand(self) -> None:
        own = self.own
        state = self._state
        state.damping = own.damping
        np.multiply(self._first_caps, own.cap_level, out=self._caps)
        self._passes.write_margins(own.x, state.margins)
        self._by_agent.run(expand_step, self._loss)
        self._by_agent.run(kernels.facts_step, self._facts)
        own.pulls[:] = self._passes.transposed(state.slopes)
        own.gradient[:] = self._passes.total(own.pulls)
        own.totals[:N_FACTS] = self._facts.out.sum(axis=0)
        own.totals[CAPPED] = count_capped(state.curvatures, self._caps, state.weight)
        if self._smooth.loss.is_quadratic:
            own.totals[DRIFTED] = 0

    def _deflation(self, columns: Array) -> Array:
        """Return Aᵀ(diag(curvatures) − M)A on these columns."""
        smooth = self._smooth
        plans = smooth.rows.plans
        order = -(-len(columns) // WIDE) * WIDE
        place = np.full(smooth.n, -1)
        place[columns] = np.arange(len(columns))
        n_stored = self._passes.n_rows
        work = smooth.n_groups * order**2 / 2 + n_stored * order
        n_sums = int(np.clip(work / _WORK_PER_SUM, 1, _MOST_SUMS))
        bounds = np.arange(n_sums + 1) * n_stored // n_sums
        agents = np.searchsorted(LANES * plans["panel_at"], bounds[:-1], side="right") - 1
        sums = aligned_empty(n_sums, order * order)
        op = kernels.Deflation(
            strata=self._state, place=place, order=order, bounds=bounds, agents=agents, sums=sums
        )
        scratch_size = kernels.deflation_scratch_size(order, int(plans["n_columns"].max()))
        costs = np.full(n_sums, nanoseconds.STRATUM_PAIR * work)
        Task(costs, scratch_size, self._passes.n_threads).run(kernels.deflation_step, op)
        total = sums.sum(axis=0).reshape(order, order)[: len(columns), : len(columns)]
        return np.tril(total) + np.tril(total, -1).T

    def _write_hessian(self, of_rows: Service, columns: Array, out: Array) -> None:
        self.host.perform(of_rows)
        out -= self._deflation(columns)

    def hessian(self, columns: Array, n_known: int, out: Array) -> Service:
        curvatures = self._state.curvatures
        of_rows = self._passes.hessian(curvatures, self._facts.held, columns, 0, out)
        return self.host.service(self._write_hessian, of_rows, columns, out)

    def moments(self) -> Moments:
        """The diagonal is only bounded from above, which is enough for scales."""
        self._facts.held[:] = self._state.curvatures
        return Moments(*self._passes.moments(self._state.curvatures))

    def product(self, v: Array) -> Array:
        self._passes.write_margins(v, self._product.v)
        self._by_agent.run(kernels.product_step, self._product)
        return self._passes.transposed_total(self._product.v)

    def gradients_by_agent(self) -> Callable[[Array], Array]:
        return self._passes.by_agent()
