"""The constants of operations: how a vector is sent, and on which rows a gradient is taken."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base import checks


class EdgeWeights:
    """A sparse matrix of weights that can be compared with another."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, EdgeWeights):
            return False
        parts = ("indptr", "indices", "data")
        return self.matrix is other.matrix or all(
            np.array_equal(getattr(self.matrix, part), getattr(other.matrix, part))
            for part in parts
        )


class Message(NamedTuple):
    """How a vector is sent in an exchange."""

    links: EdgeWeights | None = None
    """The weights, unless they are the network's own."""
    hops: int = 1
    memory: float = 0.5
    is_skippable: bool = False
    """Whether the result is 0 in the rounds in which the operation is gated off."""
    is_number: bool = False
    sends_totals: bool = False


class Sampling(NamedTuple):
    """Which rows a gradient is taken on."""

    stream: int = 0
    """Gradients of one stream share their rows, and stream 0 has all rows."""
    is_saga: bool = False
    is_own_draw: bool = False
    """Whether the method did not say which."""


def read_weights(weights: Any, n_agents: int, name: str = "weights") -> sp.csr_array:
    """A symmetric matrix, without its diagonal."""
    matrix = checks.sparse_matrix(name, weights)
    if matrix.shape != (n_agents, n_agents):
        raise ValueError(f"{name} must be {n_agents}×{n_agents}, not of shape {matrix.shape}")
    if np.abs((matrix - matrix.T).data).max(initial=0) > 1e-9:
        raise ValueError(f"{name} must be symmetric")
    links = sp.csr_array(matrix - sp.diags_array(matrix.diagonal()))
    links.eliminate_zeros()
    return links


def reach(links: sp.csr_array, network_links: sp.csr_array) -> int:
    """The hops along the network that a product with these links takes."""
    hop = (network_links + sp.eye_array(links.shape[0])).astype(bool)
    wanted = links.astype(bool)
    reached = hop
    hops = 1
    while wanted.multiply(reached).nnz < wanted.nnz:
        reached = reached @ hop
        hops += 1
    return hops
