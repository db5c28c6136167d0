"""Exchanges with neighbours, as steps of a compiled round."""

import functools

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.simd import WIDE
from dipgm_kernels.lanes import vectors
from dipgm_kernels.network import graph
from dipgm_kernels.network import links as faulty_links
from dipgm_kernels.network.faults import N_COSTS
from dipgm_kernels.network.graph import Graph
from dipgm_kernels.runtime.machine import Lead

from .._base.checks import Array
from .._graph.bound import BoundGraph, graph_record
from .._machine import nanoseconds
from .._machine.aligned import aligned_zeros
from .._machine.lanes import Lanes
from .._machine.schedule import Schedule
from .communicator import Communicator
from .ledger import Account, Purpose

N_SCRATCH = faulty_links.N_SCRATCH
"""The vectors of scratch that an exchange may need."""
N_COST_SLOTS = N_COSTS
"""The slots in a round's sums with which faulty exchanges count for themselves."""


# From this share of all pairs on, a dense product with its zeros beats following the edges.
_DENSE_SHARE = 0.4
# With fewer agents than this, all their vectors are at hand either way.
_LEAST_DENSE_AGENTS = 16


def is_dense(links: sp.csr_array) -> bool:
    n_agents = links.shape[0]
    return n_agents >= _LEAST_DENSE_AGENTS and links.nnz >= _DENSE_SHARE * n_agents**2


def _is_even(links: sp.csr_array) -> bool:
    """Whether these dense links join all pairs with one weight."""
    n_agents = links.shape[0]
    return links.nnz == n_agents * (n_agents - 1) and links.data.min() == links.data.max()


def _takes_dense_product(links: sp.csr_array) -> bool:
    return is_dense(links) and not _is_even(links)


def mixing_costs(network: BoundGraph) -> Array:
    """Estimate each agent's nanoseconds for one entry of an exchange."""
    if not is_dense(network.links):
        return nanoseconds.EDGE_ENTRY * network.degrees
    # The single sum costs about as much as two edges.
    n_edges = 2 if _is_even(network.links) else _DENSE_SHARE * network.n_agents
    return np.full(network.n_agents, nanoseconds.EDGE_ENTRY * n_edges)


def mixing_block(network: BoundGraph) -> int:
    """Return how many agents are mixed at once, and so should not be parted among threads."""
    return graph.BLOCK if _takes_dense_product(network.links) else 1


def add_along_edges(
    schedule: Schedule, weights: Graph, x: Array, out: Array, takes_signs: bool
) -> None:
    exchange = graph.Exchange(graph=weights, x=x, out=out)
    if takes_signs:
        schedule.add(graph.sign_step, exchange, [out], x)
    else:
        schedule.add_in_strips(graph.laplacian, exchange, [out], x)


