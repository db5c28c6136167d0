"""Graph files that say what they hold: GraphML, and the edge lists of SNAP and KONECT.

What a file declares outranks any guess, and a file that contradicts itself is refused.
"""

import re
from typing import Any
from xml.etree import ElementTree

from ..structure import as_index
from .links import LineError, ParsedGraph, Row, from_pairs, require_two_cells

_SNAP_COUNTS = re.compile(r"^#\s*Nodes:\s*(\d+)\s+Edges:\s*(\d+)", re.MULTILINE | re.IGNORECASE)
_SNAP_KIND = re.compile(r"^#\s*(un)?directed graph(.*)", re.MULTILINE | re.IGNORECASE)
_KONECT_KIND = re.compile(r"\s*%\s*(sym|asym|bip)\b[ \t]*(\w*)[^\n]*\n(?:%\s*(\d+)\b)?")


def _node(name: str) -> Any:
    return int(name) if str(as_index(name)) == name else name


def _named_pairs(pairs: list[Any], nodes: list[str]) -> ParsedGraph:
    """Nodes are numbers if all their names are."""
    names = {*nodes, *(node for pair in pairs for node in pair)}
    if all(isinstance(_node(name), int) for name in names):
        return from_pairs([(int(a), int(b)) for a, b in pairs], map(int, nodes))
    return from_pairs(pairs, nodes)


def from_graphml(content: str) -> ParsedGraph:
    if "<!ENTITY" in content:
        raise ValueError("it declares XML entities, which are not expanded")
    nodes = []
    pairs = []
    default = None
    has_arcs = False
    try:
        for element in ElementTree.fromstring(content.lstrip()).iter():
            tag = element.tag.rpartition("}")[2]
            if tag == "graph":
                default = element.get("edgedefault", default)
            elif tag == "node":
                nodes.append(element.attrib["id"])
            elif tag == "edge":
                ends = element.attrib["source"], element.attrib["target"]
                is_arc = element.get("directed", str(default != "undirected")).lower() in (
                    "true",
                    "1",
                )
                pairs += [ends] if is_arc else [ends, ends[::-1]]
                has_arcs |= is_arc
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"it is not valid GraphML: {error}") from None
    return _named_pairs(pairs, nodes)._replace(is_directed=None if default is None else has_arcs)


def _require_count(what: str, declared: int, found: tuple[int, ...]) -> None:
    if declared not in found:
        raise ValueError(
            f"it declares {declared:,} {what}, but lists {found[0]:,}; is it cut short?"
        )


def _from_snap(head: str, counts: re.Match[str], rows: list[Row]) -> ParsedGraph:
    links = _named_pairs([tuple(cells[:2]) for _, cells in rows], [])
    _require_count("nodes", int(counts[1]), (len(links.names),))
    # Some of its files list each edge both ways, and count it once.
    n_edges = len({frozenset(pair) for pair in links.pairs.tolist()})
    _require_count("edges", int(counts[2]), (len(rows), n_edges, 2 * n_edges))
    kind = _SNAP_KIND.search(head)
    return links.declared(kind and not (kind[1] or "unordered" in kind[2]))


def _left_at_the_end(rows: list[Row], is_directed: bool) -> list[Row]:
    """In a dynamic graph, the third cell adds an edge or takes it away, and the fourth is when."""
    latest: dict[Any, tuple[float, float, Row]] = {}
    for line, cells in rows:
        try:
            change = float(cells[2])
            time = float(cells[3]) if len(cells) > 3 else 0.0
        except (ValueError, IndexError):
            raise LineError(line, "a dynamic graph needs +1 or -1 after each edge") from None
        edge = tuple(cells[:2]) if is_directed else frozenset(cells[:2])
        if edge not in latest or time >= latest[edge][0]:
            latest[edge] = time, change, (line, cells)
    return [row for _, change, row in latest.values() if change > 0]


def _from_konect(kind: re.Match[str], rows: list[Row]) -> ParsedGraph:
    structure, weights, n_edges = kind.groups()
    if n_edges is not None:
        # A weight may count repeated edges, so the lines can be fewer but never more.
        has_repeats = weights == "positive" and len(rows[0][1]) > 2 and len(rows) < int(n_edges)
        _require_count("edges", len(rows) if has_repeats else int(n_edges), (len(rows),))
    if structure == "bip":
        # Each side numbers its nodes from 1.
        rows = [(line, [f"left {a}", f"right {b}", *rest]) for line, (a, b, *rest) in rows]
    nodes = [node for _, cells in rows for node in cells[:2]]
    if weights == "dynamic":
        rows = _left_at_the_end(rows, structure == "asym")
    return _named_pairs([tuple(cells[:2]) for _, cells in rows], nodes).declared(
        structure == "asym"
    )


def from_declared_list(head: str, rows: list[Row]) -> ParsedGraph | None:
    """Return None unless the file's comments are SNAP's or KONECT's."""
    if kind := _KONECT_KIND.match(head):
        require_two_cells(rows)
        return _from_konect(kind, rows)
    if counts := _SNAP_COUNTS.search(head):
        require_two_cells(rows)
        return _from_snap(head, counts, rows)
    return None
