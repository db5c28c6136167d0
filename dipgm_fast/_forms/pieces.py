"""The agents' penalties as a sum of simple pieces, each of which can have its own multipliers.

Piecewise linear parts that couple features become the *rows* of one matrix. Every other part is a
*block*, which acts on a run of features.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.checks import Array
from .form import Form
from .terms import LinearRows


class Block(NamedTuple):
    """factor · form(x[start : start + form.n]), which is part of the penalty number `holder`."""

    holder: int
    factor: float
    form: Form
    start: int = 0

    @property
    def features(self) -> slice:
        return slice(self.start, self.start + self.form.n)


class Pieces(NamedTuple):
    blocks: list[Block]
    rows: LinearRows | None = None
    row_holders: Array | None = None

    def row_forces(self, multipliers: Array | None, n_holders: int) -> Array:
        """Return the sum of each holder's rows, times their multipliers."""
        assert self.rows is not None and multipliers is not None
        places = self.row_holders, np.arange(len(multipliers))
        by_holder = sp.csr_array((multipliers, places), (n_holders, len(multipliers)))
        return (by_holder @ self.rows.matrix).toarray()


def stacked(blocks: Sequence[LinearRows], factors: Sequence[float]) -> LinearRows:
    """Stack all rows, times their factors. SciPy's own stacking is slow for many small blocks."""
    matrices = [block.matrix for block in blocks]
    lengths = np.concatenate([matrix.indptr[1:] - matrix.indptr[:-1] for matrix in matrices])
    starts = np.append(0, np.cumsum(lengths))
    arrays = (
        np.concatenate([matrix.data for matrix in matrices]),
        np.concatenate([matrix.indices for matrix in matrices]),
        # Wider starts would make SciPy widen all the indices.
        starts.astype(np.int32 if starts[-1] < 2**31 else np.int64),
    )
    factor = np.repeat(factors, [len(block.offset) for block in blocks])
    return LinearRows(
        sp.csr_array(arrays, shape=(len(lengths), matrices[0].shape[1])),
        np.concatenate([block.offset for block in blocks]),
        factor * np.concatenate([block.lower for block in blocks]),
        factor * np.concatenate([block.upper for block in blocks]),
    )


def restrictable_block(form: Form, count: float) -> Block | None:
    """Return count · form as one block, if its prox is exact on any set of its features."""
    (part, factor), *others = form.parts()
    if others or not (part.keeps_signs or part.is_restrictable) or part.term().state_size:
        return None
    return Block(0, count * factor, part)


def pieces_of(forms: Sequence[Form], counts: Sequence[float]) -> Pieces:
    """Return the pieces of Σ counts_k · forms_k."""
    blocks: list[Block] = []
    rows: list[LinearRows] = []
    factors: list[float] = []
    holders: list[int] = []
    for holder, (form, count) in enumerate(zip(forms, counts, strict=True)):
        for part, factor in form.parts():
            own = part.rows() if part.separable() is None else None
            if own is None:
                blocks += [Block(holder, count * factor, *segment) for segment in part.segments()]
            else:
                rows += own
                factors += [count * factor] * len(own)
                holders += [holder] * len(own)
    if not rows:
        return Pieces(blocks)
    heights = [len(block.offset) for block in rows]
    return Pieces(blocks, stacked(rows, factors), np.repeat(holders, heights))
