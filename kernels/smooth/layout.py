"""How shards are stored.

A shard keeps only the columns that it uses, and its rows go in panels of four, one row to a SIMD
lane.
- Columns that are at least half full come first, dense, column by column within tiles of panels.
  Under a loss with classes, a third is enough.
- A short, wide shard has them row by row instead, as `long_rows.py` explains. To a kernel that
  reads entry by entry, such a shard just has tiles of one row.
- The other columns follow in rising order, and their entries are interleaved within each panel.
  Rows are sorted by their count, so padding is small.
- When all those entries are 1, only their indices are kept.
"""

from typing import Annotated, Any

import numba
import numpy as np
from numpy.typing import NDArray

from ..algebra.vectors import fill
from ..compiler.jit import helper, kernel
from ..compiler.records import Indices, Integers, Record, Vector
from ..compiler.shuffles import total
from ..compiler.simd import LANES, add_at, at, load, pack, prefetch_far

_COUNTS = ("n_rows", "n_panels", "n_columns", "n_dense", "n_slots", "tile", "binary", "pitch")
_OFFSETS = ("panel_at", "column_at", "dense_at", "index_at", "value_at", "gram_at")
# The pitch is the distance between the rows of a shard that is stored row by row, and else 0.
PLAN = np.dtype([(name, np.int64) for name in _COUNTS + _OFFSETS])
Plans = Annotated[NDArray[Any], numba.from_dtype(PLAN)[::1]]

MAX_TILE = 64
# A mean is due to outliers if it is so many times as large as more than this share of the entries
# that are not 0. Taking it off would cost those their digits.
DWARFING_RATIO = 1e3
MOST_DWARFED = 0.1


class Rows(Record):
    """All agents' shards in flat pools; `plans[i]` locates agent i's part of each."""

    plans: Plans
    columns: Indices
    dense: Vector
    slot_start: Indices
    slot_count: Indices
    indices: Indices
    values: Vector


@helper
def dense_offset(plan: Any, row: int) -> tuple[int, int]:
    """Where a row's first dense entry is, and the stride to its next one."""
    if plan.pitch:
        return plan.dense_at + row * plan.pitch, 1
    height = LANES * plan.tile
    top = row - row % height
    return plan.dense_at + top * plan.n_dense + row - top, min(height, LANES * plan.n_panels - top)


@helper
def is_full(plan: Any, n_columns: int) -> bool:
    """Whether the shard has all of the network's columns dense, and so numbers them alike."""
    return plan.n_dense == n_columns


@helper
def tile_height(plan: Any) -> int:
    """How many rows have their entries of a dense column side by side."""
    return 1 if plan.pitch else LANES * plan.tile


@helper
def dense_quad(dense: Vector, first: int, pitch: int, n_rows: int) -> Any:
    """A panel's entries in a dense column, given its first row's place and the rows left."""
    if not pitch:
        return load(dense, first)
    return pack(
        at(dense, first),
        at(dense, first + pitch) if n_rows > 1 else 0.0,
        at(dense, first + 2 * pitch) if n_rows > 2 else 0.0,
        at(dense, first + 3 * pitch) if n_rows > 3 else 0.0,
    )


@helper
def prefetch_four_far(dense: Vector, first: int, stride: int) -> None:
    """Fetch a cache line from each of four rows or columns, which are `stride` apart."""
    prefetch_far(dense, first)
    prefetch_far(dense, first + stride)
    prefetch_far(dense, first + 2 * stride)
    prefetch_far(dense, first + 3 * stride)


@helper
def slots_of(rows: Rows, plan: Any, panel: int) -> tuple[int, int]:
    """Return where the slots of one of the shard's panels start and stop."""
    start = LANES * numba.int64(at(rows.slot_start, plan.panel_at + panel))
    return start, start + LANES * numba.int64(at(rows.slot_count, plan.panel_at + panel))


@helper
def slots_of_row(rows: Rows, plan: Any, row: int) -> tuple[int, int]:
    """Return where the slots of one of the shard's rows start and stop. They are LANES apart."""
    start, stop = slots_of(rows, plan, row >> 2)
    return start + (row & 3), stop


@helper
def slot_value(rows: Rows, plan: Any, slot: int) -> float:
    return 1.0 if plan.binary else at(rows.values, plan.value_at + slot)


@kernel
def place_plans(plans: Plans) -> tuple[int, int, int, int]:
    """Give the agents consecutive places in the pools, and no Gram matrix.

    Returns the numbers of panels, of dense entries, of indices and of values.
    """
    n_panels = n_columns = n_dense = n_indices = n_values = 0
    for agent in range(plans.size):
        plan = plans[agent]
        plan.panel_at = n_panels
        plan.column_at = n_columns
        plan.dense_at = n_dense
        plan.index_at = n_indices
        plan.value_at = n_values
        plan.gram_at = -1
        n_panels += plan.n_panels
        n_columns += plan.n_columns
        n_dense += plan.n_rows * plan.pitch if plan.pitch else LANES * plan.n_panels * plan.n_dense
        n_indices += LANES * plan.n_slots
        n_values += 0 if plan.binary else LANES * plan.n_slots
    return n_panels, n_dense, n_indices, n_values


@kernel
def export_shard(rows: Rows, agent: int, indptr: Integers, indices: Indices, data: Vector) -> None:
    """A shard as CSR, rows in stored order, columns unsorted."""
    plan = rows.plans[agent]
    count = 0
    columns = rows.columns[plan.column_at :]
    for row in range(plan.n_rows):
        indptr[row] = count
        offset, stride = dense_offset(plan, row)
        for column in range(plan.n_dense):
            indices[count] = columns[column]
            data[count] = rows.dense[offset + column * stride]
            count += 1
        panel = plan.panel_at + row // LANES
        for k in range(rows.slot_count[panel]):
            slot = LANES * (rows.slot_start[panel] + k) + row % LANES
            column = rows.indices[plan.index_at + slot]
            if column < plan.n_columns:
                data[count] = slot_value(rows, plan, slot)
                indices[count] = columns[column]
                count += 1
    indptr[plan.n_rows] = count


