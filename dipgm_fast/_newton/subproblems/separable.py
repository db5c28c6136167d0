"""All agents hold the same l1 weights and bounds, so that the root can solve the subproblem alone.

Coordinate descent guesses which variables are free, and Cholesky's factor of theirs finds the rest.
"""

import numpy as np
from dipgm_kernels.solvers import quadratic

from ..._base.checks import Array
from ..._binding.penalties.form import Form, Separable
from ..._binding.penalties.pieces import Block, Pieces
from ..._certificate.claims import Claims
from ..._scaling.vectors import inner
from ..model import DenseModel
from .base import Merit, Solution, Solver, Subproblem, new_factor

# Each step frees or pins a variable at least, and cycles only through rounding.
_LEAST_STEPS, _STEPS_PER_VARIABLE = 100, 2


class SeparableSolver(Solver):
    """Its arrays cover all n variables, and are summed over the agents."""

    def __init__(self, form: Form, n_agents: int, n: int) -> None:
        own = form.separable()
        assert own is not None
        self._block = Block(0, n_agents, form)
        self.l1, self.ridge, self.lower, self.upper = (np.full(n, none) for none in Separable())
        totals = Separable().plus(own, n_agents)
        for whole, part in zip((self.l1, self.ridge, self.lower, self.upper), totals, strict=True):
            whole[: form.n] = part
        self._factorised: tuple[DenseModel, float] | None = None

    def _prepare(self, model: DenseModel, variables: Array) -> None:
        gradient, start, noise, y, slope, direction, move = np.zeros((7, len(variables)))
        self._record = quadratic.Separable(
            matrix=model.matrix,
            gradient=gradient,
            start=start,
            l1=self.l1[variables] * model.unit,
            lower=self.lower[variables] / model.unit,
            upper=self.upper[variables] / model.unit,
            noise=noise,
            factor=new_factor(len(variables)),
            y=y,
            slope=slope,
            direction=direction,
            move=move,
        )

    def solve(self, problem: Subproblem) -> Solution:
        model = problem.model
        assert isinstance(model, DenseModel)
        if self._factorised is None or self._factorised[0] is not model:
            self._prepare(model, problem.variables)
        elif self._factorised[1] != model.regularization:
            self._record.factor.size = 0
        self._factorised = model, model.regularization
        record = self._record
        record.start[:] = problem.start
        record.gradient[:] = problem.slope
        record.noise[:] = problem.slope_noise
        limit = 0 if problem.is_rough else _LEAST_STEPS + _STEPS_PER_VARIABLE * len(record.y)
        is_solved = quadratic.minimise_separable(record, limit)
        return Solution(record.y.copy(), is_solved or problem.is_rough, record.steps)

    def merit(self, x: Array) -> Merit:
        """The iterates always keep the bounds."""
        value = inner(self.l1, np.abs(x))
        return Merit(value, value)

    def claims(self) -> Claims:
        return Claims(Pieces([self._block]), [None], is_at_root=True)
