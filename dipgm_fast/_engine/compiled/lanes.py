"""Decides whether a round holds its agents across SIMD lanes, and finds their gradients if so."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.compiler.simd import LANES, WIDE
from dipgm_kernels.lanes import gradients
from dipgm_kernels.smooth.row_major import MOST_NARROW

from ..._base.checks import Array
from ..._communication.exchanges import is_dense
from ..._graph.bound import BoundGraph
from ..._machine.lanes import Lanes
from ..._machine.threads import Task
from ..._rows.gradients.ways import suits_row_major
from ..._smooth.terms import SmoothTerms
from ..context import SolveContext
from .operators import Gradients

# With fewer agents, a round is too short for its gain to pay for the longer set-up.
LEAST_AGENTS = 64
# With more rows to an agent, the time is that of reading them in either layout.
_MOST_ROWS = 32
# A block takes as long as its agent with the most rows, or the most arcs. Lanes still win if that
# makes so many times the work.
_MOST_PADDING = 1.5
# Each block that holds a neighbour is read whole. Lanes still win if there are so many of those
# for each layer of arcs. Neighbours that are scattered at random make it eight.
_MOST_SOURCE_BLOCKS = 2.5


def _has_tiny_dense_shards(smooth: SmoothTerms) -> bool:
    """Lanes repeat the arithmetic of narrow, row-major shards, and of no others."""
    is_plain = smooth.has_own_columns and not smooth.has_strata and smooth.model.term is None
    if not is_plain or smooth.width > MOST_NARROW or smooth.has_gram.any():
        return False
    plans = smooth.rows.plans
    return bool((suits_row_major(plans, smooth.width) & (plans["n_rows"] <= _MOST_ROWS)).all())


def _n_layers(lanes: Lanes, counts: Array) -> int:
    return int(lanes.by_block(counts).max(axis=1).sum())


def _is_even(lanes: Lanes, counts: Array) -> bool:
    return WIDE * _n_layers(lanes, counts) <= _MOST_PADDING * int(counts.sum())


def _is_local(lanes: Lanes, graph: BoundGraph) -> bool:
    blocks = lanes.slots // WIDE
    pairs = (blocks.repeat(graph.degrees), blocks[graph.links.indices])
    n_pairs = sp.csr_array((graph.links.data, pairs)).nnz
    return n_pairs <= _MOST_SOURCE_BLOCKS * _n_layers(lanes, graph.degrees)


def choose_lanes(context: SolveContext) -> Lanes | None:
    """Return the agents' places if lanes suit the problem and the network.

    The caller must know that the method has only steps that can run in lanes.
    """
    smooth = context.smooth
    if smooth.n_agents < LEAST_AGENTS or not context.processes.is_local or context.batch_size:
        return None
    if context.inner.solver == "cv" or context.penalties.has_inner_solver:
        return None
    graph = context.graph
    if is_dense(graph.links) or not _has_tiny_dense_shards(smooth):
        return None
    lanes = Lanes(graph.locality_order)
    is_even = _is_even(lanes, smooth.rows.plans["n_rows"]) and _is_even(lanes, graph.degrees)
    return lanes if is_even and _is_local(lanes, graph) else None


class LaneGradients(Gradients):
    """Finds the gradients from an interleaved copy of the rows, in place of the row-major one."""

    def __init__(self, lanes: Lanes, *parts: Any) -> None:
        super().__init__(*parts)
        self._lanes = lanes

    @functools.cached_property
    def _copy(self) -> tuple[gradients.Interleaved, Array]:
        """The copy, and the stored row at each of its places, or −1."""
        smooth = self._smooth
        n_rows = smooth.rows.plans["n_rows"]
        layer_at, places = self._lanes.layers(n_rows)
        entries = smooth.storage.zeros(int(layer_at[-1]), WIDE * smooth.n)
        copy = gradients.Interleaved(
            rows=smooth.rows, slots=self._lanes.slots, layer_at=layer_at, entries=entries
        )
        Task(smooth.costs, 0, 1).run(gradients.copy_step, copy)
        n_spare = LANES * smooth.rows.plans["panel_at"] - (n_rows.cumsum() - n_rows)
        stored = np.full(WIDE * len(entries), -1)
        stored[places] = np.arange(len(places)) + n_spare.repeat(n_rows)
        return copy, stored

    @functools.cached_property
    def _kernel(self) -> tuple[kernel, type[Record], Record]:
        copy, stored = self._copy
        slopes = self._smooth.slopes_of_rows(stored, self._caps)
        smooth = gradients.Smooth(copy=copy, slopes=slopes, ridge=self._smooth.ridge)
        return gradients.gradient_step, gradients.Gradient, smooth
