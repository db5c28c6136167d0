"""Puts each stored row's sparse entries in the order of their columns, in linear time.

The entries are listed column by column, and are then dealt back to their rows.
"""

from typing import Any

import numba

from ...compiler.jit import helper, kernel
from ...compiler.records import Integers, Record, Vector
from ...compiler.simd import LANES, as_integers, at, put
from ...runtime.machine import Workspace
from ..layout import Rows, slot_value


class Sorting(Record):
    rows: Rows
    agents: Integers
    """Those whose entries are out of order."""


def scratch_sizes(plans: Any) -> Any:
    return plans["n_columns"] + 2 + LANES * (plans["n_panels"] + 2 * plans["n_slots"])


@helper
def _sort_shard(rows: Rows, plan: Any, scratch: Vector) -> None:
    indices = rows.indices[plan.index_at :]
    slot_start = rows.slot_start[plan.panel_at :][: plan.n_panels]
    slot_count = rows.slot_count[plan.panel_at :][: plan.n_panels]
    n_slots = LANES * (numba.int64(slot_start[-1]) + numba.int64(slot_count[-1]))
    # The padding is listed too, as a last column.
    ends = as_integers(scratch[: plan.n_columns + 2])
    next_slot = as_integers(scratch[ends.size :][: LANES * plan.n_panels])
    owners = as_integers(scratch[ends.size + next_slot.size :][:n_slots])
    values = scratch[ends.size + next_slot.size + n_slots :]

    for column in range(ends.size):
        ends[column] = 0
    for slot in range(n_slots):
        following = numba.int64(at(indices, slot)) + 1
        put(ends, following, at(ends, following) + 1)
    for column in range(1, ends.size):
        ends[column] += ends[column - 1]
    for row in range(next_slot.size):
        first = LANES * numba.int64(slot_start[row >> 2]) + (row & 3)
        next_slot[row] = first
        for slot in range(first, first + LANES * numba.int64(slot_count[row >> 2]), LANES):
            place = at(ends, at(indices, slot))
            put(ends, at(indices, slot), place + 1)
            put(owners, place, row)
            put(values, place, slot_value(rows, plan, slot))

    column = 0
    for place in range(n_slots):
        while place == at(ends, column):
            column += 1
        slot = at(next_slot, at(owners, place))
        put(next_slot, at(owners, place), slot + LANES)
        put(indices, slot, column)
        if not plan.binary:
            put(rows.values, plan.value_at + slot, at(values, place))


@kernel
def sort_step(op: Sorting, first: int, last: int, sums: Vector, work: Workspace) -> None:
    for agent in op.agents[first:last]:
        _sort_shard(op.rows, op.rows.plans[agent], work.scratch)
