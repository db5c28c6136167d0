"""What every reader of a graph returns."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..._base import checks
from ..._base.checks import Array
from ..text import natural

Row = tuple[int, list[str]]
"""A line's number and its cells."""


class ParsedGraph(NamedTuple):
    names: list[Any]
    """The nodes' names, in order."""
    pairs: Array
    """Places among the names."""
    is_directed: bool | None = None
    """What the file declares, if anything. If that is False, each pair is listed both ways."""

    @property
    def arcs(self) -> set[tuple[Any, Any]]:
        return {(self.names[a], self.names[b]) for a, b in self.pairs.tolist() if a != b}

    @property
    def edges(self) -> set[frozenset[Any]]:
        return set(map(frozenset, self.arcs))

    def is_connected(self, strongly: bool = False) -> bool:
        shape = len(self.names), len(self.names)
        matrix = sp.csr_array((np.ones(len(self.pairs)), tuple(self.pairs.T)), shape=shape)
        connection = "strong" if strongly else "weak"
        return csgraph.connected_components(matrix, connection=connection)[0] == 1

    def declared(self, is_directed: bool | None) -> "ParsedGraph":
        pairs = np.vstack((self.pairs, self.pairs[:, ::-1])) if is_directed is False else self.pairs
        return ParsedGraph(self.names, pairs, is_directed)


def from_pairs(pairs: Sequence[Any], nodes: Iterable[Any] = ()) -> ParsedGraph:
    names = {*nodes, *(node for pair in pairs for node in pair)}
    ordered = sorted(names, key=natural if any(isinstance(name, str) for name in names) else None)
    place = {name: k for k, name in enumerate(ordered)}
    return ParsedGraph(
        ordered, np.array([(place[a], place[b]) for a, b in pairs], np.int64).reshape(-1, 2)
    )


def from_adjacency(matrix: Any, names: list[Any] | None = None) -> ParsedGraph:
    matrix = checks.sparse_matrix("the adjacency matrix", matrix)
    if matrix.shape[0] != matrix.shape[1] or matrix.shape[0] > 2 * matrix.nnz + 1:
        raise ValueError(
            f"a matrix of shape {matrix.shape} with {matrix.nnz} entries cannot be a connected"
            " network's"
        )
    return ParsedGraph(names or list(range(matrix.shape[0])), np.column_stack(matrix.nonzero()))


def require_two_cells(rows: list[Row]) -> None:
    for line, cells in rows:
        if len(cells) < 2:
            raise LineError(line, f"an edge is two nodes, not {len(cells)}")


class LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")
