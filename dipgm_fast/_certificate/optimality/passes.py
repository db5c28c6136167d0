"""The certificate's passes over this process's rows, at several points at once."""

import numpy as np
from dipgm_kernels.certificate import columns, margins
from dipgm_kernels.certificate.scales import N_FACTS, LossSums
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth.tiles import TILE_ROWS

from ..._base.checks import Array
from ..._machine import nanoseconds
from ..._machine.aligned import aligned_empty
from ..._machine.chunks import runs_of
from ..._machine.threads import Task
from ..._smooth.terms import SmoothTerms

# Clearing and adding one set of sums costs a few nanoseconds for each column. The sets are so few
# that the work on the rows is this many for each of their columns. They are at most so many.
_WORK_PER_COLUMN = 10
_MOST_SUMS = 8
# More than two must together have no more than so many columns, so that they stay in the cache.
_MOST_COLUMNS = 2**18


class LinePasses:
    """Holds so many lines over the rows, which `kernels/certificate/margins.py` explains."""

    def __init__(self, smooth: SmoothTerms, weight: Array, n_lines: int, n_threads: int) -> None:
        n_columns = smooth.n // smooth.n_classes
        parts, costs, widest, cost, _ = smooth.parts
        z, slopes, curvatures = smooth.storage.empty(3, n_lines, len(weight))
        self.lines = margins.Lines(
            parts=parts,
            weight=weight,
            margins=z,
            slopes=slopes,
            curvatures=curvatures,
            values=np.zeros((len(costs), n_lines)),
        )
        self._margins = margins.Margins(lines=self.lines, points=np.zeros((n_lines, n_columns)))
        costs = n_lines * costs
        self._by_part = Task(costs, max(n_lines * (widest + 1), TILE_ROWS), n_threads)

        least_cost = max(_WORK_PER_COLUMN * n_columns, nanoseconds.LEAST_PART / n_lines)
        most = min(max(_MOST_COLUMNS / (n_lines * n_columns), 2), _MOST_SUMS)
        self._first, costs = runs_of(costs, min(cost / least_cost, most))
        n_strips = n_lines if np.count_nonzero(smooth.rows.plans["pitch"]) else 0
        self._by_sum = Task(costs, max(widest + 1, n_strips * columns.STRIPS_SIZE), n_threads)
        self.run = self._by_part.run
        """Runs a step over all parts of the rows."""

    def find_margins(self, points: Array) -> None:
        self._margins.points[:] = points.reshape(self._margins.points.shape)
        self.run(margins.margins_step, self._margins)

    def sum_columns(self, n_classes: int, n_rows: float) -> LossSums:
        """Sum over the rows, with the slopes that the lines now hold."""
        n_lines, n_columns = self._margins.points.shape
        n_sums = len(self._first) - 1
        op = columns.ColumnSums(
            lines=self.lines,
            first=self._first,
            sums=aligned_empty(n_sums * n_lines, LANES * (n_columns + 1)),
            facts=np.empty((n_sums * n_lines, columns.N_FACTS)),
        )
        self._by_sum.run(columns.column_sums_step, op)
        n_points = n_lines // n_classes
        gradients, first_moments, second_moments = np.empty((3, n_points, n_classes * n_columns))
        sums = LossSums(
            gradients=gradients,
            first_moments=first_moments,
            second_moments=second_moments,
            squared_slopes=np.empty((n_points, n_classes)),
            facts=np.empty((n_points, N_FACTS)),
        )
        columns.collect(op, n_rows, sums)
        return sums
