"""The agents' rows in the kernels' layout, with all that is known of each row."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import layout

from .._base.checks import Array

POOLS = {
    "columns": "column_at",
    "dense": "dense_at",
    "slot_start": "panel_at",
    "slot_count": "panel_at",
    "indices": "index_at",
    "values": "value_at",
}
"""Each pool of `Rows`, and the field of a plan that says where the agent's part of it starts."""
ROW_ARRAYS = ("target", "weight", "source", "offset", "times")


class StoredShards(NamedTuple):
    """Arrays over the rows are in stored order, with padding rows of weight 0."""

    rows: layout.Rows
    n_features: int
    target: Array
    weight: Array
    source: Array
    """Each row's number within its shard as that was given, or −1 for padding."""
    offset: Array | None = None
    times: Array | None = None
    """For a survival loss, whose target is then the event."""
    classes: Array | None = None

    def of_agents(self, first: int, last: int) -> "StoredShards":
        """Return views of agents first:last, of which there must be at least one."""
        plans = self.rows.plans

        def span(field: str, size: int, unit: int = 1) -> slice:
            stop = unit * plans[field][last] if last < len(plans) else size
            return slice(unit * plans[field][first], stop)

        pools = {name: getattr(self.rows, name) for name in POOLS}
        own = {name: pool[span(POOLS[name], len(pool))] for name, pool in pools.items()}
        rows = layout.Rows(plans=plans[first:last].copy(), **own)
        layout.place_plans(rows.plans)
        stored = span("panel_at", len(self.target), LANES)
        arrays: dict[str, Any] = {
            name: array[stored] for name in ROW_ARRAYS if (array := getattr(self, name)) is not None
        }
        return self._replace(rows=rows, **arrays)


def in_stored_order(plans: Array, source: Array, columns: list[Array]) -> Array:
    """Arrange one number for each row, given shard by shard. Padding rows get 0."""
    heights = plans["n_rows"]
    firsts = (heights.cumsum() - heights).repeat(LANES * plans["n_panels"])
    return np.where(source < 0, 0.0, np.concatenate(columns)[firsts + source])


def export(rows: layout.Rows, agent: int, n_columns: int) -> sp.csr_array:
    """Return one shard, in stored row order and with the intercept's column."""
    plan = rows.plans[agent]
    room = int(plan["n_rows"] * plan["n_dense"] + LANES * plan["n_slots"])
    indptr = np.zeros(plan["n_rows"] + 1, np.int64)
    indices = np.zeros(room, np.uint32)
    data = np.zeros(room)
    layout.export_shard(rows, agent, indptr, indices, data)
    used = indptr[-1]
    arrays = data[:used], indices[:used].view(np.int32), indptr.astype(np.int32)
    return sp.csr_array(arrays, shape=(int(plan["n_rows"]), n_columns))
