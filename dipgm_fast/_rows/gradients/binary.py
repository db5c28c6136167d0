"""Derives the two faster forms of 0/1 columns, for the agents whose gradients gain from them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipgm_kernels.compiler.shuffles import has_avx512
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth.binary import nibbles, patterns
from dipgm_kernels.smooth.gradients import RowsGradient
from dipgm_kernels.smooth.layout import Rows
from dipgm_kernels.smooth.losses import RowFunction

from ..._base.checks import Array
from ..._machine.storage import Storage
from ..._machine.threads import Task
from ..parts import row_costs

# Fewer rows do not pay for a table.
_LEAST_ROWS = 128
# More columns or patterns than this leave the fastest caches.
_MOST_COLUMNS = 1024
_MOST_PATTERNS = 4096
# Planning takes a bit for every entry, zeros too, which must not be more than a word for each one.
_MOST_ENTRIES_PER_ONE = 64
# A group of columns ends at one pattern for this many rows, or at this many patterns.
_ROWS_PER_PATTERN = 8
_MOST_PER_GROUP = 256
# Rows with fewer ones need only a group or two, which beats bits.
_LEAST_ONES_FOR_BITS = 4
# Measured costs, in units of the time of one sparse entry.
_ROW_COST = 0.5
_DENSE_COST = 0.15
_LOOK_UP_COST = 0.9
_PATTERN_COST = 3.0
_BIT_COST = 0.065
_RARE_COST = 1.7
# More places than this leave the first-level cache, and cost so much more.
_NEAR_PLACES = 1000
_FAR_FACTOR = 1.5
# A form also takes memory, so it must be clearly faster than the rows.
_MOST_SHARE_OF_PLAIN_COST = 0.9


class Found(NamedTuple):
    bind: Callable[[RowFunction], RowsGradient]
    """Binds the form to a loss's slopes."""
    is_faster: Array
    """For each agent, whether the form beats its rows."""


def most_scratch(plans: Array) -> int:
    """Return the scratch that the gradient of either form may need."""
    if plans["n_rows"].max() < _LEAST_ROWS:
        return 0
    n_columns = min(int(plans["n_columns"].max()), _MOST_COLUMNS)
    return max(patterns.scratch_size(n_columns, _MOST_PATTERNS), nibbles.scratch_size(n_columns))


def _place(table: Array, offset: str, sizes: Array) -> int:
    """Give each agent its place in a pool, and return the pool's size."""
    ends = np.cumsum(sizes)
    table[offset] = ends - sizes
    return int(ends[-1])


def _suits(plans: Array) -> Array:
    n_ones = LANES * plans["n_slots"]
    has_ones = (plans["binary"] > 0) & (n_ones > 0)
    fits = (plans["n_rows"] >= _LEAST_ROWS) & (plans["n_columns"] <= _MOST_COLUMNS)
    n_entries = plans["n_columns"] * plans["n_rows"]
    return has_ones & fits & (n_entries <= _MOST_ENTRIES_PER_ONE * n_ones)


def _beats_rows(plans: Array, costs: Array, covers_dense: Array) -> Array:
    of_row = _ROW_COST + _DENSE_COST * plans["n_dense"] * covers_dense
    plain = LANES * (plans["n_slots"] + plans["n_panels"] * of_row)
    return costs < _MOST_SHARE_OF_PLAIN_COST * plain


def as_nibbles(rows: Rows, is_wanted: Array, storage: Storage, n_threads: int) -> Found | None:
    """Pack the frequent columns as bits, if the processor can look them up."""
    plans = rows.plans
    has_many_ones = plans["n_slots"] >= _LEAST_ONES_FOR_BITS * plans["n_panels"]
    is_tried = is_wanted & _suits(plans) & has_many_ones
    if not (is_tried.any() and has_avx512()):
        return None
    n_rows = LANES * plans["n_panels"] * is_tried
    most_held = ((plans["n_columns"] + nibbles.RUN - 1) & -nibbles.RUN) * is_tried
    sheets = np.zeros(len(plans), nibbles.SHEET)
    sheets["most_held"] = most_held
    n_words = _place(sheets, "word_at", nibbles.words_size(n_rows, most_held))
    n_rare = _place(sheets, "rare_at", 2 * LANES * (plans["n_slots"] + 1) * is_tried)
    n_held = _place(sheets, "held_at", most_held)
    n_starts = _place(sheets, "start_at", (plans["n_panels"] + 1) * is_tried)
    op = nibbles.Nibbles(
        rows=rows,
        sheets=sheets,
        words=storage.zeros(n_words, dtype=np.int64),
        held=storage.zeros(n_held, dtype=np.uint16),
        rare=storage.zeros(n_rare, dtype=np.uint16),
        starts=storage.zeros(n_starts, dtype=np.uint32),
    )
    scratch_size = int(nibbles.planning_size(n_rows, plans["n_columns"])[is_tried].max())
    task = Task(3 * row_costs(plans) * is_tried + 1, scratch_size, n_threads)
    task.run(nibbles.pack_bits_step, op)

    def bind(slopes: RowFunction) -> RowsGradient:
        losses = nibbles.NibbleLosses(nibbles=op, slopes=slopes)
        return RowsGradient.bind(nibbles.add_gradient, losses)

    costs = _BIT_COST * n_rows * sheets["n_held"] + _RARE_COST * sheets["n_rare"]
    return Found(bind, is_tried & _beats_rows(plans, costs, sheets["covers_dense"]))


def as_patterns(rows: Rows, is_wanted: Array, storage: Storage, n_threads: int) -> Found | None:
    """List the patterns that the rows have in each group of columns."""
    plans = rows.plans
    is_tried = is_wanted & _suits(plans)
    if not is_tried.any():
        return None
    n_rows = LANES * plans["n_panels"]
    books = np.zeros(len(plans), patterns.BOOK)
    books["most_groups"] = is_tried * -(-plans["n_slots"] // plans["n_panels"])
    books["per_group"] = np.minimum(n_rows // _ROWS_PER_PATTERN, _MOST_PER_GROUP)
    books["most_patterns"] = np.minimum(books["most_groups"] * books["per_group"], _MOST_PATTERNS)
    op = patterns.Patterns(
        rows=rows,
        books=books,
        codes=storage.zeros(
            _place(books, "code_at", n_rows * books["most_groups"]), dtype=np.uint16
        ),
        steps=storage.zeros(_place(books, "step_at", 2 * books["most_patterns"]), dtype=np.uint16),
    )
    scratch_sizes = patterns.planning_size(n_rows, plans["n_columns"], books["most_patterns"])
    task = Task(4 * row_costs(plans) * is_tried + 1, int(scratch_sizes[is_tried].max()), n_threads)
    task.run(patterns.find_patterns_step, op)

    def bind(slopes: RowFunction) -> RowsGradient:
        losses = patterns.PatternLosses(patterns=op, slopes=slopes)
        return RowsGradient.bind(patterns.add_gradient, losses)

    costs = _LOOK_UP_COST * n_rows * books["n_groups"] + _PATTERN_COST * books["n_patterns"]
    costs *= np.where(plans["n_columns"] + books["n_patterns"] > _NEAR_PLACES, _FAR_FACTOR, 1.0)
    is_faster = (books["n_groups"] > 0) & _beats_rows(plans, costs, books["covers_dense"])
    return Found(bind, is_faster)
