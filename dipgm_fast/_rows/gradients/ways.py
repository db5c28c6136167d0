"""Chooses the way to each agent's gradient.

Each agent's choice rests on its own rows and the processor, so MPI ranks agree to the bit.
`python -m bench.forms` measures what each way earns.
"""

import functools
from collections.abc import Callable

import numpy as np
from dipgm_kernels.compiler.simd import LANES
from dipgm_kernels.smooth import gradients, row_major
from dipgm_kernels.smooth.gradients import AgentsGradients, RowsGradient
from dipgm_kernels.smooth.layout import Rows
from dipgm_kernels.smooth.losses import RowFunction

from ..._base.checks import Array
from ..._machine.storage import Storage
from ..._machine.threads import Task
from ..grams import packed_size
from ..parts import row_costs
from . import binary

# A shard with more rows for each column gains little from a row-major copy, and takes more memory.
_MOST_ROWS_PER_COLUMN = 4
# The time that a dense and a sparse entry take in a gradient, over that of one of a Gram matrix.
_DENSE_ENTRY_COST = 0.7
_SPARSE_ENTRY_COST = 1.2

Binder = Callable[[RowFunction], RowsGradient]
"""Binds a way to a loss's slopes."""


def suits_gram(plans: Array, width: int) -> Array:
    """Which shards' least-squares gradients are faster from a Gram matrix than from their rows."""
    dense = _DENSE_ENTRY_COST * plans["n_rows"] * plans["n_dense"]
    return packed_size(width) <= dense + _SPARSE_ENTRY_COST * LANES * plans["n_slots"]


def suits_row_major(plans: Array, width: int) -> Array:
    """Which shards are mostly dense and have few rows."""
    return (2 * plans["n_dense"] >= width) & (plans["n_rows"] <= _MOST_ROWS_PER_COLUMN * width)


def _copy_by_row(
    rows: Rows, is_copied: Array, width: int, storage: Storage, n_threads: int
) -> row_major.RowMajor:
    plans = rows.plans
    owners = np.arange(len(plans)).repeat(plans["n_panels"])
    rows_before = LANES * (np.arange(len(owners)) - plans["panel_at"][owners])
    heights = np.minimum(plans["n_rows"][owners] - rows_before, LANES) * is_copied[owners]
    row_at = np.append(0, heights.cumsum())
    entries = storage.zeros(int(row_at[-1]), width)
    copy = row_major.RowMajor(rows=rows, owners=owners, row_at=row_at, entries=entries)
    Task(5 * row_costs(plans) * is_copied + 1, 0, n_threads).run(row_major.copy_step, copy)
    return copy


def _bind_plain(rows: Rows, slopes: RowFunction) -> RowsGradient:
    losses = gradients.RowLosses(rows=rows, slopes=slopes)
    return RowsGradient.bind(gradients.add_rows_gradient, losses)


class Ways:
    """Agent i takes way `way[i]`. Only ways in use are listed, as each has a kernel to compile."""

    def __init__(self, rows: Rows, width: int, storage: Storage, n_threads: int) -> None:
        self.way = np.full(len(rows.plans), gradients.BY_GRAM)
        self._binders: list[Binder] = []
        self._is_left = rows.plans["gram_at"] < 0
        for form in (binary.as_nibbles, binary.as_patterns):
            if (found := form(rows, self._is_left, storage, n_threads)) is not None:
                self._adopt(*found)
        is_copied = self._is_left & suits_row_major(rows.plans, width)
        # The plain way is the last, and also serves a copied shard that is cut among threads.
        self._adopt(functools.partial(_bind_plain, rows), self._is_left)
        self._copy = (
            _copy_by_row(rows, is_copied, width, storage, n_threads) if is_copied.any() else None
        )
        self.way[is_copied] = gradients.BY_ROW_MAJOR

    def _adopt(self, binder: Binder, users: Array) -> None:
        if users.any():
            self.way[users] = len(self._binders)
            self._binders.append(binder)
            self._is_left = self._is_left & ~users

    def bound_to(self, slopes: RowFunction) -> list[RowsGradient]:
        return [bind(slopes) for bind in self._binders]

    def row_major_bound_to(self, slopes: RowFunction) -> list[AgentsGradients]:
        if self._copy is None:
            return []
        losses = row_major.RowMajorLosses(copy=self._copy, slopes=slopes)
        return [AgentsGradients.bind(row_major.add_gradients, losses)]
