"""Spanning trees, and which columns the agents below each of their edges use, as sets of bits."""

from ..compiler.jit import kernel
from ..compiler.records import Integers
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


@kernel
def mark_columns(rows: Rows, bits: Integers, n_words: int) -> None:
    for agent in range(rows.plans.size):
        plan = rows.plans[agent]
        for column in rows.columns[plan.column_at : plan.column_at + plan.n_columns]:
            bits[agent * n_words + (column >> 6)] |= 1 << (column & 63)


@kernel
def unite_upwards(children: Integers, parents: Integers, bits: Integers, n_words: int) -> None:
    """Add each child's bits to its parent's, in the order given, which has the deepest first."""
    for k in range(children.size):
        own = bits[children[k] * n_words :]
        above = bits[parents[k] * n_words :]
        for word in range(n_words):
            above[word] |= own[word]
