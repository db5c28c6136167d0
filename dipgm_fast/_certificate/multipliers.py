"""What a solver hands over besides x, and the pieces of the problem to which that belongs."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._forms.assignment import Assignment
from .._forms.pieces import Block, Pieces, pieces_of, stacked
from .._forms.sums import SumForm


class Split(enum.Enum):
    """How the penalties are divided among the multipliers."""

    NONE = "There are no multipliers, and the certificate takes whatever cancels the gradient."
    WHOLE = "Each distinct penalty is one block."
    PIECES = "They are the blocks and the rows of `pieces_of`."
    ROWS = "All parts of the one penalty are rows."


class Multipliers(NamedTuple):
    """Plain numbers, which are said to be optimal for this process's penalties."""

    split: Split
    subgradients: Sequence[Array] = ()
    """One for each block, without its factor."""
    of_rows: Array | None = None
    are_at_root: bool = False
    """Whether the root has those of all agents. The certificate checks that it may."""

    def as_zeros(self) -> "Multipliers":
        of_rows = None if self.of_rows is None else np.zeros(len(self.of_rows))
        return self._replace(
            subgradients=list(map(np.zeros_like, self.subgradients)), of_rows=of_rows
        )


def pieces_for(split: Split, penalties: Assignment, n_copies: float) -> Pieces:
    """Divide the problem's own penalties, each of which stands for so many copies of itself."""
    forms = penalties.forms
    counts = [n_copies * count for count in penalties.counts]
    if split is Split.NONE and len(forms) > 1:
        return Pieces([Block(0, 1.0, SumForm(forms, counts))])
    if split is Split.ROWS and len(forms) == 1 and (rows := forms[0].all_rows()):
        return Pieces([], stacked(rows, counts * len(rows)))
    if split is Split.PIECES:
        return pieces_of(forms, counts)
    return Pieces(list(map(Block, range(len(forms)), counts, forms)))


def fits(multipliers: Multipliers, pieces: Pieces) -> bool:
    """Whether there is exactly one multiplier for each row, and for each feature of each block."""
    if multipliers.split is Split.NONE:
        return multipliers.are_at_root
    shapes = [subgradient.shape for subgradient in multipliers.subgradients]
    of_rows = None if multipliers.of_rows is None else multipliers.of_rows.shape
    wanted = None if pieces.rows is None else pieces.rows.offset.shape
    return of_rows == wanted and shapes == [(block.form.n,) for block in pieces.blocks]
