"""The graph along which agents talk, and its mixing weights."""

import functools
import math
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._base import checks
from .._base.checks import Array
from .._base.limits import MAX_AGENTS
from .._graph import spectrum
from .._graph.bound import BoundGraph
from . import topologies

AnyNetwork = TypeVar("AnyNetwork", bound="Network")
WEIGHT_RULES = ("metropolis", "lazy", "max-degree")
# A given W may miss symmetry and unit sums by the first, or by the second in single precision.
_TOLERANCE = 1e-9
_SINGLE_TOLERANCE = 1e-5
# A share such as 0.1 of the pairs may come out just below the whole number that was meant.
_EDGE_ROUNDING = 1e-6
_MOST_SHOWN_NAMES = 8


def _agent_count(n_agents: Any, name: str = "n_agents") -> int:
    count = checks.integer(name, n_agents, 1)
    if count > MAX_AGENTS:
        raise ValueError(f"{name} is {count:,}, above the limit of {MAX_AGENTS:,}")
    return count


def _connected(
    first: Array, second: Array, weights: Array, n_agents: int, directed: bool = False
) -> BoundGraph:
    ends = np.concatenate((first, second)), np.concatenate((second, first))
    links = sp.csr_array((np.tile(weights, 2), ends), shape=(n_agents, n_agents))
    n_parts, part = csgraph.connected_components(links, connection="strong")
    if n_parts > 1:
        raise ValueError(
            f"the network is disconnected: it has {n_parts} parts, "
            f"and agent {np.argmax(part != part[0])} is not connected to agent 0"
            + ", so it is not strongly connected"
            * directed
        )
    return BoundGraph(links)


def _directed(pairs: Array, undirected: BoundGraph) -> BoundGraph:
    shape = undirected.links.shape
    arcs = (
        sp.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=shape)
        .astype(bool)
        .astype(np.float64)
    )
    n_parts, part = csgraph.connected_components(arcs, connection="strong")
    if n_parts > 1:
        raise ValueError(
            "the directed network is not strongly connected: agents 0 and"
            f" {np.argmax(part != part[0])} cannot both reach each other"
        )
    return BoundGraph(undirected.links, arcs)


def _read_edges(edges: Any, n_agents: int | None, directed: bool) -> tuple[Array, int]:
    """Return the validated pairs, and the number of agents."""
    if not isinstance(edges, np.ndarray) and hasattr(edges, "__iter__"):
        edges = edges.to_numpy() if hasattr(edges, "to_numpy") else list(edges)
    pairs = checks.indices("edges", edges)
    pairs = pairs if pairs.size else pairs.reshape(0, 2)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"edges must be pairs of agents, not of shape {pairs.shape}")
    n = _agent_count(int(pairs.max(initial=0)) + 1 if n_agents is None else n_agents)
    if pairs.max(initial=0) >= n:
        raise ValueError(
            f"edges name agent {pairs.max()}, out of range for {n} agents counted from 0"
        )
    if directed and 1 < n > len(pairs):
        raise ValueError(
            f"the directed network is not strongly connected: {n} agents need {n} arcs, not"
            f" {len(pairs)}"
        )
    if len(pairs) < n - 1:
        raise ValueError(
            f"the network is disconnected: {n} agents are not connected by {len(pairs)} edges"
        )
    is_loop = pairs[:, 0] == pairs[:, 1]
    if is_loop.any():
        raise ValueError(
            f"edges link agent {pairs[is_loop][0, 0]} to itself; remove that self-loop"
        )
    return pairs, n


def _named(network: AnyNetwork, names: Any) -> AnyNetwork:
    if names is not None and (names := tuple(names)) != tuple(range(network.n_agents)):
        if len(set(names)) != network.n_agents or len(names) != network.n_agents:
            raise ValueError(
                f"names must be {network.n_agents} different names, one for each agent"
            )
        vars(network).update(_names=names)
    return network


