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
from dipgm_kernels.runtime.services import NO_SERVICE, Service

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
    lock = threading.RLock()
    # A pool does not survive fork(): GNU OpenMP aborts in the child and the others can hang.
    inherited = multiprocessing.parent_process() is not None and threading_layer() is not None

    @classmethod
    def after_fork(cls) -> None:
        cls.lock = threading.RLock()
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
# Waking the threads pays from this many nanoseconds of work on, and setting them up from the second
# figure on.
_WORTH_WAKING = 30_000
_WORTH_SETTING_UP = 400_000


class Workers:
    """The threads of one job, with their workspaces."""

    def __init__(
        self, n_threads: int, scratch_size: int, metric: Array, n_chunks: int, n_sums: int = N_SUMS
    ) -> None:
        self.n_threads = n_threads
        is_uniform = not np.count_nonzero(metric != 1)
        workspaces = [
            machine.Workspace(
                scratch=aligned_zeros(scratch_size), metric=metric, uniform=is_uniform
            )
            for _ in range(n_threads)
        ]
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
        is_wanted = parallel and self.n_threads > 1 and not self.team.sharing
        if not (is_wanted and not _Pool.inherited and lock.acquire(blocking=False)):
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

    def share(self, phase: machine.Phase) -> None:
        """Run a phase on all threads, and keep nothing of it."""
        with self.working(parallel=True):
            self.run(phase)
        self.team.phase = _NO_PHASE

    def service(self, phase: machine.Phase) -> Service:
        """Return the service that runs a phase, which is on all threads while they are working."""
        op = services.Together(
            team=self.team,
            phase=phase,
            running=self._bound(machine.run_current_phase, self.team),
            region=services.Region.bind(machine.lead_in_parallel, self.team),
        )
        return Service.bind(services.run_together, op)


class Task:
    """Runs steps over a fixed list of items, on threads if these estimated costs are worth it.

    The results of a step must not depend on how the items are chunked.
    """

    def __init__(self, costs: Array, scratch_size: int, n_threads: int) -> None:
        self._costs = costs
        self._scratch_size = scratch_size
        self._n_threads = min(n_threads, len(costs))
        self._cost = np.add.reduce(costs).item() if self._n_threads > 1 else 0.0
        if self._cost <= _WORTH_SETTING_UP:
            scratch = aligned_zeros(scratch_size)
            self._workspace = machine.Workspace(scratch=scratch, metric=_UNIFORM)

    @functools.cached_property
    def _workers(self) -> tuple[Workers, machine.Chunks]:
        chunks = cut(self._costs, self._n_threads)
        return Workers(self._n_threads, self._scratch_size, _UNIFORM, len(chunks.order)), chunks

    def shared(self, step: machine.Step) -> tuple[Workers, machine.Phase]:
        """Return the threads, which are set up once, and this step as their phase."""
        workers, chunks = self._workers
        return workers, new_phase([step], chunks)

    def run(self, function: kernel, op: Record) -> None:
        if self._cost > _WORTH_SETTING_UP:
            workers, phase = self.shared(machine.Step.bind(function, op))
            workers.share(phase)
        else:
            function(op, 0, len(self._costs), _NO_SUMS, self._workspace)

    def service(self, function: kernel, op: Record, host: Host) -> Service:
        """Return the same run as a service."""
        step = machine.Step.bind(function, op)
        alone = NO_SERVICE
        if self._cost <= _WORTH_SETTING_UP:
            record = services.Alone(
                step=step, n_items=len(self._costs), sums=_NO_SUMS, work=self._workspace
            )
            alone = Service.bind(services.run_alone, record)
        if self._cost <= _WORTH_WAKING:
            return alone
        invitation = _Invitation(self, step, host, alone, int(_WORTH_SETTING_UP / self._cost))
        service = Service.bind(services.run_repeated, invitation.op)
        vars(service)["invitation"] = invitation
        return service


class _Invitation:
    """Lets compiled code start a task's threads itself, while Python guards the pool for it."""

    def __init__(
        self, task: Task, step: machine.Step, host: Host, alone: Service, n_alone: int
    ) -> None:
        self._task = task
        self._step = step
        self._host = host
        self._workers: Workers | None = None
        self.op = services.Repeated(
            n_alone=n_alone, alone=alone, together=NO_SERVICE, inviting=host.service(self._invite)
        )

    def _invite(self) -> None:
        if self._workers is None:
            self._workers, phase = self._task.shared(self._step)
            self.op.together = self._workers.service(phase)
        self._host.hold(_invited(self.op, self._workers))


@contextlib.contextmanager
def _invited(op: services.Repeated, workers: Workers) -> Iterator[None]:
    with workers.working(parallel=True):
        op.is_invited = True
        try:
            yield
        finally:
            op.is_invited = False
