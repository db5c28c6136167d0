"""The two ways to find a Newton step on the model plus the envelopes: by a factor, or by products.

Vectors are in the model's units. An *image* is the model's matrix times a move.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dipgm_kernels.algebra.measures import add_in_units, multiply
from dipgm_kernels.newton.model import Model
from dipgm_kernels.newton.subproblems.products import LEAST_CURVATURE, Products, multiply_once

from ..._base.checks import Array
from ..._machine import nanoseconds
from ..._machine.host import Host
from ..._scaling.vectors import inner, length
from ..costs import (
    MOST_PRODUCTS,
    MOST_PRODUCTS_OF_MULTIPLIERS,
    STEPS_OF_MULTIPLIERS,
    factorised_step_cost,
)
from .base import DenseFactor
from .private import Bend, Evaluate, EvaluateDiagonal

Ask = Callable[..., list[Any]]
"""Takes some requests, and returns the agents' sums."""

# Conjugate gradients lower the residual to this share. The envelopes' active pieces change from
# step to step, so a closer solve would mostly be wasted.
_FALL = 0.3
# They take at most so many products for one step, as a round can only pause between steps.
_MOST_PRODUCTS_PER_STEP = 250
# A round whose products ran out has gained nothing. Later ones are expected to need so many times
# more, so products are tried again only once the working set has about doubled.
_AFTER_FAILURE = 4


class LinearSystem(abc.ABC):
    """The penalties act on so many first variables of the model."""

    evaluation: type[Evaluate | EvaluateDiagonal]
    """The request whose reply has the curvature that this system needs."""
    curvature: Any
    """That of the last reply."""
    cost = 0.0
    """The estimated nanoseconds of all its solves so far."""
    is_exhausted = False
    """Whether this subproblem has had all the work that it is allowed."""

    def __init__(self, model: Model, n_penalised: int) -> None:
        self._model = model
        self._penalised = slice(n_penalised)
        self._unit = model.unit[:n_penalised]

    @abc.abstractmethod
    def times(self, move: Array) -> Array:
        """Return the move's image."""

    @abc.abstractmethod
    def solve(self, force: Array) -> tuple[Array, Array]:
        """Return the move that takes up this force, and its image."""

    def error_of(self, residual: Array, noise: float) -> tuple[Array | None, float]:
        """Return how far this residual may leave each variable from the minimum, and its size.

        There is no such bound where Newton's steps are exact, or the residual is all noise.
        """
        return None, 0.0


class Factorised(LinearSystem):
    """For a dense model. The agents sum the envelopes' curvature as a matrix."""

    evaluation = Evaluate

    def __init__(self, model: Model, n_penalised: int) -> None:
        super().__init__(model, n_penalised)
        order = len(model.unit)
        self._factor = DenseFactor(order)
        self._matrix = np.empty((order, order))
        self._factorised = np.full(1, math.nan)

    def times(self, move: Array) -> Array:
        image = np.empty(len(move))
        multiply(self._model.matrix, move, image)
        return image

    def solve(self, force: Array) -> tuple[Array, Array]:
        if not np.array_equal(self.curvature.matrix, self._factorised):
            self._factorised = self.curvature.matrix
            add_in_units(self._model.matrix, self._factorised, self._unit, self._matrix)
            self._factor.factorise(self._matrix)
        self.cost += factorised_step_cost(len(force))
        move = self._factor.solve(force)
        return move, self.times(move)


class ConjugateGradients(LinearSystem):
    """For an implicit model. The agents sum only the curvature's diagonal, and products with it.

    That diagonal is in the preconditioner, so a pinned variable costs nothing, however stiff it is.
    """

    evaluation = EvaluateDiagonal

    def __init__(self, products: Products, n_penalised: int, host: Host, ask: Ask) -> None:
        super().__init__(products.model, n_penalised)
        self._products = products
        self._host = host
        self._ask = ask
        self._n_solves = 0

    def _note_solve(self) -> None:
        """Give up once the products have cost more than factors would have, for as many steps."""
        effort = self._products.effort
        self._n_solves += 1
        allowed = effort.allowed * max(self._n_solves / STEPS_OF_MULTIPLIERS, 1)
        self.is_exhausted = effort.spent >= min(allowed, MOST_PRODUCTS_OF_MULTIPLIERS)
        if self.is_exhausted:
            effort.expected = _AFTER_FAILURE * effort.allowed

    def times(self, move: Array) -> Array:
        image = np.empty(len(move))
        self._host.call(multiply_once, self._products, move, image)
        self.cost += nanoseconds.LONGEST_ROUND / MOST_PRODUCTS
        return image

    def _in_units(self, diagonal: Array) -> Array:
        """Return a diagonal over all variables, given one for the penalised features in x."""
        whole = np.zeros(len(self._model.unit))
        whole[self._penalised] = self._unit**2 * diagonal
        return whole

    def solve(self, force: Array) -> tuple[Array, Array]:
        model = self._model
        uncoupled = self._in_units(self.curvature.uncoupled)
        coupled = self._in_units(self.curvature.coupled)
        diagonal = self._products.diagonal + model.damping * model.metric + uncoupled + coupled
        has_coupling = bool(coupled.any())

        move = np.zeros(len(force))
        image = np.zeros(len(force))
        remainder = force.copy()
        direction = remainder / diagonal
        squares = inner(remainder, direction)
        target = _FALL**2 * squares
        for _ in range(_MOST_PRODUCTS_PER_STEP):
            direction_image = self.times(direction)
            curved = direction_image + uncoupled * direction
            if has_coupling:
                (bent,) = self._ask(Bend(self._unit * direction[self._penalised]))
                curved[self._penalised] += self._unit * bent
            if not (curvature := inner(direction, curved)) > 0:
                break
            step_length = squares / curvature
            move += step_length * direction
            image += step_length * direction_image
            remainder -= step_length * curved
            preconditioned = remainder / diagonal
            last_squares = squares
            squares = inner(remainder, preconditioned)
            if not squares > target:
                break
            direction = preconditioned + squares / last_squares * direction
        self._note_solve()
        return move, image

    def error_of(self, residual: Array, noise: float) -> tuple[Array | None, float]:
        """The bound is that of `report_residual`, less what stiff envelopes take up."""
        model = self._model
        least = np.where(model.ridge > 0, model.ridge, LEAST_CURVATURE * model.metric)
        intercepts = model.columns.coordinates.intercepts
        least[intercepts] = model.metric[intercepts]
        bound = residual / (least + self._in_units(self.curvature.uncoupled))
        size = length(least * bound)
        if size <= noise:
            return None, size
        return bound, size
