"""What goes wrong in a network."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.checks import Array
from .mixing import read_mixing
from .network import Network, graph_of

# Each edge holds a vector for every round of delay.
_MOST_DELAY = 10_000
# A double has no more digits than this.
_MOST_BITS = 52
# A share such as 0.1 of the entries may come out just above the whole number that was meant.
_ROUNDING = 1e-9


def _probability(name: str, value: Any) -> float:
    if not 0 <= (chance := float(checks.finite(name, value, (0,)))) <= 1:
        raise ValueError(f"{name} must be a probability between 0 and 1, not {value}")
    return chance


@dataclasses.dataclass(frozen=True)
class Quantize:
    """Each entry in `bits` bits, rounded at random to even steps up to the largest, which is sent
    as a scale.

    One bit is a sign, with the mean size as the scale.

    Args:
        bits: From 1 to 52.

    Examples:
        >>> dg.Conditions(compression=dg.Quantize(4))
    """

    bits: int

    def __post_init__(self) -> None:
        if checks.integer("bits", self.bits, 1) > _MOST_BITS:
            raise ValueError(f"bits must be at most {_MOST_BITS}, not {self.bits}")

    def message_size(self, n: int) -> tuple[int, int]:
        """Return the numbers and the bits that stand for a vector.

        Args:
            n: The length of the vector.
        """
        return n + 1, self.bits * n + 64


@dataclasses.dataclass(frozen=True)
class _Sparse:
    share: float

    def __post_init__(self) -> None:
        if _probability("share", self.share) == 0:
            raise ValueError("share must be above 0")

    def kept(self, n: int) -> int:
        """Return how many of a vector's entries are sent.

        Args:
            n: The length of the vector.
        """
        return max(math.ceil(self.share * n - _ROUNDING), 1)

    def message_size(self, n: int) -> tuple[int, int]:
        """Return the numbers and the bits that stand for a vector.

        Args:
            n: The length of the vector.
        """
        return 2 * self.kept(n), self.kept(n) * (64 + (n - 1).bit_length())


class TopK(_Sparse):
    """Only this share of the entries, the largest, each with its index.

    Args:
        share: Above 0 and at most 1.

    Examples:
        >>> dg.Conditions(compression=dg.TopK(0.25))
    """


class RandomK(_Sparse):
    """Only this share of the entries, drawn at random, each with its index.

    Args:
        share: Above 0 and at most 1.

    Examples:
        >>> dg.Conditions(compression=dg.RandomK(0.25))
    """


class _NetworksArcs(tuple[tuple[int, int], ...]):
    """The edges of a Network, with the weights that it had."""

    links: sp.csr_array


def _arcs(graph: Any) -> tuple[tuple[int, int], ...]:
    if isinstance(graph, _NetworksArcs):
        return graph
    edges = graph.edges if isinstance(graph, Network) else list(getattr(graph, "edges", graph))
    pairs = checks.indices("each of graphs", edges)
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise ValueError(f"each of graphs must list pairs of agents, not have shape {pairs.shape}")
    arcs = tuple(map(tuple, pairs.reshape(-1, 2).tolist()))
    if not isinstance(graph, Network) or graph.directed:
        return arcs
    weighted = _NetworksArcs(arcs)
    weighted.links = graph_of(graph).links
    return weighted


@dataclasses.dataclass(frozen=True, repr=False)
class Conditions:
    """The faults of a network, drawn anew in each round. Any of them combine.

    Args:
        activation: The chance that an agent wakes: one number, or one for each agent.
        loss: The chance that a message is lost, each direction on its own.
        delay: A message is late by 0 to this many rounds, all equally likely.
        edge_failure: The chance that an edge is down, both ways.
        compression: `Quantize(bits)`, `TopK(share)` or `RandomK(share)`.
        noise: The standard deviation of normal noise on each entry received.
        seed: Fixes every draw, those of `batch_size` included.
        burst: Losses come in spells of this many rounds.
        graphs: Edge lists, networks or networkx graphs, used in turn and over again. Each is part
            of the network, whose other edges are then down. The edges keep the network's weights.
        mixing: The mixing matrix of each round: a list to cycle through, or a function of the
            round, from 1. Each is a matrix or a Network, doubly stochastic, on the network's edges.
            It need not be symmetric or connected.

    Examples:
        >>> dg.solve(problem, network, conditions=dg.Conditions(activation=0.5, loss=0.2))
    """

    activation: Any = 1.0
    loss: float = 0.0
    delay: int = 0
    edge_failure: float = 0.0
    compression: Quantize | TopK | RandomK | None = None
    noise: float = 0.0
    seed: int = 0
    _: dataclasses.KW_ONLY
    burst: int = 1
    graphs: Any = None
    mixing: Any = None

    def __post_init__(self) -> None:
        given = checks.finite("activation", self.activation, (0, 1))
        rates = tuple(_probability("activation", rate) for rate in given.ravel())
        if not isinstance(self.compression, Quantize | _Sparse | None):
            raise TypeError(
                "compression must be Quantize(bits), TopK(share) or RandomK(share), not"
                f" {self.compression!r}"
            )
        if checks.integer("delay", self.delay, 0) > _MOST_DELAY:
            raise ValueError(f"delay must be at most {_MOST_DELAY:,} rounds, not {self.delay}")
        if not rates or (self.graphs is not None and not len(self.graphs)):
            raise ValueError(f"{'graphs' if rates else 'activation'} is empty")
        if self.graphs is not None and self.mixing is not None:
            raise ValueError("graphs and mixing both say which edges are up; give only one")
        vars(self).update(
            activation=rates if given.ndim else rates[0],
            loss=_probability("loss", self.loss),
            delay=int(self.delay),
            edge_failure=_probability("edge_failure", self.edge_failure),
            noise=checks.real("noise", self.noise),
            seed=checks.integer("seed", self.seed, 0),
            burst=checks.integer("burst", self.burst, 1),
            graphs=None if self.graphs is None else tuple(map(_arcs, self.graphs)),
            mixing=None if self.mixing is None else read_mixing(self.mixing),
        )

    def __repr__(self) -> str:
        changed = [
            field.name
            for field in dataclasses.fields(self)
            if getattr(self, field.name) != field.default
        ]
        shown = vars(self) | {"graphs": f"<{len(self.graphs or ())} graphs>"}
        return f"Conditions({', '.join(f'{name}={shown[name]}' for name in changed)})"


FAULTS = ("activation", "loss", "delay", "edge_failure", "compression", "noise", "graphs", "mixing")


def faults_in(conditions: Conditions) -> set[str]:
    """Return the names of the faults that are switched on."""
    found = {name for name in FAULTS[1:] if getattr(conditions, name)}
    rates = conditions.activation
    least_rate = min(rates) if isinstance(rates, tuple) else rates
    return found | {"activation"} if least_rate < 1 else found


def first_with_other_weights(conditions: Conditions, links: sp.csr_array) -> int | None:
    """Return the place of a Network among `graphs` whose own weights are not these, if any."""
    for place, arcs in enumerate(conditions.graphs or ()):
        if isinstance(arcs, _NetworksArcs) and len(arcs):
            ends = tuple(np.array(arcs).T)
            if not np.allclose(arcs.links[ends], links[ends]):
                return place
    return None


def rates_of(conditions: Conditions, n_agents: int) -> Array:
    return checks.spread("activation", np.array(conditions.activation), n_agents, "agents")


PERFECT = Conditions()
