"""The accelerated route: its metric, steps and gossip, and the rare requests of its strategy."""

import functools
import math

import numpy as np
from dipgm_kernels.runtime.rounds import Control
from dipgm_kernels.solvers import accelerated, strategy
from dipgm_kernels.solvers.anderson import Memory

from ..._base.checks import Array
from ..._base.limits import require_vectors
from ..._communication.gossip import Gossip
from ..._engine.compiled.assembly import Assembly
from ..._engine.compiled.round import Round
from ..._engine.compiled.run import CompiledRun, expect_contraction
from ..._engine.context import SolveContext
from ..._engine.run import Run
from ..._machine.aligned import aligned_zeros
from ..._machine.schedule import Stretch

# Anderson's extrapolation remembers so many rounds, or fewer to stay within so many bytes.
_MOST_REMEMBERED = 15
_LEAST_REMEMBERED = 2
_MEMORY_BYTES = 256 * 2**20
# Columns whose curvatures are within these factors are not worth a metric, or one that makes the
# prox harder.
_EVEN_ENOUGH = 4.0
_EVEN_ENOUGH_FOR_A_HARD_PROX = 1e4
# Kinks slow the last digits in a way that the ridge says nothing of.
_MOST_CONTRACTION = 1e-3
# A column's curvature is taken to be at least this share of the largest, so that steps stay finite.
_LEAST_CURVATURE = 1e-30
# The accelerated sequence is given up once Algorithm 1's change is so many times smaller.
_FAR_BEHIND = 1e3
# Drift is gossiped away to rounding, in at most so many applications.
_DRIFT_LEFT = 1e-16
_MOST_DRIFT_GOSSIPS = 200
# The vectors that the route holds besides its memory.
_N_VECTORS = 17


def _metric(context: SolveContext) -> Array:
    """Return each feature's step relative to the longest: one over its curvature in the network."""
    smooth = context.smooth
    penalties = context.penalties
    communicator = context.communicator
    metric = np.ones(smooth.width)
    if context.inner.solver == "cv":
        return metric
    curvature = communicator.sum(
        smooth.column_curvature(context.caps, context.n_threads)[: smooth.n]
    )
    if not 0 < curvature.max() < np.inf:
        return metric
    curvature = np.maximum(
        curvature, max(curvature[curvature > 0].min(), _LEAST_CURVATURE * curvature.max())
    )
    own = np.array([-penalties.most_spread, penalties.metric_costs_exactness])
    negated_spread, costs_exactness = communicator.maximum(own)
    spread = -negated_spread
    is_hard = spread < np.inf or costs_exactness
    even_enough = _EVEN_ENOUGH_FOR_A_HARD_PROX if is_hard else _EVEN_ENOUGH
    if curvature.max() <= even_enough * curvature.min():
        return metric
    # A prox that takes no metric needs 1 for every feature, so the intercept's step cannot be
    # longer.
    limited = curvature if spread == 1 else curvature[: smooth.n_features]
    np.maximum(limited, curvature[: smooth.n_features].max() / spread, out=limited)
    metric[: smooth.n] = curvature.min() / curvature
    return metric


def _constants(context: SolveContext, metric: Array) -> tuple[Array, float, float]:
    """Return the reciprocals of the agents' steps, with the least and the largest of all."""
    lipschitz = context.levelled(context.lipschitz(metric))
    worst = context.largest(lipschitz)
    least = context.smallest(lipschitz)
    # Unequal steps slow the dual of the agents with the short ones, so they must earn their place.
    if worst <= 2 * least:
        return np.full_like(lipschitz, worst), worst, worst
    return lipschitz, least, worst


def _empty_memory(depth: int) -> Memory:
    return Memory(
        gram=np.zeros((depth, depth)),
        against_residual=np.zeros(depth),
        factor=np.zeros((depth, depth)),
        weights=np.zeros(depth),
    )


