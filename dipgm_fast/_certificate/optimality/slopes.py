"""Each kind of loss at some points, summed over this process's agents, with the size of its terms.

The loss is always the true one, without the caps and the damping that solvers put on it.
"""

import abc
import math
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.certificate import margins, scales
from dipgm_kernels.smooth.expansions import Expansion

from ..._base.checks import Array
from ..._communication.messages import ByColumn, Largest
from ..._rows.quadratics import times
from ..._scaling.survey import Survey
from ..._smooth.strata import StratumTerms
from ..._smooth.terms import NO_CAPS, SmoothTerms
from .passes import LinePasses

# A smooth penalty's curvature is a difference of slopes over this share of x, or of 1.
_DIFFERENCE = 1e-6


class LossAtPoints(NamedTuple):
    """The fields of `LossSums`, as they are sent."""

    gradients: ByColumn
    first_moments: ByColumn
    second_moments: ByColumn
    squared_slopes: Array
    facts: Array
    site_imbalance: Largest = Largest(0.0)
    """The largest |Σ u| over the rows of an agent that has an intercept of its own."""


class Slopes(abc.ABC):
    @abc.abstractmethod
    def at(self, points: Array) -> LossAtPoints:
        """Return the sums at each row of `points`, all from the same passes."""


class QuadraticSlopes(Slopes):
    """A given ½ xᵀHx + q·x counts as one row, whose terms are those of ½‖Ax‖² with AᵀA = H."""

    def __init__(self, smooth: SmoothTerms, n_agents: int) -> None:
        assert smooth.given_quadratics is not None
        linear = smooth.given_quadratics.linear
        n = smooth.n
        self.matrix = smooth.given_quadratics.total
        self.bend_terms = smooth.given_quadratics.bend_terms
        self.linear = linear[:, :n].sum(axis=0)
        self.linear_terms = np.abs(linear[:, :n]).sum(axis=0)
        self._share = smooth.n_agents / n_agents

    def product(self, v: Array) -> Array:
        return times(self.matrix, v)

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the gradient, its second moments, and the facts."""
        image = self.product(x)
        bend = float((x * image).sum())
        # Where there is no linear term, the gradient's only scale may be its own rounding.
        bends = np.where(self.linear_terms, bend, max(bend, EPSILON * self.bend_terms(x)))
        bend_size = max(bend, 0.0)
        facts = np.full(scales.N_FACTS, self._share)
        facts[scales.VALUE] = 0.5 * bend + (x * self.linear).sum()
        facts[scales.SQUARED_PULLS] = bend_size * bend_size
        facts[scales.SQUARED_MARGINS] = bend_size
        return image + self.linear, np.maximum(self.matrix.diagonal() * bends, 0), facts

    def at(self, points: Array) -> LossAtPoints:
        gradients, second_moments, facts = map(np.array, zip(*map(self._at, points), strict=True))
        return LossAtPoints(
            ByColumn(gradients),
            ByColumn(np.zeros(points.shape)),
            ByColumn(second_moments),
            facts[:, [scales.SQUARED_MARGINS]].copy(),
            facts,
        )


class RowSlopes(Slopes):
    """A loss with one margin for each row. `passes.lines` has the rows at the last points."""

    def __init__(self, smooth: SmoothTerms, n_threads: int, weight: Array | None = None) -> None:
        self.smooth = smooth
        self.weight = smooth.weight if weight is None else weight
        self._n_rows = float(np.count_nonzero(self.weight))
        self._n_threads = n_threads
        self._n_points = 0

    def _prepare(self) -> None:
        smooth = self.smooth
        caps = NO_CAPS
        if smooth.loss.has_domain:
            # Under an infinite cap, the loss is not a number outside its domain.
            caps = smooth.per_row(np.full(smooth.n_agents, math.inf))
        expansion = Expansion.bind(*smooth.expansion(caps))
        self._losses = margins.RowLosses(lines=self.passes.lines, expansion=expansion)

    def _expand(self) -> None:
        """Fill in the lines from their margins."""
        self.passes.run(margins.row_losses_step, self._losses)

    def at(self, points: Array) -> LossAtPoints:
        if len(points) != self._n_points:
            self._n_points = len(points)
            n_lines = len(points) * self.smooth.n_classes
            self.passes = LinePasses(self.smooth, self.weight, n_lines, self._n_threads)
            self._prepare()
        self.passes.find_margins(points)
        self._expand()
        return self.summed()

    def summed(self) -> LossAtPoints:
        """Return the sums for the slopes that the lines now hold."""
        sums = self.passes.sum_columns(self.smooth.n_classes, self._n_rows)
        return LossAtPoints(
            ByColumn(sums.gradients),
            ByColumn(sums.first_moments),
            ByColumn(sums.second_moments),
            sums.squared_slopes,
            sums.facts,
        )

    def slopes_beside(self, moves: Array) -> Array:
        """Return the slopes at the last point, were each margin moved by so much."""
        zeros = self.smooth.storage.zeros
        lines = self.passes.lines
        moved = lines.with_fields(
            margins=self.smooth.storage.computed(np.add, lines.margins[0], moves)[None],
            slopes=zeros(1, len(moves)),
            curvatures=zeros(1, len(moves)),
            values=np.zeros((len(lines.values), 1)),
        )
        self.passes.run(margins.row_losses_step, self._losses.with_fields(lines=moved))
        return moved.slopes[0]


class SiteSlopes(RowSlopes):
    """Each agent's own intercept is added to its margins. The imbalance tests that it is the best.

    An agent whose best intercept is infinite has no loss left, and is left out.
    """

    smooth: StratumTerms

    def __init__(self, smooth: StratumTerms, n_threads: int) -> None:
        is_finite = smooth.per_row(smooth.limits == 0)
        weight = smooth.storage.computed(np.multiply, smooth.weight, is_finite)
        super().__init__(smooth, n_threads, weight)

    def _expand(self) -> None:
        for z in self.passes.lines.margins:
            intercepts = self.smooth.state_with(z).intercepts
            z += self.smooth.per_row(np.where(self.smooth.limits == 0, intercepts, 0.0))
        super()._expand()

    def summed(self) -> LossAtPoints:
        by_agent = list(map(self.smooth.per_agent, self.passes.lines.slopes))
        return super().summed()._replace(site_imbalance=Largest(float(np.abs(by_agent).max())))


class CoxSlopes(RowSlopes):
    smooth: StratumTerms

    def _prepare(self) -> None:
        pass

    def _expand(self) -> None:
        lines = self.passes.lines
        for line, z in enumerate(lines.margins):
            state = self.smooth.state_with(z, self._n_threads)
            lines.slopes[line] = state.slopes
            lines.curvatures[line] = state.curvatures
            lines.values[0, line] = state.values.sum()

    def slopes_beside(self, moves: Array) -> Array:
        """The loss has no kink, so its curvature tells them."""
        lines = self.passes.lines
        return self.smooth.storage.computed(
            lambda slope, curvature, move: slope + curvature * move,
            lines.slopes[0],
            lines.curvatures[0],
            moves,
        )


class ClassSlopes(RowSlopes):
    def _prepare(self) -> None:
        self._classes = margins.ClassLosses(
            lines=self.passes.lines, target=self.smooth.target, n_classes=self.smooth.n_classes
        )

    def _expand(self) -> None:
        self.passes.run(margins.class_losses_step, self._classes)


def term_sums(survey: Survey, x: Array) -> Array:
    """Return the values, slopes and curvatures of all agents' smooth penalty, which each knows."""
    smooth = survey.smooth
    term = smooth.model.term
    assert term is not None
    reach = _DIFFERENCE * (np.abs(x) + min(np.abs(x).max() or 1.0, 1.0))
    rise = smooth.term_at(term.slopes, x + reach) - smooth.term_at(term.slopes, x - reach)
    found = smooth.term_at(term.values, x), smooth.term_at(term.slopes, x), rise / (2 * reach)
    return survey.columns.n_agents * np.array(found)


def slopes_for(smooth: SmoothTerms, n_agents: int, n_threads: int) -> Slopes:
    """`n_agents` counts those of all processes."""
    if not smooth.loss.has_rows:
        return QuadraticSlopes(smooth, n_agents)
    if smooth.loss.has_classes:
        return ClassSlopes(smooth, n_threads)
    if smooth.loss.has_times:
        return CoxSlopes(smooth, n_threads)
    if isinstance(smooth, StratumTerms):
        return SiteSlopes(smooth, n_threads)
    return RowSlopes(smooth, n_threads)
