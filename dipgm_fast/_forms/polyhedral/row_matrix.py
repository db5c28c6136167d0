"""The matrix of some penalties' rows, laid out for many products."""

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.algebra import row_products as kernels

from ..._base.checks import Array
from ..._machine.aligned import aligned_zeros, padded

# A row that fills this share of its width is multiplied faster as a dense one.
_LONG_ROW = 0.2


def compressed(matrix: sp.csr_array) -> kernels.Compressed:
    return kernels.Compressed(
        starts=matrix.indptr.astype(np.int64),
        indices=matrix.indices.astype(np.int64),
        entries=np.ascontiguousarray(matrix.data, float),
    )


class RowMatrix:
    def __init__(self, matrix: sp.csr_array, may_be_dense: bool = True) -> None:
        self.shape = height, width = matrix.shape
        counts = np.diff(matrix.indptr)
        is_long = may_be_dense & (counts > max(_LONG_ROW * width, 1))
        starts = np.zeros(height + 1, np.int64)
        np.cumsum(counts * ~is_long, out=starts[1:])
        long_rows = np.flatnonzero(is_long)
        self.record = kernels.SplitRows(
            short=kernels.Compressed(
                starts=starts, indices=np.empty(starts[-1], np.int64), entries=np.empty(starts[-1])
            ),
            long=aligned_zeros(len(long_rows), padded(width)),
            long_rows=long_rows,
        )
        kernels.split(compressed(matrix), self.record)

    def short_rows(self) -> sp.csr_array:
        """Return the matrix with its long rows left empty."""
        short = self.record.short
        return sp.csr_array((short.entries, short.indices, short.starts), self.shape)

    def times(self, v: Array) -> Array:
        assert len(v) == self.shape[1]
        out = np.empty(self.shape[0])
        kernels.times(self.record, v, out)
        return out

    def transposed_times(self, u: Array) -> Array:
        assert len(u) == self.shape[0]
        out = np.empty(self.shape[1])
        kernels.transposed_times(self.record, u, out)
        return out

    def sizes_times(self, v: Array, is_squared: bool = False) -> Array:
        """Multiply by the entries' absolute values, or by their squares."""
        assert len(v) == self.shape[1]
        out = np.empty(self.shape[0])
        kernels.sizes_times(self.record, v, is_squared, out)
        return out

    def transposed_sizes_times(self, u: Array, is_squared: bool = False) -> Array:
        assert len(u) == self.shape[0]
        out = np.empty(self.shape[1])
        kernels.transposed_sizes_times(self.record, u, is_squared, out)
        return out
