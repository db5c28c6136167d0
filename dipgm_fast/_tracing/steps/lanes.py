"""Turns recorded operations into steps that hold the agents across SIMD lanes."""

import numpy as np
from dipgm_kernels.compiler.simd import WIDE
from dipgm_kernels.lanes import vectors
from dipgm_kernels.solvers import linear

from ..._base.checks import Array
from ..._engine.compiled.lanes import choose_lanes
from ..._engine.compiled.operators import new_combination
from ..._engine.context import SolveContext
from ..._machine.aligned import aligned_zeros
from ..._machine.lanes import Lanes
from ..operations import Operation
from ..trace import Equations
from .translation import Translation, Writer, mark_measures, write_factors

# Only these operations have steps in `kernels/lanes/`.
_KINDS = frozenset(("sum", "gradient", "prox", "laplacian"))


def lanes_for(context: SolveContext, equations: Equations) -> Lanes | None:
    """Return the agents' places, if these equations can run in lanes and are faster there."""
    if equations.counts_each_message or context.disturbances or equations.round.timed:
        return None
    for operation in (*equations.set_up.operations, *equations.round.operations):
        if operation.kind not in _KINDS:
            return None
        # Weights that reach further than the edges need not be local.
        if operation.kind == "laplacian" and operation.constants.hops > 1:
            return None
    return choose_lanes(context)


class LaneTranslation(Translation):
    def __init__(self, context: SolveContext, lanes: Lanes) -> None:
        super().__init__(context, lanes=lanes)
        self._lanes = lanes

    def _sum(self, operation: Operation, out: Array, *terms: Array) -> Writer:
        if operation.is_shared:
            return super()._sum(operation, out, *terms)
        factors = aligned_zeros(self._lanes.n_blocks, WIDE * (linear.UNIT + 1))
        op = new_combination(out, terms, factors)
        mark_measures(op, operation)
        self.assembly.schedule.add_in_strips(vectors.combine, op, [out])

        def write(operation: Operation) -> None:
            by_agent = np.zeros((self.assembly.buffers.n_agents, linear.UNIT + 1))
            write_factors(by_agent, operation)
            factors[:] = self._lanes.interleaved(by_agent)

        return write

    def _prox(self, operation: Operation, out: Array, v: Array) -> Writer:
        schedule = self.assembly.schedule
        proxes = self.assembly.proxes
        prox = proxes.last = proxes.op(v, self._new_steps(), out, self.homes["x"])
        steps = aligned_zeros(self._lanes.n_blocks, WIDE)
        if proxes.l1_weights is None:
            each = vectors.EachProx(prox=prox, agents=self._lanes.agents)
            schedule.add(vectors.each_prox_step, each, [out])
        else:
            weights = self._interleaved_weights(proxes.l1_weights, prox.penalties.which)
            op = vectors.Thresholding(steps=steps, weights=weights, v=v, out=out)
            schedule.add_in_strips(vectors.threshold, op, [out])

        def write(operation: Operation) -> None:
            prox.steps[:] = operation.numbers[0]
            steps[:] = self._lanes.by_block(prox.steps)

        return write

    def _interleaved_weights(self, of_penalties: Array, which: Array) -> Array:
        weights = of_penalties[:, : self.assembly.buffers.n]
        if len(weights) == 1:
            return weights.repeat(WIDE, axis=1)
        return np.ascontiguousarray(self._lanes.interleaved(weights[which]))

    def _laplacian(self, operation: Operation, out: Array, x: Array) -> None:
        given = operation.constants.links
        links = None if given is None else given.matrix
        self.assembly.exchanges.add_in_lanes(self._lanes, x, out, links)
