"""A network as the solvers take it."""

import functools

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.network.graph import Graph
from scipy.sparse import csgraph

from .._base.checks import TINY, Array
from .._base.digits import steady
from . import spectrum

# Up to this order, all eigenvalues of a dense matrix take well under a second.
_MOST_DENSE_AGENTS = 400
# The power method leaves out its first steps, in which faster modes still show. It ends once the
# vector has shrunk by e to this power, as the mean rate is then good to about 1%.
_TRANSIENT_POWERS = 100
_ENOUGH_LOG_FALL = 200
_MOST_POWERS = 20_000


def graph_record(links: sp.csr_array) -> Graph:
    return Graph(
        indptr=links.indptr.astype(np.int64),
        neighbours=links.indices.astype(np.uint32),
        weights=np.ascontiguousarray(links.data, dtype=np.float64),
    )


class BoundGraph:
    """A graph with its weights, and what is derived from them.

    `links` is W without its diagonal. For a directed graph it ignores the directions, which `arcs`
    has.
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
        """A matrix with 1 at (i, j) if i can send to j."""
        return self.links.astype(bool).astype(np.float64)

    @functools.cached_property
    def row_stochastic(self) -> sp.csr_array:
        """Each agent's plain mean of itself and those that it hears."""
        heard = sp.csr_array(self.arcs.T + sp.eye_array(self.n_agents))
        return sp.csr_array(heard / heard.sum(axis=1)[:, None])

    @functools.cached_property
    def directed_gap(self) -> float:
        """One minus the second largest modulus among the eigenvalues of `row_stochastic`."""
        if self.n_agents <= _MOST_DENSE_AGENTS:
            moduli = np.abs(np.linalg.eigvals(self.row_stochastic.toarray()))
            return steady(1 - np.sort(np.append(0, moduli))[-2])
        # The power method, in which a vector without its mean shrinks by that modulus in each step.
        vector = np.random.default_rng(0).normal(size=self.n_agents)
        log_fall = 0.0
        n_steps = 0
        while n_steps < _MOST_POWERS and log_fall < _ENOUGH_LOG_FALL:
            vector = self.row_stochastic @ vector
            vector -= vector.mean()
            size = float(np.sqrt(np.square(vector).sum())) + TINY
            vector = vector / size
            if n_steps >= _TRANSIENT_POWERS:
                log_fall -= np.log(size)
            n_steps += 1
        return float(-np.expm1(-log_fall / (n_steps - _TRANSIENT_POWERS)))

    @property
    def degrees(self) -> Array:
        return np.subtract(self.links.indptr[1:], self.links.indptr[:-1], dtype=np.int64)

    @functools.cached_property
    def locality_order(self) -> Array:
        """The agents' own order or the reverse Cuthill–McKee one, whichever has shorter edges."""
        candidates = (
            np.arange(self.n_agents),
            csgraph.reverse_cuthill_mckee(self.links, symmetric_mode=True),
        )

        def total_span(order: Array) -> int:
            position = np.argsort(order)
            return int(np.abs(position.repeat(self.degrees) - position[self.links.indices]).sum())

        return min(candidates, key=total_span).astype(np.int64)

    @functools.cached_property
    def record(self) -> Graph:
        return graph_record(self.links)

    @functools.cached_property
    def spectrum(self) -> spectrum.Spectrum:
        """The ends of the spectrum of L = I − W."""
        return spectrum.estimate(self.record)
