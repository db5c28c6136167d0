"""The leader's side of Newton's method: one round evaluates a trial point, and
proposes the next.
"""

import dataclasses
import math

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON

from ..._base.checks import Array
from ..._engine.endings import Ending
from ..._engine.setting import Setting
from ..._engine.summed.columns import Columns, inner, length
from ..._engine.summed.escape import Escape
from ..._engine.summed.local import BY_CURVATURE, BY_SAMPLE
from ..._engine.summed.smooth import Expanded, SummedSmooth
from . import working_set
from .diagonal import DiagonalSolver
from .lagrangian import LagrangianSolver
from .model import Face, Model, Noise
from .separable import SeparableSolver

_LEAST_DAMPING = 1e-6
# Pivots below the first are taken for dependence between columns, unless the rows show otherwise.
_DEPENDENT, _SURELY_DEPENDENT = 1e-11, 1e-14
# A relative step this small is shown as the iterate before it has been tried.
_SAFE_STEP = 1e-3
_MOST_ROUGH_ROUNDS, _MOST_RAYS = 6, 8
_ROUNDS_AT_ROUNDING, _ROUNDS_WITHOUT_PROGRESS, _ROUNDS_BEFORE_ESCAPE = 4, 300, 6


@dataclasses.dataclass
class Position:
    """All that the search remembers. Vectors are working ones."""

    x: Array
    """The last point that was accepted."""
    goal: Array
    """The subproblem's solution there. The next trial is x + share·(goal − x)."""
    features: Array
    hessian_x: Array
    hessian_damping: float = 0.0
    """0 if there is no Hessian yet."""
    hessian_caps: float = 1.0
    share: float = 0.0
    """0 asks for x itself."""
    model_curvature: float = 0.0
    damping: float = _LEAST_DAMPING
    x_damping: float = _LEAST_DAMPING
    cap_level: float = 1.0
    threshold: float = _DEPENDENT
    proven_nullity: int = 0
    error: float = math.inf
    """The relative distance from the optimum, or infinity while the step is no measure of it."""
    step_size: float = math.inf
    record: float = math.inf
    since_record: int = 0
    at_rounding: int = 0
    n_steady: int = 0
    n_failures: int = 0
    n_rough: int = 0
    n_rays: int = 0
    """Steps in a row that went mostly where the model has no curvature."""
    shows_goal: bool = False
    ending: str = ""
    """The name of the Ending at which it has come to rest."""


Solver = SeparableSolver | LagrangianSolver | DiagonalSolver
Prices = working_set.Everything | working_set.SeparablePrices | working_set.AskedPrices


