"""The subproblem of denoising: a diagonal Hessian, and one large piecewise linear penalty that all
agents hold.
"""

import math

import numpy as np

from ..._base.checks import Array
from ..._binding.penalties.interior import InteriorPoint, Iterate
from ..._binding.penalties.terms import LinearRows
from ..._engine.summed.columns import length
from .model import Face, Model, Noise, Solution

_ACCURACY, _ACCEPTABLE = 1e-8, 1e-6


class DiagonalSolver:
    """`blocks` are the rows of the sum of the agents' penalties."""

    def __init__(self, blocks: list[LinearRows], n: int) -> None:
        self.ridge, self._blocks, self._unit, self._face = (
            np.zeros(n),
            blocks,
            np.zeros(n),
            Face(0, 0.0),
        )
        self.memory: dict[str, Array] = {}
        """The last subproblem, and its solution if that was accurate."""

    def restrict(self, features: Array) -> None:
        """It is always given all."""

    def _recalled(self, model: Model, start: Array, linear: Array, size: float) -> Solution | None:
        """The method has no warm start. But a model that has hardly changed has hardly another
        minimum.
        """
        memory = self.memory
        if not memory or not np.array_equal(memory["unit"], model.unit):
            return None
        change = (model.matrix - memory["curvature"]) * memory["y"] + linear - memory["linear"]
        doubt = np.abs(change) / np.maximum(model.matrix, 1e-8) + memory["doubt"]
        return (
            Solution(memory["y"], True, 0, self._face, doubt)
            if length(doubt - memory["doubt"]) <= _ACCURACY * size
            else None
        )

    def solve(self, model: Model, start: Array, slope: Array, noise: Noise) -> Solution:
        linear, least_size = slope - model.matrix * start, 1e-3 * length(slope)
        if (
            solution := self._recalled(model, start, linear, max(length(start), least_size))
        ) is not None:
            return solution
        if not np.array_equal(model.unit, self._unit):
            self._unit, self._solver = model.unit, InteriorPoint(self._blocks, model.unit)
        last: Iterate | None = None
        steps, size = 0, 0.0
        for last in self._solver.iterates(model.matrix, linear, start):
            steps, size, move = steps + 1, max(length(last.y), least_size), length(last.y - start)
            allowed = 0.0 if model.is_exact else 1e-2 * move * min(1.0, move / (size or 1.0))
            if max(math.sqrt(last.gap), 0.1 * length(last.step)) <= max(allowed, _ACCURACY * size):
                break
        else:
            if last is None or not math.sqrt(last.gap) <= _ACCEPTABLE * size:
                return Solution(start, False, steps, self._face)
        doubt = np.abs(last.step) * min(1.0, math.sqrt(2 * last.gap) / (length(last.step) or 1.0))
        y = self._solver.snapped(last.y, _ACCURACY * size)
        if length(y) <= _ACCURACY * size:
            y = np.zeros(len(y))
        doubt, self.memory = doubt * (y != 0), {}
        if math.sqrt(last.gap) <= _ACCEPTABLE * size:
            self.memory = {
                "unit": model.unit,
                "curvature": model.matrix,
                "linear": linear,
                "y": y,
                "doubt": doubt,
            }
        return Solution(y, True, steps, self._face, doubt)
