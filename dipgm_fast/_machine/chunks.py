"""Cuts agents into chunks, and shares the chunks among threads by their work."""

import heapq

import numpy as np
from dipgm_kernels.runtime import machine

from .._base.checks import Array

# Work is estimated in nanoseconds on one core. Estimates steer threads and chunks, never the
# mathematics.
# A chunk is worth claiming from this much work on. More chunks would not balance threads better.
_CHUNK_COST = 2_500
_MAX_CHUNKS = 256
# Threads take runs of chunks, which keeps neighbours together, unless one would get this much more
# than its share.
_MOST_IMBALANCE = 1.05


def whole(n_items: int) -> machine.Chunks:
    """One chunk, for one thread."""
    return machine.Chunks(
        bounds=np.array([0, n_items]), order=np.zeros(1, np.int64), shares=np.array([0, 1])
    )


def cut(costs: Array, n_threads: int, block: int = 1) -> machine.Chunks:
    """Make chunks of about equal cost, whatever the thread count, and share them among threads.

    Each chunk begins at a multiple of `block`.
    """
    cumulative = np.concatenate(([0.0], costs.cumsum()))
    # A power of two divides evenly among the usual numbers of threads.
    n_worthwhile = int(cumulative[-1] // _CHUNK_COST)
    n_chunks = min(_MAX_CHUNKS, 1 << max(n_worthwhile.bit_length() - 1, 0))
    bounds = even_bounds(costs, n_chunks)
    bounds[:-1] -= bounds[:-1] % block
    bounds = _distinct(bounds)
    cumulative = cumulative[bounds]
    chunk_costs = cumulative[1:] - cumulative[:-1]
    order = np.arange(len(chunk_costs))
    shares = even_bounds(chunk_costs, n_threads)
    largest_share = (cumulative[shares[1:]] - cumulative[shares[:-1]]).max()
    if largest_share > _MOST_IMBALANCE * cumulative[-1] / n_threads:
        order, shares = _largest_first(chunk_costs, n_threads)
    return machine.Chunks(bounds=bounds, order=order, shares=shares)


def runs_of(costs: Array, most: float) -> tuple[Array, Array]:
    """Return the bounds and the costs of at most so many runs of about equal cost, or of one.

    None is empty, and their number is a power of two if the items allow.
    """
    if most < 2:
        return np.array([0, len(costs)]), costs.sum(keepdims=True)
    n_runs = 1 << int(most).bit_length() - 1
    bounds = _distinct(even_bounds(costs, n_runs))
    return bounds, np.add.reduceat(costs, bounds[:-1])


def _distinct(bounds: Array) -> Array:
    return bounds[np.concatenate(([True], bounds[1:] > bounds[:-1]))]


def even_bounds(costs: Array, n_runs: int) -> Array:
    """Return the bounds of so many runs of about equal cost, of which some may be empty.

    An item goes to the run that holds its middle.
    """
    ends = costs.cumsum()
    bounds = (ends - 0.5 * costs).searchsorted(np.arange(n_runs + 1) * (ends.item(-1) / n_runs))
    bounds[-1] = len(costs)
    return bounds


def _largest_first(costs: Array, n_threads: int) -> tuple[Array, Array]:
    loads = [(0.0, thread) for thread in range(n_threads)]
    owner = np.empty(len(costs), np.int64)
    for chunk in np.argsort(-costs, kind="stable"):
        load, thread = loads[0]
        owner[chunk] = thread
        heapq.heapreplace(loads, (load + costs[chunk], thread))
    order = np.argsort(owner, kind="stable")
    return order, np.searchsorted(owner[order], np.arange(n_threads + 1))
