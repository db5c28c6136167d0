"""How a round's work is shared among threads. Costs are estimated nanoseconds on one core."""

from typing import NamedTuple

import numpy as np
from dipgm_kernels.runtime.machine import Chunks

from ..._base.checks import Array
from ..._communication.exchanges import mixing_block, mixing_costs
from ..._machine import nanoseconds
from ..._machine.chunks import cut
from ..._machine.lanes import Lanes
from ..._smooth.terms import SmoothTerms
from ..context import SolveContext

# A shard is cut into parts when it is this large a share of the work, and each part is still worth
# a thread.
_LARGE_SHARE = 1 / 16


class Workload(NamedTuple):
    cost: float
    """That of a round with one exchange."""
    exchange_cost: float
    """That of each further exchange."""
    n_threads: int
    chunks: Chunks
    n_parts: Array | None = None
    """Into how many parts each shard is cut for its gradient, if any is."""
    part_chunks: Chunks | None = None

    @property
    def most_chunks(self) -> int:
        n_of_parts = 0 if self.part_chunks is None else len(self.part_chunks.order)
        return max(len(self.chunks.order), n_of_parts)


def plan_work(
    context: SolveContext, smooth: SmoothTerms, prox_costs: Array, lanes: Lanes | None
) -> Workload:
    """Plan a round on these smooth terms, which may be narrower than the context's."""
    mixing = smooth.width * mixing_costs(context.graph)[context.processes.block]
    vector_costs = nanoseconds.UPDATE_ENTRY * smooth.width + mixing + prox_costs + nanoseconds.AGENT
    cost = float(vector_costs.sum() + smooth.costs.sum())
    exchange_cost = (
        float(mixing.sum()) + nanoseconds.COMBINATION_ENTRY * smooth.width * smooth.n_agents
    )
    if lanes is not None:
        share = nanoseconds.SHARE_IN_LANES
        of_blocks = lanes.by_block(vector_costs + smooth.costs).sum(axis=1)
        n_threads = min(context.n_threads, lanes.n_blocks)
        chunks = cut(share * of_blocks, n_threads)
        return Workload(share * cost, share * exchange_cost, n_threads, chunks)
    block = mixing_block(context.graph)

    part_cost = max(nanoseconds.LEAST_PART, cost * _LARGE_SHARE / 2)
    can_cut = smooth.can_cut_shards and not context.disturbances
    if smooth.costs.max() <= 2 * part_cost or not can_cut:
        n_threads = min(context.n_threads, smooth.n_agents)
        chunks = cut(vector_costs + smooth.costs, n_threads, block)
        return Workload(cost, exchange_cost, n_threads, chunks)
    n_parts = np.ceil(smooth.costs / part_cost).astype(np.int64)
    n_threads = min(context.n_threads, int(n_parts.sum()))
    part_chunks = cut(np.repeat(smooth.costs / n_parts, n_parts), n_threads)
    chunks = cut(vector_costs, n_threads, block)
    return Workload(cost, exchange_cost, n_threads, chunks, n_parts, part_chunks)
