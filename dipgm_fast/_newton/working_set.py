"""Which variables the subproblem covers. The others are checked for optimality in every round."""

import abc
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.solvers.pricing import Pricing, price

from .._base.checks import Array
from .._binding.sums.base import Totals
from .._scaling.columns import Columns
from .subproblems.absorption import Capacity, Excess
from .subproblems.base import MOST_VARIABLES
from .subproblems.multipliers import MultiplierSolver
from .subproblems.separable import SeparableSolver

# A Hessian of this order costs about as much as a few gradients. It is also the least growth.
FIRST_SIZE = 128
# A slope within this share of its terms is rounding.
SLOPE_NOISE = 16 * EPSILON
# A feature at rest comes along if its slope is within this share of releasing it. A quadratic loss
# takes twice as many, as its Hessian is summed again only when the set changes.
_MARGIN = 0.15
# A set that has more than so many times the features that it should is chosen anew.
_MOST_SPARE = 1.25
_MOST_SPARE_IF_QUADRATIC = 2.0
# The members of a group have the same score but for this share, and must come together.
_TIE = 1e-9


class Choice(NamedTuple):
    variables: Array
    """In order, and with all intercepts."""
    is_complete: bool
    """Whether every other variable is optimal as it is."""


class WorkingSet(abc.ABC):
    @abc.abstractmethod
    def choose(self, x: Array, gradient: Array, totals: Totals, held: Array) -> Choice:
        """Returns `held` itself if that will still do. The gradient is without the ridge."""


class Everything(WorkingSet):
    def choose(self, x: Array, gradient: Array, totals: Totals, held: Array) -> Choice:
        return Choice(held if len(held) == len(x) else np.arange(len(x)), True)


def _growth(n_in_use: int) -> int:
    """By half at most, so that the Hessians of all the sets cost little more than the last."""
    return max(n_in_use // 2, FIRST_SIZE)


def _highest(scores: Array, count: int) -> Array:
    """Marks so many of the highest scores, and those that tie with them."""
    if len(scores) <= count:
        return np.ones(len(scores), bool)
    least = np.partition(scores, -count)[-count]
    return scores >= least - _TIE * abs(least)


class SeparableSet(WorkingSet):
    """For a separable penalty that the root holds itself."""

    def __init__(
        self, solver: SeparableSolver, columns: Columns, ridge: Array, is_quadratic: bool
    ) -> None:
        self._columns = columns
        self._most_spare = _MOST_SPARE_IF_QUADRATIC if is_quadratic else _MOST_SPARE
        self._record = Pricing(
            x=ridge,
            gradient=ridge,
            ridge=ridge,
            scale=columns.scale,
            l1=solver.l1,
            lower=solver.lower,
            upper=solver.upper,
            margin=2 * _MARGIN if is_quadratic else _MARGIN,
            listed=np.empty(len(ridge), np.int64),
            scores=np.empty(len(ridge)),
        )

    def _priced(self, x: Array, slopes: Array, noise: float) -> tuple[Array, Array]:
        """The variables that are listed, and their scores, as `Pricing` defines them."""
        op = self._record
        op.x = x
        op.gradient = slopes
        op.noise = noise
        count = price(op)
        # The record would else keep one more vector of n alive.
        op.gradient = op.ridge
        return op.listed[:count], op.scores[:count]

    def choose(self, x: Array, gradient: Array, totals: Totals, held: Array) -> Choice:
        noise = SLOPE_NOISE * self._columns.slope_size(totals)
        listed, scores = self._priced(x, self._columns.centred(gradient), noise)
        n_in_use = int(np.count_nonzero(np.isinf(scores)))
        size = n_in_use + _growth(n_in_use)
        is_held = np.zeros(len(x), bool)
        is_held[held] = True
        is_enough = len(held) and is_held[listed[scores > 0]].all()
        if is_enough and len(held) <= self._most_spare * min(len(listed), size) + FIRST_SIZE:
            return Choice(held, True)
        is_chosen = _highest(scores, size)
        is_inside = np.zeros(len(x), bool)
        is_inside[listed[is_chosen]] = is_inside[self._columns.coordinates.intercepts] = True
        return Choice(np.flatnonzero(is_inside), not (scores[~is_chosen] > 0).any())


class GroupSet(SeparableSet):
    """The same with disjoint groups, whose members come and go together."""

    def __init__(
        self, solver: SeparableSolver, columns: Columns, ridge: Array, is_quadratic: bool
    ) -> None:
        super().__init__(solver, columns, ridge, is_quadratic)
        assert solver.owners is not None
        self._is_loose = solver.owners < 0
        self._members = np.flatnonzero(~self._is_loose)
        self._owners = solver.owners[self._members]
        self._weights = solver.weights
        self._scales = self._lengths(columns.scale)

    def _lengths(self, v: Array) -> Array:
        """For each member, its group's."""
        return np.sqrt(np.bincount(self._owners, v[self._members] ** 2))[self._owners]

    def _priced(self, x: Array, slopes: Array, noise: float) -> tuple[Array, Array]:
        listed, scores = super()._priced(x, slopes, noise)
        is_loose = self._is_loose[listed]
        weights = self._weights[self._owners]
        pressures = self._lengths(np.maximum(np.abs(slopes) - self._record.l1, 0)) - weights
        pressures -= noise * self._scales
        pressures[self._lengths(np.sign(x)) > 0] = np.inf
        is_near = pressures > -self._record.margin * weights
        return (
            np.append(listed[is_loose], self._members[is_near]),
            np.append(scores[is_loose], (pressures / self._scales)[is_near]),
        )


class GrowingSet(WorkingSet):
    """For any penalties that keep signs, such as OSCAR, or weights that differ between agents.

    It never shrinks. A feature at 0 that left would lose its multipliers, and be asked back in.
    """

    def __init__(self, solver: MultiplierSolver, columns: Columns) -> None:
        self._solver = solver
        self._columns = columns

    def choose(self, x: Array, gradient: Array, totals: Totals, held: Array) -> Choice:
        columns = self._columns
        features = slice(self._solver.held.n_features)
        is_inside = x != 0
        is_inside[held] = is_inside[columns.coordinates.intercepts] = True
        slopes = columns.centred(gradient)
        noise = SLOPE_NOISE * (columns.gradient_terms(totals) + np.abs(slopes))
        push = np.where(is_inside | (np.abs(slopes) <= noise), 0.0, -slopes)[features]
        (capacity,) = self._solver.ask(Capacity(x[features], push))
        (excess,) = self._solver.ask(Excess(capacity))
        excess = np.where(capacity > 0, excess, np.abs(push))
        listed = np.flatnonzero(excess > noise[features])
        # The share of its push that is left over is the same for all the members of a group.
        scores = np.abs(push[listed]) / np.maximum(capacity[listed], _TIE * np.abs(push[listed]))
        n_in_use = int(np.count_nonzero(x))
        is_chosen = _highest(scores, max(min(_growth(n_in_use), MOST_VARIABLES - n_in_use), 1))
        is_inside[listed[is_chosen]] = True
        variables = np.flatnonzero(is_inside)
        return Choice(held if len(variables) == len(held) else variables, not len(listed))
