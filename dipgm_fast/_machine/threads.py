"""Runs phases on threads, and keeps numba's thread pool safe inside a host process."""

import functools
import multiprocessing
import os
from collections.abc import Sequence

import numba
import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.runtime import machine, regions, tasks
from dipgm_kernels.runtime.rounds import N_SUMS
from dipgm_kernels.runtime.services import Service

from .._base import checks, containers
from .._base.checks import Array
from . import nanoseconds
from .aligned import aligned_zeros
from .chunks import even_bounds, whole
from .compatibility import require_working_numba


def threading_layer() -> str | None:
    """numba's threading layer, or None if no parallel kernel has run yet."""
    try:
        return numba.threading_layer()
    except ValueError:
        return None


class _Pool:
    record = regions.Pool(state=np.array([regions.FREE]))
    # A pool does not survive fork(): GNU OpenMP aborts in the child and the others can hang.
    inherited = multiprocessing.parent_process() is not None and threading_layer() is not None

    @classmethod
    def after_fork(cls) -> None:
        """What was set up for threads before the fork then finds the pool taken for good."""
        cls.inherited = threading_layer() is not None
        cls.record.state[0] = regions.TAKEN if cls.inherited else regions.FREE


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Pool.after_fork)


def _new_region(function: kernel, data: Record, n_threads: int) -> regions.Region:
    job = regions.Job.bind(function, data)
    return regions.Region(job=job, n_threads=n_threads, pool=_Pool.record)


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
# Waking the threads pays from this many nanoseconds of work on. A single run must also pay for
# their set-up, and does from the second figure on.
_WORTH_WAKING = 30_000
_WORTH_SETTING_UP = 100_000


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

    def lead(self, function: kernel, data: Record, count: int, parallel: bool) -> int:
        """Call function(data, count), whose phases the other threads share if that is wanted."""
        team = self.team
        if not (parallel and self.n_threads > 1):
            return function(data, count)
        op = machine.Leading(team=team, lead=machine.Lead.bind(function, data), count=count)
        team.board[:] = 0
        team.sharing = [machine.Lead.bind(machine.share_phase, team)]
        try:
            regions.run_region(_new_region(machine.take_part, op, self.n_threads))
        finally:
            team.sharing = []
        return op.outcome

    def run(self, phase: machine.Phase, parallel: bool) -> None:
        self.team.phase = phase
        self.lead(machine.run_current_phase, self.team, 1, parallel)


class Task:
    """Runs steps over a fixed list of items, on threads if these estimated costs are worth it.

    The results of a step must not depend on how the items are chunked.
    """

    def __init__(self, costs: Array, scratch_size: int, n_threads: int) -> None:
        self._costs = costs
        self._scratch_size = scratch_size
        self._n_threads = n_threads
        self._cost = np.add.reduce(costs).item() if min(n_threads, len(costs)) > 1 else 0.0
        self._workspaces = [machine.Workspace(scratch=aligned_zeros(scratch_size), metric=_UNIFORM)]
        self._bounds: Array | None = None

    def _set_up_threads(self) -> Array:
        """Give a workspace to as many as the work is worth, and return their chunks' bounds."""
        n_worthwhile = int(self._cost / nanoseconds.LEAST_PART)
        n_working = min(self._n_threads, len(self._costs), n_worthwhile)
        for _ in range(1, n_working):
            scratch = aligned_zeros(self._scratch_size)
            self._workspaces.append(machine.Workspace(scratch=scratch, metric=_UNIFORM))
        return even_bounds(self._costs, tasks.CHUNKS_PER_THREAD * len(self._workspaces))

    def _region_for(self, step: machine.Step) -> regions.Region:
        """All threads enter it, as OpenMP would end those that a smaller region leaves out."""
        if self._bounds is None:
            self._bounds = self._set_up_threads()
        op = tasks.Shared(
            step=step,
            bounds=self._bounds,
            claims=np.zeros(len(self._bounds) - 1, np.int64),
            # The second half of each row keeps the threads out of one another's cache lines.
            sums=np.zeros((len(self._workspaces), 2 * N_SUMS)),
            workspaces=self._workspaces,
        )
        return _new_region(tasks.take_chunks, op, self._n_threads)

    def run(self, function: kernel, op: Record) -> None:
        if self._cost > _WORTH_SETTING_UP:
            regions.run_region(self._region_for(machine.Step.bind(function, op)))
        else:
            function(op, 0, len(self._costs), _NO_SUMS, self._workspaces[0])

    def service(self, function: kernel, op: Record) -> Service:
        """Return the same run as a service."""
        step = machine.Step.bind(function, op)
        if self._cost > _WORTH_WAKING:
            return Service.bind(regions.run_region, self._region_for(step))
        work = self._workspaces[0]
        alone = tasks.Alone(step=step, n_items=len(self._costs), sums=_NO_SUMS, work=work)
        return Service.bind(tasks.run_alone, alone)
