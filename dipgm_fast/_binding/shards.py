"""Copies the agents' data, once, into the kernels' layout."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import intake, layout, storing

from .._base import checks
from .._base.checks import Array
from .._machine.aligned import aligned_empty, aligned_zeros
from .._machine.threads import Task, usable_threads
from .given import Given, Pooled, column_for, pooled, shape_of, sizes_of


class StoredShards(NamedTuple):
    """Row arrays are in stored order, with padding rows of weight 0."""

    rows: layout.Rows
    n_features: int
    target: Array
    weight: Array
    classes: Array | None


def _run(function: kernel, op: intake.Survey | storing.Storing, sizes: Array) -> None:
    (entries, heights, is_dense), n, is_survey = sizes, op.n_features, isinstance(op, intake.Survey)
    size = (
        intake.scratch_size(n)
        if is_survey
        else int(storing.scratch_size(heights, n, is_dense).max())
    )
    Task(2.0 * (entries + heights) + n / 16, size, usable_threads(None)).run(function, op)


def _survey(
    given: Given | Pooled, first: int, plans: Array, intercept: bool
) -> tuple[list[intake.Shard], Array]:
    """Validate and plan the batch that starts at agent `first`. Returns it, and its
    used columns.
    """
    shards = given.batch(first)
    sizes = sizes_of(shards)
    room = np.minimum(sizes[0], given.n_features) + 2
    ends = room.cumsum()
    op = intake.Survey(
        shards=shards,
        plans=plans[first:],
        n_features=given.n_features,
        intercept=intercept,
        columns=np.empty(ends[-1], np.uint32),
        column_at=ends - room,
        faults=np.zeros(3 * len(shards), np.int64),
    )
    _run(intake.survey_step, op, sizes)
    faults = op.faults.reshape(-1, 3)
    faulty = faults[:, 0].nonzero()[0].tolist()
    for k in faulty:
        fault, row, column = faults[k]
        if fault == intake.NOT_FINITE:
            raise ValueError(
                f"agent {first + k}'s X has NaN or infinity in row {row}, column {column}"
            )
        if fault == intake.OUT_OF_RANGE:
            raise ValueError(f"agent {first + k}'s X has a sparse index out of range in row {row}")
        given.unsorted.add(first + k)
    if faulty:
        return _survey(given, first, plans, intercept)
    counts = op.plans["n_columns"][: len(shards)]
    ends = counts.cumsum()
    return shards, op.columns[np.arange(ends[-1]) + (op.column_at - ends + counts).repeat(counts)]


def _allocate(plans: Array, columns: Array) -> layout.Rows:
    n_panels, slots = plans["n_panels"], LANES * plans["n_slots"]
    sizes = np.array(
        [
            n_panels,
            plans["n_columns"],
            LANES * n_panels * plans["n_dense"],
            slots,
            slots * (plans["binary"] == 0),
        ]
    )
    ends, offsets = (
        sizes.cumsum(axis=1),
        ("panel_at", "column_at", "dense_at", "index_at", "value_at"),
    )
    for offset, starts in zip(offsets, ends - sizes, strict=True):
        plans[offset] = starts
    plans["gram_at"], total = -1, dict(zip(offsets, ends[:, -1].tolist(), strict=True))
    return layout.Rows(
        plans=plans,
        columns=columns,
        dense=aligned_empty(total["dense_at"]),
        slot_start=np.zeros(total["panel_at"], np.uint32),
        slot_count=np.zeros(total["panel_at"], np.uint32),
        indices=np.zeros(total["index_at"], np.uint32),
        values=aligned_zeros(total["value_at"]),
    )


def no_rows(n_agents: int) -> layout.Rows:
    plans = np.zeros(n_agents, layout.PLAN)
    plans["tile"] = 1
    return _allocate(plans, np.zeros(0, np.uint32))


def _check_rows(values: Array, least: float, plans: Array, name: str, too_small: str) -> None:
    if max(least, -1e308) <= values.min() <= values.max() < np.inf:
        return
    for is_bad, fault in (
        (~np.isfinite(values), "contains NaN or infinity"),
        (values < least, too_small),
    ):
        if is_bad.any():
            agent = np.searchsorted(LANES * plans["panel_at"], is_bad.argmax(), side="right") - 1
            raise ValueError(f"agent {agent}'s {name} {fault}")


def _is_padding(plans: Array) -> Array:
    heights = LANES * plans["n_panels"]
    return np.arange(heights.sum()) >= np.repeat(
        LANES * plans["panel_at"] + plans["n_rows"], heights
    )


def stored_offsets(pairs: list[Sequence[Any]], offset: Any, intercept: bool) -> Array:
    """In the order of the stored rows, which depends on X alone."""
    if not hasattr(offset, "__len__") or len(offset) != len(pairs):
        raise ValueError(f"offset must be a list of {len(pairs)} arrays, one per agent")
    given: list[Sequence[Any]] = [
        (
            X,
            checks.finite(
                f"agent {agent}'s offset", column_for("offset", agent, own, shape_of(agent, X)[0])
            ),
        )
        for agent, ((X, _), own) in enumerate(zip(pairs, offset, strict=True))
    ]
    return store(given, None, intercept, False, -np.inf).target


def store(
    pairs: list[Sequence[Any]],
    sample_weight: Any,
    intercept: bool,
    classifies: bool,
    least_target: float,
) -> StoredShards:
    given = pooled(pairs, sample_weight, classifies) or Given(pairs, sample_weight, classifies)
    plans = np.zeros(len(pairs), layout.PLAN)
    firsts, columns = [0], []
    while firsts[-1] < len(pairs):
        shards, used = _survey(given, firsts[-1], plans, intercept)
        firsts.append(firsts[-1] + len(shards))
        columns.append(used)

    rows, n_features = _allocate(plans, np.concatenate(columns)), given.n_features
    target, weight = (
        aligned_zeros(LANES * len(rows.slot_start)),
        aligned_zeros(LANES * len(rows.slot_start)),
    )
    # Backwards, since the last batch is still at hand.
    for first in reversed(firsts[:-1]):
        shards = shards or given.batch(first)
        op = storing.Storing(
            shards=shards,
            plans=plans[first:],
            n_features=n_features,
            rows=rows,
            target=target,
            weight=weight,
        )
        _run(storing.store_step, op, sizes_of(shards))
        shards = []

    if least_target > 0:
        target[_is_padding(plans)] = 1.0
    fault = f"has a {'zero or ' * (least_target > 0)}negative value, which this loss does not allow"
    _check_rows(target, least_target, plans, "y", fault)
    if sample_weight is not None:
        _check_rows(weight, 0.0, plans, "sample_weight", "has a negative entry")
    return StoredShards(rows, n_features, target, weight, given.classes)


def export(rows: layout.Rows, agent: int, n_columns: int) -> sp.csr_array:
    """One shard back out of the layout, in stored row order and with the intercept's column."""
    plan = rows.plans[agent]
    room = int(plan["n_rows"] * plan["n_dense"] + LANES * plan["n_slots"])
    indptr, indices, data = (
        np.zeros(plan["n_rows"] + 1, np.int64),
        np.zeros(room, np.uint32),
        np.zeros(room),
    )
    layout.export_shard(rows, agent, indptr, indices, data)
    used = indptr[-1]
    arrays = data[:used], indices[:used].view(np.int32), indptr.astype(np.int32)
    return sp.csr_array(arrays, shape=(int(plan["n_rows"]), n_columns))
