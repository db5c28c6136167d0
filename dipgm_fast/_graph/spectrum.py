"""The extreme eigenvalues of a graph Laplacian, without forming anything dense."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.network.graph import Graph, lanczos
from scipy.linalg import eigvalsh_tridiagonal

# So many steps settle both ends on all but long graphs.
_LANCZOS_STEPS = 240
# An end has settled if the last eighth of the steps has moved it by less than this share.
_SETTLED = 1e-9
# An unsettled top eigenvalue is within about (ln n / steps)² of the truth, far inside its margin.
_SETTLED_MARGIN = 1e-6
_UNSETTLED_MARGIN = 0.01
# Rounding must not make the least eigenvalue of a connected graph 0.
_LEAST_EIGENVALUE = 1e-16
# A graph is long if its least eigenvalue is below this share of its largest.
_LONG_GRAPH = 1e-3
# A shift lies this share of the least eigenvalue below 0, so that the matrix is regular.
_SHIFT_SHARE = 1e-6


class Spectrum(NamedTuple):
    """Lanczos estimates, which lie inside the true range of the non-zero eigenvalues."""

    lowest: float
    highest: float
    ceiling: float
    """Safely above the highest eigenvalue."""
    settled: bool


def _start_vector(n: int) -> np.ndarray:
    vector = np.random.default_rng(0).standard_normal(n)
    vector -= vector.mean()
    return vector / np.sqrt(np.square(vector).sum())


def estimate(graph: Graph) -> Spectrum:
    n = len(graph.indptr) - 1
    if n == 1:
        return Spectrum(1.0, 1.0, 1.0, True)
    vectors = np.zeros((3, n))
    vectors[0] = _start_vector(n)
    diagonal, off_diagonal = np.zeros((2, min(2 * n, _LANCZOS_STEPS)))
    steps = lanczos(graph, vectors, diagonal, off_diagonal)

    def extremes(k: int) -> np.ndarray:
        values = eigvalsh_tridiagonal(diagonal[:k], off_diagonal[: k - 1], lapack_driver="sterf")
        return values[[0, -1]]

    found = extremes(steps)
    settled = steps < _LANCZOS_STEPS or bool(
        np.abs(found / extremes(steps - steps // 8) - 1).max() < _SETTLED
    )
    lowest, highest = map(float, found)
    gershgorin = 2 * float(np.add.reduceat(graph.weights, graph.indptr[:-1]).max())
    margin = _SETTLED_MARGIN if settled else _UNSETTLED_MARGIN
    ceiling = min(gershgorin, highest * (1 + margin))
    return Spectrum(max(lowest, _LEAST_EIGENVALUE), highest, ceiling, settled)


def refine(links: sp.csr_array, rough: Spectrum) -> Spectrum:
    """Find both ends to about eight digits, on a graph that is too long for a short Lanczos run."""
    from scipy.sparse import linalg

    laplacian = sp.csc_array(sp.diags_array(links.sum(axis=1)) - links)
    start = _start_vector(links.shape[0])

    def largest_of(count: int, **which: Any) -> float:
        found = linalg.eigsh(
            laplacian, count, v0=start, tol=_SETTLED, return_eigenvectors=False, **which
        )
        return float(found.max())

    # Long graphs have small separators and factor cheaply. The others converge without a factor.
    is_long = rough.lowest < _LONG_GRAPH * rough.highest
    if is_long:
        lowest = largest_of(2, sigma=-_SHIFT_SHARE * rough.lowest)
    else:
        lowest = largest_of(2, which="SA")
    if 2 - rough.ceiling >= lowest:
        return rough._replace(lowest=lowest)
    if is_long:
        highest = largest_of(1, sigma=rough.ceiling * (1 + _SETTLED))
    else:
        highest = largest_of(1, which="LA")
    return rough._replace(lowest=lowest, highest=highest)
