"""Conditions as the kernels take them."""

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.network import compression
from dipgm_kernels.network.faults import Faults
from scipy.sparse import csgraph

from .._base.checks import Array
from .._graph.bound import BoundGraph
from .._model.conditions import Conditions, Quantize, RandomK, TopK, rates_of

# A message's number, that of its base, and an acknowledgement each take so many bits.
HEADER_BITS = 32


def _listed_arcs(conditions: Conditions, graph: BoundGraph) -> Array:
    """Return the arcs of `conditions.graphs`, as rows of (phase, sender, receiver)."""
    listed = [
        (phase, *pair) for phase, pairs in enumerate(conditions.graphs or ()) for pair in pairs
    ]
    arcs = np.array(listed, np.int64).reshape(-1, 3)
    return arcs if graph.is_directed else np.vstack((arcs, arcs[:, [0, 2, 1]]))


def usable_arcs(conditions: Conditions, graph: BoundGraph) -> sp.csr_array:
    """Return the arcs that are ever up."""
    if conditions.graphs is None:
        return graph.arcs
    known = set(zip(*map(np.ndarray.tolist, graph.arcs.nonzero()), strict=True))
    listed = _listed_arcs(conditions, graph)
    for phase, *pair in listed.tolist():
        if tuple(pair) not in known:
            raise ValueError(f"graphs[{phase}] has the edge {tuple(pair)}, which the network lacks")
    arcs = sp.csr_array((np.ones(len(listed)), tuple(listed.T[1:])), shape=graph.arcs.shape)
    if csgraph.connected_components(arcs, connection="strong")[0] > 1:
        raise ValueError("graphs together must be strongly connected, or the agents cannot agree")
    return arcs


def faults_record(conditions: Conditions, graph: BoundGraph) -> Faults:
    phase, sender, receiver = _listed_arcs(conditions, graph).T
    n = graph.n_agents
    return Faults(
        seed=int(np.random.SeedSequence(conditions.seed).generate_state(1, np.uint64)[0] >> 2),
        activation=rates_of(conditions, n),
        loss=conditions.loss,
        burst=conditions.burst,
        delay=conditions.delay,
        edge_failure=conditions.edge_failure,
        period=len(conditions.graphs or ()),
        listed=np.unique((phase * n + sender) * n + receiver),
    )


def compressor(kind: Quantize | TopK | RandomK, n: int) -> compression.Compress:
    if isinstance(kind, Quantize):
        function = compression.quantize if kind.bits > 1 else compression.keep_signs
        count = 2 ** (kind.bits - 1) - 1
    else:
        function = compression.keep_largest if isinstance(kind, TopK) else compression.keep_random
        count = kind.kept(n)
    return compression.Compress.bind(function, compression.Size(count=count))
