"""load_network(): tells a graph file's format, and makes the Network."""

import csv
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._base import checks
from ..._model.network import Network
from .. import arrays
from ..archive import FilePath
from ..files import require_file
from ..structure import loose_cells, uncommented
from ..tables.numerals import is_number
from ..text import Text, suffix
from . import declared, plain
from .links import LineError, ParsedGraph, Row, from_adjacency, from_pairs

# The separator, and whether nodes are numbers, are told from so many lines.
_SAMPLE_LINES = 200


def _from_array(found: Any, format: str | None) -> ParsedGraph:
    has_two_columns = not sp.issparse(found) and np.ndim(found) == 2 and np.shape(found)[1] == 2
    if has_two_columns and (format == "edges" or (format is None and len(found) != 2)):
        return from_pairs(checks.indices("edges", found).tolist())
    return from_adjacency(found)


def _split(content: str) -> tuple[list[Row], bool]:
    """Return the lines that hold anything as cells, and whether the nodes are numbers."""
    lines = uncommented(content)
    # The last lines are surely no title.
    late = [line for _, line in lines[-_SAMPLE_LINES:][len(lines) > 1 :]]
    ends = [cell for line in late for cell in loose_cells(line)[:2]]
    is_numeric = 3 * sum(map(is_number, ends)) > 2 * len(ends)
    usual_marks = (mark for mark in "\t;|," if 2 * sum(mark in line for line in late) > len(late))
    mark = next(usual_marks, " ")

    def cells_of(line: str) -> list[str]:
        if is_numeric:
            return loose_cells(line)
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))
        ]

    return [(number, cells) for number, line in lines if any(cells := cells_of(line))], is_numeric


def _from_text(path: FilePath, options: plain.Options) -> ParsedGraph:
    text = Text(path)
    if text.head.lstrip().startswith("<"):
        return declared.from_graphml(text.whole())
    if text.head.lstrip().lower().startswith("%%matrixmarket"):
        return from_adjacency(arrays.read_market(text.whole()))
    early = uncommented(text.head)[:_SAMPLE_LINES]
    if len(early) == _SAMPLE_LINES and all(len(loose_cells(line)) < 2 for _, line in early):
        raise ValueError(f"none of its first {_SAMPLE_LINES} lines is an edge")
    rows, is_numeric = _split(text.whole())
    if not rows:
        raise ValueError("it is empty: it lists no edges")
    found = declared.from_declared_list(text.head, rows[bool(options.header) :])
    return found or plain.from_rows(rows, is_numeric, options)


def _is_directed(links: ParsedGraph, directed: bool | None) -> bool:
    if directed is not None or not links.is_directed:
        return bool(directed)
    if len(links.arcs) == 2 * len(links.edges):
        return False
    if not links.is_connected(strongly=True):
        raise ValueError(
            "it declares one-way links, along which not every node reaches every other; to use them"
            " both ways, set directed=False (--undirected)"
        )
    return True


def load_network(
    path: FilePath,
    n_agents: int | None = None,
    *,
    weights: str = "metropolis",
    header: bool | None = None,
    directed: bool | None = None,
    format: str | None = None,
    third_column: str | None = None,
) -> Network:
    """Read a Network from an edge list, an adjacency matrix or GraphML.

    Nodes become agents in the natural order of their numbers or names, which are kept as `names`.
    Self-loops and the sizes of weights are ignored. A file that can be read in two ways is refused.

    Args:
        path: The file. Text may be compressed.
        n_agents: The number of nodes that it must have.
        weights: The rule for the mixing matrix, as for `Network.from_edges`.
        header: Whether an edge list's first line is no edge.
        directed: Whether a pair's first node, or a matrix's row, only sends. By default links go
            both ways unless the file declares otherwise. Edges that it declares to be undirected
            always do.
        format: "edges" or "matrix", for a small file that could be either.
        third_column: "weight" if a 0 there means no link, or "time" if it does not.

    Examples:
        >>> np.savetxt("edges.txt", network.edges, fmt="%d")
        >>> dg.load_network("edges.txt")
    """
    require_file(path)
    if format is not None:
        checks.choice("format", format, ("edges", "matrix"))
    if third_column is not None:
        checks.choice("third_column", third_column, ("weight", "time"))
    try:
        if suffix(path) in arrays.SUFFIXES:
            links = _from_array(arrays.only_matrix(path), format)
        else:
            links = _from_text(path, plain.Options(n_agents, header, format, third_column))
        names, pairs, _ = links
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
            directed=_is_directed(links, directed),
        )
    except LineError as error:
        raise ValueError(f"{path}, {error}") from None
    except (ValueError, OverflowError, csv.Error) as error:
        is_named = str(error).startswith(str(path))
        raise ValueError(str(error) if is_named else f"{path}: {error}") from None
