"""The subproblem without a matrix, under l1 weights, bounds and disjoint groups.

    repeat
        a proximal gradient step, which frees and pins variables
        conjugate gradients on that face, for as long as it looks like the right one
        a search along their direction, which stops each variable at the face's edge

With a smooth objective that is one run of conjugate gradients, as in truncated Newton methods.
"""

import math

import numpy as np
from dipgm_kernels.newton.subproblem import Subproblem
from dipgm_kernels.newton.subproblems import conjugate, faces

from ..._base.checks import Array
from ..._scaling.vectors import inner, length, weighted_squares
from ..implicit import Products
from .base import Solution

# The residual must fall to the root of its own relative size, but to between these shares.
_LOOSEST = 0.1
_TIGHTEST = 0.01
# The gradient's rounding brings back a relative residual of nearly this size in every round. So
# from there on one round must resolve the whole step, which takes a fall to the second share.
_NEAR_ROUNDING = 1e-12
_LAST_SHARE = 1e-6
# A fall of the residual to this share is progress, for a step and for a search that is cut short.
_ENOUGH = 0.5
# A face is left once its own residual is this share of what it cannot mend.
_PROPORTION = 0.3
# A step that does not lower the model is cut by this factor, at most so many times.
_CUT = 0.3
_MOST_CUTS = 4
# Without a ridge, the error is bounded as if no direction had less than this share of the columns'
# own curvature.
_LEAST_CURVATURE = 1e-5


