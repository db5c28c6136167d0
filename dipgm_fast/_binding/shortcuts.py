"""Faster ways to the gradient of 0/1 data. Each agent's choice rests on its own rows, so ranks
agree to the bit.
"""

from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.shuffles import has_look_up
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import gradients
from dipgm_kernels.smooth.binary import counts, nibbles, patterns
from dipgm_kernels.smooth.gradients import RowsGradient
from dipgm_kernels.smooth.layout import Rows
from dipgm_kernels.smooth.losses import RowFunction

from .._base.checks import Array
from .._machine.aligned import aligned_empty, aligned_zeros
from .._machine.threads import Task
from . import grams
from .passes import row_costs

# Fewer rows do not pay for a table. More columns or patterns than this leave the fastest caches.
_LEAST_ROWS, _MOST_COLUMNS, _MOST_PATTERNS = 128, 1024, 4096
# A group ends at one pattern for this many rows, or at this many patterns.
_ROWS_PER_PATTERN, _MOST_PER_GROUP = 8, 256
# Rows with fewer sparse entries need only a group or two, which beats bits.
_LEAST_ENTRIES_FOR_BITS = 4
# A smaller Gram matrix is as fast as it is.
_LEAST_COUNTED_COLUMNS = 48
# In the time of one sparse entry.
_LOOK_UP_COST, _PATTERN_COST, _BIT_COST, _RARE_COST = 0.9, 3.0, 0.065, 1.7
# More places than this leave the first-level cache, and cost so much more.
_NEAR_PLACES, _FAR_COST = 1000, 1.5

Way = Callable[[RowFunction], RowsGradient]
Found = tuple[Way, Array]
"""How to bind a gradient to a loss's slopes, and the agents for which it is the faster."""


def most_scratch(plans: Array) -> int:
    """For any of these gradients."""
    if plans["n_rows"].max() < _LEAST_ROWS:
        return 0
    n_columns = min(int(plans["n_columns"].max()), _MOST_COLUMNS)
    return max(patterns.scratch_size(n_columns, _MOST_PATTERNS), nibbles.scratch_size(n_columns))


def _place(table: Array, offset: str, sizes: Array) -> int:
    """Gives each agent its place in a pool, and returns the pool's size."""
    ends = np.cumsum(sizes)
    table[offset] = ends - sizes
    return int(ends[-1])


def _beats_rows(plans: Array, costs: Array, covers_dense: Array) -> Array:
    """Clearly, as a shortcut also takes memory."""
    plain = LANES * (
        plans["n_slots"] + plans["n_panels"] * (0.5 + 0.15 * plans["n_dense"] * covers_dense)
    )
    return costs < 0.9 * plain


def _pack_bits(rows: Rows, is_tried: Array, n_threads: int) -> Found:
    plans, sheets = rows.plans, np.zeros(len(rows.plans), nibbles.SHEET)
    n_rows = LANES * plans["n_panels"] * is_tried
    sheets["most_held"] = most_held = (
        plans["n_columns"] + nibbles.RUN - 1 & -nibbles.RUN
    ) * is_tried
    op = nibbles.Nibbles(
        rows=rows,
        sheets=sheets,
        words=aligned_zeros(_place(sheets, "word_at", nibbles.words_size(n_rows, most_held))).view(
            np.int64
        ),
        held=np.empty(_place(sheets, "held_at", most_held), np.uint16),
        rare=np.empty(
            _place(sheets, "rare_at", 2 * LANES * (plans["n_slots"] + 1) * is_tried), np.uint16
        ),
        starts=np.empty(_place(sheets, "start_at", (plans["n_panels"] + 1) * is_tried), np.uint32),
    )
    scratch_size = int(nibbles.planning_size(n_rows, plans["n_columns"])[is_tried].max())
    Task(3 * row_costs(plans) * is_tried + 1, scratch_size, n_threads).run(
        nibbles.pack_bits_step, op
    )
    costs = _BIT_COST * n_rows * sheets["n_held"] + _RARE_COST * sheets["n_rare"]
    return (
        lambda slopes: RowsGradient.bind(
            nibbles.add_gradient, nibbles.NibbleLosses(nibbles=op, slopes=slopes)
        ),
        is_tried & _beats_rows(plans, costs, sheets["covers_dense"]),
    )


