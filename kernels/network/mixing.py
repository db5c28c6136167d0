"""A mixing matrix for each round. The leader makes that round's the present one before it opens."""

from ..algebra.vectors import fill
from ..compiler.jit import kernel
from ..compiler.records import Integers, Record, Vector
from ..runtime.rounds import Monitor
from .graph import Graph


class Stack(Record):
    """Several matrices, as one graph with the rows of each after those of the one before."""

    monitor: Monitor
    all: Graph
    places: Integers
    """The place of each of its arcs among the network's."""
    first_round: int
    """Matrix 0 serves the round that follows so many, and they all repeat."""
    present: Integers
    """The `indptr` of the present matrix, which points into the neighbours and weights of all."""
    on_network: Vector
    """Unless it is empty, the present weight on each arc of the network."""


@kernel
def turn_stack(op: Stack, count: int) -> int:
    n_agents = op.present.size - 1
    n_matrices = (op.all.indptr.size - 1) // n_agents
    top = n_agents * ((op.monitor.round - op.first_round) % n_matrices)
    for agent in range(n_agents + 1):
        op.present[agent] = op.all.indptr[top + agent]
    if op.on_network.size:
        fill(op.on_network, 0.0)
        for arc in range(op.present[0], op.present[n_agents]):
            op.on_network[op.places[arc]] = op.all.weights[arc]
    return 0
