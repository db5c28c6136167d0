"""Spanning trees, and which columns the agents below each of their edges use, as sets of bits."""

import numba

from ..compiler.bits import count_bits
from ..compiler.jit import helper, kernel
from ..compiler.records import Indices, Integers
from ..compiler.simd import put
from ..smooth.layout import Rows


@kernel
def breadth_first(
    indptr: Integers,
    neighbours: Integers,
    root: int,
    order: Integers,
    parents: Integers,
    depths: Integers,
) -> None:
    """Search a connected graph from `root`. `depths` must be −1 at first."""
    order[0] = root
    depths[root] = 0
    n_found = 1
    for k in range(order.size):
        agent = order[k]
        for neighbour in neighbours[indptr[agent] : indptr[agent + 1]]:
            if depths[neighbour] < 0:
                depths[neighbour] = depths[agent] + 1
                parents[neighbour] = agent
                order[n_found] = neighbour
                n_found += 1


@helper
def _mark_rising(columns: Indices, bits: Integers) -> None:
    """Set these bits in words that are 0. Reading each word back would take thrice as long."""
    last_word = -1
    marks = 0
    for column in columns:
        word = numba.int64(column >> 6)
        marks = (marks if word == last_word else 0) | 1 << (column & 63)
        put(bits, word, marks)
        last_word = word


@kernel
def mark_columns(rows: Rows, bits: Integers, n_words: int) -> None:
    for agent in range(rows.plans.size):
        plan = rows.plans[agent]
        own = bits[agent * n_words :]
        _mark_rising(rows.columns[plan.column_at :][plan.n_dense : plan.n_columns], own)
        for column in rows.columns[plan.column_at :][: plan.n_dense]:
            own[column >> 6] |= 1 << (column & 63)


@kernel
def unite_upwards(children: Integers, parents: Integers, bits: Integers, n_words: int) -> None:
    """Add each child's bits to its parent's, in the order given, which has the deepest first."""
    for k in range(children.size):
        own = bits[children[k] * n_words :]
        above = bits[parents[k] * n_words :]
        for word in range(n_words):
            above[word] |= own[word]


@kernel
def count_among(bits: Integers, chosen: Integers, out: Integers) -> None:
    """Count the chosen bits in each of some consecutive sets, which are as long as `chosen`."""
    for k in range(out.size):
        own = bits[k * chosen.size :]
        count = 0
        for word in range(chosen.size):
            count += count_bits(own[word] & chosen[word])
        out[k] = count
