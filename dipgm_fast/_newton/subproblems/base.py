"""What Newton's iteration needs of a way to solve its subproblem."""

import abc
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra import cholesky
from dipgm_kernels.algebra.blocks import BLOCK
from dipgm_kernels.algebra.measures import scale_symmetric
from dipgm_kernels.newton.root import Merits
from dipgm_kernels.newton.subproblem import Subproblem
from dipgm_kernels.newton.subproblems.products import Products
from dipgm_kernels.runtime.services import Service

from ..._base.checks import Array
from ..._certificate.multipliers import Multipliers
from ..._forms.terms import LinearRows
from ..._machine.host import Host


class Solution(NamedTuple):
    """The solver's fields of a `Subproblem`, which says what they mean."""

    y: Array
    curvature: float
    is_solved: bool
    n_inner: int
    error_bound: Array | None = None
    force_noise: float = 0.0
    residual: float = 0.0
    is_paused: bool = False


class Merit(NamedTuple):
    """The penalties at a point. A constraint that is missed costs its multiplier times the miss."""

    value: float
    magnitude: float
    """The size of the terms, which sets the rounding."""


class MeritsAtEnds(NamedTuple):
    """The fields of `Merits`, as they are sent."""

    at_origin: float = 0.0
    magnitude: float = 0.0
    at_trial: float = 0.0


class Solver(abc.ABC):
    """Every process has one. Only the root solves, while the others follow.

    One that is written in Python supplies `solve` and `merit`, and the services call them.
    """

    ridge: Array | float = 0.0
    """The penalties' l2 weights that are left to the model, summed over the agents."""
    is_at_root = True
    """Whether the root holds all agents' penalties, as they are the same."""

    def solve(self, problem: Subproblem) -> Solution:
        raise NotImplementedError

    def merit(self, x: Array) -> Merit:
        """The penalties that this process holds, without `ridge`, at a point over all variables."""
        raise NotImplementedError

    def solving(self, problem: Subproblem, host: Host, products: Products | None) -> Service:
        """Return the service that solves this subproblem, each time that it has been posed.

        Only an implicit model comes with products.
        """
        return host.service(self._solve_in_place, problem)

    def _solve_in_place(self, problem: Subproblem) -> None:
        solution = self.solve(problem)
        problem.y[:] = solution.y
        problem.curvature = solution.curvature
        problem.is_solved = solution.is_solved
        problem.is_paused = solution.is_paused
        problem.n_inner = solution.n_inner
        problem.has_error_bound = solution.error_bound is not None
        if solution.error_bound is not None:
            problem.error_bound[:] = solution.error_bound
        problem.force_noise = solution.force_noise
        problem.residual = solution.residual

    def weighing(self, origin: Array, trial: Array, out: Merits, host: Host) -> Service:
        """Return the service that finds the merits at the points that these vectors then hold."""
        return host.service(self._weigh, origin, trial, out)

    def _weigh(self, origin: Array, trial: Array, out: Merits) -> None:
        out.set_scalars(self.merits(origin, trial)._asdict())

    def merits(self, origin: Array, trial: Array) -> MeritsAtEnds:
        if np.array_equal(origin, trial):
            return MeritsAtEnds()
        return MeritsAtEnds(*self.merit(origin), self.merit(trial).value)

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


class DenseFactor:
    """Solves with a positive semidefinite matrix, which it scales to a unit diagonal."""

    def __init__(self, order: int) -> None:
        self._factor = new_factor(order)
        self._scale = np.ones(order)
        self._scaled = np.zeros((order, order))

    def factorise(self, matrix: Array) -> None:
        """Only the lower triangle is read."""
        factor = self._factor
        order = len(self._scale)
        assert matrix.shape == (order, order)
        factor.members[:] = np.arange(order)
        factor.size = order
        scale_symmetric(np.ascontiguousarray(matrix), self._scale, self._scaled)
        cholesky.factorise(factor, self._scaled)

    def solve(self, side: Array) -> Array:
        members = self._factor.members
        ordered = (self._scale * side)[members]
        cholesky.solve(self._factor, ordered, 0.0)
        solution = np.empty(len(ordered))
        solution[members] = ordered
        return self._scale * solution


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
