"""Penalties as the kernels take them: a record, its prox and its value."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.compiler.records import Record
from dipgm_kernels.compiler.simd import WIDE
from dipgm_kernels.prox import condat_vu, polyhedral, rows, sums
from dipgm_kernels.prox.envelopes import Envelope
from dipgm_kernels.prox.proximal import Prox, Value
from dipgm_kernels.runtime.machine import Workspace

from .._base.checks import Array
from .._base.digits import steady
from .._machine.aligned import aligned_zeros, padded

# A Cholesky factor beyond this many entries is not attempted.
_MAX_ENVELOPE = 4_000_000
# A dense copy of the rows is kept only while it stays in the cache.
_MOST_DENSE_ENTRIES = 2**20
# Past this order the norm is bounded, and not computed.
_MOST_EXACT_ORDER = 1000
_NOT_DENSE = np.zeros((0, 0))
# Steps further apart move the bad conditioning into an inner solver that has no Newton step to deal
# with it.
ASCENT_SPREAD = 1e3


@functools.lru_cache(maxsize=4)
def _unit_metric(n: int) -> Array:
    return np.ones(n)


class Mode(NamedTuple):
    """How a prox will be called."""

    uniform: bool = True
    """Whether every feature has the same step."""
    condat_vu: bool = False


@dataclasses.dataclass(frozen=True)
class Term:
    """A penalty's kernels and data for a given number of features.

    One with a `state_size` is inexact, and keeps a warm start.
    """

    record: Record
    prox_kernel: kernel
    value_kernel: kernel
    state_size: int = 0
    scratch_size: int = 0
    cost: float = 0.0
    """Nanoseconds per call, beyond a pass over the features."""
    most_spread: float = math.inf
    """The widest ratio between two features' steps that the prox copes with."""

    @functools.cached_property
    def mark(self) -> int:
        """A checksum that is equal for terms whose states have the same meaning."""
        return zlib.crc32(f"{type(self.record).__name__} {self.state_size}".encode())

    @functools.cached_property
    def prox(self) -> Prox:
        return Prox.bind(self.prox_kernel, self.record)

    @functools.cached_property
    def value(self) -> Value:
        return Value.bind(self.value_kernel, self.record)

    def workspace(self, n: int, **options: Any) -> Workspace:
        return Workspace(scratch=np.empty(self.scratch_size), metric=_unit_metric(n), **options)


class Smoothing(NamedTuple):
    """A penalty's Moreau envelope, as `kernels/prox/envelopes.py` describes it."""

    envelope: Envelope
    scratch_size: int = 0
    state_size: int = 0
    is_uniform: bool = False
    """Whether it needs the same step for every feature."""


class LinearRows(NamedTuple):
    """Σ_j max u·(a_j·x − offset_j) over u in [lower_j, upper_j]."""

    matrix: sp.csr_array
    offset: Array
    lower: Array
    upper: Array

    def times(self, factor: float) -> "LinearRows":
        return self._replace(lower=factor * self.lower, upper=factor * self.upper)


def absolute_rows(matrix: Any, weights: Array) -> LinearRows:
    return LinearRows(matrix, np.zeros(len(weights)), -weights, weights)


def inequality_rows(matrix: Any, bound: Array) -> LinearRows:
    return LinearRows(matrix, bound, np.zeros(len(bound)), np.full(len(bound), np.inf))


def joint_term(
    prox: kernel, terms: Sequence[Term], factors: Sequence[float], n: int, n_duals: int
) -> Term:
    state_at = n_duals + np.cumsum([0, *(term.state_size for term in terms)])
    scratch_at = max(term.scratch_size for term in terms)
    record = sums.Summands(
        proxes=[term.prox for term in terms],
        values=[term.value for term in terms],
        factors=np.array(factors),
        state_at=state_at,
        scratch_at=scratch_at,
    )
    scratch_size = scratch_at + sums.scratch_size(len(terms), n)
    # Roughly, Dykstra's method takes four sweeps, and each part three passes besides its prox.
    cost = (4 if n_duals else 1) * sum(term.cost + 3 * n for term in terms)
    spread = min(ASCENT_SPREAD if n_duals else math.inf, *(term.most_spread for term in terms))
    return Term(record, prox, sums.sum_value, int(state_at[-1]), scratch_size, cost, spread)


