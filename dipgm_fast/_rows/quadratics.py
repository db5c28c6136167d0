"""The quadratic terms ½ xᵀH_i x + q_i·x that users give as matrices."""

import abc
import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from .._base import checks
from .._base.checks import Array
from .._base.limits import require_memory
from .._machine.aligned import aligned_zeros, padded
from . import grams

Matrix: TypeAlias = Array | sp.csr_array
# A given matrix may be asymmetric or indefinite by this share of its largest entry.
_ROUNDING = 1e-10
# Matrices of at least this order stay sparse if none is fuller than this share.
_LEAST_SPARSE_ORDER = 100
_MOST_SPARSE_SHARE = 0.05


def times(matrix: Matrix, v: Array) -> Array:
    """Multiply without BLAS, whose sums depend on its threads."""
    return np.einsum("ij,j", matrix, v) if isinstance(matrix, np.ndarray) else matrix @ v


def _room_for(n_agents: int, n: int) -> Array:
    size = grams.packed_size(padded(n))
    require_memory(8 * (n_agents + 8) * size, f"storing {n_agents:,} matrices H of order {n:,}")
    return aligned_zeros(n_agents, size)


class GivenQuadratics(abc.ABC):
    """`linear` has a padded row for each agent."""

    packed: Array
    """Dense matrices, as the rounds of a first-order method take them. It is empty for sparse."""
    total: Matrix
    """Their sum."""

    def __init__(self, linear: Array, n: int) -> None:
        self.linear = linear
        self.n = n

    @abc.abstractmethod
    def matrix(self, agent: int) -> Matrix: ...

    def value(self, x: Array) -> float:
        slopes = 0.5 * times(self.total, x) + self.linear[:, : self.n].sum(axis=0)
        return float(np.einsum("j,j", slopes, x))

    def bend_terms(self, x: Array) -> float:
        """Return the sum of the sizes of the terms in xᵀHx."""
        sizes = np.abs(x)
        return float(np.einsum("j,j", sizes, times(abs(self.total), sizes)))


class _DenseQuadratics(GivenQuadratics):
    def __init__(self, packed: Array, linear: Array, n: int) -> None:
        super().__init__(linear, n)
        self._by_agent = packed
        self.packed = packed.reshape(-1)

    def _unpacked(self, packed: Array) -> Array:
        return grams.unpack(packed, padded(self.n))[: self.n, : self.n].copy()

    def matrix(self, agent: int) -> Array:
        return self._unpacked(self._by_agent[agent])

    @functools.cached_property
    def total(self) -> Array:  # type: ignore[override]
        return self._unpacked(self._by_agent.sum(axis=0))


class SparseQuadratics(GivenQuadratics):
    def __init__(self, matrices: list[sp.csr_array], linear: Array, n: int) -> None:
        super().__init__(linear, n)
        self._matrices = matrices
        self.packed = np.zeros(0)
        is_new = [True, *map(operator.is_not, matrices[1:], matrices)]
        self.distinct = list(itertools.compress(matrices, is_new))
        self.which = np.cumsum(is_new) - 1
        self.total = sum(matrices[1:], matrices[0])

    def matrix(self, agent: int) -> sp.csr_array:
        return self._matrices[agent]


def _is_definite(matrix: Matrix, shift: float) -> bool:
    """Whether a symmetric matrix is positive definite once this is added to its diagonal."""
    if (2 * matrix.diagonal() + shift > abs(matrix).sum(axis=1)).all():
        return True
    n = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        return bool(lapack.dpotrf(matrix + shift * np.eye(n), overwrite_a=True)[1] == 0)
    import qdldl

    try:
        _, pivots, _ = qdldl.Solver(sp.csc_matrix(matrix + shift * sp.eye_array(n))).factors()
    except RuntimeError:
        return False
    return bool((pivots > 0).all())


def _validated(name: str, given: Any, n: int) -> Matrix:
    """Return a private, symmetric copy, which is sparse if that pays."""
    H = checks.sparse_matrix(name, given) if sp.issparse(given) else given
    n_entries = np.count_nonzero(H != 0) if isinstance(H, np.ndarray) else H.nnz
    if n >= _LEAST_SPARSE_ORDER and n_entries <= _MOST_SPARSE_SHARE * n * n:
        H = checks.sparse_matrix(name, H)
    elif not isinstance(H, np.ndarray):
        H = H.toarray()
    rounding = _ROUNDING * abs(H).max()
    if abs(H - H.T).max() > rounding:
        raise ValueError(f"{name} is not symmetric")
    H = (H + H.T) / 2
    if rounding and not _is_definite(H, rounding):
        raise ValueError(f"{name} is not positive semidefinite, so the problem is not convex")
    return H


def store_quadratics(pairs: Sequence[Sequence[Any]]) -> GivenQuadratics:
    """Validate the pairs (H_i, q_i). A matrix that agents in turn share is examined once."""
    n = checks.finite("agent 0's q", pairs[0][1], (1, 2)).size
    if n == 0:
        raise ValueError("agent 0's q is empty")
    linear = aligned_zeros(len(pairs), padded(n))
    sparse: dict[int, sp.csr_array] = {}
    packed = None
    for agent, (given, q) in enumerate(pairs):
        name = f"agent {agent}'s H"
        is_new = agent == 0 or given is not pairs[agent - 1][0]
        q = checks.finite(f"agent {agent}'s q", q, (1, 2))
        if is_new:
            H = given if sp.issparse(given) else checks.finite(name, given, (2,))
        if H.shape != (n, n) or q.shape not in ((n,), (n, 1)):
            raise ValueError(
                f"agent {agent}'s H and q have shapes {H.shape} and {q.shape}, not {(n, n)} and"
                f" {(n,)}"
            )
        linear[agent, :n] = q.ravel()
        H = _validated(name, H, n) if is_new else H
        if isinstance(H, np.ndarray):
            packed = _room_for(len(pairs), n) if packed is None else packed
            packed[agent] = grams.pack(H, padded(n))
        else:
            sparse[agent] = H
    if packed is None:
        return SparseQuadratics(list(sparse.values()), linear, n)
    for agent, H in sparse.items():
        packed[agent] = grams.pack(H.toarray(), padded(n))
    return _DenseQuadratics(packed, linear, n)
