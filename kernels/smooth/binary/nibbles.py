"""Gradients from 0/1 columns that are held as bits, for processors with AVX-512.

Four numbers have 16 subset sums, and four bits pick one. With x as the numbers that gives eight
rows' margins at once, and with the slopes eight columns' gradients. So the frequent columns are
held both row by row and column by column. The entries of the *rare* ones are listed.
"""

from typing import Annotated, Any

import numba
import numpy as np
from numpy.typing import NDArray

from ...compiler.bits import count_bits
from ...compiler.jit import helper, invoke, kernel
from ...compiler.records import Indices, Integers, Record, Shorts, Vector
from ...compiler.shuffles import join, look_up
from ...compiler.simd import (
    LANES,
    WIDE,
    add_at,
    add_to,
    as_integers,
    at,
    fma,
    pack,
    put,
    splat,
    splat_wide,
    store,
)
from ...runtime.machine import Workspace
from ..layout import Rows, slots_of
from ..losses import RowFunction
from ..tiles import TILE_ROWS, add_dense_margins, add_dense_transpose, gather_point, scatter_sums
from .marks import list_rows, mark_rows

# A product takes this many bits at a time, as four look-ups of four bits each.
RUN = 16
# A column is held as bits from about one row in this many on.
RARITY = 32

_FIELDS = (
    "most_held",
    "word_at",
    "held_at",
    "rare_at",
    "start_at",
    "n_held",
    "n_rare",
    "covers_dense",
)
SHEET = np.dtype([(name, np.int64) for name in _FIELDS])
Sheets = Annotated[NDArray[Any], numba.from_dtype(SHEET)[::1]]


class Nibbles(Record):
    """`sheets[i]` locates agent i's part of the pools."""

    rows: Rows
    sheets: Sheets
    words: Integers
    """Each 64 held columns have a word for every row, and then each 64 rows one for every column.

    They are zeros at first.
    """
    held: Shorts
    """The columns that are held as bits: whole runs, padded with the spare one past the last."""
    rare: Shorts
    """Each entry's row within its tile, and its column."""
    starts: Indices
    """For each panel and for the end, how many rare entries come before it."""


