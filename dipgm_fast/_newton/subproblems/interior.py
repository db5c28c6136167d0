"""Denoising: a diagonal Hessian, and one large piecewise linear penalty that all agents hold.

The root solves it by an interior-point method, whose sparse factors follow the penalty's structure.
"""

import math
from typing import NamedTuple

import numpy as np
from dipgm_kernels.newton.subproblem import Subproblem

from ..._base.checks import Array
from ..._certificate.multipliers import Multipliers, Split
from ..._forms.form import Form
from ..._forms.pieces import stacked
from ..._forms.polyhedral.interior import InteriorPoint, Iterate
from ..._scaling.vectors import length, weighted_squares
from .base import Merit, Solution, Solver, row_merit

# The error is the root of the duality gap, so half of the digits is all that can be aimed at. If
# rounding ends the iterations sooner, the second share will do.
_ACCURACY = 1e-8
_ACCEPTABLE = 1e-6
# While the model is only a guess, its minimum is found to this share of the move.
_SHARE_OF_MOVE = 1e-2
# If the minimum is near 0, errors are measured against this share of the slope.
_SHARE_OF_SLOPE = 1e-3


class _Diagonal(NamedTuple):
    """A subproblem as min linear·y + ½ Σ diagonal·y² + the penalty at unit·y."""

    unit: Array
    diagonal: Array
    linear: Array
    start: Array

    def solution(self, y: Array, n_steps: int, error_bound: Array | None) -> Solution:
        curvature = weighted_squares(self.diagonal, y - self.start)
        return Solution(y, curvature, error_bound is not None, n_steps, error_bound)


class InteriorSolver(Solver):
    def __init__(self, form: Form, n_agents: int, is_exact: bool) -> None:
        """`is_exact` says that the loss is quadratic, so that the first model is the last."""
        blocks = form.all_rows()
        assert blocks
        self._rows = stacked(blocks, [n_agents] * len(blocks))
        self._is_exact = is_exact
        self._unit = np.zeros(form.n)
        self._multipliers = np.zeros(len(self._rows.offset))
        self._last: dict[str, Array] = {}
        """The last subproblem and its solution, if that was accurate."""

    def _recalled(self, model: _Diagonal, size: float) -> Solution | None:
        """The method has no warm start.

        But a model that has hardly changed has the same minimum.
        """
        last = self._last
        if not last or not np.array_equal(last["unit"], model.unit):
            return None
        force = (model.diagonal - last["diagonal"]) * last["y"] + model.linear - last["linear"]
        shift = np.abs(force) / np.maximum(model.diagonal, _ACCURACY)
        if length(shift) > _ACCURACY * size:
            return None
        return model.solution(last["y"], 0, shift + last["error_bound"])

    def solve(self, problem: Subproblem) -> Solution:
        start = problem.start
        given = problem.model
        diagonal = given.diagonal + given.damping * given.metric
        model = _Diagonal(given.unit.copy(), diagonal, problem.slope - diagonal * start, start)
        least_size = _SHARE_OF_SLOPE * length(problem.slope)
        recalled = self._recalled(model, max(length(start), least_size))
        if recalled is not None:
            return recalled
        if not np.array_equal(model.unit, self._unit):
            self._unit = model.unit
            self._method = InteriorPoint([self._rows], model.unit)
        last: Iterate | None = None
        n_steps = 0
        size = 0.0
        for last in self._method.iterates(diagonal, model.linear, start):
            n_steps += 1
            size = max(length(last.y), least_size)
            if _error_of(last) <= self._allowed(length(last.y - start), size):
                break
        else:
            if last is None or not math.sqrt(last.gap) <= _ACCEPTABLE * size:
                return model.solution(start, n_steps, None)
        return self._conclude(model, last, size)._replace(n_inner=n_steps)

    def _allowed(self, move: float, size: float) -> float:
        rough = 0.0 if self._is_exact else _SHARE_OF_MOVE * move * min(1.0, move / (size or 1.0))
        return max(rough, _ACCURACY * size)

    def _conclude(self, model: _Diagonal, last: Iterate, size: float) -> Solution:
        self._multipliers[self._method.kept] = last.multipliers / self._method.lengths
        y = self._method.snapped(last.y, _ACCURACY * size)
        if length(y) <= _ACCURACY * size:
            y = np.zeros(len(y))
        # The error is taken to have the shape of the last step, and the size that the gap allows.
        share = min(1.0, math.sqrt(2 * last.gap) / (length(last.step) or 1.0))
        error_bound = share * np.abs(last.step) * (y != 0)
        self._last = {}
        if math.sqrt(last.gap) <= _ACCEPTABLE * size:
            self._last = {"unit": model.unit, "diagonal": model.diagonal, "linear": model.linear}
            self._last |= {"y": y, "error_bound": error_bound}
        return model.solution(y, 0, error_bound)

    def merit(self, x: Array) -> Merit:
        return row_merit(self._rows, abs(self._rows.matrix) @ np.abs(x), self._multipliers, x)

    def multipliers(self) -> Multipliers:
        return Multipliers(Split.ROWS, of_rows=self._multipliers, are_at_root=True)

    def state(self) -> dict[str, Array]:
        return self._last | {"row_multipliers": self._multipliers}

    def restore(self, state: dict[str, Array]) -> None:
        if "row_multipliers" in state:
            self._last = dict(state)
            self._multipliers = self._last.pop("row_multipliers")


def _error_of(iterate: Iterate) -> float:
    """Near the end, each of Mehrotra's steps is at least ten times the next."""
    return max(math.sqrt(iterate.gap), 0.1 * length(iterate.step))
