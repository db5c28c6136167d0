"""Lets a round's exchanges use that round's own mixing matrix.

Plain messages follow only that matrix's arcs. Messages with a state on each edge, as under delay,
follow the network's, and the matrix's weights are spread over those.
"""

from typing import TYPE_CHECKING

import numpy as np
from dipgm_kernels.network import links, mixing
from dipgm_kernels.network.graph import Graph
from dipgm_kernels.runtime.machine import Lead

from .._base.checks import Array
from .._machine.watchers import Watchers
from .._model.mixing import Mixing

if TYPE_CHECKING:
    from .communicator import Communicator

# A function is asked for at most so many rounds ahead, and for no more once they have so many arcs.
_MOST_ROUNDS_AHEAD = 64
_MOST_ARCS_AHEAD = 2**22


def _is_mutual(matrix: Mixing) -> bool:
    forth = matrix.receivers * matrix.n_agents + matrix.senders
    back = matrix.senders * matrix.n_agents + matrix.receivers
    return np.array_equal(forth, np.sort(back))


class MixingSteps:
    def __init__(self, communicator: "Communicator", watchers: Watchers) -> None:
        processes = communicator.processes
        network = communicator.graph
        self._block = processes.block
        self._n_agents = network.n_agents
        own = processes.own_links(network.links)
        receivers = np.repeat(np.arange(self._block.start, self._block.stop), np.diff(own.indptr))
        codes = receivers * network.n_agents + processes.agents[own.indices]
        self._order = np.argsort(codes)
        self._codes = codes[self._order]
        self._neighbours = own.indices.astype(np.uint32)
        self._needs_mutual_edges = False
        self._has_cycle = False
        self.gates: list[links.Gate] = []
        """Those that follow the present matrix's arcs."""
        indptr = np.zeros(own.shape[0] + 1, np.int64)
        self.present = Graph(indptr=indptr, neighbours=self._neighbours[:0], weights=np.zeros(0))
        self._stack = watchers.make(
            mixing.Stack,
            all=self.present,
            places=indptr[:0],
            first_round=0,
            present=indptr,
            on_network=np.zeros(0),
        )
        self.opening = Lead.bind(mixing.turn_stack, self._stack)

    def take_over(self, own: links.Links, has_channels: bool, follows_own: bool) -> None:
        """Let an exchange use the round's matrix, whose weights also say which edges are up."""
        own.faults = own.faults.with_fields(period=0)
        self._needs_mutual_edges |= follows_own
        if not has_channels:
            own.graph = self.present
            return
        if not len(self._stack.on_network):
            self._stack.on_network = np.zeros(len(self._codes))
        own.graph = own.graph.with_fields(weights=self._stack.on_network)

    def plan(self, communicator: "Communicator", first_round: int, count: int) -> int:
        """Stack the matrices of some rounds ahead, and return for how many they serve."""
        given = communicator.mixing
        assert given is not None
        if given.cycle is not None:
            if not self._has_cycle:
                self._load(given.cycle, 0)
                self._has_cycle = True
            return count
        given.forget_before(first_round + 1)
        matrices: list[Mixing] = []
        n_arcs = 0
        while len(matrices) < min(count, _MOST_ROUNDS_AHEAD) and n_arcs < _MOST_ARCS_AHEAD:
            matrices.append(given.of_round(first_round + len(matrices) + 1))
            n_arcs += len(matrices[-1].weights)
        self._load(matrices, first_round)
        return len(matrices)

    def _load(self, matrices: list[Mixing], first_round: int) -> None:
        if self._needs_mutual_edges and not all(map(_is_mutual, matrices)):
            raise ValueError(
                "under compression both ends of an edge must hear each other, so the matrices of"
                " mixing cannot have one-way arcs"
            )
        block = self._block
        n_own = block.stop - block.start
        phases = np.repeat(np.arange(len(matrices)), [len(one.weights) for one in matrices])
        receivers, senders, weights = (
            np.concatenate([one[field] for one in matrices]) for field in (1, 2, 3)
        )
        is_own = (block.start <= receivers) & (receivers < block.stop)
        codes = (receivers * self._n_agents + senders)[is_own]
        places: Array = self._order[self._codes.searchsorted(codes)]
        lines = (phases * n_own + receivers - block.start)[is_own]
        indptr = np.append(0, np.cumsum(np.bincount(lines, minlength=len(matrices) * n_own)))
        stacked = Graph(indptr=indptr, neighbours=self._neighbours[places], weights=weights[is_own])
        self._stack.all = stacked
        self._stack.places = places
        self._stack.first_round = first_round
        self.present.neighbours = stacked.neighbours
        self.present.weights = stacked.weights
        for gate in self.gates:
            gate.live.neighbours = stacked.neighbours
            gate.live.weights = np.zeros(len(places))
