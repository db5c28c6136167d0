"""Copies the agents' data into the kernels' layout, a batch of shards at a time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import layout
from dipgm_kernels.smooth.intake import planning, sorting, storing

from ..._base import checks
from ..._base.checks import Array
from ..._base.limits import require_features, require_vectors
from ..._machine import nanoseconds
from ..._machine.aligned import aligned_empty, aligned_zeros
from ..._machine.storage import MEMORY, Pool, Storage, blocks
from ..._machine.threads import Task, usable_threads
from ..losses import RowLoss
from ..shards import POOLS, ROW_ARRAYS, StoredShards, in_stored_order
from . import labels
from .batches import Batch, Source
from .given import Run, column_for, n_features_of, taken_in

# No method gets by with fewer vectors of n, or without two bits for each agent and feature.
_LEAST_VECTORS = 20
_BITS_OF_VECTOR = 2 / 64
# Dense shards are taken to be full if so many first rows have no zero.
_SAMPLED_ROWS = 32


def _require_room(n_agents: int, n_features: int) -> None:
    require_features(n_features, "shards")
    require_vectors(_LEAST_VECTORS / n_agents + _BITS_OF_VECTOR, n_agents, n_features)


def allocate(plans: Array, columns: Array) -> layout.Rows:
    """Make the pools for some plans, which storing is to fill."""
    n_panels, n_dense, n_indices, n_values = layout.place_plans(plans)
    MEMORY.require_room(8 * (n_dense + n_values) + 4 * n_indices)
    return layout.Rows(
        plans=plans,
        columns=columns,
        dense=aligned_empty(n_dense),
        slot_start=np.zeros(n_panels, np.uint32),
        slot_count=np.zeros(n_panels, np.uint32),
        indices=np.empty(n_indices, np.uint32),
        values=aligned_empty(n_values),
    )


def check_rows(values: Array, least: float, plans: Array, first_agent: int, name: str) -> None:
    """Refuse stored numbers that are not finite or are below `least`, and name the agent."""
    lowest = values.min()
    if least <= lowest and -np.inf < lowest <= values.max() < np.inf:
        return
    if name == "sample_weight":
        too_small = "has a negative entry"
    else:
        too_small = (
            f"has a {'zero or ' * (least > 0)}negative value, which this loss does not allow"
        )
    for is_bad, fault in (
        (~np.isfinite(values), "contains NaN or infinity"),
        (values < least, too_small),
    ):
        if is_bad.any():
            k = np.searchsorted(LANES * plans["panel_at"], is_bad.argmax(), side="right") - 1
            raise ValueError(f"agent {first_agent + k}'s {name} {fault}")


def _seems_full(run: Run) -> bool:
    first = run.arrays[0]
    if len(first.indptr):
        return False
    sample = first.data.reshape(-1, len(run.centre))[:_SAMPLED_ROWS]
    return not np.count_nonzero(sample == run.centre)


class _BatchStorer:
    """Validates and plans a batch, and then copies it.

    Planning reads a dense matrix only to find its sparse columns. So one that seems to have no
    zeros is read just once, and the work is done over should the copying prove that wrong.
    """

    def __init__(
        self, batch: Batch, n_features: int, intercept: bool, classifies: bool, has_classes: bool
    ) -> None:
        self._has_classes = has_classes
        self._first_agent = batch.first
        self._n_features = n_features
        self._intercept = intercept
        self._n_threads = usable_threads(None)
        self._plans = np.zeros(batch.n_agents, layout.PLAN)
        self._orders = np.zeros(len(self._plans), np.int64)
        self._given = taken_in(batch, n_features, classifies)
        self._may_be_full = True

    def _take(self, first: int) -> tuple[Run, planning.Shards, Task]:
        """Take some shards from `first` on, with the threads that are to read them."""
        n = self._n_features
        run = self._given.run_from(first)
        if first == 0 and self._may_be_full:
            self._may_be_full = _seems_full(run)
        shards = planning.Shards(
            arrays=run.arrays,
            edges=run.edges,
            picks=run.picks,
            centre=run.centre,
            n_features=n,
            are_full=self._may_be_full,
        )
        costs = nanoseconds.STORED_ENTRY * run.n_entries + nanoseconds.SEEN_COLUMN * n
        scratch_size = storing.scratch_size(run.most_rows, run.most_dense_rows, n)
        return run, shards, Task(costs, scratch_size, self._n_threads)

    def _survey(self, first: int) -> tuple[tuple[Run, planning.Shards, Task], Array]:
        """Plan some shards from `first` on. Returns them, and the columns that they use."""
        run, shards, task = taken = self._take(first)
        room = np.minimum(run.n_entries, self._n_features) + 2
        ends = room.cumsum()
        op = planning.Survey(
            shards=shards,
            plans=self._plans[first:],
            intercept=self._intercept,
            has_classes=self._has_classes,
            columns=np.empty(ends[-1], np.uint32),
            column_at=ends - room,
            faults=np.zeros(3 * len(room), np.int64),
            orders=self._orders[first:],
        )
        task.run(planning.survey_step, op)
        if not np.count_nonzero(op.faults):
            columns = np.empty(op.plans["n_columns"][: len(room)].sum(), np.uint32)
            planning.join_columns(op, columns)
            return taken, columns
        for k, (fault, row, column) in enumerate(op.faults.reshape(-1, 3).tolist(), first):
            name = f"agent {self._first_agent + k}'s X"
            if fault == planning.NOT_FINITE:
                raise ValueError(f"{name} has NaN or infinity in row {row}, column {column}")
            if fault == planning.OUT_OF_RANGE:
                raise ValueError(f"{name} has a sparse index out of range in row {row}")
            if fault == planning.REPEATED:
                self._given.with_repeats.add(k)
        return self._survey(first)

    def _sort_entries(self, rows: layout.Rows) -> None:
        op = sorting.Sorting(rows=rows, agents=np.flatnonzero(self._orders == planning.MIXED))
        sizes = sorting.scratch_sizes(rows.plans[op.agents])
        task = Task(nanoseconds.STORED_ENTRY * sizes, int(sizes.max()), self._n_threads)
        task.run(sorting.sort_step, op)

    def store(self) -> StoredShards:
        firsts = [0]
        columns = []
        while firsts[-1] < len(self._plans):
            (run, shards, task), used = self._survey(firsts[-1])
            firsts.append(firsts[-1] + len(run.n_entries))
            columns.append(used)
        # Concatenating a single array would only copy it.
        all_columns = np.concatenate(columns) if len(columns) > 1 else columns[0]
        rows = allocate(self._plans, all_columns)
        n_stored = LANES * len(rows.slot_start)
        target, weight = aligned_zeros(2, n_stored)
        source = np.full(n_stored, -1, np.int32)
        # Backwards, since the last shards are still at hand.
        for first in reversed(firsts[:-1]):
            if first != firsts[-2]:
                run, shards, task = self._take(first)
            op = storing.Storing(
                shards=shards,
                plans=self._plans[first:],
                orders=self._orders[first:],
                rows=rows,
                target=target,
                weight=weight,
                source=source,
            )
            task.run(storing.store_step, op)
            if op.is_in_doubt:
                self._may_be_full = False
                del op, rows
                return self.store()
        if planning.MIXED in self._orders.tolist():
            self._sort_entries(rows)
        return StoredShards(
            rows, self._n_features, target, weight, source, classes=self._given.classes
        )


def stored_columns(name: str, given: Iterable[Any], stored: Any, first_agent: int = 0) -> Array:
    """Validate one finite number for each row of some stored shards, and arrange them alike."""
    plans = stored.rows.plans
    columns = [
        checks.finite(f"agent {agent}'s {name}", column_for(name, agent, own, n_rows))
        for agent, (own, n_rows) in enumerate(zip(given, plans["n_rows"], strict=True), first_agent)
    ]
    return in_stored_order(plans, stored.source, columns)


def store_batch(
    batch: Batch, n_features: int, intercept: bool, loss: RowLoss, has_labels: bool
) -> StoredShards:
    """Without `has_labels`, the targets of a classification loss are taken as already stored."""
    classes = times = None
    if loss.has_classes and has_labels:
        classes, numbers = labels.numbered(batch.targets, batch.first)
        batch = batch._replace(targets=numbers)
    elif loss.has_times:
        pairs = [labels.times_and_events(*one) for one in enumerate(batch.targets, batch.first)]
        times = [own for own, _ in pairs]
        batch = batch._replace(targets=[events for _, events in pairs])
    has_two_labels = has_labels and loss.classifies and not loss.has_classes
    stored = _BatchStorer(batch, n_features, intercept, has_two_labels, loss.has_classes).store()
    plans = stored.rows.plans
    if loss.least_target > 0:
        stored.target[stored.source < 0] = 1.0
    if not has_two_labels:
        check_rows(stored.target, loss.least_target, plans, batch.first, "y")
    if batch.weights is not None:
        check_rows(stored.weight, 0.0, plans, batch.first, "sample_weight")
    return stored._replace(
        classes=stored.classes if classes is None else classes,
        offset=batch.offsets and stored_columns("offset", batch.offsets, stored, batch.first),  # type: ignore[arg-type]
        times=times and stored_columns("y", times, stored, batch.first),  # type: ignore[arg-type]
    )


class Joiner:
    """Joins stored batches into one, whose targets refer to the classes of all."""

    def __init__(self, loss: RowLoss, storage: Storage) -> None:
        self._loss = loss
        self._storage = storage
        self._pools: dict[str, Pool] = {}
        self._plans: list[Array] = []
        self._own_classes: list[tuple[slice, Array]] = []
        self._classes: Array | None = None
        self._n_bytes = self._n_stored = 0
        self.n_agents = self.n_features = 0

    def add(self, stored: StoredShards) -> None:
        arrays = {name: getattr(stored.rows, name) for name in POOLS}
        arrays |= {name: getattr(stored, name) for name in ROW_ARRAYS}
        for name, array in arrays.items():
            if array is not None:
                self._n_bytes += array.nbytes
                if name not in self._pools:
                    self._pools[name] = self._storage.pool(array.dtype)
                self._pools[name].append(array)
        self._storage.require_room(self._n_bytes)
        own_rows = slice(self._n_stored, self._n_stored + len(stored.target))
        if stored.classes is not None:
            known = set() if self._classes is None else set(self._classes.tolist())
            last = self.n_agents + len(stored.rows.plans) - 1
            name = f"agent {last}'s y" if last == self.n_agents else f"the y of agents up to {last}"
            every = known | set(stored.classes.tolist())
            self._classes = labels.sorted_classes(every, name, self._loss.has_classes)
            self._own_classes.append((own_rows, stored.classes))
        self._plans.append(stored.rows.plans)
        self._n_stored = own_rows.stop
        self.n_agents += len(stored.rows.plans)
        self.n_features = stored.n_features

    def whole(self) -> StoredShards:
        plans = np.concatenate(self._plans)
        layout.place_plans(plans)
        arrays = {name: pool.whole() for name, pool in self._pools.items()}
        rows = layout.Rows(plans=plans, **{name: arrays.pop(name) for name in POOLS})
        for own_rows, own in self._own_classes:
            if self._classes is not None and len(own) < len(self._classes):
                target = arrays["target"][own_rows]
                for block in blocks(len(target)):
                    target[block] = labels.relabelled(
                        target[block], own, self._classes, self._loss.has_classes
                    )
        return StoredShards(rows, self.n_features, classes=self._classes, **arrays)


def store(
    source: Source, intercept: bool, loss: RowLoss, has_labels: bool, storage: Storage
) -> StoredShards:
    joiner = None if source.is_one_batch and storage is MEMORY else Joiner(loss, storage)
    n_features = 0
    for batch in source:
        n_features = n_features or n_features_of(batch)
        _require_room(batch.first + batch.n_agents, n_features)
        stored = store_batch(batch, n_features, intercept, loss, has_labels)
        if joiner is None:
            return stored
        joiner.add(stored)
        del batch, stored
    assert joiner is not None
    return joiner.whole()