class Network:
    """A connected graph with a symmetric, doubly stochastic mixing matrix W, or a directed graph.

    Build one with a class method, such as `ring` or `from_edges`.

    Args:
        W: The mixing matrix, dense or sparse.
        names: One for each agent, to show in place of its number.

    Examples:
        >>> dg.Network.from_edges([(0, 1), (1, 2), (2, 0)], directed=True)
    """

    _names: tuple[Any, ...] | None = None

    def __init__(self, W: Any, *, names: Any = None) -> None:
        matrix = checks.sparse_matrix("the mixing matrix W", W)
        if matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
            raise ValueError(
                f"the mixing matrix W must be square and not empty, not of shape {matrix.shape}"
            )
        is_single = np.array_equal(matrix.data, np.clip(matrix.data, -2, 2).astype(np.float32))
        tolerance = _SINGLE_TOLERANCE if is_single else _TOLERANCE
        if matrix.nnz and matrix.data.min() < -tolerance:
            raise ValueError(f"the mixing matrix W has the negative entry {matrix.data.min():g}")
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        columns = matrix.indices
        if matrix.nnz and np.abs(matrix[columns, rows] - matrix.data).max() > tolerance:
            raise ValueError("the mixing matrix W is not symmetric")
        sums = np.bincount(rows, matrix.data, matrix.shape[0])
        worst = int(np.abs(sums - 1).argmax())
        if abs(sums[worst] - 1) > tolerance:
            raise ValueError(
                f"the mixing matrix W is not doubly stochastic: row {worst} sums to"
                f" {sums[worst]:.12g}"
            )
        above = (rows < columns) & (matrix.data > 0)
        self._graph = _connected(rows[above], columns[above], matrix.data[above], matrix.shape[0])
        if matrix.diagonal().max() <= 0 and self._graph.spectrum.highest > 2 - tolerance:
            raise ValueError(
                "the mixing matrix W has the eigenvalue -1, so it never averages; use (I + W)/2"
            )
        _named(self, names)

    @classmethod
    def from_mixing_matrix(cls, W: Any) -> Self:
        """Return the network that has this mixing matrix.

        Args:
            W: A symmetric, doubly stochastic matrix, dense or sparse.
        """
        return cls(W)

    @classmethod
    def from_edges(
        cls,
        edges: Any,
        n_agents: int | None = None,
        *,
        weights: str = "metropolis",
        names: Any = None,
        directed: bool = False,
    ) -> Self:
        """Return the network that has these edges.

        Args:
            edges: Pairs of agents' numbers, counted from 0. Repeats are merged.
            n_agents: By default, one more than the largest number.
            weights: "metropolis" gives an edge 1/(1 + the larger degree of its ends), "lazy" half
                of that, and "max-degree" 1/(1 + the graph's largest degree).
            names: One for each agent, to show in place of its number.
            directed: Whether (i, j) only lets i send to j.
        """
        rule = checks.choice("weights", weights, WEIGHT_RULES)
        pairs, n = _read_edges(edges, n_agents, directed)
        low = pairs.min(axis=1)
        high = pairs.max(axis=1)
        codes = np.sort(low * n + high)
        low, high = np.divmod(codes[np.diff(codes, prepend=-1) > 0], n)
        degree = np.bincount(np.concatenate((low, high)), minlength=n)
        larger = (
            np.full(len(low), degree.max())
            if rule == "max-degree"
            else np.maximum(degree[low], degree[high])
        )
        network = cls.__new__(cls)
        graph = _connected(low, high, (0.5 if rule == "lazy" else 1.0) / (1 + larger), n, directed)
        vars(network).update(_graph=_directed(pairs, graph) if directed else graph)
        return _named(network, names)

    @classmethod
    def from_networkx(cls, G: Any, *, weights: str = "metropolis") -> Self:
        """Return the network of a networkx graph, without its edge data and self-loops.

        Args:
            G: The graph, directed or not. Nodes 0 to N − 1 keep their numbers, and other nodes are
                numbered in the graph's own order.
            weights: The rule for the mixing matrix, as for `from_edges`.
        """
        if not hasattr(G, "is_directed"):
            raise TypeError(f"G must be a networkx graph, not {type(G).__name__}")
        nodes = range(len(G)) if set(G) == set(range(len(G))) else G
        number = {node: position for position, node in enumerate(nodes)}
        return cls.from_edges(
            [(number[a], number[b]) for a, b in G.edges() if a != b],
            len(G),
            weights=weights,
            names=nodes,
            directed=G.is_directed(),
        )

    @classmethod
    def random(
        cls, n_agents: int, connectivity: float = 0.1, seed: Any = 0, *, weights: str = "metropolis"
    ) -> Self:
        """Return a random spanning tree with further random edges.

        Args:
            n_agents: The number of agents, N.
            connectivity: The share of the N(N − 1)/2 pairs that are linked. There are at least N −
                1.
            seed: Fixes the draw.
            weights: The rule for the mixing matrix, as for `from_edges`.
        """
        n = _agent_count(n_agents)
        if checks.real("connectivity", connectivity) > 1:
            raise ValueError(f"connectivity must be between 0 and 1, not {connectivity}")
        n_edges = math.floor(connectivity * (n * (n - 1) // 2) + _EDGE_ROUNDING)
        return cls.from_edges(
            topologies.random(n, n_edges, checks.random_generator(seed)), n, weights=weights
        )

    @classmethod
    def ring(cls, n_agents: int, *, weights: str = "metropolis") -> Self:
        """Return a cycle.

        Args:
            n_agents: The number of agents, N.
            weights: The rule for the mixing matrix, as for `from_edges`.
        """
        return cls.from_edges(topologies.ring(_agent_count(n_agents)), n_agents, weights=weights)

    @classmethod
    def path(cls, n_agents: int, *, weights: str = "metropolis") -> Self:
        """Return a line.

        Args:
            n_agents: The number of agents, N.
            weights: The rule for the mixing matrix, as for `from_edges`.
        """
        return cls.from_edges(topologies.path(_agent_count(n_agents)), n_agents, weights=weights)

    @classmethod
    def star(cls, n_agents: int, *, weights: str = "metropolis") -> Self:
        """Return a star with agent 0 at its centre.

        Args:
            n_agents: The number of agents, N.
            weights: The rule for the mixing matrix, as for `from_edges`.
        """
        return cls.from_edges(topologies.star(_agent_count(n_agents)), n_agents, weights=weights)

    @classmethod
    def complete(cls, n_agents: int, *, weights: str = "metropolis") -> Self:
        """Return the graph in which every pair is linked.

        Args:
            n_agents: The number of agents, N.
            weights: The rule for the mixing matrix, as for `from_edges`.
        """
        return cls.from_edges(
            topologies.complete(_agent_count(n_agents)), n_agents, weights=weights
        )

    @classmethod
    def grid(cls, rows: int, columns: int, *, weights: str = "metropolis") -> Self:
        """Return a lattice, whose agents are numbered row by row.

        Args:
            rows, columns: Its size.
            weights: The rule for the mixing matrix, as for `from_edges`.
        """
        edges = topologies.grid(_agent_count(rows, "rows"), _agent_count(columns, "columns"))
        return cls.from_edges(edges, rows * columns, weights=weights)

    @classmethod
    def exponential(cls, n_agents: int, *, weights: str = "metropolis") -> Self:
        """Return the graph in which agent i is linked to i ± 1, 2, 4, … modulo N.

        Args:
            n_agents: The number of agents, N.
            weights: The rule for the mixing matrix, as for `from_edges`.
        """
        return cls.from_edges(
            topologies.exponential(_agent_count(n_agents)), n_agents, weights=weights
        )

    @classmethod
    def geometric(
        cls,
        n_agents: int,
        radius: float | None = None,
        seed: Any = 0,
        *,
        weights: str = "metropolis",
    ) -> Self:
        """Return random points in the unit square that are linked if near. Separate parts are
        joined.

        Args:
            n_agents: The number of agents, N.
            radius: How near. The default, √(2 ln N / πN), is just enough to connect most such
                graphs.
            seed: Fixes the draw.
            weights: The rule for the mixing matrix, as for `from_edges`.
        """
        n = _agent_count(n_agents)
        reach = (
            math.sqrt(2 * math.log(n) / (math.pi * n))
            if radius is None
            else checks.real("radius", radius)
        )
        return cls.from_edges(
            topologies.geometric(n, reach, checks.random_generator(seed)), n, weights=weights
        )

    @property
    def _links(self) -> sp.csr_array:
        return self._graph.links

    @property
    def n_agents(self) -> int:
        """The number of agents."""
        return self._graph.n_agents

    @property
    def names(self) -> list[Any]:
        """Each agent's node in the file or graph that this was made from, or else its number."""
        return list(range(self.n_agents) if self._names is None else self._names)

    @property
    def n_edges(self) -> int:
        """The number of edges or, if it is directed, of arcs."""
        return self._graph.n_edges

    @property
    def edges(self) -> Array:
        """The pairs (i, j) with i < j, or the arcs from i to j, as an array of shape
        (n_edges, 2).
        """
        listed = self._graph.arcs if self.directed else sp.triu(self._links, format="csr")
        return np.column_stack(listed.nonzero()).astype(np.int64)

    @property
    def directed(self) -> bool:
        """Whether its links go one way."""
        return self._graph.is_directed

    @property
    def degrees(self) -> Array:
        """Each agent's number of neighbours."""
        return self._graph.degrees

    @property
    def mixing_matrix(self) -> sp.csr_matrix:
        """A copy of W. For a directed graph, each agent's plain mean of itself and those that it
        hears.
        """
        if self.directed:
            return sp.csr_matrix(self._graph.row_stochastic, copy=True)
        return sp.csr_matrix(self._links + sp.diags_array(1 - self._links.sum(axis=1)))

    @functools.cached_property
    def spectral_gap(self) -> float:
        """1 − the second largest modulus among W's eigenvalues."""
        if self.directed:
            return self._graph.directed_gap
        ends = self._graph.spectrum
        if not ends.settled:
            ends = spectrum.refine(self._links, ends)
        return min(ends.lowest, 2 - ends.highest)

    def locality_order(self) -> Array:
        """Return an order of the agents whose consecutive blocks, such as MPI ranks, share few
        edges.
        """
        return self._graph.locality_order.copy()

    def reordered(self, order: Any) -> Self:
        """Return the same network with its agents numbered anew.

        Args:
            order: The new agent k is this network's agent order[k].
        """
        order = checks.indices("order", order)
        if (
            not np.array_equal(np.sort(order, axis=None), np.arange(self.n_agents))
            or order.ndim != 1
        ):
            raise ValueError(f"order must list each of the {self.n_agents} agents once")
        names = self._names and [self._names[k] for k in order]
        if self.directed:
            return self.from_edges(
                np.argsort(order)[self.edges], self.n_agents, names=names, directed=True
            )
        return type(self)(self.mixing_matrix[order][:, order], names=names)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "_links": self._links,
            "names": self._names,
            "arcs": self._graph.arcs if self.directed else None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._graph = BoundGraph(state["_links"], state.get("arcs"))
        self._names = state.get("names")

    def __repr__(self) -> str:
        shown = ""
        if self._names is not None:
            shown = ": " + ", ".join(map(repr, self._names[:_MOST_SHOWN_NAMES]))
            shown += ", …" if self.n_agents > _MOST_SHOWN_NAMES else ""
        return (
            f"Network({self.n_agents} agents, {self.n_edges}"
            f" {'arcs' if self.directed else 'edges'}{shown})"
        )


def graph_of(network: Network) -> BoundGraph:
    return network._graph  # noqa: SLF001
