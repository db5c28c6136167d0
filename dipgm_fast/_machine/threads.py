"""Runs phases on threads, and keeps numba's thread pool safe inside a host process."""

import contextlib
import functools
import multiprocessing
import os
import threading
from collections.abc import Iterator, Sequence

import numba
import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.pool import start_pool
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.runtime import machine, services
from dipgm_kernels.runtime.rounds import N_SUMS
from dipgm_kernels.runtime.services import Service

from .._base import checks, containers
from .._base.checks import Array
from .aligned import aligned_zeros
from .chunks import cut, whole
from .compatibility import require_working_numba
from .host import Host


def threading_layer() -> str | None:
    """numba's threading layer, or None if no parallel kernel has run yet."""
    try:
        return numba.threading_layer()
    except ValueError:
        return None


class _Pool:
    # The workqueue layer aborts if two threads use it at once, so a second solve runs on its own
    # thread.
    lock = threading.Lock()
    # A pool does not survive fork(): GNU OpenMP aborts in the child and the others can hang.
    inherited = multiprocessing.parent_process() is not None and threading_layer() is not None

    @classmethod
    def after_fork(cls) -> None:
        cls.lock = threading.Lock()
        cls.inherited = threading_layer() is not None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Pool.after_fork)


@functools.cache
def _quota() -> int:
    """Return a container's share of the processors.

    More threads would be stopped most of the time.
    """
    return max(int(min(containers.processor_quotas(), default=2**20)), 1)


def usable_threads(n_threads: int | None, n_processes: int = 1) -> int:
    """Return as many threads as were asked for, or else this process's share of numba's setting."""
    wanted = None if n_threads is None else checks.integer("n_threads", n_threads, 1)
    require_working_numba()
    if _Pool.inherited:
        return 1
    most = numba.config.NUMBA_NUM_THREADS
    allowed = numba.get_num_threads() if threading_layer() else most
    return min(wanted or max(min(allowed, _quota()) // n_processes, 1), most)


def new_phase(
    steps: Sequence[machine.Step], chunks: machine.Chunks, exchanges: Sequence[machine.Lead] = ()
) -> machine.Phase:
    turns = np.zeros(machine.turns_size(chunks), np.int64)
    return machine.Phase(exchanges=list(exchanges), steps=list(steps), chunks=chunks, turns=turns)


_NO_PHASE = new_phase([], whole(1))
_UNIFORM = np.ones(1)
# A task's steps may add to their sums, which nobody reads.
_NO_SUMS = np.zeros(N_SUMS)
# Starting the threads pays from this many nanoseconds of work on.
_WORTH_THREADS = 100_000


def _workspace(scratch_size: int, metric: Array) -> machine.Workspace:
    is_uniform = metric is _UNIFORM or not np.count_nonzero(metric != 1)
    return machine.Workspace(scratch=aligned_zeros(scratch_size), metric=metric, uniform=is_uniform)


class Workers:
    """The threads of one job, with their workspaces."""

    def __init__(
        self, n_threads: int, scratch_size: int, metric: Array, n_chunks: int, n_sums: int = N_SUMS
    ) -> None:
        self.n_threads = n_threads
        workspaces = [_workspace(scratch_size, metric) for _ in range(n_threads)]
        sums = aligned_zeros(n_chunks, -(-n_sums // 8) * 8)
        board = np.zeros(machine.BOARD_SIZE, np.int64)
        self.team = machine.Team(
            workspaces=workspaces, sums=sums, board=board, phase=_NO_PHASE, sharing=[]
        )
        self._leads: dict[tuple[kernel, Record], machine.Lead] = {}

    @contextlib.contextmanager
    def working(self, parallel: bool) -> Iterator[None]:
        """Within the block, work goes to all threads if that is wanted and the pool is free."""
        lock = _Pool.lock
        if not (
            parallel and self.n_threads > 1 and not _Pool.inherited and lock.acquire(blocking=False)
        ):
            yield
            return
        previous = self.n_threads
        try:
            start_pool()
            if (previous := numba.get_num_threads()) != self.n_threads:
                numba.set_num_threads(self.n_threads)
            self.team.sharing = [self._bound(machine.share_phase, self.team)]
            yield
        finally:
            self.team.sharing = []
            lock.release()
            if previous != self.n_threads:
                numba.set_num_threads(previous)

    def _bound(self, function: kernel, data: Record) -> machine.Lead:
        if (function, data) not in self._leads:
            self._leads[function, data] = machine.Lead.bind(function, data)
        return self._leads[function, data]

    def lead(self, function: kernel, data: Record, count: int) -> int:
        """Call function(data, count), whose phases the other threads share."""
        team = self.team
        if not team.sharing:
            return function(data, count)
        team.board[:] = 0
        machine.lead_in_parallel(team, self._bound(function, data), count)
        return team.outcome

    def run(self, phase: machine.Phase) -> None:
        self.team.phase = phase
        self.lead(machine.run_current_phase, self.team, 1)


class Task:
    """Runs steps over a fixed list of items, on threads if these estimated costs are worth it."""

    def __init__(
        self, costs: Array, scratch_size: int, n_threads: int, metric: Array = _UNIFORM
    ) -> None:
        is_worth_threads = n_threads > 1 and costs.sum() > _WORTH_THREADS
        n_threads = min(n_threads, len(costs)) if is_worth_threads else 1
        self._n_items = len(costs)
        self._workers = None
        self._phases: dict[tuple[kernel, Record], machine.Phase] = {}
        if n_threads > 1:
            self._chunks = cut(costs, n_threads)
            self._workers = Workers(n_threads, scratch_size, metric, len(self._chunks.order))
        else:
            self._workspace = _workspace(scratch_size, metric)

    def run(self, function: kernel, op: Record) -> None:
        """Run a step over all items. Its results must not depend on how they are chunked."""
        if self._workers is None:
            function(op, 0, self._n_items, _NO_SUMS, self._workspace)
            return
        if (function, op) not in self._phases:
            self._phases[function, op] = new_phase([machine.Step.bind(function, op)], self._chunks)
        with self._workers.working(parallel=True):
            self._workers.run(self._phases[function, op])

    def service(self, function: kernel, op: Record, host: Host) -> Service:
        """Return the same run as a service. Threads are started from Python, which guards them."""
        if self._workers is not None:
            service = host.service(self.run, function, op)
            vars(service)["task"] = self
            return service
        step = machine.Step.bind(function, op)
        alone = services.Alone(
            step=step, n_items=self._n_items, sums=_NO_SUMS, work=self._workspace
        )
        return Service.bind(services.run_alone, alone)

    def run_once(self, function: kernel, op: Record) -> None:
        """Run a step likewise, without keeping its record for another time."""
        self.run(function, op)
        self._phases.pop((function, op), None)