class _Accelerated:
    def __init__(self, context: SolveContext) -> None:
        metric = _metric(context)
        network = context.network
        lipschitz, least, worst = _constants(context, metric)
        pair_bytes = 16 * network.n_agents * len(metric)
        depth = max(_LEAST_REMEMBERED, min(_MOST_REMEMBERED, _MEMORY_BYTES // (2 * pair_bytes)))
        self._assembly = assembly = Assembly(context, metric, accelerated.PRODUCTS + depth)
        self._context = context
        buffers = assembly.buffers
        require_vectors(4 * depth + _N_VECTORS, buffers.n_agents, buffers.width)
        expect_contraction(context, 1 / worst, metric, _MOST_CONTRACTION)

        z = buffers.matrix("x", context.start.x)
        z_dual = buffers.matrix("dual", context.start.dual)
        x = buffers.matrix("working_x")
        y = buffers.matrix()
        v = buffers.matrix()
        trial = buffers.matrix()
        self.gossip = Gossip(
            assembly.exchanges, context.graph.spectrum, (buffers.matrix(), y, buffers.matrix())
        )

        probes = np.zeros((2, buffers.width))
        probes[:, : buffers.n] = np.random.default_rng(0).standard_normal((2, buffers.n))
        self.op = op = accelerated.Accelerated(
            prox=assembly.proxes.op(v, 1 / lipschitz, trial, x),
            memory=_empty_memory(depth),
            x=x,
            dual=buffers.matrix("working_dual"),
            z=z,
            z_dual=z_dual,
            y=y,
            gossip=self.gossip.result,
            gossip_scale=self.gossip.scale,
            longest_step=1 / least,
            metric=metric,
            inverse_root=metric**-0.5,
            probes=probes,
            last_pair=aligned_zeros(buffers.n_agents, 2 * buffers.width),
            anchor_pair=aligned_zeros(buffers.n_agents, 2 * buffers.width),
            residual_changes=aligned_zeros(depth, 2 * buffers.n_agents * buffers.width),
            output_changes=aligned_zeros(depth, 2 * buffers.n_agents * buffers.width),
        )
        self.plan = strategy.Strategy(method=op, n_agents=network.n_agents)

    def run(self) -> Run:
        assembly = self._assembly
        op = self.op
        plan = self.plan
        schedule = assembly.schedule
        schedule.add(accelerated.start_step, op, [op.y])
        assembly.gradients.add(op.y, op.prox.v)
        schedule.add(accelerated.descent_step, op, [op.prox.v])
        assembly.proxes.add(op.prox)
        self.gossip.add(op.prox.out)
        schedule.add(accelerated.update_step, op)
        assembly.controls.append(Control.bind(strategy.decide, plan))
        keep = assembly.buffers.keep
        keep("method", op)
        keep("strategy", plan)
        keep("memory", op.memory)
        keep("prox", op.prox)
        for name in ("gram", "against_residual", "weights"):
            keep(name, getattr(op.memory, name))
        for name in ("last_pair", "anchor_pair", "residual_changes", "output_changes"):
            keep(name, getattr(op, name))
        round = Round(assembly, self._context, op.z, op.z_dual, sums_steer=True)
        run = CompiledRun(self._context, round, prepare=self._serve_request)
        run.route = "accelerated"
        return run

    def _serve_request(self) -> None:
        plan = self.plan
        request = plan.request
        plan.request = strategy.NOTHING
        if request == strategy.REMOVE_DRIFT:
            self._remove_drift()
        elif request == strategy.BEGIN_FALLBACK:
            self._swap_with_anchor()
        elif request == strategy.END_FALLBACK:
            # The accelerated sequence goes on where it was, unless Algorithm 1 has left it far
            # behind.
            if plan.left_at <= _FAR_BEHIND * self._context.monitor.change:
                self._swap_with_anchor()
            else:
                self.op.keeps_anchor = True

    def _swap_with_anchor(self) -> None:
        op = self.op
        n_agents = self._assembly.buffers.n_agents
        for shown, kept in zip((op.z, op.z_dual), np.hsplit(op.anchor_pair, 2), strict=True):
            shown[:n_agents], kept[:] = kept.copy(), shown[:n_agents].copy()

    def _remove_drift(self) -> None:
        """Extrapolation magnifies the rounding in Σλ_i. Gossip finds that mean along the edges, and
        it is taken off.
        """
        dual = self.op.z_dual
        leftover, mixing = self._drift_gossip
        leftover[:] = dual
        n_needed = math.ceil(math.log(_DRIFT_LEFT) / math.log(self.gossip.leftover))
        for _ in range(min(n_needed, _MOST_DRIFT_GOSSIPS)):
            self._assembly.execute(mixing, self._context)
            leftover -= self.gossip.scale * self.gossip.result
        dual -= leftover

    @functools.cached_property
    def _drift_gossip(self) -> tuple[Array, Stretch]:
        leftover = self._assembly.buffers.matrix()
        self.gossip.add(leftover)
        return leftover, self._assembly.schedule.take()


def build(context: SolveContext) -> Run:
    return _Accelerated(context.with_dual()).run()
