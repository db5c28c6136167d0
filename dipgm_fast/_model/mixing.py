"""The mixing matrices of `Conditions(mixing=)`."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from .._base import checks
from .._base.checks import Array
from .._graph.bound import BoundGraph
from .network import Network

# A row's or a column's sum may miss 1 by this much.
_SUM_ROUNDING = 1e-8
# Default steps rest on the spectra of so many matrices of a list. A function gives one.
_N_EXAMINED = 16
# Up to this order, all eigenvalues are found sooner than the largest alone.
_MOST_DENSE_ORDER = 200
# The largest eigenvalue is rounded up to so many digits, so that all machines agree on it.
_DIGITS = 3


class Mixing(NamedTuple):
    """The entries of a doubly stochastic matrix off its diagonal, row by row."""

    n_agents: int
    receivers: Array
    senders: Array
    weights: Array


def _entries(name: str, given: Any) -> tuple[int, Array, Array, Array]:
    """This runs once for each round, and so avoids SciPy's slow constructors where it can."""
    if isinstance(given, Network):
        given = given.mixing_matrix
    if not sp.issparse(given):
        given = checks.floats(name, given)
    if given.ndim != 2 or given.shape[0] != given.shape[1]:
        raise ValueError(f"{name} must be a square matrix or a Network, not of shape {given.shape}")
    n = given.shape[0]
    if not sp.issparse(given):
        places = np.flatnonzero(given != 0)
        return n, *np.divmod(places, n), given.take(places)
    if given.format != "csr" or not given.has_canonical_format:
        given = checks.canonical_csr(name, given)
    rows = np.repeat(np.arange(n), np.diff(given.indptr))
    return n, rows, given.indices.astype(np.int64), checks.floats(name, given.data)


def read_matrix(name: str, given: Any) -> Mixing:
    n, rows, columns, values = _entries(name, given)
    if not (values >= 0).all():
        raise ValueError(f"{name} has an entry that is negative or no number")
    for line, places in (("row", rows), ("column", columns)):
        misses = np.abs(np.bincount(places, values, n) - 1)
        if len(misses) > n or misses.max(initial=0) > _SUM_ROUNDING:
            worst = misses.argmax()
            raise ValueError(
                f"{name} must be doubly stochastic, but its {line} {worst} sums to"
                f" {values[places == worst].sum():.10g}"
            )
    is_arc = (rows != columns) & (values > 0)
    return Mixing(n, rows[is_arc], columns[is_arc], values[is_arc])


class Cycle:
    """Matrices that are used in turn and over again."""

    def __init__(self, matrices: Iterable[Any]) -> None:
        self.matrices = [read_matrix(f"mixing[{k}]", one) for k, one in enumerate(matrices)]
        if not self.matrices:
            raise ValueError("mixing is empty")

    @property
    def arcs(self) -> Array:
        """Rows of (phase, sender, receiver)."""
        return np.vstack(
            [
                np.column_stack((np.full(len(one.senders), phase), one.senders, one.receivers))
                for phase, one in enumerate(self.matrices)
            ]
        )

    def __len__(self) -> int:
        return len(self.matrices)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Cycle) or len(self) != len(other):
            return False
        pairs: Iterable[Any] = zip(self.matrices, other.matrices, strict=True)
        return self is other or all(
            np.array_equal(*fields) for pair in pairs for fields in zip(*pair, strict=True)
        )

    def __hash__(self) -> int:
        return len(self)

    def __repr__(self) -> str:
        return f"<{len(self)} matrices>"


def read_mixing(given: Any) -> Cycle | Callable[[int], Any]:
    if isinstance(given, Cycle) or callable(given):
        return given
    is_single = isinstance(given, Network) or getattr(given, "ndim", None) == 2
    if not (is_single or isinstance(given, Iterable)):
        raise TypeError(
            f"mixing must be a list of matrices or a function, not {type(given).__name__}"
        )
    return Cycle([given] if is_single else given)


def known_matrices(mixing: Cycle | Callable[[int], Any]) -> list[Mixing]:
    """Return those of a list, or a function's first."""
    return mixing.matrices if isinstance(mixing, Cycle) else [read_matrix("mixing(1)", mixing(1))]


def _largest_eigenvalue(matrix: Mixing) -> float:
    """Return that of the symmetric part of I − W."""
    n = matrix.n_agents
    if not len(matrix.weights):
        return 0.0
    links = sp.csr_array((matrix.weights, (matrix.receivers, matrix.senders)), (n, n))
    laplacian = sp.diags_array(links.sum(axis=1)) - (links + links.T) / 2
    if n <= _MOST_DENSE_ORDER:
        return np.linalg.eigvalsh(laplacian.toarray())[-1]
    start = np.random.default_rng(0).normal(size=n)
    tol = 0.1 ** (_DIGITS + 1)
    return eigsh(laplacian, 1, which="LA", v0=start, tol=tol, return_eigenvectors=False)[0]


class RoundMatrices:
    """One solve's matrices, checked against its network. A function is asked once for a round."""

    def __init__(self, mixing: Cycle | Callable[[int], Any], graph: BoundGraph) -> None:
        self._mixing = mixing
        self._n_agents = graph.n_agents
        senders, receivers = graph.arcs.nonzero()
        self._codes = np.sort(receivers.astype(np.int64) * graph.n_agents + senders)
        self._ahead: dict[int, Mixing] = {}
        self.cycle = mixing.matrices if isinstance(mixing, Cycle) else None
        for place, matrix in enumerate(self.cycle or ()):
            self._check(f"mixing[{place}]", matrix)

    def _check(self, name: str, matrix: Mixing) -> None:
        n = self._n_agents
        if matrix.n_agents != n:
            raise ValueError(f"{name} has {matrix.n_agents} rows, for a network of {n} agents")
        codes = matrix.receivers * n + matrix.senders
        places = self._codes.searchsorted(codes)
        is_known = self._codes.take(places, mode="clip") == codes if len(self._codes) else codes < 0
        for place in np.flatnonzero(~is_known)[:1]:
            edge = int(matrix.senders[place]), int(matrix.receivers[place])
            raise ValueError(f"{name} has the edge {edge}, which the network lacks")

    def of_round(self, number: int) -> Mixing:
        """Return a function's matrix."""
        if number not in self._ahead:
            assert callable(self._mixing)
            matrix = read_matrix(f"mixing({number})", self._mixing(number))
            self._check(f"mixing({number})", matrix)
            self._ahead[number] = matrix
        return self._ahead[number]

    def forget_before(self, number: int) -> None:
        self._ahead = {k: matrix for k, matrix in self._ahead.items() if k >= number}

    @functools.cached_property
    def largest_eigenvalue(self) -> float:
        matrices = self.cycle[:_N_EXAMINED] if self.cycle else [self.of_round(1)]
        largest = round(max(map(_largest_eigenvalue, matrices)), 2 * _DIGITS)
        return math.ceil(largest * 10**_DIGITS) / 10**_DIGITS
