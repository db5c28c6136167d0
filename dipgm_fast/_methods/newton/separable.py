"""The subproblem when all agents hold the same separable penalty, so that the leader can solve it
alone.
"""

import numpy as np
from dipgm_kernels.solvers import quadratic

from ..._base.checks import Array
from ..._binding.penalties.form import Separable
from .model import Face, Model, Noise, Solution


class SeparableSolver:
    """`penalty` is the sum over the agents. Its l2 part is left to the model, as `ridge`."""

    def __init__(self, penalty: Separable, n: int) -> None:
        self.l1, self.ridge, self.lower, self.upper = (np.full(n, part, float) for part in penalty)
        self._model: Model | None = None
        self.memory: dict[str, Array] = {}

    def restrict(self, features: Array) -> None:
        self._features = features

    def _prepare(self, model: Model, threshold: float) -> None:
        columns, unit = self._features, model.unit
        self._model, self._face = model, Face(len(columns), threshold)
        gradient, start, noise, y, slope, direction, move = np.zeros((7, len(columns)))
        self._record = quadratic.Separable(
            matrix=model.matrix,
            gradient=gradient,
            start=start,
            l1=self.l1[columns] * unit,
            lower=self.lower[columns] / unit,
            upper=self.upper[columns] / unit,
            noise=noise,
            null_noise=0.0,
            factor=self._face.factor,
            y=y,
            slope=slope,
            direction=direction,
            move=move,
        )

    def solve(self, model: Model, start: Array, slope: Array, noise: Noise) -> Solution:
        if model is not self._model or noise.pivot != self._face.factor.threshold:
            self._prepare(model, noise.pivot)
        record = self._record
        record.start[:], record.gradient[:] = start, slope
        record.noise[:], record.null_noise = noise.slopes, noise.null_slope
        is_solved = quadratic.minimise_separable(
            record, 0 if noise.is_rough else 100 + 2 * len(start)
        )
        return Solution(record.y.copy(), is_solved or noise.is_rough, record.steps, self._face)

    def shortest(self, model: Model, y: Array) -> Array:
        """Of the many minimisers that dependent columns allow, so that repeated ones share their
        weight.
        """
        record = self._record
        if record.l1[self._face.members].any():
            return y
        shorter = y - self._face.null_part(y, model.diagonal)
        return shorter if ((record.lower <= shorter) & (shorter <= record.upper)).all() else y
