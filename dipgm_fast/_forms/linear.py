"""Penalties on the rows of a matrix."""

import numpy as np

from .._base.checks import Array
from .form import Form
from .terms import LinearRows, Mode, Term, polyhedral_term


class RowsForm(Form):
    def __init__(self, rows: LinearRows, constrains: bool) -> None:
        super().__init__(rows.matrix.shape[1])
        self._rows = rows
        self.constrains = constrains

    def rows(self) -> list[LinearRows]:
        return [self._rows]

    def restricted(self, features: Array) -> Form:
        rows = self._rows._replace(matrix=self._rows.matrix[:, features])
        return RowsForm(rows, self.constrains)

    def value(self, x: Array, slack: float) -> float:
        if self.constrains:
            return super().value(x, slack)
        # A plain sum saves building the term.
        matrix, offset, lower, upper = self._rows
        z = matrix @ x - offset
        return float((np.where(z > 0, upper, lower) * z).sum())

    def build(self, mode: Mode) -> Term:
        return polyhedral_term(self.rows(), self.n, mode)
