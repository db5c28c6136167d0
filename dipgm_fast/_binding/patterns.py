"""Which shards take their gradient from tables of patterns."""

import numpy as np
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import patterns
from dipgm_kernels.smooth.layout import Rows

from .._base.checks import Array
from .._machine.threads import Task
from .passes import row_costs

# Fewer rows do not pay for a table. More places than this leave the fastest caches.
_LEAST_ROWS, _MOST_COLUMNS, _MOST_PATTERNS = 128, 1024, 4096
# In the time of one sparse entry.
_LOOK_UP_COST, _PATTERN_COST = 0.8, 1.6
# A group ends at one pattern for this many rows, or at this many patterns.
_ROWS_PER_PATTERN, _MOST_PER_GROUP = 8, 256


def _room(plans: Array, has_gram: Array) -> Array:
    """Books with room for as much as could pay, which is none for most data."""
    books, n_rows = np.zeros(len(plans), patterns.BOOK), LANES * plans["n_panels"]
    n_slots, n_columns = plans["n_slots"], plans["n_columns"]
    suits = (plans["binary"] > 0) & (n_slots > 0) & (n_rows >= _LEAST_ROWS) & ~has_gram
    # Finding patterns takes a bit for every entry, zeros too.
    suits &= n_columns <= np.minimum(_MOST_COLUMNS, 64 * LANES * n_slots // np.maximum(n_rows, 1))
    books["most_groups"] = suits * -(-n_slots // np.maximum(plans["n_panels"], 1))
    books["per_group"] = np.minimum(n_rows // _ROWS_PER_PATTERN, _MOST_PER_GROUP)
    books["most_patterns"] = np.minimum(books["most_groups"] * books["per_group"], _MOST_PATTERNS)
    return books


def most_scratch(plans: Array) -> int:
    """For a gradient from any table that `find` could make."""
    return (
        int(patterns.scratch_size(_MOST_COLUMNS, _MOST_PATTERNS)) if plans["n_rows"].max() + LANES > _LEAST_ROWS else 0
    )


def find(rows: Rows, has_gram: Array, n_threads: int) -> tuple[patterns.Patterns, Array] | None:
    """The tables, and whether each agent's is faster than its rows. Each agent's depends on its rows alone."""
    plans, books = rows.plans, _room(rows.plans, has_gram)
    if not books["most_groups"].any():
        return None
    n_rows, pools = LANES * plans["n_panels"], []
    for offset, sizes in (("code_at", n_rows * books["most_groups"]), ("step_at", 2 * books["most_patterns"])):
        books[offset] = np.cumsum(sizes) - sizes
        pools.append(np.empty(sizes.sum(), np.uint16))
    found, is_tried = (
        patterns.Patterns(rows=rows, books=books, codes=pools[0], steps=pools[1]),
        books["most_groups"] > 0,
    )
    scratch_size = int(patterns.planning_size(n_rows, plans["n_columns"], books["most_patterns"])[is_tried].max())
    Task(4 * row_costs(plans) * is_tried + 1, scratch_size, n_threads).run(patterns.find_patterns_step, found)
    own = _LOOK_UP_COST * n_rows * books["n_groups"] + _PATTERN_COST * books["n_patterns"]
    plain = LANES * plans["n_slots"] + n_rows * (0.5 + 0.15 * plans["n_dense"] * books["covers_dense"])
    is_faster = (books["n_groups"] > 0) & (own < plain)
    return (found, is_faster) if is_faster.any() else None
