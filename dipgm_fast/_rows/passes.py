"""Sums over the stored rows, at one point for all agents.

A part's *pulls* are its own sums, one for each column that its shard uses.
"""

import functools
from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.compiler.simd import LANES, WIDE
from dipgm_kernels.runtime.services import Service
from dipgm_kernels.smooth import class_tiles, expansions, layout
from dipgm_kernels.smooth.expansions import Expansion
from dipgm_kernels.smooth.layout import Rows
from dipgm_kernels.smooth.losses import Targets
from dipgm_kernels.smooth.summed import hessian, passes
from dipgm_kernels.smooth.summed.hessian import Hessian

from .._base.checks import Array
from .._machine import nanoseconds
from .._machine.aligned import aligned_empty
from .._machine.chunks import runs_of
from .._machine.storage import MEMORY, Storage
from .._machine.threads import Task
from .parts import Parts, cut_into_parts

NONE = np.zeros(0)
# A column is heavy if shards with this share of the rows store it densely.
_HEAVY_SHARE = 0.25
# A Hessian is summed in at most so many matrices, which together take at most so many bytes.
_MOST_SUMS = 32
_SUMS_BYTES = 64 * 2**20
# Each of its sums must stand for this much work besides its clearing, and two for the second.
_LEAST_SUM_COST = 40_000
_LEAST_SPLIT_COST = 200_000


def _by_agent(
    plans: Array, columns: Array, agent: Array, out_at: Array, n: int, pulls: Array
) -> Array:
    out = np.zeros((len(plans), n))
    passes.add_parts(plans, columns, agent, out_at, pulls, out)
    return out


