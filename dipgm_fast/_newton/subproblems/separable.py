"""All agents hold the same l1 weights, bounds or disjoint groups, so the root can solve alone.

With a dense model, coordinate descent guesses which variables are free, and Cholesky's factor of
theirs finds the rest. Without one, conjugate gradients do.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.prox.groups import Groups
from dipgm_kernels.solvers import faces, grouped, quadratic

from ..._base.checks import Array
from ..._binding.penalties.blockwise import blockwise
from ..._binding.penalties.form import Form, Separable
from ..._certificate.multipliers import Multipliers, Split
from ..._scaling.vectors import inner
from ..model import DenseModel, QuadraticModel
from . import conjugate
from .base import Merit, Solution, Solver, Subproblem, new_factor

# Each step frees or pins a variable at least, and cycles only through rounding.
_LEAST_STEPS = 100
_STEPS_PER_VARIABLE = 2


class _Solved(NamedTuple):
    model: DenseModel
    regularization: float
    record: quadratic.Separable


class SeparableSolver(Solver):
    """Its arrays cover all n variables, and are summed over the agents."""

    most_variables = math.inf

    def __init__(self, form: Form, n_agents: int, n: int) -> None:
        own = blockwise(form)
        assert own is not None
        self.l1, self.ridge, self.lower, self.upper = (np.full(n, none) for none in Separable())
        totals = Separable().plus(own.separable, n_agents)
        for whole, part in zip((self.l1, self.ridge, self.lower, self.upper), totals, strict=True):
            whole[: form.n] = part
        self.owners: Array | None = None
        """Each variable's group, or −1."""
        self.weights = np.zeros(0)
        if own.owners is not None and own.weights is not None:
            self.owners = np.pad(own.owners, (0, n - form.n), constant_values=-1)
            self.weights = n_agents * own.weights
        self.last: _Solved | None = None
        self.is_on_path = False

    def solve(self, problem: Subproblem) -> Solution:
        if not isinstance(problem.model, DenseModel):
            self.last = None
            return conjugate.minimise(problem, self._penalty(problem.model, problem.variables))
        limit = 0 if problem.is_rough else _LEAST_STEPS + _STEPS_PER_VARIABLE * len(problem.start)
        if self.owners is None:
            record = self._by_coordinates(problem, problem.model)
            is_solved = quadratic.minimise_separable(record, limit)
            return Solution(record.y, is_solved or problem.is_rough, record.steps)
        blocks = self._by_groups(problem, problem.model, self.owners)
        is_solved = grouped.minimise_grouped(blocks, limit)
        return Solution(blocks.y, is_solved or problem.is_rough, blocks.steps)

    def _in_units(self, model: QuadraticModel, variables: Array) -> dict[str, Any]:
        """The l1 weights and the bounds of the model's variables, as fields of a record."""
        return {
            "l1": self.l1[variables] * model.unit,
            "lower": self.lower[variables] / model.unit,
            "upper": self.upper[variables] / model.unit,
        }

    def _penalty(self, model: QuadraticModel, variables: Array) -> faces.Penalty:
        owners = np.zeros(0, np.intp) if self.owners is None else self.owners[variables]
        members = np.flatnonzero(owners >= 0)
        members = members[np.argsort(owners[members], kind="stable")]
        numbers, sizes = np.unique(owners[members], return_counts=True)
        groups = Groups(
            owners=np.zeros(0, np.uint32),
            starts=np.append(0, sizes.cumsum()),
            members=members.astype(np.uint32),
            weights=self.weights[numbers],
        )
        return faces.Penalty(
            **self._in_units(model, variables),
            unit=model.unit,
            groups=groups,
            scratch=np.empty((2, sizes.max(initial=0))),
        )

    def _by_groups(self, problem: Subproblem, model: DenseModel, owners: Array) -> grouped.Grouped:
        order = len(problem.start)
        y, majorant, slope, residual, freedom, direction, trial = np.zeros((7, order))
        return grouped.Grouped(
            matrix=model.matrix,
            gradient=problem.slope,
            start=problem.start,
            noise=problem.slope_noise,
            penalty=self._penalty(model, problem.variables),
            loose=np.flatnonzero(owners[problem.variables] < 0),
            y=y,
            factor=new_factor(order),
            curved=np.empty((order, order)),
            majorant=majorant,
            slope=slope,
            residual=residual,
            freedom=freedom,
            direction=direction,
            trial=trial,
        )

    def _by_coordinates(self, problem: Subproblem, model: DenseModel) -> quadratic.Separable:
        """It takes over the last factor if the model's matrix is the same."""
        variables = problem.variables
        last = self.last
        is_same_model = last is not None and last.model is model
        factor = last.record.factor if last and is_same_model else new_factor(len(variables))
        y, slope, direction, move = np.zeros((4, len(variables)))
        record = quadratic.Separable(
            matrix=model.matrix,
            gradient=problem.slope,
            start=problem.start,
            **self._in_units(model, variables),
            noise=problem.slope_noise,
            factor=factor,
            y=y,
            slope=slope,
            direction=direction,
            move=move,
        )
        if last is not None and is_same_model:
            record.has_updates = last.record.has_updates
            # A run that resumes has no factor, and must still get the same bits.
            may_differ = last.record.has_updates and not self.is_on_path
            if may_differ or last.regularization != model.regularization:
                factor.size = 0
        self.last = _Solved(model, model.regularization, record)
        return record

    def merit(self, x: Array) -> Merit:
        """The iterates always keep the bounds."""
        value = inner(self.l1, np.abs(x))
        if self.owners is not None:
            squares = np.bincount(self.owners + 1, x * x, len(self.weights) + 1)[1:]
            value += inner(self.weights, np.sqrt(squares))
        return Merit(value, value)

    def multipliers(self) -> Multipliers:
        return Multipliers(Split.NONE, are_at_root=True)
