"""The matrix of Newton's equations, as the agents sum it and the root factorises it.

Only its lower triangle counts. The *entries* are a square array, or a vector over a sparse pattern.
"""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.solvers import weighted_gram as kernels

from .._base.checks import Array
from .._communication.messages import Symmetric
from .._forms.polyhedral.row_matrix import RowMatrix, compressed
from .._machine import nanoseconds
from .._machine.aligned import aligned_zeros, padded
from .._machine.threads import Task
from .._newton.subproblems.base import DenseFactor

Gram = Callable[[Array], Array]
"""From the weights of some rows A to the entries of AᵀWA, which last until the next call."""
Solve = Callable[[Array], Array]


def widened(matrix: Array | sp.csr_array, order: int) -> Array | sp.csr_array:
    """Return a square matrix with zeros added up to this order."""
    n_more = order - matrix.shape[0]
    if not n_more:
        return matrix
    if isinstance(matrix, np.ndarray):
        return np.pad(matrix, (0, n_more))
    return sp.block_diag((matrix, sp.csr_array((n_more, n_more), dtype=matrix.dtype)), "csr")


def _sparse_gram(matrix: RowMatrix) -> tuple[kernels.SparseGram, Array]:
    """Return the operands for the short rows, and the nanoseconds of each line."""
    rows = matrix.short_rows()
    columns = rows.tocsc()
    op = kernels.SparseGram(
        rows=matrix.record.short, columns=compressed(columns), weights=np.zeros(rows.shape[0])
    )
    pairs = np.append(0, np.cumsum(np.diff(rows.indptr)[columns.indices], dtype=float))
    return op, nanoseconds.SPARSE_PAIR * np.diff(pairs[columns.indptr]) + nanoseconds.CALL


class SummedMatrix(abc.ABC):
    diagonal: Any
    """The index of the diagonal among the entries."""
    takes_dense_rows: bool

    @abc.abstractmethod
    def gram_of(self, rows: RowMatrix, n_threads: int) -> Gram: ...

    @abc.abstractmethod
    def entries_of(self, matrix: Array | sp.csr_array) -> Array: ...

    @abc.abstractmethod
    def as_reply(self, entries: Array) -> Any:
        """Wrap the entries for their way up the tree."""

    @abc.abstractmethod
    def entries_in(self, reply: Any) -> Array: ...

    @abc.abstractmethod
    def factorised(self, entries: Array) -> Solve:
        """Return the solver, which lasts until the next call. One that fails gives no numbers."""


class DenseMatrix(SummedMatrix):
    takes_dense_rows = True

    def __init__(self, n: int) -> None:
        self._n = n
        self.diagonal = np.diag_indices(n)
        self._factor: DenseFactor | None = None

    def gram_of(self, rows: RowMatrix, n_threads: int) -> Gram:
        n = self._n
        width = padded(n)
        short, line_costs = _sparse_gram(rows)
        long = rows.record.long
        op = kernels.InSquare(
            short=short,
            long=long,
            long_weights=np.zeros(long.shape[0]),
            out=aligned_zeros(width, width),
        )
        line_costs += nanoseconds.DENSE_PAIR * 2 * long.shape[0] * np.arange(n) + width
        costs = np.bincount(np.arange(n) // LANES, line_costs, width // LANES)
        task = Task(costs, LANES * kernels.PANEL, n_threads)

        def gram(weights: Array) -> Array:
            short.weights[:] = weights
            op.long_weights[:] = weights[rows.record.long_rows]
            task.run(kernels.square_step, op)
            return op.out[:n, :n]

        return gram

    def entries_of(self, matrix: Array | sp.csr_array) -> Array:
        return widened(matrix if isinstance(matrix, np.ndarray) else matrix.toarray(), self._n)

    def as_reply(self, entries: Array) -> Symmetric:
        return Symmetric(entries)

    def entries_in(self, reply: Symmetric) -> Array:
        return reply.matrix

    def factorised(self, entries: Array) -> Solve:
        self._factor = self._factor or DenseFactor(self._n)
        self._factor.factorise(entries)
        return self._factor.solve


class SparseMatrix(SummedMatrix):
    takes_dense_rows = False

    def __init__(self, pattern: sp.csr_array) -> None:
        """The pattern is a lower triangle with its whole diagonal, and sorted indices."""
        self._pattern = pattern
        self.diagonal = pattern.indptr[1:] - 1
        self._solver: Any = None

    def gram_of(self, rows: RowMatrix, n_threads: int) -> Gram:
        gram_op, costs = _sparse_gram(rows)
        op = kernels.OnPattern(gram=gram_op, out=compressed(self._pattern.copy()))
        task = Task(costs, len(costs), n_threads)

        def gram(weights: Array) -> Array:
            gram_op.weights[:] = weights
            task.run(kernels.pattern_step, op)
            return op.out.entries

        return gram

    def entries_of(self, matrix: Array | sp.csr_array) -> Array:
        return np.asarray(widened(matrix, len(self.diagonal))[self._pattern.nonzero()], float)

    def as_reply(self, entries: Array) -> Array:
        return entries

    def entries_in(self, reply: Array) -> Array:
        return reply

    def factorised(self, entries: Array) -> Solve:
        import qdldl

        pattern = self._pattern
        upper = sp.csc_matrix((entries, pattern.indices, pattern.indptr), pattern.shape)
        if self._solver is None:
            # The order of elimination rests on the pattern alone, and the identity cannot fail.
            identity = upper.copy()
            identity.data[:] = 0
            identity.data[self.diagonal] = 1
            self._solver = qdldl.Solver(identity, upper=True)
        self._solver.update(upper, upper=True)
        return self._solver.solve
