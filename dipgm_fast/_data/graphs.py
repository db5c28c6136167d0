"""Networks from edge lists, adjacency matrices and GraphML. Only which nodes are linked is read."""

import csv
import itertools
from typing import Any
from xml.etree import ElementTree

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._model.network import Network
from . import arrays
from .archive import FilePath
from .loading import require_file
from .structure import as_index, indices_in, loose_cells, past_titles, uncommented
from .tables.numerals import is_missing, is_number
from .text import Text, natural, suffix

Edges = tuple[list[Any], Any]
"""The nodes' names in order, and pairs of places among them."""
Rows = list[tuple[int, list[str]]]
_SAMPLE_LINES = 200


def _from_pairs(pairs: list[Any], nodes: Any = ()) -> Edges:
    names = {*nodes, *(node for pair in pairs for node in pair)}
    ordered = sorted(names, key=natural if any(isinstance(name, str) for name in names) else None)
    place = {name: k for k, name in enumerate(ordered)}
    return ordered, np.array([(place[a], place[b]) for a, b in pairs], np.int64).reshape(-1, 2)


def _from_adjacency(matrix: Any, names: list[Any] | None = None) -> Edges:
    matrix = checks.sparse_matrix("the adjacency matrix", matrix)
    if matrix.shape[0] != matrix.shape[1] or matrix.shape[0] > 2 * matrix.nnz + 1:
        raise ValueError(
            f"a matrix of shape {matrix.shape} with {matrix.nnz} entries cannot be a connected"
            " network's"
        )
    return names or list(range(matrix.shape[0])), np.column_stack(matrix.nonzero())


def _from_array(found: Any) -> Edges:
    is_list = (
        not sp.issparse(found)
        and np.ndim(found) == 2
        and len(found) != 2
        and np.shape(found)[1] == 2
    )
    return (
        _from_pairs(checks.indices("edges", found).tolist()) if is_list else _from_adjacency(found)
    )


def _from_graphml(content: str) -> Edges:
    if "<!ENTITY" in content:
        raise ValueError("it declares XML entities, which are not expanded")
    try:
        elements = [
            (element.tag.rpartition("}")[2], element.attrib)
            for element in ElementTree.fromstring(content.lstrip()).iter()
        ]
        nodes = [own["id"] for tag, own in elements if tag == "node"]
        pairs = [(own["source"], own["target"]) for tag, own in elements if tag == "edge"]
    except (ElementTree.ParseError, KeyError, LookupError) as error:
        raise ValueError(f"it is not valid GraphML: {error}") from None
    if all(
        str(as_index(name)) == name for name in (*nodes, *(node for pair in pairs for node in pair))
    ):
        return _from_pairs([(int(a), int(b)) for a, b in pairs], map(int, nodes))
    return _from_pairs(pairs, nodes)


def _as_adjacency(rows: Rows) -> Edges | None:
    """A square of numbers, perhaps with names above it and beside it. Three columns may also be
    weighted edges.
    """
    n = len(rows[-1][1]) if rows else 0
    for has_header, has_index in ((False, False), (True, False), (True, True)):
        order, body = n - has_index, [cells[has_index:] for _, cells in rows[has_header:]]
        if (
            order < 3 - has_index
            or len(body) != order
            or any(len(cells) != order or not all(map(is_number, cells)) for cells in body)
        ):
            continue
        header = rows[0][1][-order:]
        if has_header and (
            len(header) != order or (has_index and header != [cells[0] for _, cells in rows[1:]])
        ):
            continue
        matrix = np.array(
            [
                [
                    (
                        {"true": 1, "false": 0}.get(cell.lower())
                        if cell.isalpha()
                        else float(cell.replace(",", "."))
                    )
                    for cell in cells
                ]
                for cells in body
            ]
        )
        if (
            has_index
            or order > 4
            or np.array_equal(matrix, matrix.T)
            or np.isin(matrix, (0, 1)).all()
        ):
            return _from_adjacency(
                matrix,
                (
                    [name if as_index(name) is None else as_index(name) for name in header]
                    if has_header
                    else None
                ),
            )
    return None


def _is_count_line(
    line: int, counts: list[int], pairs: list[list[int]], n_agents: int | None
) -> bool:
    """Whether the first line gives the numbers of nodes and of edges that follow, rather than an
    edge.
    """
    nodes = {node for pair in pairs for node in pair}
    if len(pairs) < 3 or sorted(counts) not in (
        [len(nodes)],
        [len(pairs)],
        sorted([len(nodes), len(pairs)]),
        sorted([len(nodes), len(nodes), len(pairs)]),
    ):
        return False
    if len(counts) == 2 and not nodes.issuperset(counts):
        return n_agents in (None, len(nodes))
    if (
        len(counts) == 2
        and counts[0] != counts[1]
        and counts not in pairs
        and counts[::-1] not in pairs
    ):
        raise ValueError(
            f"line {line} may be an edge, or count the nodes and edges; set header"
            " (--network-header)"
        )
    return True


