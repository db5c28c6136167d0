"""Agents across SIMD lanes: where each one's numbers lie. `kernels/lanes/` explains the layout."""

import numpy as np
from dipgm_kernels.compiler.simd import WIDE

from .._base.checks import Array
from .buffers import Buffers


class Lanes:
    """Slot s is lane s mod 8 of block s // 8, and holds agent `agents[s]`."""

    def __init__(self, agents: Array) -> None:
        self.agents = agents
        self.n_blocks = -(-len(agents) // WIDE)
        self.slots = np.empty(len(agents), np.int64)
        self.slots[agents] = np.arange(len(agents))

    def first_entries(self, n: int) -> Array:
        """Return where each agent's vector of n entries begins in an interleaved matrix."""
        return self.slots // WIDE * (WIDE * n) + self.slots % WIDE

    def by_block(self, values: Array) -> Array:
        """Arrange the agents' numbers or vectors by block and lane, with 0 in the empty lanes."""
        arranged = np.zeros((self.n_blocks * WIDE, *values.shape[1:]), values.dtype)
        arranged[: len(self.agents)] = values.take(self.agents, axis=0)
        return arranged.reshape(self.n_blocks, WIDE, *values.shape[1:])

    def interleaved(self, rows: Array) -> Array:
        """Turn a row for each agent into a row for each block."""
        return self.by_block(rows).swapaxes(1, 2).reshape(self.n_blocks, -1)

    def separated(self, matrix: Array) -> Array:
        """The reverse of `interleaved`."""
        by_lane = matrix.reshape(self.n_blocks, -1, WIDE).swapaxes(1, 2)
        return by_lane.reshape(self.n_blocks * WIDE, -1).take(self.slots, axis=0)

    def layers(self, counts: Array) -> tuple[Array, Array]:
        """Lay out some items of each agent, such as its rows or its arcs, in layers of eight.

        Layer k of a block has item k of each of its agents. Returns where each block's layers
        begin, and the place of every item, agent after agent.
        """
        layer_at = np.append(0, self.by_block(counts).max(axis=1).cumsum())
        firsts = WIDE * layer_at[self.slots // WIDE] + self.slots % WIDE
        items_before = counts.cumsum() - counts
        places = (firsts - WIDE * items_before).repeat(counts) + WIDE * np.arange(counts.sum())
        return layer_at, places


class LaneBuffers(Buffers):
    """Matrices with a row for each block. They are read and written in the agents' own order."""

    def __init__(self, lanes: Lanes, n: int) -> None:
        super().__init__(len(lanes.agents), 0, n)
        self._lanes = lanes
        self._n_rows = lanes.n_blocks
        self.width = WIDE * n
        self.local = np.zeros((0, self.width))
        self.first_entries = lanes.first_entries(n)

    def own(self, matrix: Array) -> Array:
        """Here that is a copy."""
        return self._lanes.separated(matrix)

    def by_agent(self, matrix: Array) -> Array:
        return self.own(matrix)

    def write(self, matrix: Array, values: Array | float) -> None:
        matrix[:] = self._lanes.interleaved(np.broadcast_to(values, (self.n_agents, self.n)))

    def common(self) -> Array:
        """It takes a whole matrix here, as the empty lanes must hold 0."""
        return self.matrix()