def _better_order(matrix: sp.csr_array, has_room: Array, n: int) -> Array | None:
    """Return the rows that matter, sorted by their last feature, or None if they are so already.

    Rows from several banded blocks then make one banded Gram matrix.
    """
    if len(matrix.data) == n * np.count_nonzero(has_room) == n * len(has_room):
        return None
    indptr = matrix.indptr
    last_features = matrix.indices[matrix.indptr[1:] - 1] if matrix.nnz else matrix.indptr[1:]
    matters = (indptr[1:] > indptr[:-1]) & has_room
    if matters.all() and (last_features[1:] >= last_features[:-1]).all():
        return None
    return np.flatnonzero(matters)[np.argsort(last_features[matters], kind="stable")]


def polyhedral_term(blocks: list[LinearRows], n: int, mode: Mode) -> Term:
    matrix, *vectors = blocks[0]
    if len(blocks) > 1:
        matrix = sp.vstack([block.matrix for block in blocks], format="csr")
        vectors = [np.concatenate(column) for column in list(zip(*blocks, strict=True))[1:]]
    offset, lower, upper = vectors
    if (kept := _better_order(matrix, lower < upper, n)) is not None:
        matrix = matrix[kept]
        offset = offset[kept]
        lower = lower[kept]
        upper = upper[kept]
    m = len(offset)
    columns = matrix.indices.astype(np.uint32)
    record = rows.Polyhedral(
        indptr=matrix.indptr.astype(np.int64),
        columns=columns,
        entries=matrix.data,
        dense=_padded_copy(matrix, m, n),
        offset=offset,
        lower=lower,
        upper=upper,
        envelope=min(m * (m + 1) // 2, _MAX_ENVELOPE),
        checksum=1 + zlib.crc32(matrix.data.data, zlib.crc32(columns.data)),
    )
    prox = polyhedral.dual_prox
    if mode.condat_vu and m:
        prox = condat_vu.condat_vu_prox
        record.squared_norm = _squared_norm(matrix)
    scratch_size = max(polyhedral.scratch_size(m, n, record.envelope), condat_vu.scratch_size(m, n))
    # Roughly, a row takes 20 nanoseconds besides its entries, and a cold loop ten sweeps.
    cost = (len(columns) + 20 * m) * (10 if mode.condat_vu else 1)
    # More coupling rows than features are dependent, and Newton's step then gains little.
    n_coupling = np.count_nonzero(np.diff(matrix.indptr) > 1) if m > n else 0
    spread = ASCENT_SPREAD if n_coupling > n else math.inf
    state_size = polyhedral.state_size(m)
    return Term(record, prox, rows.polyhedral_value, state_size, scratch_size, cost, spread)


def _padded_copy(matrix: sp.csr_array, m: int, n: int) -> Array:
    """Return a dense copy of the rows if they are mostly full, and else an empty one."""
    if not 0 < m * n <= min(2 * len(matrix.data), _MOST_DENSE_ENTRIES):
        return _NOT_DENSE
    dense = aligned_zeros(padded(m), -(-n // WIDE) * WIDE)
    dense[:m, :n] = matrix.data.reshape(m, n) if len(matrix.data) == m * n else matrix.toarray()
    return dense


def _squared_norm(matrix: sp.csr_array) -> float:
    if min(matrix.shape) > _MOST_EXACT_ORDER:
        # ‖A‖₂² ≤ ‖A‖₁·‖A‖∞.
        return float(abs(matrix).sum(axis=0).max() * abs(matrix).sum(axis=1).max())
    gram = matrix @ matrix.T if matrix.shape[0] <= matrix.shape[1] else matrix.T @ matrix
    return steady(np.linalg.eigvalsh(gram.toarray())[-1])