class _Search:
    """`y` is where it stands, and `image` the model's matrix times the move to there."""

    def __init__(self, problem: Subproblem, penalty: faces.Penalty, products: Products) -> None:
        self._problem = problem
        self._products = products
        self._penalty = penalty
        self._metric = products.preconditioner
        self._inverse_metric = 1 / self._metric
        has_bounds = np.isfinite(penalty.lower).any() or np.isfinite(penalty.upper).any()
        self._is_smooth = not (penalty.l1.any() or has_bounds or len(penalty.groups.weights))
        self._stiffness = 1.0
        """The model's curvature over the metric's, along the last proximal step."""
        self._arrive(problem.start.copy(), np.zeros(len(problem.start)))

    @property
    def may_multiply(self) -> bool:
        return self._products.effort.spent < self._products.effort.allowed

    @property
    def is_at_rest(self) -> bool:
        """Whether the residual is all rounding."""
        return length(self.residual) <= length(self._problem.slope_noise)

    def size(self, force: Array) -> float:
        return math.sqrt(weighted_squares(self._inverse_metric, force))

    def _residual_at(self, y: Array, image: Array) -> Array:
        residual = np.empty(len(y))
        faces.find_residual(self._penalty, y, self._problem.slope + image, residual)
        return residual

    def _arrive(self, y: Array, image: Array) -> None:
        self.y = y
        self.image = image
        self.residual = self._residual_at(y, image)
        self.residual_size = self.size(self.residual)
        self.freedom = np.empty(len(y))
        faces.find_freedom(self._penalty, y, self.freedom)

    def _first_order_rise(self, trial: Array) -> float:
        slope = self._problem.slope + self.image
        return inner(slope, trial - self.y) + faces.rise(self._penalty, self.y, trial)

    def proximal_step(self) -> bool:
        """Its length is Barzilai and Borwein's. Returns whether it led downhill."""
        metric = self._stiffness * self._metric
        trial = self.y - (self._problem.slope + self.image) / metric
        faces.prox(self._penalty, metric, trial)
        fall = -self._first_order_rise(trial)
        if not fall > 0:
            return False
        move = trial - self.y
        image = self._products.times(move)
        bend = inner(move, image)
        self._stiffness = max(bend / inner(move, self._metric * move), _LEAST_CURVATURE)
        if 0.5 * bend < fall:
            self._arrive(trial, self.image + image)
        else:
            # The penalty is convex, so this minimises a bound on the model along the step.
            self._arrive(self.y + fall / bend * move, self.image + fall / bend * image)
        return True

    def face_step(self, target: float) -> bool:
        """Returns whether it led downhill."""
        move, image = self._conjugate_gradients(target)
        if self._is_smooth:
            self._arrive(self.y + move, self.image + image)
            return bool(move.any())
        for n_cuts in range(_MOST_CUTS + 1):
            trial = self.y + _CUT**n_cuts * move
            has_left = faces.keep_to_face(self._penalty, self.y, trial)
            rise = self._first_order_rise(trial)
            if not rise < 0:
                continue
            change = self._products.times(trial - self.y) if has_left else _CUT**n_cuts * image
            if rise + 0.5 * inner(trial - self.y, change) < 0:
                self._arrive(trial, self.image + change)
                return True
        return False

    def _conjugate_gradients(self, target: float) -> tuple[Array, Array]:
        """Newton's step on the face, and the model's matrix times it."""
        move, image, bent, stiffness = np.zeros((4, len(self.y)))
        faces.add_curvature(self._penalty, self.y, move, bent, stiffness)
        inverse = self.freedom / (self._metric + stiffness)
        residual = -self.residual
        direction = inverse * residual
        iterates = conjugate.Iterates(
            inverse=inverse, direction=direction, residual=residual, move=move, image=image
        )
        squares = inner(residual, direction)
        while squares > 0 and self.may_multiply:
            bent = self._products.times(direction)
            curved = bent
            if len(self._penalty.groups.weights):
                curved = bent.copy()
                faces.add_curvature(self._penalty, self.y, direction, curved, stiffness)
            curvature = inner(direction, curved)
            if not curvature > 0:
                break
            squares = conjugate.advance(iterates, squares / curvature, squares, bent, curved)
            if math.sqrt(squares) <= max(target, _PROPORTION * self._unmended(move, image)):
                break
        return move, image

    def _unmended(self, move: Array, image: Array) -> float:
        """The true residual after this move, and how far the move goes past the face's edges."""
        if self._is_smooth:
            return 0.0
        beyond = self.y + move
        trial = beyond.copy()
        faces.keep_to_face(self._penalty, self.y, trial)
        residual = self._residual_at(trial, self.image + image)
        return self.size(residual) + self.size(self._metric * (beyond - trial))

    def error_bound(self) -> Array | None:
        """The residual over the least curvature, or None if it is all rounding."""
        model = self._problem.model
        if self.is_at_rest:
            return None
        least = np.where(model.ridge > 0, model.ridge, _LEAST_CURVATURE * model.metric)
        # Centring sets the intercepts apart from the rest.
        intercepts = model.columns.coordinates.intercepts
        least[intercepts] = model.metric[intercepts]
        return self.residual / least


def _forcing(problem: Subproblem, relative_residual: float) -> float:
    """The share to which the residual must fall."""
    if problem.is_rough:
        return _LOOSEST
    if relative_residual < _NEAR_ROUNDING:
        return _LAST_SHARE
    return min(max(math.sqrt(relative_residual), _TIGHTEST), _LOOSEST)


def minimise(problem: Subproblem, penalty: faces.Penalty, products: Products) -> Solution:
    search = _Search(problem, penalty, products)
    first = search.residual_size
    start_size = search.size(products.preconditioner * problem.start)
    target = first * _forcing(problem, first / start_size if start_size else math.inf)
    is_slow = False
    while search.residual_size > target and search.may_multiply and not search.is_at_rest:
        is_held_back = search.size((1 - search.freedom) * search.residual) > _PROPORTION * target
        has_moved = (is_held_back or is_slow) and search.proximal_step()
        before = search.residual_size
        has_moved |= search.face_step((1 - _PROPORTION) * target)
        if is_slow and not has_moved:
            break
        is_slow = not search.residual_size <= _ENOUGH * before
    return Solution(
        search.y,
        curvature=inner(search.y - problem.start, search.image),
        is_solved=search.is_at_rest or search.residual_size <= _ENOUGH * first,
        n_inner=products.effort.spent,
        error_bound=search.error_bound(),
        residual=length(search.residual),
    )
