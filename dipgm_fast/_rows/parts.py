"""Cuts the rows into *parts*, which threads share.

The parts depend on the rows alone, so the threads change no bit.
"""

from typing import NamedTuple

import numpy as np
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth.layout import Rows
from dipgm_kernels.smooth.summed.passes import RowRanges

from .._base.checks import Array
from .._machine import nanoseconds

# A shard is cut so that no part is more than this share of the work, unless it would be too small
# for a thread.
_LARGEST_SHARE = 1 / 32
# A part must also take this many nanoseconds for each column that it has to clear and add.
_LEAST_COST_PER_COLUMN = 20


class Workload(NamedTuple):
    """What a pass over the stored rows goes through."""

    n_rows: float = 0
    n_dense_entries: float = 0
    n_sparse_entries: float = 0
    n_shard_columns: float = 0
    """The columns that each shard uses, added up."""
    n_groups: float | None = None
    """For strata, how many dense outer products their Hessian takes besides the rows'."""


class Parts(NamedTuple):
    ranges: RowRanges
    costs: Array
    """The estimated nanoseconds of a pass over each."""
    widest: int
    """The most columns that any uses."""
    cost: float
    workload: Workload
    """These two are those of all parts together."""


def row_costs(plans: Array) -> Array:
    """Estimate the nanoseconds that a gradient of each shard takes."""
    per_panel = LANES * nanoseconds.ROW + LANES * nanoseconds.DENSE_ENTRY * plans["n_dense"]
    return plans["n_panels"] * per_panel + LANES * nanoseconds.SPARSE_ENTRY * plans["n_slots"]


def cut_shards(plans: Array, n_parts: Array) -> tuple[Array, Array, Array]:
    """Cut the shards on the edges of tiles. Returns each part's agent, and its range of panels."""
    agent = np.arange(len(plans)).repeat(n_parts)
    place = np.arange(len(agent)) - (np.cumsum(n_parts) - n_parts)[agent]
    n_panels = plans["n_panels"][agent]
    tile = plans["tile"][agent]
    top, bottom = (
        np.minimum(-(-n_panels // tile) * k // n_parts[agent] * tile, n_panels)
        for k in (place, place + 1)
    )
    return agent, top, bottom


def cut_into_parts(rows: Rows) -> Parts:
    plans = rows.plans
    costs = row_costs(plans)
    widths = plans["n_columns"]
    n_columns = int(widths.sum())
    agent = np.arange(len(plans))
    top = np.zeros(len(plans), np.int64)
    bottom = plans["n_panels"].copy()
    if costs.max() > nanoseconds.LEAST_PART:
        part_cost = max(nanoseconds.LEAST_PART, _LARGEST_SHARE * costs.sum())
        n_parts = np.ceil(costs / np.maximum(part_cost, _LEAST_COST_PER_COLUMN * widths))
        agent, top, bottom = cut_shards(plans, n_parts.astype(np.int64))
        costs = (costs / n_parts)[agent]
        widths = widths[agent]
    out_at = np.zeros(len(agent) + 1, np.int64)
    widths.cumsum(out=out_at[1:])
    costs += nanoseconds.COLUMN * widths + nanoseconds.CALL
    return Parts(
        RowRanges(rows=rows, agent=agent, top=top, bottom=bottom, out_at=out_at),
        costs,
        int(widths.max()),
        float(costs.sum()),
        Workload(LANES * len(rows.slot_start), len(rows.dense), len(rows.indices), n_columns),
    )