class Search:
    """Besides x and the gradient, it works on the chosen features and the intercept alone, which
    are `_kept`.
    """

    def __init__(
        self,
        setting: Setting,
        smooth: SummedSmooth,
        escape: Escape,
        columns: Columns,
        solver: Solver,
        prices: Prices,
        ridge: Array,
        x: Array,
    ) -> None:
        self._smooth, self._escape, self.columns, self.solver, self._prices = (
            smooth,
            escape,
            columns,
            solver,
            prices,
        )
        self._loss, self._n_agents, self._ridge = (
            setting.smooth.loss,
            setting.network.n_agents,
            ridge,
        )
        x = columns.working(x) if x.any() else x
        self.at = Position(
            x, x, np.zeros(0, np.intp), x, damping=1.0 if self._loss.has_flats else _LEAST_DAMPING
        )
        self._kept, self.n_inner = np.zeros(0, np.intp), 0
        self.model: Model | None = None

    def resume(self, at: Position) -> None:
        """Sum again what a checkpoint does not hold."""
        self.at = at
        if at.hessian_damping:
            self._smooth.expand(at.hessian_x, at.hessian_damping, at.hessian_caps)
            self._restrict(at.features)
            self._make_model(None)
        self._here = self._smooth.expand(at.x, at.x_damping, at.cap_level)

    def inherit(self, earlier: "Search") -> None:
        """Take over the features and the Hessian of a search on the same data."""
        at, old = self.at, earlier.at
        if earlier.model is None or earlier.model.hessian.ndim != 2 - isinstance(
            self.solver, DiagonalSolver
        ):
            return
        if (
            isinstance(self._prices, working_set.Everything)
            and len(old.features) < self.columns.n_features
        ):
            return
        at.hessian_x, at.hessian_damping, at.hessian_caps = (
            old.hessian_x,
            old.hessian_damping,
            old.hessian_caps,
        )
        at.cap_level = old.cap_level
        self._restrict(old.features)
        self._make_model(earlier.model.hessian)

    @property
    def shown(self) -> Array:
        return self.columns.true(self.at.goal if self.at.shows_goal else self.at.x)

    @property
    def shown_loss(self) -> float:
        """From the model, which saves a pass over the rows. NaN where that would not be exact to
        rounding.
        """
        at = self.at
        if not (
            at.error <= 1e-5
            and at.shows_goal
            and at.model_curvature <= 1e-8 * abs(self._here.value)
        ):
            return math.nan
        here = self._here
        step = at.goal[self._kept] - at.x[self._kept]
        bend = at.model_curvature - inner(self._ridge[self._kept] * step, step)
        return here.value + inner(here.gradient[self._kept], step) + 0.5 * bend

    def round(self) -> bool:
        """Returns whether the agents' last gradients are those at x."""
        at = self.at
        if at.ending:
            self._smooth.expand(at.x, at.x_damping, at.cap_level)
            return True
        trial = at.goal if at.share == 1 else at.x + at.share * (at.goal - at.x)
        there = self._smooth.expand(trial, at.damping, at.cap_level)
        at.since_record += 1
        if not self._accepts(there, trial[self._kept] - at.x[self._kept]):
            return False
        at.x, at.x_damping, self._here = trial, at.damping, there
        self._propose()
        return True

    def _value_noise(self) -> float:
        here, reach = self._here, length(self._near.size * self.at.x[self._kept])
        margins = (
            math.sqrt(here.slopes * self._n_agents) * reach
            + 100 * EPSILON * here.curvature * reach**2
        )
        return 64 * EPSILON * (here.magnitude + margins)

    def _accepts(self, there: Expanded, step: Array) -> bool:
        """Armijo's test. The subproblem's optimality bounds the penalties' change, so their values
        are not needed.
        """
        at, is_finite = self.at, math.isfinite(there.magnitude + there.slopes + there.curvature)
        if at.share == 0:
            if not is_finite:
                # A start that overflows is given up for one nearer 0.
                at.x = at.goal = 0.1 * at.x
                at.ending = "" if at.x.any() else Ending.STALLED.name
            return is_finite
        excess = math.inf
        if is_finite:
            excess = there.value - self._here.value - inner(self._here.gradient[self._kept], step)
            excess += 0.5 * inner(self._ridge[self._kept] * step, step) - self._value_noise()
        if excess <= 0.9 * at.share * at.model_curvature or (
            is_finite and self._loss.is_quadratic and at.shows_goal
        ):
            return True
        cut = min(max(0.5 * at.share * at.model_curvature / excess, 0.05), 0.5)
        at.share, at.shows_goal, at.error, at.n_steady = cut * at.share, False, math.inf, 0
        at.damping = min(at.damping / cut, 1.0)
        if at.share < 1e-30:
            at.ending = Ending.STALLED.name
        return False

    def _restrict(self, features: Array) -> None:
        self.at.features, self._near = features, self.columns.on(features)
        self._kept = np.concatenate((features, np.arange(self.columns.n_features, len(self.at.x))))
        self.solver.restrict(features)

    def _make_model(self, hessian: Array | None) -> Model:
        if hessian is None:
            is_diagonal = isinstance(self.solver, DiagonalSolver)
            hessian = self._smooth.diagonal() if is_diagonal else self._smooth.hessian(self._kept)
        sizes = self._near.size[: len(self.at.features)]
        fallback = self._n_agents * np.where(sizes > 0, sizes, 1.0) ** 2
        self.model = Model(
            hessian, self._ridge[self.at.features], fallback, self._loss.is_quadratic
        )
        return self.model

    def _propose(self) -> None:
        at, here, model = self.at, self._here, self.model
        features, is_complete = self._prices.choose(at.x, here, at.features)
        if len(features) > working_set.MOST_FEATURES and not isinstance(
            self.solver, DiagonalSolver
        ):
            at.ending, at.shows_goal = Ending.TOO_WIDE.name, False
            return
        if features is not at.features or model is None:
            self._restrict(features)
            model = None
        if model is None or here.n_drifted or not at.hessian_damping:
            at.hessian_x, at.hessian_damping, at.hessian_caps = at.x, at.damping, at.cap_level
            model = self._make_model(None)
        x, order = at.x[self._kept], len(features)
        gradient = here.gradient[self._kept] + self._ridge[self._kept] * x
        terms = (
            model.unit
            * (math.sqrt(here.slopes * self._n_agents) * self._near.size + np.abs(gradient))[:order]
        )
        is_rough = not is_complete and at.n_rough < _MOST_ROUGH_ROUNDS
        at.n_rough += is_rough
        noise = Noise(
            working_set.SLOPE_NOISE * terms,
            10 * at.threshold * float(terms.max(initial=0)),
            at.threshold,
            is_rough,
        )
        start, last_slope = x[:order] / model.unit, gradient.item(-1) if len(gradient) else 0.0
        solution = self.solver.solve(model, start, model.slope(gradient), noise)
        self.n_inner += solution.n_inner
        move = solution.y - start
        step = model.lift(move, last_slope)
        if not np.isfinite(step).all():
            at.ending, at.shows_goal = Ending.STALLED.name, False
            return
        at.goal = at.x.copy()
        at.goal[self._kept] = np.concatenate((solution.y * model.unit, (x + step)[order:]))
        reach = inner(move, move)
        at.model_curvature = max(model.curvature(move, last_slope), _SURELY_DEPENDENT * reach)
        doubt = None if solution.doubt is None else model.lift(solution.doubt)
        self._judge(
            step, doubt, solution.is_solved, is_complete, at.model_curvature < _DEPENDENT * reach
        )
        if (at.error <= _SAFE_STEP or at.n_rays > _MOST_RAYS) and solution.face.nullity not in (
            0,
            at.proven_nullity,
        ):
            self._test_dependence(model, solution.face)
            is_proven = at.proven_nullity == solution.face.nullity and not self._loss.has_flats
            if is_proven and isinstance(self.solver, SeparableSolver):
                self._slide(model.lift(self.solver.shortest(model, solution.y) - solution.y))

    def _slide(self, step: Array) -> None:
        """Move the goal in a direction that changes no margin, but for rounding, which the next
        round mends.
        """
        if self._relative(step) > 1e-10:
            self.at.goal[self._kept] += step
            self.at.error, self.at.ending, self.at.at_rounding = math.inf, "", 0

    def _relative(self, error: Array) -> float:
        return self._near.relative_error(
            error, self.at.goal[self._kept], self._here.residual_size(self._n_agents)
        )

    def _whole(self, step: Array) -> Array:
        whole = np.zeros(len(self.at.x))
        whole[self._kept] = step
        return whole

    def _judge(
        self, step: Array, doubt: Array | None, is_solved: bool, is_complete: bool, is_ray: bool
    ) -> None:
        at, was_whole = self.at, self.at.share == 1
        error, size = (
            max(self._relative(step), 0.0 if doubt is None else self._relative(doubt)),
            length(self._near.size * step),
        )
        is_sound = is_solved and is_complete and not self._here.n_capped
        at.error = error if is_sound and at.damping == _LEAST_DAMPING else math.inf
        at.shows_goal = (
            is_solved and not is_ray and (self._loss.is_quadratic or at.error <= _SAFE_STEP)
        )
        if was_whole or at.share == 0:
            at.damping = max(at.damping * min(0.1, 10 * error), _LEAST_DAMPING)
        at.n_steady, at.share = (
            at.n_steady + 1 if was_whole and size > 0.5 * at.step_size else 0,
            1.0,
        )
        is_tiny = at.model_curvature <= self._value_noise()
        at.at_rounding = (
            at.at_rounding + 1 if is_sound and is_tiny and not size < 0.5 * at.step_size else 0
        )
        at.step_size, at.n_failures = size, 0 if is_solved else at.n_failures + 1
        at.n_rays = at.n_rays + 1 if is_ray and was_whole and not self._loss.has_flats else 0
        if size < 0.5 * at.record:
            at.record, at.since_record = size, 0
        if self._here.n_capped and was_whole and error < 0.1:
            at.cap_level, at.share, at.hessian_damping = 100 * at.cap_level, 0.0, 0.0
        is_steady = at.n_steady and at.n_steady % _ROUNDS_BEFORE_ESCAPE == 0
        is_stuck = at.at_rounding >= _ROUNDS_AT_ROUNDING
        if (is_ray or is_steady or is_stuck) and error > 1e-7 and self._escapes(step):
            at.ending, at.shows_goal = Ending.NO_OPTIMUM.name, False
        elif is_stuck and at.error < math.inf:
            at.ending = Ending.ROUNDING.name
        elif at.since_record > _ROUNDS_WITHOUT_PROGRESS or at.n_failures > 1 or at.cap_level > 1e60:
            at.ending = Ending.STALLED.name

    def _escapes(self, *directions: Array) -> bool:
        return any(
            self._escape.lies_near(d, self.at.x, self.columns)
            for d in (*map(self._whole, directions), self.at.x)
        )

    def _test_dependence(self, model: Model, face: Face) -> None:
        """A Hessian cannot tell dependent columns from nearly dependent ones. A pass over the rows
        can.
        """
        at, columns = self.at, self._near
        by = BY_CURVATURE if self._loss.has_flats else BY_SAMPLE
        if self._loss.has_flats:
            self._smooth.expand(at.x, 0.0, at.cap_level)
        v = model.lift(
            face.null_vector(np.random.default_rng(0).normal(size=len(face.is_null)) * face.is_null)
        )
        for _ in range(8):
            image, curvature = self._smooth.product(self._whole(v), by)
            terms = self._n_agents * inner(columns.size + np.abs(columns.shift), np.abs(v)) ** 2
            if curvature <= (8 * EPSILON) ** 2 * terms:
                at.proven_nullity = face.nullity
                break
            if by == BY_SAMPLE and not self._loss.is_quadratic:
                image = self._smooth.product(self._whole(v), BY_CURVATURE)[0]
            v -= model.lift(face.solve(model.slope(image[self._kept])), -image[-1])
        else:
            at.error = math.inf
            if self._escapes(v, -v):
                at.ending = Ending.NO_OPTIMUM.name
            elif (
                at.threshold == _DEPENDENT
                and curvature > _SURELY_DEPENDENT * length(v[: len(model.unit)] / model.unit) ** 2
            ):
                at.threshold, at.at_rounding, at.n_rays, at.ending = _SURELY_DEPENDENT, 0, 0, ""
            else:
                at.ending = Ending.ROUNDING.name
