"""A network as the solvers take it."""

import functools

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.network.graph import Graph

from .._base.checks import Array
from . import spectrum


def graph_record(links: sp.csr_array) -> Graph:
    return Graph(
        indptr=links.indptr.astype(np.int64),
        neighbours=links.indices.astype(np.uint32),
        weights=np.ascontiguousarray(links.data, dtype=np.float64),
    )


class BoundGraph:
    """`links` is W without its diagonal. For a directed graph it ignores the directions, and `arcs`
    has them.
    """

    def __init__(self, links: sp.csr_array, arcs: sp.csr_array | None = None) -> None:
        self.links = links
        self.n_agents = links.shape[0]
        self.is_directed = arcs is not None
        self.n_arcs = links.nnz if arcs is None else arcs.nnz
        self.n_edges = self.n_arcs if self.is_directed else self.n_arcs // 2
        if arcs is not None:
            self.arcs = arcs

    @functools.cached_property
    def arcs(self) -> sp.csr_array:
        """1 at (i, j) if i can send to j."""
        return self.links.astype(bool).astype(np.float64)

    @functools.cached_property
    def row_stochastic(self) -> sp.csr_array:
        """Each agent's plain mean of itself and those that it hears."""
        heard = sp.csr_array(self.arcs.T + sp.eye_array(self.n_agents))
        return sp.csr_array(heard / heard.sum(axis=1)[:, None])

    @functools.cached_property
    def directed_gap(self) -> float:
        """1 − the second largest modulus among that matrix's eigenvalues, from its powers."""
        vector = np.random.default_rng(0).normal(size=self.n_agents)
        fall = 0.0
        steps = 0
        if self.n_agents <= 400:
            return float(
                1
                - np.sort(np.append(0, np.abs(np.linalg.eigvals(self.row_stochastic.toarray()))))[
                    -2
                ]
            )
        while steps < 20_000 and fall < 200:
            vector = self.row_stochastic @ vector
            vector -= vector.mean()
            size = float(np.linalg.norm(vector)) + 1e-300
            vector = vector / size
            fall = fall - np.log(size) * (steps >= 100)
            steps = steps + 1
        return float(-np.expm1(-fall / (steps - 100)))

    @property
    def degrees(self) -> Array:
        return np.subtract(self.links.indptr[1:], self.links.indptr[:-1], dtype=np.int64)

    @functools.cached_property
    def record(self) -> Graph:
        return graph_record(self.links)

    @functools.cached_property
    def spectrum(self) -> spectrum.Spectrum:
        """Of L = I − W."""
        return spectrum.estimate(self.record)
