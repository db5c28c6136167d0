"""The extreme eigenvalues of a graph Laplacian, without forming anything dense."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.network.graph import Graph, lanczos
from scipy.linalg import eigvalsh_tridiagonal

_LANCZOS_STEPS = 240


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
        return eigvalsh_tridiagonal(diagonal[:k], off_diagonal[: k - 1], lapack_driver="sterf")[
            [0, -1]
        ]

    found = extremes(steps)
    settled = steps < _LANCZOS_STEPS or bool(
        np.abs(found / extremes(steps - steps // 8) - 1).max() < 1e-9
    )
    lowest, highest = map(float, found)
    gershgorin = 2 * float(np.add.reduceat(graph.weights, graph.indptr[:-1]).max())
    # An unsettled top eigenvalue is still within about (ln n / steps)² of the truth, far inside
    # this margin.
    ceiling = min(gershgorin, highest * (1 + 1e-6 if settled else 1.01))
    return Spectrum(max(lowest, 1e-16), highest, ceiling, settled)


def refine(links: sp.csr_array, rough: Spectrum) -> Spectrum:
    """Both ends to about eight digits, on graphs that are too long for a short Lanczos run."""
    from scipy.sparse import linalg

    degrees = links.sum(axis=1)
    start = _start_vector(links.shape[0])
    laplacian = sp.csc_array(sp.diags_array(degrees) - links)

    def nearest(shift: float, count: int) -> float:
        return float(
            linalg.eigsh(
                laplacian, count, sigma=shift, v0=start, tol=1e-9, return_eigenvectors=False
            ).max()
        )

    def extreme(which: str, count: int) -> float:
        return float(
            linalg.eigsh(
                laplacian, count, which=which, v0=start, tol=1e-9, return_eigenvectors=False
            ).max()
        )

    # Badly connected graphs have small separators and factor cheaply; the others converge without a
    # factor.
    is_long = rough.lowest < 1e-3 * rough.highest
    lowest = nearest(-1e-6 * rough.lowest, 2) if is_long else extreme("SA", 2)
    if 2 - rough.ceiling >= lowest:
        return rough._replace(lowest=lowest)
    highest = nearest(rough.ceiling * (1 + 1e-9), 1) if is_long else extreme("LA", 1)
    return rough._replace(lowest=lowest, highest=highest)
