"""Copies some columns of the stored rows, in the same layout and the same order of rows."""

from typing import Any

import numba

from ...compiler.jit import helper, kernel
from ...compiler.records import Int32s, Integers, Record, Vector
from ...compiler.simd import LANES, as_integers, at, load, put, store
from ...runtime.machine import Workspace
from ..layout import Rows, dense_offset, is_full, tile_height


class Compacting(Record):
    """Counting fills in the plans and the panels of `kept`. Copying fills its pools."""

    rows: Rows
    place: Int32s
    """Each column's new number, or −1."""
    chosen: Integers
    """The columns that are kept, in order."""
    kept: Rows


@helper
def _renumber(op: Compacting, plan: Any, local: Integers) -> tuple[int, int]:
    """Give each of the shard's columns its new number there, or −1.

    Returns how many dense columns are kept, and how many in all.
    """
    columns = op.rows.columns[plan.column_at :]
    place = op.place
    count = 0
    n_dense = 0
    for column in range(plan.n_columns):
        is_kept = at(place, at(columns, column)) >= 0
        put(local, column, count if is_kept else -1)
        count += is_kept
        n_dense += is_kept & (column < plan.n_dense)
    local[plan.n_columns] = -1
    return n_dense, count


@kernel
def count_step(op: Compacting, first: int, last: int, sums: Vector, work: Workspace) -> None:
    rows = op.rows
    indices = rows.indices
    local = as_integers(work.scratch)
    for agent in range(first, last):
        plan = rows.plans[agent]
        new = op.kept.plans[agent]
        if is_full(plan, op.place.size):
            new.n_dense = op.chosen.size
            new.n_columns = op.chosen.size
        else:
            new.n_dense, new.n_columns = _renumber(op, plan, local)
        new.pitch = (new.n_dense + LANES - 1) & -LANES if plan.pitch else 0
        new.n_slots = 0
        for panel in range(plan.panel_at, plan.panel_at + plan.n_panels):
            start = plan.index_at + LANES * numba.int64(rows.slot_start[panel])
            stop = start + LANES * numba.int64(rows.slot_count[panel])
            longest = 0
            for lane in range(LANES):
                length = 0
                for slot in range(start + lane, stop, LANES):
                    length += at(local, at(indices, slot)) >= 0
                longest = max(longest, length)
            op.kept.slot_start[panel] = new.n_slots
            op.kept.slot_count[panel] = longest
            new.n_slots += longest


@helper
def _copy_dense(op: Compacting, plan: Any, new: Any, chosen: Integers) -> None:
    """`chosen` has the kept columns by their old numbers in the shard."""
    source = op.rows.dense
    target = op.kept.dense
    for top in range(0, plan.n_rows, tile_height(plan)):
        offset, height = dense_offset(plan, top)
        new_offset, _ = dense_offset(new, top)
        if plan.pitch:
            for k in range(new.n_dense):
                put(target, new_offset + k, at(source, offset + at(chosen, k)))
            continue
        for k in range(new.n_dense):
            first = offset + at(chosen, k) * height
            for r in range(0, height, LANES):
                store(target, new_offset + k * height + r, load(source, first + r))


@helper
def _copy_sparse(op: Compacting, plan: Any, new: Any, local: Integers) -> None:
    rows = op.rows
    kept = op.kept
    indices = rows.indices[plan.index_at :]
    values = rows.values[plan.value_at :]
    new_indices = kept.indices[new.index_at :]
    new_values = kept.values[new.value_at :]
    has_values = not plan.binary
    for panel in range(plan.panel_at, plan.panel_at + plan.n_panels):
        start = LANES * numba.int64(rows.slot_start[panel])
        new_start = LANES * numba.int64(kept.slot_start[panel])
        new_stop = new_start + LANES * numba.int64(kept.slot_count[panel])
        for lane in range(LANES):
            # An entry that is not kept is written too, and is overwritten by the next.
            slot = start + lane
            stop = start + LANES * numba.int64(rows.slot_count[panel])
            new_slot = new_start + lane
            while slot < stop and new_slot < new_stop:
                place = at(local, at(indices, slot))
                put(new_indices, new_slot, place)
                if has_values:
                    put(new_values, new_slot, at(values, slot))
                slot += LANES
                new_slot += LANES * (place >= 0)
            for padding in range(new_slot, new_stop, LANES):
                put(new_indices, padding, new.n_columns)
                if has_values:
                    put(new_values, padding, 0.0)


@kernel
def copy_step(op: Compacting, first: int, last: int, sums: Vector, work: Workspace) -> None:
    local = as_integers(work.scratch)
    for agent in range(first, last):
        plan = op.rows.plans[agent]
        new = op.kept.plans[agent]
        chosen = op.chosen
        if not is_full(plan, op.place.size):
            _renumber(op, plan, local)
            chosen = local[plan.n_columns + 1 :]
            for column in range(plan.n_columns):
                if local[column] >= 0:
                    chosen[local[column]] = column
        columns = op.rows.columns[plan.column_at :]
        for k in range(new.n_columns):
            op.kept.columns[new.column_at + k] = op.place[columns[chosen[k]]]
        _copy_dense(op, plan, new, chosen)
        _copy_sparse(op, plan, new, local)