def words_size(n_rows: Any, n_held: Any) -> Any:
    """Return how many words a shard's held columns take."""
    by_row = -(-n_held // 64) * ((n_rows + WIDE - 1) & -WIDE)
    by_column = (n_rows // 64 + 1) * n_held
    return by_row + by_column


def planning_size(n_rows: Any, n_columns: Any) -> Any:
    """Return room for a list of rows, and for each column's count and its bits."""
    return (n_columns + 1) * (n_rows // 64 + 2) + n_rows


def scratch_size(n_columns: int) -> int:
    """Return room for a tile's margins, and for the point and sums on held and on all columns."""
    return TILE_ROWS + (LANES + 3) * (n_columns + RUN)


@helper
def _word_layout(plan: Any, sheet: Any) -> tuple[int, int]:
    """Return how many words each 64 held columns take by row, and where those by column start."""
    stride = (LANES * plan.n_panels + WIDE - 1) & -WIDE
    return stride, ((sheet.n_held + 63) >> 6) * stride


@helper
def _choose(
    plan: Any, sheet: Any, marks: Integers, n_words: int, counts: Integers, held: Shorts
) -> None:
    """Choose the most frequent columns to be held as bits, and set their counts to -1."""
    n_frequent = 0
    for column in range(plan.n_columns + 1):
        count = 0
        for word in range(n_words):
            count += count_bits(at(marks, column * n_words + word))
        if column < plan.n_dense:
            # It has no slots to be listed from, so it is held before all others or not at all.
            count = plan.n_rows + 1 if sheet.covers_dense else -1
        counts[column] = count
        n_frequent += RARITY * counts[column] >= plan.n_rows
    n_needed = plan.n_dense if sheet.covers_dense else 0
    # Whole runs: the nearest number to the frequent columns, but enough for the dense ones.
    wanted = max(n_frequent + RUN // 2, n_needed + RUN - 1, RUN) & -RUN
    sheet.n_held = min(wanted, sheet.most_held)
    counts[plan.n_columns] = -1
    for k in range(sheet.n_held):
        best = plan.n_columns
        for column in range(plan.n_columns):
            best = column if at(counts, column) > at(counts, best) else best
        held[k] = best
        counts[best] = -1


@helper
def _list_rare(op: Nibbles, plan: Any, sheet: Any, counts: Integers) -> None:
    """List the entries of the columns whose count is left. Any other is overwritten by the next."""
    rows = op.rows
    rare = op.rare[sheet.rare_at :]
    starts = op.starts[sheet.start_at :]
    count = 0
    indices = rows.indices[plan.index_at :]
    for panel in range(plan.n_panels):
        starts[panel] = count
        row = LANES * (panel % plan.tile)
        start, stop = slots_of(rows, plan, panel)
        for slot in range(start, stop):
            put(rare, 2 * count, row + (slot & 3))
            put(rare, 2 * count + 1, at(indices, slot))
            count += at(counts, at(indices, slot)) >= 0
    starts[plan.n_panels] = count
    sheet.n_rare = count


@helper
def _write_sheet(op: Nibbles, plan: Any, sheet: Any, scratch: Integers) -> None:
    """Choose the shard's held columns, write their bits both ways, and list the other entries."""
    n_rows = LANES * plan.n_panels
    words = op.words[sheet.word_at :]
    held = op.held[sheet.held_at :]
    n_words = n_rows // 64 + 1
    listed = scratch
    counts = scratch[n_rows:]
    marks = scratch[n_rows + plan.n_columns + 1 :]
    sheet.covers_dense = mark_rows(op.rows, plan, marks, n_words)
    _choose(plan, sheet, marks, n_words, counts, held)
    _list_rare(op, plan, sheet, counts)
    stride, by_column = _word_layout(plan, sheet)
    for k in range(sheet.n_held):
        if held[k] < plan.n_columns:
            for word in range(n_words):
                put(words, by_column + word * sheet.n_held + k, at(marks, held[k] * n_words + word))
            for j in range(list_rows(marks, held[k] * n_words, n_words, listed)):
                p = (k >> 6) * stride + at(listed, j)
                put(words, p, at(words, p) | 1 << (k & 63))


@kernel
def pack_bits_step(op: Nibbles, first: int, last: int, sums: Vector, work: Workspace) -> None:
    for agent in range(first, last):
        if op.sheets[agent].most_held:
            _write_sheet(op, op.rows.plans[agent], op.sheets[agent], as_integers(work.scratch))


class NibbleLosses(Record):
    nibbles: Nibbles
    slopes: RowFunction


@helper
def _subset_sums(values: Vector, p: int) -> Any:
    """Return two octets, whose k-th number sums those of four values for which k has a bit."""
    ones = pack(0.0, 1.0, 0.0, 1.0)
    twos = pack(0.0, 0.0, 1.0, 1.0)
    fours = join(splat(0.0), splat(1.0))
    low = splat_wide(at(values, p)) * join(ones, ones)
    low = fma(splat_wide(at(values, p + 1)), join(twos, twos), low)
    low = fma(splat_wide(at(values, p + 2)), fours, low)
    return low, low + splat_wide(at(values, p + 3))


@helper
def _add_product(
    words: Integers, start: int, stride: int, first_bit: int, values: Vector, out: Vector
) -> None:
    """Add to out[i] the values for which word i has a bit.

    The values are read to the end of their last run, and `out` to that of its last octet.
    """
    for run in range(0, values.size, RUN):
        a0, a1 = _subset_sums(values, run)
        b0, b1 = _subset_sums(values, run + 4)
        c0, c1 = _subset_sums(values, run + 8)
        d0, d1 = _subset_sums(values, run + 12)
        p = start + ((first_bit + run) >> 6) * stride
        shift = (first_bit + run) & 63
        for i in range(0, out.size, WIDE):
            a = look_up(a0, a1, words, p + i, shift)
            b = look_up(b0, b1, words, p + i, shift + 4)
            c = look_up(c0, c1, words, p + i, shift + 8)
            d = look_up(d0, d1, words, p + i, shift + 12)
            add_to(out, i, (a + b) + (c + d))


@kernel
def add_gradient(
    op: NibbleLosses, agent: int, top: int, bottom: int, x: Vector, out: Vector, work: Vector
) -> None:
    bits = op.nibbles
    sheet = bits.sheets[agent]
    rows = bits.rows
    plan = rows.plans[agent]
    words = bits.words
    n_held = sheet.n_held
    held = bits.held[sheet.held_at :]
    rare = bits.rare[sheet.rare_at :]
    starts = bits.starts[sheet.start_at :]
    point = work[TILE_ROWS:][:n_held]
    pulls = work[TILE_ROWS + n_held :][:n_held]
    lanes = work[TILE_ROWS + 2 * n_held :]
    local = lanes[LANES * (plan.n_columns + 1) :]
    stride, by_column = _word_layout(plan, sheet)
    gather_point(rows, plan, x, local)
    for k in range(n_held):
        point[k] = at(local, at(held, k))
        pulls[k] = 0.0
    for column in range(plan.n_columns + 1):
        store(lanes, LANES * column, splat(0.0))
    while top < bottom:
        z = work[: LANES * min(plan.tile, bottom - top)]
        first = numba.int64(at(starts, top))
        last = numba.int64(at(starts, top + (z.size >> 2)))
        for r in range(0, (z.size + RUN - 1) & -RUN, WIDE):
            store(z, r, splat_wide(0.0))
        _add_product(words, sheet.word_at + LANES * top, stride, 0, point, z)
        for k in range(first, last):
            add_at(z, at(rare, 2 * k), at(local, at(rare, 2 * k + 1)))
        if not sheet.covers_dense:
            add_dense_margins(rows, plan, top, local, z)
        invoke(op.slopes, z, LANES * (plan.panel_at + top))
        if not sheet.covers_dense:
            add_dense_transpose(rows, plan, top, z, lanes)
        _add_product(words, sheet.word_at + by_column, n_held, LANES * top, z, pulls)
        for k in range(first, last):
            add_at(lanes, LANES * at(rare, 2 * k + 1), at(z, at(rare, 2 * k)))
        top += plan.tile
    for k in range(n_held):
        add_at(lanes, LANES * at(held, k), pulls[k])
    scatter_sums(rows, plan, lanes, 0 if sheet.covers_dense else plan.n_dense, out)