@kernel
def repeat_by_agent(rows: Rows, values: Vector, out: Vector) -> None:
    for agent in range(rows.plans.size):
        plan = rows.plans[agent]
        fill(out[LANES * plan.panel_at :][: LANES * plan.n_panels], values[agent])


@kernel
def divide_by_agent(rows: Rows, divisors: Vector, out: Vector) -> None:
    for agent in range(rows.plans.size):
        plan = rows.plans[agent]
        own = out[LANES * plan.panel_at :]
        for row in range(plan.n_rows):
            own[row] /= divisors[agent]


@helper
def _weighted_mean(rows: Rows, plan: Any, column: int, weight: Vector, anchor: int) -> float:
    """The differences from one row are summed, so that a constant's mean is exactly that."""
    offset, stride = dense_offset(plan, anchor)
    level = at(rows.dense, offset + column * stride)
    excess = mass = 0.0
    for top in range(0, plan.n_rows, tile_height(plan)):
        offset, stride = dense_offset(plan, top)
        for r in range(min(stride, plan.n_rows - top)):
            excess += at(weight, top + r) * (at(rows.dense, offset + column * stride + r) - level)
            mass += at(weight, top + r)
    return level + excess / mass if mass else level


@helper
def _is_due_to_outliers(rows: Rows, plan: Any, column: int, weight: Vector, mean: float) -> bool:
    n_entries = n_dwarfed = 0
    for top in range(0, plan.n_rows, tile_height(plan)):
        offset, stride = dense_offset(plan, top)
        for r in range(min(stride, plan.n_rows - top)):
            size = abs(at(rows.dense, offset + column * stride + r)) * (at(weight, top + r) > 0)
            n_entries += size > 0
            n_dwarfed += (size > 0) & (DWARFING_RATIO * size < abs(mean))
    return n_dwarfed > MOST_DWARFED * n_entries


@kernel
def centre_dense_columns(rows: Rows, weight: Vector, spares_outliers: bool, means: Vector) -> None:
    """Take each agent's own weighted means off its dense columns, and list them in turn.

    A column whose entry in `means` is not 0 has been centred before, and is left as it is.
    """
    count = 0
    for agent in range(rows.plans.size):
        plan = rows.plans[agent]
        own_weight = weight[LANES * plan.panel_at :]
        anchor = 0
        while anchor + 1 < plan.n_rows and own_weight[anchor] == 0:
            anchor += 1
        for column in range(plan.n_dense):
            mean = 0.0 if means[count] else _weighted_mean(rows, plan, column, own_weight, anchor)
            if spares_outliers and _is_due_to_outliers(rows, plan, column, own_weight, mean):
                mean = 0.0
            means[count] += mean
            count += 1
            for top in range(0, plan.n_rows, tile_height(plan)):
                offset, stride = dense_offset(plan, top)
                for r in range(min(stride, plan.n_rows - top)):
                    add_at(rows.dense, offset + column * stride + r, -mean)


@kernel
def add_term_sizes(rows: Rows, x: Vector, squares: bool, out: Vector) -> None:
    """Add Σ_j |a_j·x_j| for each stored row a, or the sum of the squares of those terms."""
    for agent in range(rows.plans.size):
        plan = rows.plans[agent]
        columns = rows.columns[plan.column_at :]
        own = out[LANES * plan.panel_at :]
        for top in range(0, plan.n_rows, tile_height(plan)):
            offset, height = dense_offset(plan, top)
            for column in range(plan.n_dense):
                factor = x[columns[column]]
                for r in range(height):
                    term = factor * at(rows.dense, offset + column * height + r)
                    add_at(own, top + r, term * term if squares else abs(term))
        for panel in range(plan.n_panels):
            start = LANES * numba.int64(rows.slot_start[plan.panel_at + panel])
            for slot in range(start, start + LANES * rows.slot_count[plan.panel_at + panel]):
                place = at(rows.indices, plan.index_at + slot)
                if place < plan.n_columns:
                    term = x[columns[place]] * slot_value(rows, plan, slot)
                    add_at(own, LANES * panel + (slot & 3), term * term if squares else abs(term))


@kernel
def add_column_squares(rows: Rows, weight: Vector, out: Vector, scratch: Vector) -> None:
    """Add each column's weighted sum of squares over all agents."""
    for agent in range(rows.plans.size):
        plan = rows.plans[agent]
        local = scratch[: plan.n_columns + 1]
        fill(local, 0.0)
        for panel in range(plan.n_panels):
            first_row = LANES * (plan.panel_at + panel)
            offset, stride = dense_offset(plan, LANES * panel)
            for column in range(plan.n_dense):
                n_left = plan.n_rows - LANES * panel
                values = dense_quad(rows.dense, offset + column * stride, plan.pitch, n_left)
                local[column] += total(load(weight, first_row) * values * values)
            start = LANES * numba.int64(rows.slot_start[plan.panel_at + panel])
            for slot in range(start, start + LANES * rows.slot_count[plan.panel_at + panel]):
                value = slot_value(rows, plan, slot)
                add_at(
                    local,
                    at(rows.indices, plan.index_at + slot),
                    at(weight, first_row + (slot & 3)) * value * value,
                )
        for column in range(plan.n_columns):
            out[rows.columns[plan.column_at + column]] += local[column]
