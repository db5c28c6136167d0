"""Keeps the model up to date, and sums a new Hessian only when the old one no longer serves."""

import numpy as np

from .._base.checks import Array
from .._scaling.columns import Columns
from .loss import Evaluation, Query, SummedLoss
from .model import DenseModel, DiagonalModel, Model, usual_diagonal


class Curvature:
    """At the root. A Hessian serves while the variables are the same, and no row has drifted."""

    def __init__(self, loss: SummedLoss, columns: Columns, ridge: Array, is_diagonal: bool) -> None:
        self._loss = loss
        self._columns = columns
        self.ridge = ridge
        self._is_diagonal = is_diagonal
        self.variables = np.zeros(0, np.intp)
        self.origin: Query | None = None
        """Where the Hessian was summed."""
        self.model: Model | None = None

    def take(self, query: Query, there: Evaluation, variables: Array) -> None:
        """Make the model at the point that the agents evaluated last."""
        self.origin = query
        self.variables = variables
        columns = self._columns.on(variables)
        rest = self.ridge[variables], usual_diagonal(columns, there.totals)
        if self._is_diagonal:
            self.model = DiagonalModel(columns, self._loss.moments().seconds, *rest)
        elif there.hessian is None:
            self.model = DenseModel(columns, self._loss.hessian(variables), *rest)
        else:
            self.model = DenseModel(columns, there.hessian.matrix, *rest)

    def model_at(self, query: Query, here: Evaluation, variables: Array) -> Model:
        is_stale = here.totals.n_drifted > 0 and self.origin is not query
        if self.model is None or variables is not self.variables or is_stale:
            self.take(query, here, variables)
        assert self.model is not None
        self.model.regularize(query.damping)
        return self.model

    def inherit(self, earlier: "Curvature", needs_all: bool) -> None:
        """Take over the Hessian of a solve on the same data, with other penalties."""
        model = earlier.model
        if self._is_diagonal or not isinstance(model, DenseModel):
            return
        if needs_all and len(earlier.variables) < len(self.ridge):
            return
        self.origin = earlier.origin
        self.variables = earlier.variables
        self.model = model
        ridge = self.ridge[self.variables]
        if not np.array_equal(ridge, earlier.ridge[self.variables]):
            self.model = DenseModel(
                model.columns, model.hessian, ridge, model.metric / model.unit**2
            )
