"""A shard's 0/1 columns as sets of rows."""

from typing import Any

import numba

from ...compiler.bits import lowest_bit
from ...compiler.jit import helper
from ...compiler.records import Integers
from ...compiler.simd import LANES, at, put
from ..layout import Rows, dense_offset


@helper
def mark_rows(rows: Rows, plan: Any, marks: Integers, n_words: int) -> bool:
    """For each column, a bit for each row that has a 1. Returns whether the dense columns are all
    0/1 too.
    """
    dense = rows.dense
    indices = rows.indices[plan.index_at :]
    is_binary = True
    for word in range((plan.n_columns + 1) * n_words):
        put(marks, word, 0)
    for panel in range(plan.n_panels):
        word = panel >> 4
        shift = LANES * (panel & 15)
        start = LANES * numba.int64(at(rows.slot_start, plan.panel_at + panel))
        for slot in range(start, start + LANES * at(rows.slot_count, plan.panel_at + panel)):
            p = at(indices, slot) * n_words + word
            put(marks, p, at(marks, p) | 1 << (shift + (slot & 3)))
        offset, stride = dense_offset(plan, LANES * panel)
        for column in range(plan.n_dense if is_binary else 0):
            bits = 0
            p = column * n_words + word
            for lane in range(LANES):
                value = at(dense, offset + column * stride + lane)
                bits |= (value == 1.0) << lane
                is_binary &= (value == 1.0) | (value == 0.0)
            put(marks, p, at(marks, p) | bits << shift)
    return is_binary


@helper
def list_rows(marks: Integers, start: int, n_words: int, listed: Integers) -> int:
    count = 0
    for word in range(n_words):
        bits = at(marks, start + word)
        while bits:
            put(listed, count, 64 * word + lowest_bit(bits))
            bits = bits & (bits - 1)
            count += 1
    return count
