"""Which columns the agents below each link of the tree use. A reply leaves the others out."""

import numpy as np
from dipgm_kernels.network import trees
from dipgm_kernels.smooth.layout import Rows

from .._base.checks import Array
from .passes import Direction
from .processes import Processes
from .tree import Tree

_WORD = 64


class Supports:
    """For the links out of this process's agents, which are counted, and for those between
    processes.

    An agent with a child in another process is counted with all that the processes below its own
    use. So the counts are exact for one process, and for one agent to each.
    """

    def __init__(self, rows: Rows, n: int, tree: Tree, processes: Processes) -> None:
        self._n = n
        self._processes = processes
        self.of_children = {child: self._receive(child) for child in processes.up_children}
        self.of_process: Array | None = None
        if processes.size > 1:
            self.of_process = np.any([np.zeros(n, bool), *self.of_children.values()], axis=0)
        self._bits = self._by_link(rows, tree)
        if self.of_process is not None:
            self.of_process[rows.columns] = True
            self._send(self.of_process)
        sizes = self._count()
        self.n_announced = len(tree.up.order) - 1 + processes.total(int(sizes[sizes < n].sum()))
        """The numbers that it took: on each link a count and, unless that is all, the columns."""

    def _receive(self, child: int) -> Array:
        message = self._processes.receive(child, Direction.UP).astype(np.intp)
        is_used = np.full(self._n, message[0] == self._n)
        is_used[message[1:]] = True
        return is_used

    def _send(self, is_used: Array) -> None:
        if self._processes.up_parent >= 0:
            listed = np.flatnonzero(is_used & ~is_used.all())
            message = np.append(is_used.sum(), listed)
            self._processes.send(self._processes.up_parent, message, Direction.UP)

    def _by_link(self, rows: Rows, tree: Tree) -> Array:
        """A row of bits for each of this process's agents but the root."""
        block = self._processes.block
        n_own = block.stop - block.start
        n_words = -(-self._n // _WORD)
        bits = np.zeros((n_own, n_words), np.int64)
        trees.mark_columns(rows, bits.reshape(-1), n_words)
        deepest_first = tree.up.order[:0:-1]
        children = deepest_first - block.start
        parents = tree.up.parents[deepest_first] - block.start
        has_own_child = (children >= 0) & (children < n_own)
        has_own_parent = (parents >= 0) & (parents < n_own)
        if self.of_process is not None:
            padded = np.pad(self.of_process, (0, n_words * _WORD - self._n))
            below = np.packbits(padded, bitorder="little").view(np.int64)
            bits[parents[has_own_parent & ~has_own_child]] |= below
        is_inside = has_own_child & has_own_parent
        trees.unite_upwards(children[is_inside], parents[is_inside], bits.reshape(-1), n_words)
        return bits[children[has_own_child]]

    def _count(self) -> Array:
        sizes = self._count_among(np.full(self._bits.shape[1], -1))
        self._whole_vector: int = self._processes.total(int(sizes.sum()))
        return sizes

    def add_everywhere(self, columns: Array) -> None:
        """From now on, every agent uses these columns."""
        for is_used in (self.of_process, *self.of_children.values()):
            if is_used is not None:
                is_used[columns] = True
        for column in columns.tolist():
            self._bits[:, column // _WORD] |= np.int64(1) << column % _WORD
        self._count()

    def _used_among(self, columns: Array) -> Array:
        """For each link, how many of these columns are used below it."""
        is_chosen = np.zeros(self._bits.shape[1] * _WORD, bool)
        is_chosen[columns] = True
        return self._count_among(np.packbits(is_chosen, bitorder="little").view(np.int64))

    def _count_among(self, chosen: Array) -> Array:
        counts = np.empty(len(self._bits), np.int64)
        trees.count_among(self._bits.reshape(-1), chosen, counts)
        return counts

    def vector_numbers(self, columns: Array | None) -> int:
        """How many numbers a vector on these columns, or on all, takes on all links together."""
        if columns is None:
            return self._whole_vector
        return self._processes.total(int(self._used_among(columns).sum()))

    def triangle_numbers(self, columns: Array) -> int:
        """The same for a symmetric matrix."""
        orders = self._used_among(columns)
        return self._processes.total(int((orders * (orders + 1)).sum()) // 2)
