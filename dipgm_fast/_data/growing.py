"""An array that is filled a block at a time, without a second copy of the whole."""

from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.limits import require_memory


class Growing:
    """An array that grows by rows. `what` names the work in an error about memory."""

    def __init__(self, what: str, dtype: Any, *row_shape: int) -> None:
        self._what = what
        self.array = np.zeros((0, *row_shape), dtype)

    def extend(self, rows: Array) -> None:
        size = len(self.array)
        require_memory(2 * (self.array.nbytes + rows.nbytes), self._what)
        # Large blocks are moved by remapping their pages.
        self.array.resize((size + len(rows), *self.array.shape[1:]), refcheck=False)
        self.array[size:] = rows
