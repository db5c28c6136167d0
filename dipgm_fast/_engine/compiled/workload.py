"""How a round's work is shared among threads."""

from typing import NamedTuple

import numpy as np
from dipgm_kernels.runtime.machine import Chunks

from ..._base.checks import Array
from ..._machine.chunks import cut
from ..setting import Setting

# A shard is cut into parts when it is this large a share of the work, and each part is still worth
# a thread.
_LARGE_SHARE, _PART_COST = 1 / 16, 15_000


class Workload(NamedTuple):
    """Costs are estimated nanoseconds on one core."""

    cost: float
    exchange_cost: float
    """Of each exchange after the first."""
    n_threads: int
    chunks: Chunks
    n_parts: Array | None = None
    """Into how many each shard is cut for its gradient, if any is."""
    part_chunks: Chunks | None = None

    @property
    def most_chunks(self) -> int:
        return max(
            len(chunks.order) for chunks in (self.chunks, self.part_chunks) if chunks is not None
        )


def plan_work(setting: Setting, prox_costs: Array) -> Workload:
    smooth, degrees = setting.smooth, setting.graph.degrees[setting.processes.block]
    costs = smooth.width * (1 + 0.15 * degrees) + prox_costs + 30
    cost, exchange_cost = (
        float(costs.sum() + smooth.costs.sum()),
        smooth.width * float((0.2 + 0.15 * degrees).sum()),
    )
    largest_part = max(_PART_COST, cost * _LARGE_SHARE / 2)
    if (
        smooth.costs.max() <= 2 * largest_part
        or smooth.has_gram.any()
        or not smooth.has_own_columns
        or setting.is_disturbed
    ):
        n_threads = min(setting.n_threads, smooth.n_agents)
        return Workload(cost, exchange_cost, n_threads, cut(costs + smooth.costs, n_threads))
    n_parts = np.ceil(smooth.costs / largest_part).astype(np.int64)
    n_threads = min(setting.n_threads, int(n_parts.sum()))
    part_chunks = cut(np.repeat(smooth.costs / n_parts, n_parts), n_threads)
    return Workload(cost, exchange_cost, n_threads, cut(costs, n_threads), n_parts, part_chunks)