class Exchanges:
    """Adds exchanges over perfect links to a schedule, and books them when they have run."""

    def __init__(self, communicator: Communicator, schedule: Schedule, n: int) -> None:
        self.communicator = communicator
        self._schedule = schedule
        self._n = n
        self.works_in_strips = not _takes_dense_product(communicator.graph.links)
        """Whether the result of mixing can be local to a strip."""

    def _graph(self, links: sp.csr_array | None = None) -> Graph:
        """The network's own weights, or others, for this process's agents."""
        if links is None:
            return self._own_graph
        return graph_record(self.communicator.processes.own_links(links))

    @functools.cached_property
    def _own_graph(self) -> Graph:
        network = self.communicator.graph
        return (
            network.record if self.communicator.processes.size == 1 else self._graph(network.links)
        )

    def add(
        self,
        x: Array,
        out: Array,
        links: sp.csr_array | None = None,
        *,
        takes_signs: bool = False,
        hops: int = 1,
    ) -> None:
        """out_i = Σ_j w_ij (x_i − x_j), or the sum of the signs.

        Weights may reach over some hops.
        """
        weights = self.communicator.graph.links if links is None else links
        if not takes_signs and is_dense(weights) and _is_even(weights):
            self._add_even(weights.data[0], x, out)
        elif takes_signs or self.works_in_strips:
            add_along_edges(self._schedule, self._graph(links), x, out, takes_signs)
        else:
            self._add_dense(weights, x, out)
        self._schedule.count("exchanges", hops - 1)

    @property
    def _sources(self) -> Array:
        """The rows of x in the order of the agents' numbers, so that placement changes no sum."""
        return np.argsort(self.communicator.processes.agents)

    def _add_even(self, weight: float, x: Array, out: Array) -> None:
        total = aligned_zeros(x.shape[1])
        op = graph.EvenExchange(weight=weight, sources=self._sources, total=total, x=x, out=out)
        self._schedule.add_in_strips(graph.even_laplacian, op, [out], x)
        self._schedule.precede_phase(Lead.bind(graph.sum_differences, op))

    def _add_dense(self, links: sp.csr_array, x: Array, out: Array) -> None:
        own = self.communicator.processes.own_links(links).toarray()
        weights = np.ascontiguousarray(own[:, self._sources])
        op = graph.DenseExchange(weights=weights, sources=self._sources, x=x, out=out)
        self._schedule.add(graph.dense_laplacian_step, op, [out], x)

    def add_in_lanes(self, lanes: Lanes, x: Array, out: Array, links: sp.csr_array | None) -> None:
        """The same as `add`, for matrices that hold all agents across SIMD lanes."""
        links = self.communicator.graph.links if links is None else links
        width = x.shape[1]
        arc_at, places = lanes.layers(np.diff(links.indptr))
        own = width * np.arange(lanes.n_blocks)[:, None] + np.arange(WIDE)
        sources = own.repeat(np.diff(arc_at), axis=0).ravel()
        sources[places] = lanes.first_entries(width // WIDE)[links.indices]
        weights = np.zeros(len(sources))
        weights[places] = links.data
        op = vectors.Exchange(arc_at=arc_at, sources=sources, weights=weights, x=x, out=out)
        self._schedule.add_in_strips(vectors.laplacian, op, [out], x)

    def add_for_stopping(self, x: Array, out: Array) -> None:
        """The same with the network's weights, for a stopping test within one process."""
        exchange = graph.Exchange(graph=self._graph(), x=x, out=out)
        self._schedule.add_in_strips(graph.laplacian, exchange, [out])
        self._schedule.count("stopping exchanges")

    def add_relaxation(
        self, x: Array, out: Array, source: Array, previous: Array, **factors: float
    ) -> None:
        """out = a combination of `source`, x, (I − W)x and `previous`, in one step."""
        exchange = graph.Exchange(graph=self._graph(), x=x, out=out)
        op = graph.Relaxation(exchange=exchange, source=source, previous=previous, **factors)
        self._schedule.add(graph.relaxation_step, op, [out], x)

    def add_minimum(self, own_least: Lead, least: Array) -> None:
        """Once all steps so far are done, find this process's `least`, and then that of all."""
        self._schedule.barrier()
        among_ranks = self.communicator.processes.all_reduce(least, takes_least=True)
        self._schedule.precede_phase(own_least, *among_ranks)
        self._schedule.count("minima")

    def sum_of_round(self, totals: Array) -> list[Lead]:
        """The compiled calls that add the other processes' sums to a round's."""
        return self.communicator.processes.all_reduce(totals)

    def costs(
        self, counts: dict[str, int], n_sums: int = 0, sums_steer: bool = False
    ) -> dict[Purpose, Account]:
        """What some steps cost, which end with a sum that the stopping test or the method reads."""
        exchange = self.communicator.cost_of_exchange(self._n)
        costs = {Purpose.METHOD: Account(), Purpose.STOPPING: Account()}
        costs[Purpose.METHOD].add(exchange, counts["exchanges"])
        costs[Purpose.STOPPING].add(exchange, counts["stopping exchanges"])
        if counts["minima"]:
            costs[Purpose.METHOD].add(self.communicator.cost_of_sum(1), counts["minima"])
        if n_sums:
            purpose = Purpose.METHOD if sums_steer else Purpose.STOPPING
            costs[purpose].add(self.communicator.cost_of_sum(n_sums))
        return costs

    def book(self, costs: dict[Purpose, Account], times: int = 1, n_sums: int = 0) -> None:
        ledger = self.communicator.ledger
        ledger.n_global_sums += times * n_sums
        for purpose, cost in costs.items():
            ledger.add(purpose, cost, times)
