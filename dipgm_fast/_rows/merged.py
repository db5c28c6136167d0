"""Passes over short, wide shards, which form no sum for each agent until one is asked for."""

import functools
from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.runtime.services import Service
from dipgm_kernels.smooth.layout import Rows
from dipgm_kernels.smooth.summed import merged, passes

from .._base.checks import Array
from .._machine.aligned import aligned_empty, padded
from .._machine.chunks import runs_of
from .._machine.storage import Storage
from .._machine.threads import Task
from .parts import Parts
from .passes import NONE, Passes

# With fewer entries than this in a shard's column, the column's own sum is a large part of a pass.
# The rows then also take no more than so many times the memory of those sums.
_SHORT_COLUMN = 16
# Clearing and adding a sum costs about a nanosecond for each column. The sums are so few that each
# stands for this many times that work, and at most so many.
_WORK_PER_COLUMN = 24
_MOST_SUMS = 32
# A second sum lets a second thread halve the pass, and so pays sooner than any later one.
_WORK_PER_COLUMN_OF_TWO = 8


def passes_over(rows: Rows, n: int, n_threads: int, storage: Storage, parts: Parts) -> Passes:
    """Return the kind of passes that suits the shards' shape."""
    work = parts.workload
    is_short = work.n_dense_entries + work.n_sparse_entries < _SHORT_COLUMN * work.n_shard_columns
    kind = MergedPasses if is_short and len(rows.plans) > 1 else Passes
    return kind(rows, n, n_threads, storage, parts)


class MergedPasses(Passes):
    """Passes that add many agents' rows into one sum. A sweep's `pulls` are the rows' slopes."""

    def __init__(
        self, rows: Rows, n: int, n_threads: int, storage: Storage, parts: Parts | None = None
    ) -> None:
        super().__init__(rows, n, n_threads, storage, parts)
        indices = storage.empty(len(rows.indices), dtype=np.uint32)
        ends_run = np.empty(len(self._costs), np.int64)
        op = merged.Renumbering(parts=self.parts, n=n, indices=indices, ends_run=ends_run)
        Task(self._costs, 0, n_threads).run(merged.renumber_step, op)
        of_many = min(self.cost / (_WORK_PER_COLUMN * n), _MOST_SUMS)
        of_two = min(self.cost / (_WORK_PER_COLUMN_OF_TWO * n), 2)
        first, costs = runs_of(self._costs, max(of_many, of_two))
        self._n_swept = self.n_rows
        self._merging = merged.Merging(
            rows=rows.with_fields(indices=indices), first=first, ends_run=ends_run
        )
        scratch_size = passes.scratch_size(int(rows.plans["n_dense"].max()))
        self._merged_task = Task(costs, scratch_size, n_threads)
        self.merged_sums = aligned_empty(len(costs), padded(n + 1))

    def _merged(self, op: passes.Sweep) -> merged.MergedSweep:
        return merged.MergedSweep(sweep=op, merging=self._merging, sums=self.merged_sums)

    def sweeping(self, op: passes.Sweep) -> Service:
        return self._merged_task.service(merged.sweep_step, self._merged(op))

    def _swept(self, op: passes.Sweep) -> Array:
        self._merged_task.run(merged.sweep_step, self._merged(op))
        return self.merged_sums[:, : self.n].sum(axis=0)

    def _run_products(self, step: kernel, x: Array, by_row: Array) -> None:
        own = passes.RowProducts(parts=self.parts, x=x, by_row=by_row, pulls=NONE)
        op = merged.MergedProducts(products=own, merging=self._merging, sums=self.merged_sums)
        self._merged_task.run(step, op)

    def write_margins(self, x: Array, out: Array) -> None:
        self._run_products(merged.margins_step, np.append(x, 0.0), out)

    def transposed_total(self, slopes: Array) -> Array:
        self._run_products(merged.transposed_step, np.empty(self.n + 1), slopes)
        return self.merged_sums[:, : self.n].sum(axis=0)

    def moments(self, weight: Array) -> tuple[Array, Array]:
        own = passes.Moments(parts=self.parts, weight=weight, firsts=NONE, seconds=NONE)
        sums = np.empty((len(self.merged_sums), 2 * (self.n + 1)))
        op = merged.MergedMoments(moments=own, merging=self._merging, sums=sums)
        self._merged_task.run(merged.moments_step, op)
        both = sums.sum(axis=0)
        return both[:-2:2].copy(), both[1:-2:2].copy()

    def gradients_by_agent(self) -> Callable[[Array], Array]:
        return functools.partial(sums_by_agent, self.rows, self.n)


def sums_by_agent(rows: Rows, n: int, slopes: Array) -> Array:
    """Return Aᵀ·slopes, with a row for each agent."""
    own = Passes(rows, n, 1)
    return own.by_agent()(own.moments_by_part(slopes).firsts)