def _from_numbers(path: FilePath, rows: Rows, header: bool | None, n_agents: int | None) -> Edges:
    rows = rows[1:] if header else rows if header is False else past_titles(rows, 2)
    pairs = [indices_in(path, line, cells[:2]) for line, cells in rows]
    counts = [as_index(cell) for cell in rows[0][1]] if rows and header is None else [None]
    if None not in counts and _is_count_line(
        rows[0][0], [count or 0 for count in counts], pairs[1:], n_agents
    ):
        rows, pairs = rows[1:], pairs[1:]
    return _from_pairs(_linked(path, rows, pairs), (node for pair in pairs for node in pair))


def _linked(path: FilePath, rows: Rows, pairs: list[Any]) -> list[Any]:
    """Cells past the second are weights or times. A weight of 0 is no link."""
    for line, cells in rows:
        if len(cells) < 2:
            raise ValueError(f"{path}, line {line}: an edge is two nodes, not {len(cells)}")
    return [
        pair
        for pair, (_, cells) in zip(pairs, rows, strict=True)
        if len(cells) < 3 or as_index(cells[2]) != 0
    ]


def _from_names(path: FilePath, rows: Rows, header: bool | None) -> Edges:
    if header is None:
        rows = list(itertools.dropwhile(lambda row: len(row[1]) < 2, rows)) or rows
    later = {cell for _, cells in rows[1:] for cell in cells[:2]}
    # Two nodes that appear nowhere else could not be connected to the rest.
    rows = (
        rows[1:]
        if header or (header is None and later and later.isdisjoint(rows[0][1][:2]))
        else rows
    )
    for line, cells in rows:
        if any(is_missing(cell) and cell.lower() not in ("na", "none") for cell in cells[:2]):
            raise ValueError(f"{path}, line {line}: a node's name is missing")
    return _from_pairs(_linked(path, rows, [tuple(cells[:2]) for _, cells in rows]))


def _from_text(path: FilePath, header: bool | None, n_agents: int | None) -> Edges:
    text = Text(path)
    if text.head.lstrip().startswith("<"):
        return _from_graphml(text.whole())
    if text.head.lstrip().lower().startswith("%%matrixmarket"):
        return _from_adjacency(arrays.read_market(text.whole()))
    early = uncommented(text.head)[:_SAMPLE_LINES]
    if len(early) == _SAMPLE_LINES and all(len(loose_cells(line)) < 2 for _, line in early):
        raise ValueError(f"none of its first {_SAMPLE_LINES} lines is an edge")
    lines = uncommented(text.whole())
    late = [line for _, line in lines[-_SAMPLE_LINES:][len(lines) > 1 :]]
    ends = [cell for line in late for cell in loose_cells(line)[:2]]
    is_numeric = 3 * sum(map(is_number, ends)) > 2 * len(ends)
    mark = (
        None
        if is_numeric
        else next(
            (mark for mark in "\t;|," if 2 * sum(mark in line for line in late) > len(late)), " "
        )
    )
    split = (
        loose_cells
        if mark is None
        else lambda line: [
            cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))
        ]
    )
    rows = [(number, cells) for number, line in lines if any(cells := split(line))]
    if not rows:
        raise ValueError("it is empty: it lists no edges")
    return _as_adjacency(rows) or (
        _from_numbers(path, rows, header, n_agents)
        if is_numeric
        else _from_names(path, rows, header)
    )


def load_network(
    path: FilePath,
    n_agents: int | None = None,
    *,
    weights: str = "metropolis",
    header: bool | None = None,
    directed: bool = False,
) -> Network:
    """A Network from an edge list, an adjacency matrix or GraphML. Weights and self-loops are
    ignored.

    Nodes become agents in the natural order of their numbers or names, which are kept as `names`.
    `header` says whether an edge list's first line is no edge. If `directed`, a pair's first node,
    or a matrix's row, is the sender.

    Examples:
        >>> np.savetxt("edges.txt", network.edges, fmt="%d")
        >>> dg.load_network("edges.txt")
    """
    require_file(path)
    try:
        is_array = suffix(path) in arrays.SUFFIXES
        names, pairs = (
            _from_array(arrays.only_matrix(path))
            if is_array
            else _from_text(path, header, n_agents)
        )
        if n_agents not in (None, len(names)):
            raise ValueError(
                f"it has {len(names)} nodes for {n_agents} agents, so the network would be"
                " disconnected or too large"
            )
        return Network.from_edges(
            pairs[pairs[:, 0] != pairs[:, 1]],
            len(names),
            weights=weights,
            names=names,
            directed=directed,
        )
    except (ValueError, OverflowError, csv.Error) as error:
        raise ValueError(
            str(error) if str(error).startswith(str(path)) else f"{path}: {error}"
        ) from None
