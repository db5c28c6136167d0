"""Graphs as plain text, whose form must be told from the text itself.

A reading is dropped if it cannot be a network. If two remain that differ, the file is refused.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._base.names import plain
from ..structure import as_index, past_titles
from ..tables import numerals
from .links import LineError, ParsedGraph, Row, from_adjacency, from_pairs, require_two_cells

# Edge lists have at most this many columns: two nodes, a weight and a time.
_WIDEST_LIST = 4
_WORDS_FOR_TIME = ("time", "date", "day", "year", "step", "when")
_WORDS_FOR_WEIGHT = ("weight", "link", "value", "strength", "connected", "capacity")


class Options(NamedTuple):
    """What the caller knows of the file. `load_network` explains them."""

    n_agents: int | None
    header: bool | None
    format: str | None
    third_column: str | None


def _entry(cell: str) -> float:
    return float(cell.lower() == "true") if cell.isalpha() else float(cell.replace(",", "."))


def _as_matrix(rows: list[Row], is_declared: bool) -> ParsedGraph | None:
    """Read a square of numbers, perhaps with names above it and beside it."""
    for has_header, has_index in ((False, False), (True, False), (True, True)):
        order = len(rows[-1][1]) - has_index
        body = [cells[has_index:] for _, cells in rows[has_header:]]
        is_square = len(body) == order and all(len(cells) == order for cells in body)
        is_large_enough = is_declared or order + has_index >= 3
        if not (
            is_square and is_large_enough and all(map(numerals.is_number, itertools.chain(*body)))
        ):
            continue
        header = rows[0][1][-order:]
        index = [cells[0] for _, cells in rows[1:]]
        if has_header and (len(header) != order or (has_index and header != index)):
            continue
        matrix = np.array([list(map(_entry, cells)) for cells in body])
        looks_like_one = np.array_equal(matrix, matrix.T) or np.isin(matrix, (0, 1)).all()
        if is_declared or has_index or order > _WIDEST_LIST or looks_like_one:
            names = [name if as_index(name) is None else as_index(name) for name in header]
            return from_adjacency(matrix, names if has_header else None)
    return None


def _is_count_line(row: Row, pairs: list[Any], n_agents: int | None) -> bool:
    """Whether the first line gives the numbers of nodes and of edges that follow, or is an edge."""
    line, cells = row
    counts: list[Any] = list(map(as_index, cells))
    nodes = {node for pair in pairs for node in pair}
    n = len(nodes)
    m = len(pairs)
    if (
        m < 3
        or None in counts
        or sorted(counts) not in ([n], [m], sorted([n, m]), sorted([n, n, m]))
    ):
        return False
    if len(counts) != 2:
        return True
    is_new_edge = counts[0] != counts[1] and counts not in pairs and counts[::-1] not in pairs
    if nodes.issuperset(counts):
        n_nodes_if_edge = n
    else:
        n_nodes_if_edge = len(nodes.union(counts))
        # An edge between two new nodes would be cut off from the rest.
        is_new_edge &= not nodes.isdisjoint(counts)
    if not is_new_edge:
        return True
    if n_nodes_if_edge > n:
        return n_agents in (None, n)
    raise ValueError(
        f"line {line} may be an edge, or count the nodes and edges; set header (--network-header)"
    )


def _indices(row: Row) -> list[int]:
    line, cells = row
    indices = [index for index in map(as_index, cells[:2]) if index is not None]
    for cell in cells[:2]:
        if as_index(cell) is None:
            raise LineError(line, f"{cell[:40]!r} is not an index")
    return indices


def _numbered_edges(rows: list[Row], options: Options) -> tuple[list[Row], list[Any]]:
    if options.header is None:
        rows = past_titles(rows, 2)
    elif options.header:
        rows = rows[1:]
    pairs = list(map(_indices, rows))
    if rows and options.header is None and _is_count_line(rows[0], pairs[1:], options.n_agents):
        return rows[1:], pairs[1:]
    return rows, pairs


def _named_edges(rows: list[Row], header: bool | None) -> tuple[list[Row], list[Any]]:
    if header is None:
        rows = list(itertools.dropwhile(lambda row: len(row[1]) < 2, rows)) or rows
        later = {cell for _, cells in rows[1:] for cell in cells[:2]}
        # Two nodes that appear nowhere else could not be connected to the rest.
        header = bool(later) and later.isdisjoint(rows[0][1][:2])
    rows = rows[1:] if header else rows
    for line, cells in rows:
        if any(
            numerals.is_missing(cell) and cell.lower() not in ("na", "none") for cell in cells[:2]
        ):
            raise LineError(line, "a node's name is missing")
    return rows, [tuple(cells[:2]) for _, cells in rows]


def _third_column_by_title(titles: list[Row]) -> str | None:
    title = next((plain(cells[2]) for _, cells in reversed(titles) if len(cells) > 2), "")
    if title in ("t", "ts") or any(word in title for word in _WORDS_FOR_TIME):
        return "time"
    return "weight" if title == "w" or any(word in title for word in _WORDS_FOR_WEIGHT) else None


def _as_list(all_rows: list[Row], is_numeric: bool, options: Options) -> ParsedGraph:
    """A third cell of 0 is no link if it is a weight, and a link like any other if it is a time."""
    rows, pairs = (
        _numbered_edges(all_rows, options) if is_numeric else _named_edges(all_rows, options.header)
    )
    require_two_cells(rows)
    every = from_pairs(pairs)
    zeros = [k for k, (_, cells) in enumerate(rows) if len(cells) > 2 and as_index(cells[2]) == 0]
    weighted = every._replace(pairs=np.delete(every.pairs, zeros, axis=0))
    third = options.third_column or _third_column_by_title(all_rows[: len(all_rows) - len(rows)])
    if third == "time" or not zeros:
        return every
    n_nodes = len(every.names)
    # Only a table of weights would list every pair, linked or not.
    lists_all_pairs = n_nodes > 3 and len(every.edges) == n_nodes * (n_nodes - 1) // 2
    if third == "weight" or lists_all_pairs or weighted.edges == every.edges:
        return weighted
    raise LineError(
        rows[zeros[0]][0],
        "this 0 may be a weight, which means no link, or a time; set third_column"
        " (--network-third-column) to weight or time",
    )


def _could_be_list(rows: list[Row], matrix: ParsedGraph, n_agents: int | None) -> bool:
    """Whether a small square also reads as a list of distinct edges, of another network."""
    if len(rows[-1][1]) > _WIDEST_LIST or any(as_index(c) is None for _, r in rows for c in r[:2]):
        return False
    listed = from_pairs(list(map(_indices, rows)))
    is_sound = len(listed.edges) == len(rows) and listed.is_connected()
    is_same = set(map(frozenset, listed.pairs.tolist())) == {
        frozenset(pair) for pair in matrix.pairs.tolist() if pair[0] != pair[1]
    }
    return is_sound and n_agents in (None, len(listed.names)) and not is_same


def from_rows(rows: list[Row], is_numeric: bool, options: Options) -> ParsedGraph:
    matrix = None if options.format == "edges" else _as_matrix(rows, options.format == "matrix")
    if matrix is None and options.format == "matrix":
        raise ValueError("it is no square matrix of numbers")
    if matrix is None:
        return _as_list(rows, is_numeric, options)
    if options.format is None and _could_be_list(rows, matrix, options.n_agents):
        if options.n_agents not in (None, len(matrix.names)):
            return _as_list(rows, is_numeric, options)
        raise ValueError("it may be a matrix or a list of edges; set format (--network-format)")
    return matrix
