"""What Newton's iteration needs of a way to solve its subproblem."""

import abc
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra import cholesky
from dipgm_kernels.algebra.blocks import BLOCK

from ..._base.checks import Array
from ..._binding.penalties.terms import LinearRows
from ..._certificate.multipliers import Multipliers
from ..model import QuadraticModel

# The root holds a few matrices of this order, which bounds its memory.
MOST_VARIABLES = 3072


class Subproblem(NamedTuple):
    """min slope·(y − start) + ½ (y − start)ᵀ·model·(y − start) + the penalties at unit·y."""

    model: QuadraticModel
    variables: Array
    start: Array
    """It is 0 for the intercepts."""
    slope: Array
    slope_noise: Array
    """The rounding in each entry of the slope."""
    value_noise: float
    """The rounding in the objective."""
    is_rough: bool
    """Whether any descent will do, as the working set is still growing."""


class Solution(NamedTuple):
    y: Array
    is_solved: bool
    n_inner: int
    error_bound: Array | None = None
    """How far y may be from the minimum, where that is not small beside the move."""
    force_noise: float = 0.0
    """The rounding in the penalties' subgradients, where they are larger than the slope."""
    residual: float = 0.0
    """The force that is left over, which `error_bound` accounts for."""
    image: Array | None = None
    """The model's matrix times the move, if the solver has it."""


class Merit(NamedTuple):
    """The penalties at a point. A constraint that is missed costs its multiplier times the miss."""

    value: float
    magnitude: float
    """The size of the terms, which sets the rounding."""


class Solver(abc.ABC):
    """Every process has one. Only the root solves, within `lead`."""

    ridge: Array | float = 0.0
    """The penalties' l2 weights that are left to the model, summed over the agents."""
    most_variables: float = MOST_VARIABLES
    is_at_root = True
    """Whether the root holds all agents' penalties, as they are the same."""

    @abc.abstractmethod
    def solve(self, problem: Subproblem) -> Solution: ...

    @abc.abstractmethod
    def merit(self, x: Array) -> Merit:
        """The penalties that this process holds, without `ridge`, at a point over all variables."""

    @abc.abstractmethod
    def multipliers(self) -> Multipliers:
        """Those of the last solution, for the certificate."""

    def agent_subgradients(self) -> tuple[Array, Array] | None:
        """Some features, and on them a row for each distinct penalty. None if all are the same."""
        return None

    def state(self) -> dict[str, Array]:
        """What this process must keep for a checkpoint or a warm start."""
        return {}

    def restore(self, state: dict[str, Array]) -> None:
        """Take over a state, if it fits these penalties."""
        return None


def new_factor(order: int) -> cholesky.Factor:
    """Room for the factor of a matrix whose diagonal is near 1."""
    # An odd number of blocks keeps a column's entries out of one another's cache sets.
    room = BLOCK * ((order // BLOCK + 2) | 1)
    return cholesky.Factor(
        members=np.arange(order),
        columns=np.zeros((room, room)),
        pivots=np.empty(order),
        threshold=0.1 * cholesky.LEAST_PIVOT,
    )


def row_merit(rows: LinearRows, sizes: Array, multipliers: Array, x: Array) -> Merit:
    """`sizes` is |A||x|."""
    z = rows.matrix @ x - rows.offset
    # Twice the multiplier is above it, which makes the penalty on a miss exact.
    exact = 2 * np.abs(multipliers)
    upper = np.where(np.isinf(rows.upper), exact, rows.upper)
    lower = np.where(np.isinf(rows.lower), -exact, rows.lower)
    value = np.maximum(upper * z, lower * z).sum()
    magnitude = (np.maximum(upper, -lower) * (sizes + np.abs(rows.offset))).sum()
    return Merit(float(value), float(magnitude))
