"""Spectral projected gradient steps (Birgin, Martínez and Raydan) on the dual of a kinked loss.

Row r costs max u_r·(a_r·x + b − kink_r) over u_r between two limits. Under a ridge, the best x for
given multipliers follows from their force −Aᵀu alone. The dual is then smooth, and its gradient is
each row's excess over its kink.

Steps are measured in a metric of the centred rows' squared lengths, plus κ·11ᵀ for the mean row,
whose curvature far exceeds all others on text. So all rows' gradients get a common *level* b, with
Σ(trial − u) = −step·b/κ. An intercept asks for Σu = 0 instead, as if κ were infinite, and is then
that level.

    repeat
        sum the force of the trial multipliers
        go as far towards them as leaves the dual above its recent least, and find x there
        take the next step length from the last move, as Barzilai and Borwein do
        trial = u + step·scale·(excess + b), clipped to the limits, and find b

Rows and multipliers stay with their agents. All learn the same sums, so none of them leads.
"""

import math

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.compiler.records import Record, Vector
from dipgm_kernels.solvers import dual as kernels
from dipgm_kernels.solvers.dual import GAP, MAGNITUDE, MOVED, RATE, SLOPE, TOTAL

from .._base.checks import Array
from .._engine.context import SolveContext
from .._rows.merged import passes_over
from .._scaling.vectors import inner
from .terms import ElasticNet, curvatures_of, new_features, new_rows

# The dual may fall to the least of so many last values. Spectral steps owe their speed to that.
_MEMORY = 10
# A step must gain this share of what its slope promises. It is the usual constant of Armijo's rule.
_SUFFICIENT_RISE = 1e-4
# A cut leaves between these shares of the way. After so many, only rounding is left to gain.
_DEEPEST_CUT = 0.1
_LEAST_CUT = 0.5
_MOST_CUTS = 40
# The short step is the least of so many last ones (Frassoldati, Zanghirati and Zanni).
_N_SHORT_STEPS = 3
# The threshold between long and short steps moves by this factor, towards the kind not taken.
_THRESHOLD_FACTOR = 1.1
# Along a move without curvature, a step or a stride grows by this factor.
_GROWTH = 10.0
# A step of 1 would suit rows that are orthogonal. The method converges for any fixed range.
_STEP_RANGE = (1e-12, 1e12)
# The multipliers' sum is 0 to rounding at this share of their sizes.
_BALANCED = 8 * EPSILON
# A level that is no intercept only shapes the step, and need be right only to this share.
_LEVEL_ACCURACY = 1e-2
# Centred rows have no common curvature. This stands in for it, and has a reciprocal.
_LEAST_CURVATURE = 1e-100
# The search for the level mostly takes two sums. So many suffice to double or bisect a bracket
# across all the digits of a double.
_MOST_TRIALS = 200
# Where all rows are at their limits, it strides out from this share of the level.
_FIRST_STRIDE = 1e-3


class State(Record):
    """What all agents know alike, besides the features."""

    leads: Vector
    """How far the dual is above each of its last values."""
    short_steps: Vector
    step: float = 0.1
    """The first is cautious, as rows are seldom orthogonal. Later ones are measured."""
    threshold: float = 0.5
    """The short step is taken if it is below this share of the long one. It starts midway."""
    level: float = 0.0
    slope: float = math.inf
    """That of the dual towards the trial. The first trial is the start, and is always taken."""
    gap: float = math.inf


