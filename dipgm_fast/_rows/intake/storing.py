"""Copies the agents' data into the kernels' layout, a batch of shards at a time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import intake, layout, storing

from ..._base import checks
from ..._base.checks import Array
from ..._base.limits import require_features, require_memory
from ..._machine import nanoseconds
from ..._machine.aligned import aligned_empty, aligned_zeros
from ..._machine.storage import MEMORY, Pool, Storage, blocks
from ..._machine.threads import Task, usable_threads
from ..losses import RowLoss
from ..shards import POOLS, ROW_ARRAYS, StoredShards, in_stored_order, place_plans, pool_sizes
from . import labels
from .batches import Batch, Source
from .given import Given, Pooled, column_for, pooled, shape_of, sizes_of

# No method gets by with fewer vectors of n, or without two bits for each agent and feature.
_LEAST_VECTORS = 20


def _require_room(n_agents: int, n_features: int) -> None:
    require_features(n_features, "shards")
    require_memory(
        (8 * _LEAST_VECTORS + n_agents / 4) * n_features,
        f"the state of {n_agents:,} agents × {n_features:,} features",
    )


def _run(step: kernel, op: intake.Survey | storing.Storing, sizes: Array) -> None:
    n_entries, heights, is_dense = sizes
    if isinstance(op, intake.Survey):
        scratch_size = intake.scratch_size(op.n_features)
    else:
        scratch_size = int(storing.scratch_size(heights, op.n_features, is_dense).max())
    costs = (
        nanoseconds.STORED_ENTRY * (n_entries + heights) + nanoseconds.SEEN_COLUMN * op.n_features
    )
    Task(costs, scratch_size, usable_threads(None)).run(step, op)


def allocate(plans: Array, columns: Array) -> layout.Rows:
    """Make the pools for some plans. All but the dense entries are 0."""
    sizes = {field: int(own.sum()) for field, own in pool_sizes(plans).items()}
    MEMORY.require_room(8 * (sizes["dense_at"] + sizes["value_at"]) + 4 * sizes["index_at"])
    return layout.Rows(
        plans=place_plans(plans),
        columns=columns,
        dense=aligned_empty(sizes["dense_at"]),
        slot_start=np.zeros(sizes["panel_at"], np.uint32),
        slot_count=np.zeros(sizes["panel_at"], np.uint32),
        indices=np.zeros(sizes["index_at"], np.uint32),
        values=aligned_zeros(sizes["value_at"]),
    )


def check_rows(values: Array, least: float, plans: Array, first_agent: int, name: str) -> None:
    """Refuse stored numbers that are not finite or are below `least`, and name the agent."""
    if least <= values.min() and -np.inf < values.min() <= values.max() < np.inf:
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


class _BatchStorer:
    """Goes over a batch twice: to validate and plan, and then to copy."""

    def __init__(self, batch: Batch, n_features: int, intercept: bool, classifies: bool) -> None:
        self._first_agent = batch.first
        self._n_features = n_features
        self._intercept = intercept
        self._plans = np.zeros(len(batch.matrices), layout.PLAN)
        self._given: Given | Pooled = pooled(batch, n_features, classifies) or Given(
            batch, n_features, classifies
        )

    def _survey(self, first: int) -> tuple[list[intake.Shard], Array]:
        """Plan some shards from `first` on. Returns them, and the columns that they use."""
        shards = self._given.shards_from(first)
        sizes = sizes_of(shards)
        room = np.minimum(sizes[0], self._n_features) + 2
        op = intake.Survey(
            shards=shards,
            plans=self._plans[first:],
            n_features=self._n_features,
            intercept=self._intercept,
            columns=np.empty(room.sum(), np.uint32),
            column_at=room.cumsum() - room,
            faults=np.zeros(3 * len(shards), np.int64),
        )
        _run(intake.survey_step, op, sizes)
        faults = op.faults.reshape(-1, 3)
        faulty = faults[:, 0].nonzero()[0].tolist()
        for k in faulty:
            fault, row, column = faults[k]
            name = f"agent {self._first_agent + first + k}'s X"
            if fault == intake.NOT_FINITE:
                raise ValueError(f"{name} has NaN or infinity in row {row}, column {column}")
            if fault == intake.OUT_OF_RANGE:
                raise ValueError(f"{name} has a sparse index out of range in row {row}")
            self._given.unsorted.add(first + k)
        if faulty:
            return self._survey(first)
        counts = op.plans["n_columns"][: len(shards)]
        gaps = op.column_at - (counts.cumsum() - counts)
        return shards, op.columns[np.arange(counts.sum()) + gaps.repeat(counts)]

    def store(self) -> StoredShards:
        firsts = [0]
        columns = []
        while firsts[-1] < len(self._plans):
            shards, used = self._survey(firsts[-1])
            firsts.append(firsts[-1] + len(shards))
            columns.append(used)
        rows = allocate(self._plans, np.concatenate(columns))
        n_stored = LANES * len(rows.slot_start)
        target = aligned_zeros(n_stored)
        weight = aligned_zeros(n_stored)
        source = np.full(n_stored, -1, np.int32)
        # Backwards, since the last shards are still at hand.
        for first in reversed(firsts[:-1]):
            shards = shards or self._given.shards_from(first)
            op = storing.Storing(
                shards=shards,
                plans=self._plans[first:],
                n_features=self._n_features,
                rows=rows,
                target=target,
                weight=weight,
                source=source,
            )
            _run(storing.store_step, op, sizes_of(shards))
            shards = []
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
    stored = _BatchStorer(batch, n_features, intercept, has_two_labels).store()
    plans = stored.rows.plans
    if loss.least_target > 0:
        stored.target[stored.source < 0] = 1.0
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
        plans = (
            self._plans[0] if len(self._plans) == 1 else place_plans(np.concatenate(self._plans))
        )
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
    joiner = Joiner(loss, storage)
    for batch in source:
        n_features = joiner.n_features or shape_of(0, batch.matrices[0])[1]
        _require_room(batch.first + len(batch.matrices), n_features)
        stored = store_batch(batch, n_features, intercept, loss, has_labels)
        if source.is_one_batch and storage is MEMORY:
            return stored
        joiner.add(stored)
        del batch, stored
    return joiner.whole()
