"""What a solver must hand over with its answer: each agent's subgradient, piece by piece."""

from collections.abc import Sequence
from typing import NamedTuple

from .._base.checks import Array
from .._binding.penalties.pieces import Pieces


class Claims(NamedTuple):
    """This process's penalties, on all features, with multipliers that are said to be optimal."""

    pieces: Pieces
    subgradients: Sequence[Array | None]
    """One for each block, without its factor. If the network has but one piece, None leaves it to
    the certificate to take whatever cancels the gradient.
    """
    row_multipliers: Array | None = None
    is_at_root: bool = False
    """Whether the root holds those of all agents, as they share one penalty."""
