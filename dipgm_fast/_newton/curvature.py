"""Keeps the model up to date, and sums a new Hessian only when the old one no longer serves."""

import dataclasses

import numpy as np

from .._base.checks import Array
from .._scaling.columns import Columns
from .costs import Costs, Effort
from .implicit import ImplicitModel
from .loss import Evaluation, Query, SummedLoss
from .model import DenseModel, DiagonalModel, QuadraticModel, usual_diagonal
from .working_set import Choice

# Products are always exact, so an implicit model is remade only to keep its scales near the truth:
# when this share of the rows has drifted.
_DRIFT_IF_IMPLICIT = 0.25


class Curvature:
    """At the root. A Hessian serves while the variables are the same, and no row has drifted."""

    def __init__(
        self,
        loss: SummedLoss,
        columns: Columns,
        ridge: Array,
        costs: Costs | None,
        is_diagonal: bool,
        is_constant: bool,
    ) -> None:
        """`costs` is None if the solver needs a matrix. A constant Hessian is only extended."""
        self._loss = loss
        self._columns = columns
        self._costs = costs
        self._is_diagonal = is_diagonal
        self._is_constant = is_constant
        self.ridge = ridge
        self.effort = Effort()
        self.variables = np.zeros(0, np.intp)
        self._own_columns = columns
        self.origin: Query | None = None
        """Where the Hessian was summed."""
        self.model: QuadraticModel | None = None
        self.stages: list[Array] = []
        """The variables of the last whole sum, and after each extension of it."""

    def take(self, query: Query, there: Evaluation, variables: Array, is_implicit: bool) -> None:
        """Make the model at the point that the agents evaluated last."""
        known = self.model if self._is_constant and isinstance(self.model, DenseModel) else None
        stages = self.stages
        self.stages = [variables]
        if variables is not self.variables:
            self._own_columns = self._columns.on(variables)
        columns = self._own_columns
        self.origin = query
        self.variables = variables
        ridge = self.ridge[variables]
        usual = usual_diagonal(columns, there.totals)
        if is_implicit:
            assert self._costs is not None
            self.effort.allowed = self._costs.allowed_products(variables)
            self.model = ImplicitModel(columns, self._loss, variables, self.effort, ridge, usual)
        elif self._is_diagonal:
            self.model = DiagonalModel(columns, self._loss.moments().seconds, ridge, usual)
        elif there.hessian is not None:
            self.model = DenseModel(columns, there.hessian.matrix, ridge, usual)
        elif known is not None:
            hessian = self._loss.extended_hessian(variables, stages[-1], known.hessian)
            self.model = DenseModel(columns, hessian, ridge, usual)
            self.stages = [*stages, variables]
        else:
            self.model = DenseModel(columns, self._loss.hessian(variables), ridge, usual)

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.model, ImplicitModel)

    def model_at(self, query: Query, here: Evaluation, choice: Choice) -> QuadraticModel:
        self.effort.begin_round()
        variables = choice.variables
        prefers_dense = self._costs is None or self._costs.prefers_dense(
            variables, self.effort, choice.is_complete
        )
        bearable = _DRIFT_IF_IMPLICIT * self._columns.workload.n_rows if self.is_implicit else 0
        is_stale = here.totals.n_drifted > bearable and self.origin is not query
        is_too_slow = self.is_implicit and prefers_dense
        if self.model is None or variables is not self.variables or is_stale or is_too_slow:
            self.take(query, here, variables, is_implicit=not prefers_dense)
        assert self.model is not None
        self.model.regularize(query.damping)
        return self.model

    def inherit(self, earlier: "Curvature", needs_all: bool) -> None:
        """Take over the Hessian of a solve on the same data, with other penalties."""
        model = earlier.model
        self.effort = dataclasses.replace(earlier.effort)
        if self._is_diagonal or not isinstance(model, DenseModel):
            return
        if needs_all and len(earlier.variables) < len(self.ridge):
            return
        self.origin = earlier.origin
        self.variables = earlier.variables
        self._own_columns = self._columns.on(self.variables)
        self.stages = [earlier.variables]
        self.model = model
        ridge = self.ridge[self.variables]
        if not np.array_equal(ridge, earlier.ridge[self.variables]):
            usual = model.metric / model.unit**2
            self.model = DenseModel(model.columns, model.hessian, ridge, usual)
