"""Processes over MPI. Each rank holds a block of agents, and trades only what neighbours need."""

import ctypes
import functools
import operator
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.foreign import new_call
from dipgm_kernels.compiler.record_fields import address
from dipgm_kernels.network import messages
from dipgm_kernels.runtime.machine import Lead
from mpi4py import MPI

from .._base.checks import Array
from .._model.network import Network, graph_of
from .processes import Processes, Value
from .tree import Tree, rooted_tree

# The tags 1 and 2 are the tree's two directions.
_HALO_TAG = 0
_COLLECTING_TAG = 3
# MPI 3 counts in 32 bits, so rows are collected in messages of at most 1 GiB.
_MOST_COLLECTED = 2**27
_size_of = MPI._sizeof  # noqa: SLF001


class _Route(NamedTuple):
    """The rows that are traded with one other rank."""

    partner: int
    sent: slice
    """Of the outbox."""
    received: slice
    """Of the matrix."""


class Ranks(Processes):
    is_local = False

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self.rank = comm.rank
        self.size = comm.size
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        # A launcher that binds each rank to its own cores has shared them out already.
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        self.n_sharing_cores = sum(not cores.isdisjoint(theirs) for theirs in node.allgather(cores))
        node.Free()
        # Whichever thread leads a round makes the calls, and compiled code cannot raise their
        # errors.
        self.allows_threads = MPI.Query_thread() >= MPI.THREAD_SERIALIZED
        comm.Set_errhandler(MPI.ERRORS_ARE_FATAL)
        self._requests: list[Any] = []
        self._buffers: list[Array] = []

    def place(self, network: Network, n_own: int) -> None:
        """Take the next `n_own` agents, and find which rows to trade with which rank."""
        counts = self._comm.allgather(n_own)
        if sum(counts) != network.n_agents:
            raise ValueError(
                f"the ranks hold {sum(counts)} agents {counts}, but the network has"
                f" {network.n_agents}"
            )
        self._starts = starts = np.cumsum([0, *counts])
        self.block = slice(int(starts[self.rank]), int(starts[self.rank + 1]))
        own, neighbours = graph_of(network).links[self.block].nonzero()
        owners = self._owners(neighbours)
        self._halo = np.unique(neighbours[owners != self.rank])
        self.n_halo = len(self._halo)
        partners = np.setdiff1d(owners, [self.rank]).tolist()
        # The links are symmetric, so both sides know what the other needs without asking.
        sent = [np.unique(own[owners == partner]) for partner in partners]
        self._sent_rows = np.concatenate([np.zeros(0, np.int64), *sent])
        sent_at = np.cumsum([0, *map(len, sent)])
        received_at = n_own + np.searchsorted(self._halo, starts)
        self._routes = [
            _Route(partner, slice(*sent_at[k : k + 2]), slice(*received_at[partner : partner + 2]))
            for k, partner in enumerate(partners)
        ]

    def _owners(self, agents: Any) -> Any:
        return np.searchsorted(self._starts, agents, side="right") - 1

    def follow(self, tree: Tree) -> None:
        senders, receivers = map(self._owners, tree.arcs.nonzero())
        arcs = sp.csr_array((np.ones(len(senders)), (senders, receivers)), (self.size, self.size))
        of_ranks = rooted_tree(arcs, int(self._owners(tree.root)))
        self.up_parent = int(of_ranks.up.parents[self.rank])
        self.down_parent = int(of_ranks.down.parents[self.rank])
        self.up_children = tuple(np.flatnonzero(of_ranks.up.parents == self.rank).tolist())
        self.down_children = tuple(np.flatnonzero(of_ranks.down.parents == self.rank).tolist())

    @property
    def agents(self) -> Array:
        return np.concatenate((super().agents, self._halo))

    def own_links(self, links: sp.csr_array) -> sp.csr_array:
        rows = links[self.block]
        n_own = self.block.stop - self.block.start
        is_own = (self.block.start <= rows.indices) & (rows.indices < self.block.stop)
        in_halo = n_own + np.searchsorted(self._halo, rows.indices)
        local = np.where(is_own, rows.indices - self.block.start, in_halo)
        return sp.csr_array((rows.data, local, rows.indptr), shape=(n_own, n_own + self.n_halo))

    def together(self, action: Callable[[], Value]) -> Value:
        try:
            outcome = action()
        except Exception as error:
            kinds = (ValueError, TypeError, OSError)
            kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
            cause = repr(error) if kind is RuntimeError else error
            self._first_failure(kind(f"on rank {self.rank}: {cause}"))
            raise
        if (failure := self._first_failure(None)) is not None:
            raise failure
        return outcome

    def _first_failure(self, own: Exception | None) -> Exception | None:
        return self.combine(own, lambda earlier, later: earlier or later)

    def combine(self, value: Value, merge: Callable[[Value, Value], Value]) -> Value:
        return self._comm.allreduce(value, merge)

    def total(self, value: Any) -> Any:
        return self.combine(value, operator.add)

    def largest(self, *values: float) -> tuple[float, ...]:
        found = np.array(values, np.float64)
        self._comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        return tuple(found.tolist())

    def collect(self, rows: Array) -> Array:
        counts = self._comm.allgather(len(rows))
        if self.rank:
            for piece in _pieces(np.ascontiguousarray(rows, np.float64)):
                self._comm.Send(piece, 0, _COLLECTING_TAG)
            return rows
        whole = np.empty((sum(counts), *rows.shape[1:]))
        own, *others = np.split(whole, np.cumsum(counts)[:-1])
        own[:] = rows
        for rank, theirs in enumerate(others, 1):
            for piece in _pieces(theirs):
                self._comm.Recv(piece, rank, _COLLECTING_TAG)
        return whole

    def send(self, partner: int, message: Array, tag: int) -> None:
        self._comm.Send(np.ascontiguousarray(message, np.float64), partner, tag)

    def receive(self, partner: int, tag: int) -> Array:
        status = MPI.Status()
        self._comm.Probe(partner, tag, status)
        message = np.empty(status.Get_count(MPI.DOUBLE))
        self._comm.Recv(message, partner, tag)
        return message

    def _channel(self, matrix: Array) -> Lead:
        """Persistent requests, which reuse their buffers in every round."""
        outbox = np.empty((len(self._sent_rows), matrix.shape[1]))
        requests = [
            self._comm.Recv_init(matrix[route.received], route.partner, _HALO_TAG)
            for route in self._routes
        ]
        requests += [
            self._comm.Send_init(outbox[route.sent], route.partner, _HALO_TAG)
            for route in self._routes
        ]
        handles = np.array([request.handle for request in requests], np.uint64)
        handles = handles.astype(f"u{_size_of(MPI.Request)}")
        statuses = np.zeros(len(requests) * _size_of(MPI.Status), np.uint8)
        self._requests += requests
        self._buffers += handles, statuses
        start = new_call(_function("MPI_Startall"), len(requests), address(handles))
        wait = new_call(
            _function("MPI_Waitall"), len(requests), address(handles), address(statuses)
        )
        channel = messages.Channel(
            matrix=matrix, rows=self._sent_rows, outbox=outbox, start=start, wait=wait
        )
        return Lead.bind(messages.exchange_rows, channel)

    def fetch_halo(self, matrices: Iterable[Array]) -> list[Lead]:
        return [self._channel(matrix) for matrix in matrices if self._routes]

    def all_reduce(self, totals: Array, takes_least: bool = False) -> list[Lead]:
        own = np.zeros_like(totals)
        operation = MPI.MIN if takes_least else MPI.SUM
        handles = MPI.DOUBLE.handle, operation.handle, self._comm.handle
        call = new_call(
            _function("MPI_Allreduce"), address(own), address(totals), len(totals), *handles
        )
        reduction = messages.Reduction(totals=totals, own=own, call=call)
        return [Lead.bind(messages.sum_over_ranks, reduction)]

    def close(self) -> None:
        for request in self._requests:
            request.Free()


def _pieces(rows: Array) -> list[Array]:
    """Views of a contiguous array that each fit in a message."""
    flat = rows.reshape(-1)
    return [flat[start : start + _MOST_COLLECTED] for start in range(0, len(flat), _MOST_COLLECTED)]


@functools.cache
def _function(name: str) -> int:
    """The function's address in the very library that mpi4py is linked to."""
    return ctypes.cast(getattr(ctypes.CDLL(MPI.__file__), name), ctypes.c_void_p).value or 0