class Passes:
    """Passes over the rows, in parts that threads share. x has n entries."""

    merged_sums = np.zeros((0, 0))
    """Where a sweep leaves the gradient's terms, if not in its pulls."""
    _dense_panels: Array | None = None
    _product: passes.Sweep | None = None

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
        self.parts, self._costs, self._widest, self.cost, self.workload = parts or cut_into_parts(
            rows
        )
        self.n_rows = LANES * len(rows.slot_start)
        self._n_pulls = self._n_swept = self.parts.out_at.item(-1)

    @functools.cached_property
    def _task(self) -> Task:
        return Task(self._costs, passes.scratch_size(self._widest), self.n_threads)

    def new_pulls(self) -> Array:
        """Return room for each part's sum in each column that its shard uses."""
        return self.storage.zeros(self._n_pulls)

    def total(self, pulls: Array) -> Array:
        """Add the parts' pulls up to one vector over all columns."""
        out = np.zeros((1, self.n))
        parts = self.parts
        passes.add_parts(self.rows.plans, self.rows.columns, parts.agent, parts.out_at, pulls, out)
        return out[0]

    def by_agent(self) -> Callable[[Array], Array]:
        """Return the function from pulls to each agent's sum, which does not keep the rows."""
        places = self.rows.plans, self.rows.columns, self.parts.agent, self.parts.out_at
        return functools.partial(_by_agent, *places, self.n)

    gradients_by_agent = by_agent
    """The same for a sweep's pulls."""

    def new_sweep(
        self, function: kernel, data: Record, weight: Array, keeps_curvature: bool
    ) -> passes.Sweep:
        curvature, held = self.storage.zeros(2, self.n_rows) if keeps_curvature else (NONE, NONE)
        return passes.Sweep(
            parts=self.parts,
            expansion=Expansion.bind(function, data),
            x=np.zeros(self.n + 1),
            weight=weight,
            curvature=curvature,
            held=held,
            pulls=self.storage.zeros(self._n_swept),
            facts=np.zeros((len(self._costs), passes.N_FACTS)),
        )

    def sweeping(self, op: passes.Sweep) -> Service:
        return self._task.service(passes.sweep_step, op)

    def _swept(self, op: passes.Sweep) -> Array:
        self._task.run(passes.sweep_step, op)
        return self.total(op.pulls)

    def new_product(self, weight: Array) -> passes.Sweep:
        """Return a sweep whose gradient is AᵀWAx, where W has these weights on its diagonal."""
        targets = Targets(
            target=self.storage.zeros(self.n_rows), weight=NONE, cap=NONE, parameter=0.0
        )
        return self.new_sweep(expansions.squares, targets, weight, keeps_curvature=False)

    def product(self, weight: Array, v: Array) -> Array:
        """Return AᵀWAv."""
        self._product = self._product or self.new_product(weight)
        self._product.weight = weight
        self._product.x[:-1] = v
        return self._swept(self._product)

    def task_for_classes(self, n_classes: int) -> Task:
        """Return the threads and the scratch for passes with a margin for each class."""
        scratch_size = class_tiles.scratch_size(n_classes, self._widest)
        return Task(n_classes * self._costs, scratch_size, self.n_threads)

    def moments_by_part(self, weight: Array) -> passes.Moments:
        firsts, seconds = self.storage.zeros(2, self._n_pulls)
        op = passes.Moments(parts=self.parts, weight=weight, firsts=firsts, seconds=seconds)
        self._task.run(passes.moments_step, op)
        return op

    def moments(self, weight: Array) -> tuple[Array, Array]:
        """Return each column's weighted sum, and its weighted sum of squares."""
        op = self.moments_by_part(weight)
        return self.total(op.firsts), self.total(op.seconds)

    def write_margins(self, x: Array, out: Array) -> None:
        op = passes.RowProducts(parts=self.parts, x=np.array(x), by_row=out, pulls=NONE)
        self._task.run(passes.margins_step, op)

    def margins(self, x: Array) -> Array:
        """Return Ax."""
        out = self.storage.zeros(self.n_rows)
        self.write_margins(x, out)
        return out

    def transposed(self, slopes: Array) -> Array:
        """Return each part's pulls, which add up to Aᵀ·slopes."""
        op = passes.RowProducts(parts=self.parts, x=NONE, by_row=slopes, pulls=self.new_pulls())
        self._task.run(passes.transposed_step, op)
        return op.pulls

    def transposed_total(self, slopes: Array) -> Array:
        """Return Aᵀ·slopes."""
        return self.total(self.transposed(slopes))

    def term_sizes(self, x: Array, squares: bool = False) -> Array:
        """Return for each row the sum of the sizes of its margin's terms, or of their squares."""
        out = self.storage.zeros(self.n_rows)
        layout.add_term_sizes(self.rows, np.array(x), squares, out)
        return out

    def _share_read(self, n_columns: int) -> float:
        """Return the share of the entries that are read for so many columns.

        Sparse entries must all be sifted, but dense ones are fetched by the cache line.
        """
        work = self.workload
        n_skipped = work.n_dense_entries * max(1 - WIDE * n_columns / self.n, 0)
        return 1 - n_skipped / max(work.n_dense_entries + work.n_sparse_entries, 1)

    def hessian(
        self, curvature: Array, held: Array, columns: Array, n_known: int, out: Array
    ) -> Service:
        """Return the service that writes Aᵀ diag(curvature) A on these columns. See `Joining`."""
        if self._dense_panels is None:
            self._dense_panels = np.zeros(self.n, np.int64)
            hessian.count_dense_panels(self.rows, self._dense_panels)
        places = np.empty(len(columns), np.int64)
        place = np.full(self.n, -1, np.int32)
        least_panels = _HEAVY_SHARE * self.n_rows / LANES
        width, known, order = hessian.assign_places(
            self._dense_panels, least_panels, columns, n_known, places, place
        )
        per_panel = LANES * (width**2 - known**2) / nanoseconds.PRODUCTS_PER_NANOSECOND
        costs = self._costs * (self._share_read(len(columns)) + 3 * len(columns) / self.n)
        costs += (self.parts.bottom - self.parts.top) * per_panel
        # Each sum must be cleared and added to the others, which has to stay a small share of the
        # work.
        cost = float(costs.sum())
        room = min(
            _MOST_SUMS, cost / (4 * order**2 + _LEAST_SUM_COST), _SUMS_BYTES / (8 * order**2)
        )
        is_worth_two = cost > 2 * order**2 + _LEAST_SPLIT_COST
        first, costs = runs_of(costs, max(room, 1 + is_worth_two))
        op = Hessian(
            parts=self.parts,
            curvature=curvature,
            place=place,
            n_heavy=width,
            n_known=known,
            order=order,
            first=first,
            sums=aligned_empty(len(costs), order * order),
        )
        task = Task(costs, hessian.scratch_size(self._widest, width, order), self.n_threads)
        summing = task.service(hessian.hessian_step, op)
        joining = hessian.Joining(
            hessian=op, summing=summing, held=held, places=places, n_known=n_known, out=out
        )
        return Service.bind(hessian.sum_hessian, joining)
