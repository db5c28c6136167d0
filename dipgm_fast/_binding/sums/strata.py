"""The sums of a loss in which each agent is a stratum.

A pass has three stages, each threaded: all margins, then each agent's own work on them, and then
the product with the transposed rows.
"""

import numpy as np
from dipgm_kernels.compiler.simd import LANES, WIDE
from dipgm_kernels.smooth.strata import expand_step
from dipgm_kernels.smooth.summed import strata as kernels
from dipgm_kernels.smooth.summed.passes import N_FACTS

from ..._base.checks import Array
from ..._base.deferred import Deferred
from ..._machine.aligned import aligned_empty
from ..._machine.threads import Task
from ..passes import Passes
from ..strata import StratumTerms
from .base import LossSums, Moments, Totals
from .rows import count_capped

# The groups' terms go into at most so many sums, each of which is worth so many multiplications.
_MOST_SUMS = 4
_WORK_PER_SUM = 2e6
# Estimated nanoseconds for a multiplication of that work.
_PAIR_COST = 0.05


class StratumSums(LossSums):
    def __init__(self, smooth: StratumTerms, passes: Passes) -> None:
        self._smooth = smooth
        self._passes = passes
        self._first_caps = smooth.newton_caps()
        self._caps = smooth.storage.copy(self._first_caps)
        self._loss = smooth.new_loss(self._caps)
        state = self._state = self._loss.strata
        zeros = smooth.storage.zeros
        facts = np.zeros((smooth.n_agents, N_FACTS))
        self._facts = kernels.Facts(strata=state, held=zeros(passes.n_rows), out=facts)
        spare = zeros(2, passes.n_rows)
        self._product = kernels.Product(strata=state, v=zeros(passes.n_rows), spare=spare)
        self._by_agent = Task(smooth.expansion_costs, smooth.scratch_size, passes.n_threads)
        self._pulls = self._kept_pulls = np.zeros_like(passes.new_pulls())

    def expand(self, x: Array, damping: float, cap_level: float) -> tuple[Array, Totals]:
        state = self._state
        state.damping = damping
        np.multiply(self._first_caps, cap_level, out=self._caps)
        self._passes.write_margins(x, state.margins)
        self._by_agent.run(expand_step, self._loss)
        self._by_agent.run(kernels.facts_step, self._facts)
        self._pulls = self._passes.transposed(state.slopes)
        totals = Totals(
            *self._facts.out.sum(axis=0).tolist(),
            n_capped=count_capped(state.curvatures, self._caps, state.weight),  # type: ignore[misc]
        )
        if self._smooth.loss.is_quadratic:
            totals = totals._replace(n_drifted=0)
        return self._passes.total(self._pulls), totals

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
        costs = np.full(n_sums, _PAIR_COST * work)
        Task(costs, scratch_size, self._passes.n_threads).run(kernels.deflation_step, op)
        total = sums.sum(axis=0).reshape(order, order)[: len(columns), : len(columns)]
        return np.tril(total) + np.tril(total, -1).T

    def hessian(self, columns: Array, n_known: int = 0) -> Array:
        self._facts.held[:] = self._state.curvatures
        return self._passes.hessian(self._state.curvatures, columns) - self._deflation(columns)

    def moments(self) -> Moments:
        """The diagonal is only bounded from above, which is enough for scales."""
        self._facts.held[:] = self._state.curvatures
        return Moments(*self._passes.moments(self._state.curvatures))

    def product(self, v: Array) -> Array:
        self._passes.write_margins(v, self._product.v)
        self._by_agent.run(kernels.product_step, self._product)
        return self._passes.total(self._passes.transposed(self._product.v))

    def keep_gradients(self) -> None:
        self._kept_pulls = self._pulls

    def agent_gradients(self) -> tuple[Deferred, Array]:
        return self._passes.by_agent(self._kept_pulls), self._passes.total(self._kept_pulls)