def _find_patterns(rows: Rows, is_tried: Array, n_threads: int) -> Found:
    plans, books = rows.plans, np.zeros(len(rows.plans), patterns.BOOK)
    n_rows = LANES * plans["n_panels"]
    books["most_groups"] = is_tried * -(-plans["n_slots"] // plans["n_panels"])
    books["per_group"] = np.minimum(n_rows // _ROWS_PER_PATTERN, _MOST_PER_GROUP)
    books["most_patterns"] = np.minimum(books["most_groups"] * books["per_group"], _MOST_PATTERNS)
    op = patterns.Patterns(
        rows=rows,
        books=books,
        codes=np.empty(_place(books, "code_at", n_rows * books["most_groups"]), np.uint16),
        steps=np.empty(_place(books, "step_at", 2 * books["most_patterns"]), np.uint16),
    )
    scratch_size = int(
        patterns.planning_size(n_rows, plans["n_columns"], books["most_patterns"])[is_tried].max()
    )
    Task(4 * row_costs(plans) * is_tried + 1, scratch_size, n_threads).run(
        patterns.find_patterns_step, op
    )
    costs = _LOOK_UP_COST * n_rows * books["n_groups"] + _PATTERN_COST * books["n_patterns"]
    costs *= np.where(plans["n_columns"] + books["n_patterns"] > _NEAR_PLACES, _FAR_COST, 1.0)
    return (
        lambda slopes: RowsGradient.bind(
            patterns.add_gradient, patterns.PatternLosses(patterns=op, slopes=slopes)
        ),
        (books["n_groups"] > 0) & _beats_rows(plans, costs, books["covers_dense"]),
    )


def _count(
    rows: Rows, is_tried: Array, weight: Array, packed: Array, linear: Array, n_threads: int
) -> Found:
    n_blocks = is_tried * grams.packed_size(rows.plans["n_columns"] + LANES - 1 & -LANES) // 16
    op = counts.Counts(
        rows=rows,
        weight=weight,
        grams=packed,
        linear=linear,
        block_at=np.where(is_tried, np.cumsum(n_blocks) - n_blocks, -1),
        tables=aligned_empty(8 * int(n_blocks.sum())).view(np.int64),
        reach=np.zeros(linear.size // LANES, np.uint32),
        units=np.empty(len(is_tried)),
    )
    Task(30.0 * n_blocks + 1, 16, n_threads).run(counts.count_step, op)
    return lambda slopes: RowsGradient.bind(counts.add_gradient, op), op.units > 0


class Shortcuts:
    """Agent i's gradient is `ways[way[i]]`. Only those in use are listed, as each has a kernel to
    compile.
    """

    def __init__(
        self, rows: Rows, weight: Array, packed: Array, linear: Array, n_threads: int
    ) -> None:
        plans, self.ways, self.way = (
            rows.plans,
            list[Way](),
            np.full(len(rows.plans), gradients.BY_GRAM),
        )
        n_rows, n_slots, n_columns = plans["n_rows"], plans["n_slots"], plans["n_columns"]
        is_binary, self._is_left = plans["binary"] > 0, plans["gram_at"] < 0
        is_tried = (
            is_binary
            & ~self._is_left
            & (n_columns >= _LEAST_COUNTED_COLUMNS)
            & (n_rows <= counts.MOST_ROWS)
        )
        if is_tried.any():
            self._adopt(*_count(rows, is_tried, weight, packed, linear, n_threads))
        # Planning takes a bit for every entry, zeros too.
        suits = is_binary & (n_rows >= _LEAST_ROWS) & (n_slots > 0) & (n_columns <= _MOST_COLUMNS)
        suits &= n_columns * n_rows <= 64 * LANES * n_slots
        is_tried = suits & self._is_left & (n_slots >= _LEAST_ENTRIES_FOR_BITS * plans["n_panels"])
        if is_tried.any() and has_look_up():
            self._adopt(*_pack_bits(rows, is_tried, n_threads))
        if (is_tried := suits & self._is_left).any():
            self._adopt(*_find_patterns(rows, is_tried, n_threads))
        self._adopt(
            lambda slopes: RowsGradient.bind(
                gradients.add_rows_gradient, gradients.RowLosses(rows=rows, slopes=slopes)
            ),
            self._is_left,
        )

    def _adopt(self, way: Way, users: Array) -> None:
        if users.any():
            self.way[users], self._is_left = len(self.ways), self._is_left & ~users
            self.ways.append(way)
