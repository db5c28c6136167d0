"""A copy of the stored rows with only some of their columns."""

import numpy as np
from dipgm_kernels.smooth import layout
from dipgm_kernels.smooth.intake import compacting

from .._base.checks import Array
from .._machine.threads import Task
from .parts import Workload, row_costs
from .passes import NONE, Passes

# The copy must spare each product at least this share of the entries. So it also takes no more
# than the rest of the rows' memory.
_LEAST_SAVING = 0.5


def kept_of(work: Workload, share: float) -> Workload:
    """Return what is left with this share of the columns.

    Those that a fit uses are mostly the fullest, so no sparse entry is counted on to go.
    """
    return work._replace(
        n_dense_entries=share * work.n_dense_entries, n_shard_columns=share * work.n_shard_columns
    )


def is_worth_compacting(work: Workload, share: float) -> bool:
    saved = (1 - share) * work.n_dense_entries
    return saved > _LEAST_SAVING * (work.n_dense_entries + work.n_sparse_entries)


def compacted(passes: Passes, columns: Array) -> layout.Rows:
    """Return the rows in the same order. These columns, which must rise, are numbered from 0."""
    rows = passes.rows
    zeros = passes.storage.zeros
    place = np.full(passes.n, -1, np.int32)
    place[columns] = np.arange(len(columns))
    slot_start, slot_count = zeros(2, len(rows.slot_start), dtype=np.uint32)
    none = np.zeros(0, np.uint32)
    kept = layout.Rows(
        plans=rows.plans.copy(),
        columns=none,
        dense=NONE,
        slot_start=slot_start,
        slot_count=slot_count,
        indices=none,
        values=NONE,
    )
    op = compacting.Compacting(rows=rows, place=place, chosen=columns, kept=kept)
    scratch_size = 2 * int(rows.plans["n_columns"].max()) + 1
    task = Task(row_costs(rows.plans), scratch_size, passes.n_threads)
    task.run(compacting.count_step, op)

    _, n_dense, n_indices, n_values = layout.place_plans(kept.plans)
    kept.columns = zeros(int(kept.plans["n_columns"].sum()), dtype=np.uint32)
    kept.dense = zeros(n_dense)
    kept.indices = zeros(n_indices, dtype=np.uint32)
    kept.values = zeros(n_values)
    task.run(compacting.copy_step, op)
    return kept
