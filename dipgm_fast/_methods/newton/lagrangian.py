"""The subproblem with any penalties: the method of multipliers, with semismooth Newton steps
inside.

Penalties stay where they are. The leader learns only the summed slopes and curvatures of their
envelopes.
"""

import math
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.solvers.quadratic import HESSIAN_NOISE

from ..._base.checks import Array
from ..._engine.summed.columns import inner, length
from ..._engine.summed.tree import NOTHING
from .envelopes import KINDS, ROWS, SCALED, UNIFORM, uniform_step
from .holders import Holders
from .model import Face, Model, Noise, Solution

# The envelopes' steps, relative to the model's own, by kind. Softer ones are easier to minimise and
# round less, but move the multipliers less.
_FIRST_SOFTNESS, _HARDEST_AT_FIRST, _HARDEST = 0.3, np.array([1e-4, 1e-2, 1e-2]), 1e-18
_MOST_STEPS, _MOST_TRIALS, _MOST_IDLE_UPDATES = 1000, 40, 10
_ROUNDING = 1e-13


class _Probe(NamedTuple):
    """The envelopes at one point, in the model's units. `distances` are from agreement, by kind."""

    slope: Array
    distances: Array
    has_changed: bool


class LagrangianSolver:
    """The leader's side. The penalties' l2 parts are left to the model, as `ridge`."""

    def __init__(self, holders: Holders) -> None:
        self._holders, self.ridge = holders, holders.ridge()
        self.softness: Array = np.full(len(KINDS), _FIRST_SOFTNESS)
        self.memory = {"softness": self.softness}

    def restrict(self, features: Array) -> None:
        self._has = self._holders.restrict(features).numbers > 0

    def _probe(self, move: Array, commits: bool = False) -> _Probe:
        total = self._holders.slope(
            np.concatenate((self.softness, [commits], self._model.unit * move))
        ).numbers
        return _Probe(self._model.unit * total[4:], np.sqrt(total[:3]), bool(total[3]))

    def _factorise(self, face: Face) -> None:
        matrix, unit = self._holders.curvature(NOTHING).symmetric, self._model.unit
        assert matrix is not None
        self._stiffness = matrix.diagonal() * unit * unit
        # The envelopes' curvature is far more exact than a sum over rows, so it raises the bar for
        # a pivot less.
        face.scale = (1 + 1e-4 * np.abs(self._stiffness)) ** -0.5
        matrix *= unit * unit[:, None]
        matrix += self._model.matrix
        matrix *= face.scale * face.scale[:, None]
        face.factorise(matrix)

    def _search(
        self, move: Array, direction: Array, own_slope: float, bend: float, fall: float
    ) -> tuple[float, _Probe]:
        """A length at which the slope, which rises from −fall, has nearly vanished."""
        low, high, at_low, at_high, t = 0.0, math.inf, -fall, 0.0, 1.0
        for trial in range(_MOST_TRIALS):
            probe = self._probe(move + t * direction)
            slope = own_slope + t * bend + inner(probe.slope, direction)
            if slope <= 0.1 * fall and (slope >= -0.6 * fall or t == 1):
                return t, probe
            low, at_low, high, at_high = (
                (t, slope, high, at_high) if slope < 0 else (low, at_low, t, slope)
            )
            secant = low - at_low * (high - low) / (at_high - at_low) if at_high < math.inf else low
            middle = math.sqrt(low * high) if low else 0.1 * high
            t = secant if trial % 2 == 0 and low < secant < high else middle
        return low, self._probe(move + low * direction)

    def _rounding(self, y: Array, face: Face) -> tuple[Array, Array]:
        """In a block's slope, which is a difference of nearly equal points; and what that does to
        the minimum.
        """
        if not (self._has[SCALED] or self._has[UNIFORM]):
            return (np.zeros(len(y)),) * 2
        unit, stiffness = self._model.unit, self._has / self.softness
        rounding = (
            0.3
            * EPSILON
            * self._signs
            * y
            * (stiffness[SCALED] + stiffness[UNIFORM] * unit**2 / uniform_step(unit))
        )
        return rounding, face.solve(rounding)

    def _harden(self, distances: Array, before: Array, doubt: float) -> None:
        """Where the multipliers are slow. Blocks stop where their rounding would outweigh what is
        gained.
        """
        rates = distances / before
        factors = np.where(rates > 0.5, 0.03, np.where(rates > 0.05, 0.1, 1.0))
        factors[distances < 0.1 * distances.max()] = 1
        factors[SCALED:] = np.maximum(factors[SCALED:], min(doubt / distances.max(), 1.0))
        self.softness = np.maximum(self.softness * factors, _HARDEST)

    def solve(self, model: Model, start: Array, slope: Array, noise: Noise) -> Solution:
        if not len(start):
            return Solution(start, True, 0, Face(0, noise.pivot))
        self._model, self.softness = model, self.memory["softness"]
        self._signs = np.where(np.arange(len(start)) ** 2 % 7 < 2, 1.0, -1.0)
        self._is_creeping = False
        solution = self._minimise(start, slope, noise.null_slope, noise.pivot)
        # Rows that are still unmet have huge multipliers, in whose rounding a softer envelope would
        # hide that.
        self.memory = {
            "softness": self.softness
            if self._is_creeping
            else np.maximum(self.softness, _HARDEST_AT_FIRST)
        }
        return solution

    def _minimise(
        self, start: Array, slope: Array, null_noise: float, threshold: float
    ) -> Solution:
        model = self._model
        self._holders.start(np.concatenate((start * model.unit, model.unit)))
        face, move, image = Face(len(start), threshold), np.zeros(len(start)), np.zeros(len(start))
        probe, least_size = (
            self._probe(move)._replace(has_changed=True),
            max(length(start), 1e-3 * length(slope)),
        )
        before, last_fall, n_idle = np.full(len(KINDS), math.inf), math.inf, 0
        for steps in range(1, _MOST_STEPS + 1):
            if probe.has_changed:
                self._factorise(face)
            rounding, doubt = self._rounding(start + move, face)
            total, size = slope + image + probe.slope, max(length(start + move), least_size)
            direction = face.solve(
                -total, null_noise + HESSIAN_NOISE * length(move) + 10 * length(rounding)
            )
            t, fall = 0.0, -inner(total, direction)
            is_still = not fall > (1e-2 * _ROUNDING * size) ** 2 + 25 * inner(rounding, doubt)
            if not is_still:
                bend = model.times(direction)
                t, probe = self._search(
                    move, direction, inner(slope + image, direction), inner(direction, bend), fall
                )
                move, image = move + t * direction, image + t * bend
            distance = length(probe.distances)
            if not (length(move) <= 1e10 * size and distance < math.inf):
                # Nothing holds the step, or a prox has failed.
                return Solution(start + move, distance < math.inf, steps, face)
            # What the penalties gain by a disagreement must be small beside what the step gains.
            gain = max(inner(move, image), 0.0)
            allowed = max(
                1e-2 * min(math.sqrt(gain), gain / (length(probe.slope) or 1.0)), _ROUNDING * size
            )
            pressed = inner(probe.distances, probe.distances / self.softness)
            # A step short enough to end the run must leave no row unmet, as one at a tiny angle
            # could still go far.
            if pressed > gain or (probe.distances[ROWS] and gain < (1e-4 * size) ** 2):
                allowed = _ROUNDING * size
            is_stuck = not is_still and (t == 0 or last_fall <= fall <= (1e-8 * size) ** 2)
            is_minimal, last_fall = is_still or is_stuck or (t == 1 and not probe.has_changed), fall
            is_done = distance <= max(allowed, length(doubt)) or n_idle >= _MOST_IDLE_UPDATES
            if is_done and (is_minimal or length(direction) <= allowed):
                # Hard rows that still disagree may have far to go.
                creep = probe.distances[ROWS] / math.sqrt(self.softness[ROWS])
                self._is_creeping = probe.distances[ROWS] > allowed
                y, apart = self._finish(start + move, min(10 * max(distance, allowed), 1e-6 * size))
                doubt = (
                    np.abs(doubt)
                    + is_stuck * np.abs(direction)
                    + (distance > allowed) * (apart + creep)
                )
                return Solution(
                    y, distance <= max(allowed, 1e-7 * size), steps, face, doubt * (y != 0)
                )
            if not is_done and (is_minimal or fall <= 0.5 * pressed):
                softness = self.softness
                self._harden(probe.distances, before, length(doubt))
                is_idle = distance > 0.9 * length(before) and (self.softness > 0.5 * softness).all()
                before, last_fall, n_idle = probe.distances, math.inf, n_idle + 1 if is_idle else 0
                probe = self._probe(move, commits=True)
        return Solution(start + move, False, steps, face)

    def _finish(self, y: Array, reach: float) -> tuple[Array, Array]:
        """y with what a penalty holds at 0 made exactly 0, and how far the blocks are from it in
        each feature.
        """
        n_zeros, apart = self._holders.finish(NOTHING).numbers.reshape(2, -1)
        is_held = (n_zeros > 0) | (self._stiffness * self.softness.max() > 1e-3)
        return np.where(is_held & (np.abs(y) <= reach), 0.0, y), apart
