"""Faster ways to the gradient of 0/1 data. Each agent's choice rests on its own rows, so ranks agree to the bit."""

import numpy as np
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import counts, gradients, patterns
from dipgm_kernels.smooth.layout import Rows
from dipgm_kernels.smooth.losses import RowFunction

from .._base.checks import Array
from .._machine.aligned import aligned_empty
from .._machine.threads import Task
from . import grams
from .passes import row_costs

# Fewer rows do not pay for a table. More places than this leave the fastest caches.
_LEAST_ROWS, _MOST_COLUMNS, _MOST_PATTERNS = 128, 1024, 4096
# A smaller Gram matrix is as fast as it is.
_LEAST_COUNTED_COLUMNS = 48
# In the time of one sparse entry.
_LOOK_UP_COST, _PATTERN_COST = 0.8, 1.6
# A group ends at one pattern for this many rows, or at this many patterns.
_ROWS_PER_PATTERN, _MOST_PER_GROUP = 8, 256


def _room(plans: Array) -> Array:
    """Books with room for as much as could pay, which is none for most data."""
    books, n_rows = np.zeros(len(plans), patterns.BOOK), LANES * plans["n_panels"]
    n_slots, n_columns = plans["n_slots"], plans["n_columns"]
    suits = (plans["binary"] > 0) & (n_slots > 0) & (n_rows >= _LEAST_ROWS) & (plans["gram_at"] < 0)
    # Finding patterns takes a bit for every entry, zeros too.
    suits &= n_columns <= np.minimum(_MOST_COLUMNS, 64 * LANES * n_slots // np.maximum(n_rows, 1))
    books["most_groups"] = suits * -(-n_slots // np.maximum(plans["n_panels"], 1))
    books["per_group"] = np.minimum(n_rows // _ROWS_PER_PATTERN, _MOST_PER_GROUP)
    books["most_patterns"] = np.minimum(books["most_groups"] * books["per_group"], _MOST_PATTERNS)
    return books


def most_scratch(plans: Array) -> int:
    """For a gradient from any table of patterns."""
    return (
        int(patterns.scratch_size(_MOST_COLUMNS, _MOST_PATTERNS)) if plans["n_rows"].max() + LANES > _LEAST_ROWS else 0
    )


def _find_patterns(rows: Rows, n_threads: int) -> tuple[patterns.Patterns, Array] | None:
    """The tables, and whether each agent's is faster than its rows."""
    plans, books = rows.plans, _room(rows.plans)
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


def _count(
    rows: Rows, weight: Array, packed: Array, linear: Array, n_threads: int
) -> tuple[counts.Counts, Array] | None:
    """The tables of counts, and which agents have one."""
    plans = rows.plans
    is_tried = (plans["gram_at"] >= 0) & (plans["binary"] > 0) & (plans["n_columns"] >= _LEAST_COUNTED_COLUMNS)
    if not (is_tried := is_tried & (plans["n_rows"] <= counts.MOST_ROWS)).any():
        return None
    n_blocks = is_tried * grams.packed_size((plans["n_columns"] + LANES - 1) & -LANES) // 16
    op = counts.Counts(
        rows=rows,
        weight=weight,
        grams=packed,
        linear=linear,
        block_at=np.where(is_tried, np.cumsum(n_blocks) - n_blocks, -1),
        tables=aligned_empty(8 * int(n_blocks.sum())).view(np.int64),
        reach=np.zeros(linear.size // LANES, np.uint32),
        units=np.empty(len(plans)),
    )
    Task(30.0 * n_blocks + 1, 16, n_threads).run(counts.count_step, op)
    return (op, op.units > 0) if op.units.any() else None


class Shortcuts:
    """Agent i's gradient is `ways[way[i]]`. Only those in use are listed, as each has a kernel to compile."""

    def __init__(self, rows: Rows, weight: Array, packed: Array, linear: Array, n_threads: int) -> None:
        self._rows, is_left = rows, rows.plans["gram_at"] < 0
        self._counts, self._patterns = _count(rows, weight, packed, linear, n_threads), _find_patterns(rows, n_threads)
        users = [found[1] for found in (self._counts, self._patterns) if found is not None]
        self.way = np.where(is_left, len(users), gradients.BY_GRAM)
        for number, chosen in enumerate(users):
            self.way[chosen] = number
        self._needs_rows = bool((self.way == len(users)).any())

    def ways(self, slopes: RowFunction) -> list[gradients.RowsGradient]:
        bind, ways = gradients.RowsGradient.bind, []
        if self._counts is not None:
            ways.append(bind(counts.add_gradient, self._counts[0]))
        if self._patterns is not None:
            ways.append(bind(patterns.add_gradient, patterns.PatternLosses(patterns=self._patterns[0], slopes=slopes)))
        if self._needs_rows:
            ways.append(bind(gradients.add_rows_gradient, gradients.RowLosses(rows=self._rows, slopes=slopes)))
        return ways
