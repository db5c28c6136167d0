"""The spanning trees along which sums go up to a root, and news comes down from it."""

import weakref
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.network import trees

from .._base.checks import Array
from .._graph.bound import BoundGraph

# Each try costs a few searches of the graph. Trees and grids need at most five, and in rings and
# random graphs all agents are about equally central.
_MOST_CENTRE_TRIES = 6


class Search(NamedTuple):
    """A breadth-first search. `order` has the root first, and parents before their children."""

    order: Array
    parents: Array
    depths: Array


class Tree(NamedTuple):
    """Shortest paths from a root and to it. They differ only where links are one-way."""

    arcs: sp.csr_array
    """Has an entry at (i, j) if i can send to j."""
    down: Search
    up: Search
    down_depth: int
    up_depth: int

    @property
    def root(self) -> int:
        return int(self.down.order[0])

    @property
    def round_trip(self) -> int:
        return self.down_depth + self.up_depth


class _Searcher:
    def __init__(self, arcs: sp.csr_array, is_directed: bool) -> None:
        self._arcs = arcs
        self._forward = _adjacency(arcs)
        self._backward = _adjacency(sp.csr_array(arcs.T)) if is_directed else None

    def tree(self, root: int) -> Tree:
        down = _search(self._forward, root)
        up = down if self._backward is None else _search(self._backward, root)
        return Tree(self._arcs, down, up, int(down.depths.max()), int(up.depths.max()))


def _adjacency(arcs: sp.csr_array) -> tuple[Array, Array]:
    return arcs.indptr.astype(np.int64), arcs.indices.astype(np.int64)


def _search(adjacency: tuple[Array, Array], root: int) -> Search:
    search = Search(*np.full((3, len(adjacency[0]) - 1), -1))
    trees.breadth_first(*adjacency, root, *search)
    return search


def rooted_tree(arcs: sp.csr_array, root: int) -> Tree:
    return _Searcher(arcs, is_directed=True).tree(root)


def central_tree(arcs: sp.csr_array, is_directed: bool) -> Tree:
    """The tree with the shortest round trip that a few tries find.

    An agent's distance from any other bounds its depth from below. So each try learns from the
    agents that were farthest from the last root, and takes the agent with the least bound.
    """
    searcher = _Searcher(arcs, is_directed)
    best = tried = searcher.tree(0)
    least_down, least_up = np.zeros((2, arcs.shape[0]), np.int64)
    for _ in range(_MOST_CENTRE_TRIES):
        farthest = {int(tried.down.order[-1]), int(tried.up.order[-1])}
        for known in (tried, *map(searcher.tree, farthest)):
            least_down = np.maximum(least_down, known.up.depths)
            least_up = np.maximum(least_up, known.down.depths)
        bounds = least_down + least_up
        if bounds.min() >= best.round_trip:
            break
        tried = searcher.tree(int(bounds.argmin()))
        if tried.round_trip < best.round_trip:
            best = tried
    return best


_TREES: weakref.WeakKeyDictionary[BoundGraph, Tree] = weakref.WeakKeyDictionary()


def tree_of(graph: BoundGraph) -> Tree:
    """The network's central tree, which is found once."""
    if graph not in _TREES:
        arcs = graph.arcs if graph.is_directed else graph.links
        _TREES[graph] = central_tree(arcs, graph.is_directed)
    return _TREES[graph]
