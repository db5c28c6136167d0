"""Conditions as the kernels take them."""

import functools

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.network import compression
from dipgm_kernels.network.faults import Faults
from scipy.sparse import csgraph

from .._base.checks import Array
from .._graph.bound import BoundGraph
from .._model.conditions import Conditions, Quantize, RandomK, TopK, rates_of
from .._model.mixing import Cycle

# A message's number, that of its base, and an acknowledgement each take so many bits.
HEADER_BITS = 32


@functools.lru_cache(maxsize=16)
def _hashed(seed: int) -> int:
    return int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0] >> 2)


def seed_of(conditions: Conditions) -> int:
    return _hashed(conditions.seed)


def _listed_arcs(conditions: Conditions, graph: BoundGraph) -> Array:
    """Return the arcs that are up in each round of a cycle, as rows (phase, sender, receiver)."""
    if isinstance(conditions.mixing, Cycle):
        arcs = conditions.mixing.arcs
    else:
        graphs = enumerate(conditions.graphs or ())
        listed = [(phase, *pair) for phase, pairs in graphs for pair in pairs]
        arcs = np.array(listed, np.int64).reshape(-1, 3)
    return arcs if graph.is_directed else np.vstack((arcs, arcs[:, [0, 2, 1]]))


def period_of(conditions: Conditions) -> int:
    """Return after how many rounds the listed edges repeat, or 0 if none are listed."""
    return len(
        conditions.mixing if isinstance(conditions.mixing, Cycle) else conditions.graphs or ()
    )


def usable_arcs(conditions: Conditions, graph: BoundGraph) -> sp.csr_array:
    """Return the arcs that are ever up."""
    listed = _listed_arcs(conditions, graph)
    if conditions.graphs is not None:
        known = set(zip(*map(np.ndarray.tolist, graph.arcs.nonzero()), strict=True))
        for phase, *pair in listed.tolist():
            if tuple(pair) not in known:
                raise ValueError(
                    f"graphs[{phase}] has the edge {tuple(pair)}, which the network lacks"
                )
    arcs = sp.csr_array((np.ones(len(listed)), tuple(listed.T[1:])), shape=graph.arcs.shape)
    if csgraph.connected_components(arcs, connection="strong")[0] == 1:
        return arcs
    if conditions.graphs is not None:
        raise ValueError("graphs together must be strongly connected, or the agents cannot agree")
    # No sum gets through on any tree.
    return graph.arcs


def faults_record(conditions: Conditions, graph: BoundGraph) -> Faults:
    phase, sender, receiver = _listed_arcs(conditions, graph).T
    n = graph.n_agents
    return Faults(
        seed=seed_of(conditions),
        activation=rates_of(conditions, n),
        loss=conditions.loss,
        burst=conditions.burst,
        delay=conditions.delay,
        edge_failure=conditions.edge_failure,
        period=period_of(conditions),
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
