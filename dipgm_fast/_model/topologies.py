"""Edge lists of the usual graphs. Each is connected, and may list an edge twice."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._base.checks import Array
from .._base.limits import require_memory

_BYTES_PER_EDGE = 200


def _room_for(n_edges: float) -> None:
    require_memory(n_edges * _BYTES_PER_EDGE, f"a network of {n_edges:,.0f} edges")


def _pairs(first: Array, second: Array) -> Array:
    return np.column_stack((first, second)).astype(np.int64)


def path(n: int) -> Array:
    _room_for(n)
    return _pairs(np.arange(n - 1), np.arange(1, n))


def ring(n: int) -> Array:
    return np.vstack((path(n), [[0, n - 1]])) if n > 2 else path(n)


def star(n: int) -> Array:
    return path(n) * [0, 1]


def complete(n: int) -> Array:
    _room_for(n * (n - 1) / 2)
    return _decode_pairs(np.arange(n * (n - 1) // 2))


def grid(rows: int, columns: int) -> Array:
    _room_for(2 * rows * columns)
    cell = np.arange(rows * columns).reshape(rows, columns)
    return np.vstack(
        (
            _pairs(cell[:, :-1].ravel(), cell[:, 1:].ravel()),
            _pairs(cell[:-1].ravel(), cell[1:].ravel()),
        )
    )


def exponential(n: int) -> Array:
    """Agent i is linked to i ± 1, 2, 4, … modulo n."""
    hops = 1 << np.arange((n - 1).bit_length())
    _room_for(n * len(hops))
    agents = np.repeat(np.arange(n), len(hops))
    return _pairs(agents, (agents + np.tile(hops, n)) % n)


def _decode_pairs(codes: Array) -> Array:
    """The pair (low, high) whose code is high·(high − 1)/2 + low."""
    high = ((1 + np.sqrt(1 + 8.0 * codes)) / 2).astype(np.int64)
    high -= high * (high - 1) // 2 > codes
    high += high * (high + 1) // 2 <= codes
    return _pairs(codes - high * (high - 1) // 2, high)


def random(n: int, n_edges: int, rng: np.random.Generator) -> Array:
    """A uniform spanning tree (Aldous's construction) and further uniform edges, so there is
    nothing to retry.
    """
    n_edges = max(n_edges, n - 1)
    _room_for(n_edges)
    child = np.arange(1, n)
    label = rng.permutation(n)
    low, high = np.sort(
        [label[child], label[np.minimum(rng.integers(0, n, n - 1), child - 1)]], axis=0
    )
    tree = high * (high - 1) // 2 + low
    drawn = rng.choice(n * (n - 1) // 2, n_edges, replace=False)
    return _decode_pairs(
        np.concatenate((tree, drawn[~np.isin(drawn, tree)][: n_edges - len(tree)]))
    )


def geometric(n: int, radius: float, rng: np.random.Generator) -> Array:
    """Points in the unit square, linked within `radius`, plus the shortest links that join any
    separate parts.
    """
    from scipy.spatial import Delaunay, KDTree

    _room_for(n + n * (n - 1) / 2 * min(1.0, np.pi * radius**2))
    points = rng.random((n, 2))
    edges = KDTree(points).query_pairs(radius, output_type="ndarray")
    # The shortest links between parts are those of the minimum spanning tree, which lies in the
    # triangulation.
    sides = (
        Delaunay(points).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2) if n > 3 else complete(n)
    )
    first, second = np.unique(np.sort(sides, axis=1), axis=0).T
    lengths = sp.csr_matrix(
        (np.linalg.norm(points[first] - points[second], axis=1), (first, second)), shape=(n, n)
    )
    return np.vstack((edges, _pairs(*csgraph.minimum_spanning_tree(lengths).nonzero())))
