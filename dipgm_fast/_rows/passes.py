"""Sums over the stored rows, at one point for all agents.

The rows are cut into *parts*, which threads share. A part's *pulls* are its own sums, one for each
column that its shard uses. The parts depend on the rows alone, so the threads change no bit.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.runtime.services import Service
from dipgm_kernels.smooth import expansions, layout
from dipgm_kernels.smooth.expansions import Expansion
from dipgm_kernels.smooth.layout import Rows
from dipgm_kernels.smooth.losses import Targets
from dipgm_kernels.smooth.summed import class_passes, hessian, passes
from dipgm_kernels.smooth.summed.hessian import Hessian

from .._base.checks import Array
from .._machine import nanoseconds
from .._machine.aligned import aligned_empty, padded
from .._machine.chunks import split_evenly
from .._machine.host import Host
from .._machine.storage import MEMORY, Storage
from .._machine.threads import Task

NONE = np.zeros(0)
# A shard is cut so that no part is more than this share of the work, unless it would be too small
# for a thread.
_LARGEST_SHARE = 1 / 32
# A part must also take this many nanoseconds for each column that it has to clear and add.
_LEAST_COST_PER_COLUMN = 20
# A Hessian is summed in at most so many matrices, which together take at most so many bytes.
_MOST_SUMS = 32
_SUMS_BYTES = 64 * 2**20
# Each of its sums must stand for this much work besides its clearing, and two for the second.
_LEAST_SUM_COST = 40_000
_LEAST_SPLIT_COST = 200_000


def row_costs(plans: Array) -> Array:
    """Estimate the nanoseconds that a gradient of each shard takes."""
    per_row = nanoseconds.ROW + nanoseconds.DENSE_ENTRY * plans["n_dense"]
    return LANES * (plans["n_panels"] * per_row + nanoseconds.SPARSE_ENTRY * plans["n_slots"])


def cut_shards(plans: Array, n_parts: Array) -> tuple[Array, Array, Array]:
    """Cut the shards on the edges of tiles. Returns each part's agent, and its range of panels."""
    agent = np.arange(len(plans)).repeat(n_parts)
    if len(agent) == len(plans):
        return agent, np.zeros(len(agent), np.int64), plans["n_panels"].copy()
    place = np.arange(len(agent)) - (np.cumsum(n_parts) - n_parts)[agent]
    n_panels = plans["n_panels"][agent]
    tile = plans["tile"][agent]
    top, bottom = (
        np.minimum(-(-n_panels // tile) * k // n_parts[agent] * tile, n_panels)
        for k in (place, place + 1)
    )
    return agent, top, bottom


class Parts(NamedTuple):
    ranges: passes.RowRanges
    costs: Array
    """The estimated nanoseconds of a pass over each."""
    widest: int
    """The most columns that any uses."""


def cut_into_parts(rows: Rows) -> Parts:
    plans = rows.plans
    costs = row_costs(plans)
    part_cost = max(nanoseconds.LEAST_PART, _LARGEST_SHARE * costs.sum())
    n_parts = np.ceil(costs / np.maximum(part_cost, _LEAST_COST_PER_COLUMN * plans["n_columns"]))
    agent, top, bottom = cut_shards(plans, n_parts.astype(np.int64))
    widths = plans["n_columns"][agent]
    out_at = np.concatenate(([0], widths.cumsum()))
    return Parts(
        passes.RowRanges(rows=rows, agent=agent, top=top, bottom=bottom, out_at=out_at),
        (costs / n_parts)[agent] + nanoseconds.COLUMN * widths + nanoseconds.CALL,
        int(widths.max()),
    )


def _added(parts: passes.RowRanges, shape: tuple[int, int], pulls: Array) -> Array:
    out = np.zeros(shape)
    passes.add_parts(parts, pulls, out)
    return out


class Passes:
    """Passes over the rows, in parts that threads share. x has n entries."""

    merged_sums = np.zeros((0, 0))
    """Where a sweep leaves the gradient's terms, if not in its pulls."""

    def __init__(
        self,
        rows: Rows,
        n: int,
        n_threads: int,
        storage: Storage = MEMORY,
        parts: Parts | None = None,
    ) -> None:
        self.rows = rows
        self.n = n
        self.n_threads = n_threads
        self.storage = storage
        self.parts, self._costs, self._widest = parts or cut_into_parts(rows)
        self.n_rows = LANES * len(rows.slot_start)
        self.cost = float(self._costs.sum())

    @functools.cached_property
    def _task(self) -> Task:
        return Task(self._costs, passes.scratch_size(self._widest), self.n_threads)

    def new_pulls(self) -> Array:
        """Return room for each part's sum in each column that its shard uses."""
        return self.storage.zeros(int(self.parts.out_at[-1]))

    def total(self, pulls: Array) -> Array:
        """Add the parts' pulls up to one vector over all columns."""
        return _added(self.parts, (1, self.n), pulls)[0]

    def by_agent(self) -> Callable[[Array], Array]:
        """Return the function from pulls to each agent's sum, which does not keep the rows."""
        rows = self.rows.with_fields(dense=NONE, values=NONE, indices=self.rows.indices[:0].copy())
        shape = len(rows.plans), self.n
        return functools.partial(_added, self.parts.with_fields(rows=rows), shape)

    def gradients_by_agent(self) -> Callable[[Array], Array]:
        """Return the function from a sweep's pulls to each agent's gradient."""
        return self.by_agent()

    def new_sweep(
        self, function: kernel, data: Record, weight: Array, keeps_curvature: bool
    ) -> passes.Sweep:
        return self._new_sweep(function, data, weight, keeps_curvature, self.new_pulls())

    def _new_sweep(
        self, function: kernel, data: Record, weight: Array, keeps_curvature: bool, pulls: Array
    ) -> passes.Sweep:
        curvature, held = self.storage.zeros(2, self.n_rows if keeps_curvature else 0)
        return passes.Sweep(
            parts=self.parts,
            expansion=Expansion.bind(function, data),
            x=np.zeros(self.n + 1),
            weight=weight,
            curvature=curvature,
            held=held,
            pulls=pulls,
            facts=np.zeros((len(self._costs), passes.N_FACTS)),
        )

    def sweeping(self, op: passes.Sweep, host: Host) -> Service:
        return self._task.service(passes.sweep_step, op, host)

    def sweep(self, op: passes.Sweep, x: Array) -> Array:
        """Return the gradient at x."""
        op.x[:-1] = x
        self._task.run(passes.sweep_step, op)
        return self.total(op.pulls)

    @functools.cached_property
    def _product(self) -> passes.Sweep:
        targets = Targets(
            target=self.storage.zeros(self.n_rows), weight=NONE, cap=NONE, parameter=0.0
        )
        return self.new_sweep(expansions.squares, targets, NONE, keeps_curvature=False)

    def product(self, weight: Array, v: Array) -> Array:
        """Return AᵀWAv, where W has these weights on its diagonal."""
        self._product.weight = weight
        return self.sweep(self._product, v)

    def task_for_classes(self, n_classes: int) -> Task:
        """Return the threads and the scratch for passes with a margin for each class."""
        scratch_size = class_passes.scratch_size(n_classes, self._widest)
        return Task(n_classes * self._costs, scratch_size, self.n_threads)

    def moments_by_part(self, weight: Array) -> passes.Moments:
        op = passes.Moments(
            parts=self.parts, weight=weight, firsts=self.new_pulls(), seconds=self.new_pulls()
        )
        self._task.run_once(passes.moments_step, op)
        return op

    def moments(self, weight: Array) -> tuple[Array, Array]:
        """Return each column's weighted sum, and its weighted sum of squares."""
        op = self.moments_by_part(weight)
        return self.total(op.firsts), self.total(op.seconds)

    def write_margins(self, x: Array, out: Array) -> None:
        op = passes.RowProducts(parts=self.parts, x=np.array(x), by_row=out, pulls=NONE)
        self._task.run_once(passes.margins_step, op)

    def margins(self, x: Array) -> Array:
        """Return Ax."""
        out = self.storage.zeros(self.n_rows)
        self.write_margins(x, out)
        return out

    def transposed(self, slopes: Array) -> Array:
        """Return each part's pulls, which add up to Aᵀ·slopes."""
        op = passes.RowProducts(parts=self.parts, x=NONE, by_row=slopes, pulls=self.new_pulls())
        self._task.run_once(passes.transposed_step, op)
        return op.pulls

    def term_sizes(self, x: Array, squares: bool = False) -> Array:
        """Return for each row the sum of the sizes of its margin's terms, or of their squares."""
        out = self.storage.zeros(self.n_rows)
        layout.add_term_sizes(self.rows, np.array(x), squares, out)
        return out

    @functools.cached_property
    def _is_heavy(self) -> Array:
        """Whether shards with a quarter of the rows store the column densely."""
        parts = self.parts
        plans = self.rows.plans
        panels = np.zeros(2 * len(parts.agent))
        counts = np.empty(2 * len(parts.agent), np.int64)
        panels[::2] = parts.bottom - parts.top
        counts[::2] = plans["n_dense"][parts.agent]
        counts[1::2] = plans["n_columns"][parts.agent] - counts[::2]
        return self.total(panels.repeat(counts)) >= self.n_rows / (4 * LANES)

    def hessian(
        self, curvature: Array, held: Array, columns: Array, n_known: int, out: Array, host: Host
    ) -> Service:
        """Return the service that writes Aᵀ diag(curvature) A on these columns. See `Joining`."""
        is_heavy = self._is_heavy[columns]
        n_heavy = int(np.count_nonzero(is_heavy))
        width = padded(n_heavy)
        places = np.empty(len(columns), np.int64)
        place = np.full(self.n, -1)
        n_light = len(columns) - n_heavy
        places[is_heavy] = np.arange(n_heavy)
        places[~is_heavy] = width + np.arange(n_light)
        place[columns] = places
        order = width + padded(n_light) + LANES
        heights = LANES * (self.parts.bottom - self.parts.top)
        known = int(np.count_nonzero(is_heavy[:n_known])) // LANES * LANES
        costs = self._costs * (1 + 3 * len(columns) / self.n)
        costs += heights * ((width**2 - known**2) / nanoseconds.PRODUCTS_PER_NANOSECOND)
        # Each sum must be cleared and added to the others, which has to stay a small share of the
        # work.
        cost = float(costs.sum())
        room = min(
            _MOST_SUMS, cost / (4 * order**2 + _LEAST_SUM_COST), _SUMS_BYTES / (8 * order**2)
        )
        is_worth_two = cost > 2 * order**2 + _LEAST_SPLIT_COST
        first = split_evenly(costs, 1 << max(int(room).bit_length() - 1, int(is_worth_two)))
        sums = aligned_empty(len(first) - 1, order * order)
        op = Hessian(
            parts=self.parts,
            curvature=curvature,
            place=place,
            n_heavy=width,
            n_known=known,
            order=order,
            first=first,
            sums=sums,
        )
        scratch_size = hessian.scratch_size(self._widest, width, order)
        task = Task(np.add.reduceat(costs, first[:-1]), scratch_size, self.n_threads)
        summing = task.service(hessian.hessian_step, op, host)
        joining = hessian.Joining(
            hessian=op, summing=summing, held=held, places=places, n_known=n_known, out=out
        )
        return Service.bind(hessian.sum_hessian, joining)
