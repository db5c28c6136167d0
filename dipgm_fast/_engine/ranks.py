"""Peers over MPI: each rank holds a block of agents, and trades only the rows that its neighbours
need.
"""

import contextlib
import ctypes
import functools
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.foreign import new_call
from dipgm_kernels.compiler.record_fields import address
from dipgm_kernels.network import messages
from dipgm_kernels.runtime.machine import Lead
from mpi4py import MPI

from .._base.checks import Array
from .._binding.graph import spanning_tree
from .._model.network import Network, graph_of
from .peers import Outcome, Peers

# How long a rank that has failed waits to see whether all the others have too.
_PATIENCE_SECONDS = 5.0
_TREE_TAG, _ALARM_TAG = 1, 32_767
_size_of = MPI._sizeof  # noqa: SLF001


class Ranks(Peers):
    def __init__(self, comm: Any) -> None:
        self._comm, self.rank, self.size = comm, comm.rank, comm.size
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        # A launcher that binds each rank to its own cores has shared them out already.
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        self.n_sharing_cores = sum(not cores.isdisjoint(theirs) for theirs in node.allgather(cores))
        node.Free()
        # Whichever thread leads a round makes the calls, and compiled code has no way to raise
        # their errors.
        self.allows_threads = MPI.Query_thread() >= MPI.THREAD_SERIALIZED
        comm.Set_errhandler(MPI.ERRORS_ARE_FATAL)
        self._requests: list[Any] = []
        self._buffers: list[Array] = []

    def place(self, network: Network, n_own: int) -> None:
        """Take the next `n_own` agents, and find which rows to trade with which rank."""
        counts = self.gather(n_own)
        if sum(counts) != network.n_agents:
            raise ValueError(
                f"the ranks hold {sum(counts)} agents {counts}, but the network has"
                f" {network.n_agents}"
            )
        starts = np.cumsum([0, *counts])
        self.block = slice(int(starts[self.rank]), int(starts[self.rank + 1]))
        own, neighbour = graph_of(network).links[self.block].nonzero()
        owner = np.searchsorted(starts, neighbour, side="right") - 1
        self._halo = np.unique(neighbour[owner != self.rank])
        self.n_halo = len(self._halo)
        partners = np.setdiff1d(owner, [self.rank]).tolist()
        # The graph is undirected, so both sides know what the other needs without asking.
        sent = [np.unique(own[owner == partner]) for partner in partners]
        self._sent_rows = np.concatenate([np.zeros(0, np.int64), *sent])
        sent_at, received_at = (
            np.cumsum([0, *map(len, sent)]),
            n_own + np.searchsorted(self._halo, starts),
        )
        self._routes = [
            (
                partner,
                slice(sent_at[k], sent_at[k + 1]),
                slice(received_at[partner], received_at[partner + 1]),
            )
            for k, partner in enumerate(partners)
        ]
        first, second = (
            np.searchsorted(starts, ends, side="right") - 1
            for ends in graph_of(network).links.nonzero()
        )
        parents = spanning_tree(
            sp.csr_array((np.ones(len(first)), (first, second)), shape=(self.size, self.size))
        )[1]
        self.parent, self.children = (
            int(parents[self.rank]),
            tuple(np.flatnonzero(parents == self.rank).tolist()),
        )

    def send(self, partner: int, message: Array) -> None:
        self._comm.Send(np.ascontiguousarray(message, np.float64), partner, _TREE_TAG)

    def receive(self, partner: int) -> Array:
        status = MPI.Status()
        self._comm.Probe(partner, _TREE_TAG, status)
        message = np.empty(status.Get_count(MPI.DOUBLE))
        self._comm.Recv(message, partner, _TREE_TAG)
        return message

    @property
    def agents(self) -> Array:
        return np.concatenate((super().agents, self._halo))

    def links(self, links: sp.csr_array) -> sp.csr_array:
        rows, first, n_own = links[self.block], self.block.start, self.block.stop - self.block.start
        is_own = (first <= rows.indices) & (rows.indices < self.block.stop)
        local = np.where(
            is_own, rows.indices - first, n_own + np.searchsorted(self._halo, rows.indices)
        )
        return sp.csr_array((rows.data, local, rows.indptr), shape=(n_own, n_own + self.n_halo))

    def gather(self, value: Any) -> list[Any]:
        return self._comm.allgather(value)

    def together(self, action: Callable[[], Outcome]) -> Outcome:
        try:
            outcome = action()
        except Exception as error:
            kind = next(
                (kind for kind in (ValueError, TypeError, OSError) if isinstance(error, kind)),
                RuntimeError,
            )
            self.gather(
                (kind, f"on rank {self.rank}: {error if kind is not RuntimeError else repr(error)}")
            )
            raise
        for kind, message in filter(None, self.gather(None)):
            raise kind(message)
        return outcome

    def _channel(self, matrix: Array) -> Lead:
        """Persistent requests, which reuse their buffers in every round."""
        outbox = np.empty((len(self._sent_rows), matrix.shape[1]))
        requests = [
            self._comm.Recv_init(matrix[received], partner, 0)
            for partner, _, received in self._routes
        ]
        requests += [
            self._comm.Send_init(outbox[sent], partner) for partner, sent, _ in self._routes
        ]
        handles = np.array([request.handle for request in requests], np.uint64).astype(
            f"u{_size_of(MPI.Request)}"
        )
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

    def exchanges(self, matrices: Iterable[Array]) -> list[Lead]:
        return [self._channel(matrix) for matrix in matrices if self._routes]

    def reductions(self, totals: Array) -> list[Lead]:
        own, handles = np.zeros_like(totals), (MPI.DOUBLE.handle, MPI.SUM.handle, self._comm.handle)
        call = new_call(
            _function("MPI_Allreduce"), address(own), address(totals), len(totals), *handles
        )
        return [
            Lead.bind(
                messages.sum_over_ranks, messages.Reduction(totals=totals, own=own, call=call)
            )
        ]

    def close(self) -> None:
        for request in self._requests:
            request.Free()


@functools.cache
def _function(name: str) -> int:
    """Its address in the very library that mpi4py is linked to."""
    return ctypes.cast(getattr(ctypes.CDLL(MPI.__file__), name), ctypes.c_void_p).value or 0


def all_come(comm: Any) -> bool:
    """Whether every rank calls this within a few seconds. A barrier could be taken for another
    rank's collective.
    """
    others, deadline = set(range(comm.size)) - {comm.rank}, time.monotonic() + _PATIENCE_SECONDS
    requests = [comm.Irecv(bytearray(), rank, _ALARM_TAG) for rank in others]
    requests += [comm.Isend(b"", rank, _ALARM_TAG) for rank in others]
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


@contextlib.contextmanager
def joined(comm: Any) -> Iterator[Ranks]:
    """Ranks on a private communicator. An error that only some of them see aborts the job, as the
    rest would wait.
    """
    own, alarm = comm.Dup(), comm.Dup()
    ranks = Ranks(own)
    try:
        yield ranks
    except BaseException:
        if not all_come(alarm):
            print(f"rank {comm.rank} failed alone:\n{traceback.format_exc()}", file=sys.stderr)
            abort(comm)
        raise
    finally:
        ranks.close()
        own.Free()
        alarm.Free()


def abort(comm: Any) -> None:
    sys.stderr.flush()
    # The launcher needs a moment to pass the message on before it is told to kill everything.
    time.sleep(0.2)
    comm.Abort(2)