class DualAscent:
    """It holds this process's rows, and takes the rounds of the method with the other agents."""

    def __init__(self, context: SolveContext, net: ElasticNet) -> None:
        smooth = context.smooth
        self._communicator = context.communicator
        self._passes = passes_over(
            smooth.rows, smooth.n, context.n_threads, smooth.storage, smooth.parts
        )
        self._x_with_zero_intercept = np.zeros(smooth.n)
        self.rows = rows = new_rows(context)
        curvatures, of_mean = curvatures_of(context, net, self._passes, rows.lower < rows.upper)
        rows.scale[:] = 1 / curvatures
        self._inverse_kappa = 0.0 if rows.has_intercept else 1 / max(of_mean, _LEAST_CURVATURE)
        self.features = new_features(net)
        self.state = State(leads=np.zeros(_MEMORY), short_steps=np.full(_N_SHORT_STEPS, math.inf))

    @property
    def x(self) -> Array:
        """The coefficients, and then any intercept."""
        intercepts = [self.state.level] if self.rows.has_intercept else []
        return np.append(self.features.x, intercepts)

    def start_from(self, u: Array) -> None:
        """Take the multipliers that are nearest to these, and feasible, as the first trial."""
        state = self.state
        self.rows.u[:] = u
        # With every row on its kink there is no gradient, and a step is only a projection.
        self.rows.margin[:] = self.rows.kink
        self._project(0.0)
        self.rows.u[:] = self.rows.trial
        self.rows.margin[:] = 0
        state.slope = state.gap = math.inf

    def take_round(self) -> None:
        rows = self.rows
        features = self.features
        force = -self._passes.transposed_total(rows.trial)
        # The multipliers' squares go in the same sum as their force on the coefficients.
        sums = np.append(force[: len(features.x)], inner(rows.trial, rows.trial))
        sums = self._communicator.sum(sums)
        features.trial_force[:] = sums[:-1]

        fraction = self._search_line()
        kernels.move_features(features, fraction)
        kernels.move_rows(rows, fraction)
        self._x_with_zero_intercept[: len(features.x)] = features.x
        self._passes.write_margins(self._x_with_zero_intercept, rows.margin)

        if self.state.slope < math.inf:
            self._choose_step()
        # While all multipliers are 0, nothing is known of the size of the optimal ones.
        self._project(reach=math.sqrt(sums[-1]) or math.inf)

    def _search_line(self) -> float:
        """Return how much of the way to the trial to go."""
        state = self.state
        if state.slope == math.inf:
            return 1.0
        slack = state.leads.max()
        fraction = 1.0
        for _ in range(_MOST_CUTS):
            promised = fraction * state.slope
            bend = kernels.bend(self.features, fraction)
            if promised - bend + slack >= _SUFFICIENT_RISE * promised:
                state.leads[:] = np.append(state.leads[1:] + (promised - bend), 0.0)
                return fraction
            # This is the top of the parabola through both ends.
            cut = 0.5 * promised / bend if bend > 0 else 0.0
            fraction *= min(max(cut, _DEEPEST_CUT), _LEAST_CUT)
        return 0.0

    def _choose_step(self) -> None:
        state = self.state
        own = np.empty(kernels.N_SECANTS)
        kernels.sum_secants(self.rows, own)
        sums = self._communicator.sum(own).tolist()
        moves, common_move, curvature, falls, mean_fall, scales = sums
        if not moves:
            return
        # These are the squared lengths in the metric and in its inverse.
        if self._inverse_kappa:
            moves += common_move * common_move / self._inverse_kappa
        falls -= mean_fall * mean_fall / (scales + self._inverse_kappa)
        step = _GROWTH * state.step
        if curvature > 0:
            step = moves / curvature
            short_step = curvature / falls if falls > 0 else step
            state.short_steps[:] = np.append(state.short_steps[1:], short_step)
            if short_step < state.threshold * step:
                step = state.short_steps.min()
                state.threshold /= _THRESHOLD_FACTOR
            else:
                state.threshold *= _THRESHOLD_FACTOR
        state.step = min(max(step, _STEP_RANGE[0]), _STEP_RANGE[1])

    def _project(self, reach: float) -> None:
        """Find the trial and the level. The trial's sum is piecewise linear in the latter."""
        state = self.state
        # Without an intercept, the level b solves Σ(trial − u) + step·b/κ = 0.
        level_weight = state.step * self._inverse_kappa
        bracket = _Bracket()
        own = np.empty(kernels.N_PROJECTED)
        for _ in range(_MOST_TRIALS):
            kernels.project(self.rows, state.step, state.level, reach, own)
            sums = self._communicator.sum(own).tolist()
            level_term = level_weight * state.level
            miss = sums[TOTAL] if self.rows.has_intercept else sums[MOVED] + level_term
            allowed = _BALANCED * sums[MAGNITUDE] + _LEVEL_ACCURACY * abs(level_term)
            if not abs(miss) > allowed:
                break
            following = bracket.after(state.level, miss, sums[RATE] + level_weight)
            if following is None:
                break
            state.level = following
        state.slope = sums[SLOPE]
        state.gap = sums[GAP]


class _Bracket:
    """Newton's method for the root of a rising function, which bisects where that would stray."""

    def __init__(self) -> None:
        self._below = -math.inf
        self._above = math.inf
        self._stride = 0.0

    def after(self, point: float, value: float, rate: float) -> float | None:
        """Return the next point to try, or None if no double is nearer to the root."""
        if value > 0:
            self._above = point
        else:
            self._below = point
        following = point - value / rate if rate else math.nan
        if following == point:
            return None
        if not self._below < following < self._above:
            following = 0.5 * (self._below + self._above)
        if not math.isfinite(following):
            first_stride = _FIRST_STRIDE * (abs(point) or 1.0)
            self._stride = _GROWTH * self._stride if self._stride else first_stride
            following = point - math.copysign(self._stride, value)
        return following if self._below < following < self._above else None
