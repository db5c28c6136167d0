"""Which rows' losses rise, and which fall for ever, far out along a direction.

Each loss has *gains*, which are linear in the direction. It does not rise if no gain is negative,
and it then falls for ever if some gain is positive. A gain that must stay at 0 is *held*.
Multiplying a row by any positive number changes none of this, so each is scaled to unit length.
Then neither an outlier nor a huge weight counts for more than another row.
"""

import abc
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.certificate.columns import add_exponents
from dipgm_kernels.certificate.rivals import find_rivals

from ..._base.checks import Array
from ..._communication.messages import ByColumn
from ..._rows.passes import Passes
from ..._smooth.strata import StratumTerms
from ..._smooth.terms import SmoothTerms
from ..optimality.slopes import QuadraticSlopes, RowSlopes, Slopes

# A gain is 0 within the first share of the terms that add up to it, and surely not beyond the
# second. The first leaves room for the rounding of the projections that make it so.
TIE = 1e-10
CLEAR = 1e-6
# A given matrix is itself rounded, so curvature within this share of its terms is none.
_CURVATURE_NOISE = 4 * EPSILON


class Trend(NamedTuple):
    """What the objective, or a part of it, does far out along a direction."""

    n_rising: float = 0.0
    n_newly_held: float = 0.0
    n_falling: float = 0.0
    slope: float = 0.0
    slope_terms: float = 0.0
    """The slope of what is linear out there, and the size of its terms."""


class Exponents(NamedTuple):
    """For each column, the sum of its entries' binary exponents, and their number."""

    sums: ByColumn
    counts: ByColumn

    def typical_sizes(self, otherwise: Array) -> Array:
        """Return the geometric mean of each column's entries that are not 0, if it has any."""
        counts = self.counts.values
        return np.where(counts, np.exp2(self.sums.values / counts), otherwise)


def exponents_of(smooth: SmoothTerms) -> Exponents:
    sums, counts = np.zeros((2, smooth.n // smooth.n_classes))
    if smooth.loss.has_rows:
        add_exponents(smooth.rows, smooth.weight, sums, counts)
    return Exponents(*(ByColumn(np.tile(own, smooth.n_classes)) for own in (sums, counts)))


class Blocking(abc.ABC):
    """The gains of this process's rows. Vectors are working ones."""

    @abc.abstractmethod
    def normalise(self, typical: Array) -> list[ByColumn]:
        """Scale the rows, given the columns' typical sizes. Returns the columns' two moments."""

    @abc.abstractmethod
    def count_slack(self, least_slope: float) -> float:
        """Count the gains whose force at the measured point is no more than this."""

    @abc.abstractmethod
    def hold(self, least_slope: float) -> Array:
        """Hold all other gains, and none of those. Returns the gradient of the sum of those."""

    @abc.abstractmethod
    def trend(self, direction: Array, reach: Array) -> Trend:
        """Return the trend, and hold the gains that are negative.

        `reach` has the features that move, each as far as the farthest does in typical units.
        """

    @abc.abstractmethod
    def product(self, v: Array) -> Array:
        """Return BᵀBv, where B has the held gains as its rows."""


class QuadraticBlocking(Blocking):
    """A quadratic rises unless Hd = 0, so all of H is always held."""

    def __init__(self, slopes: QuadraticSlopes) -> None:
        self._slopes = slopes
        self._diagonal = np.maximum(slopes.matrix.diagonal(), 0)

    def normalise(self, typical: Array) -> list[ByColumn]:
        return [ByColumn(0 * self._diagonal), ByColumn(self._diagonal)]

    def count_slack(self, least_slope: float) -> float:
        return 1.0

    def hold(self, least_slope: float) -> Array:
        return -self._slopes.linear

    def trend(self, direction: Array, reach: Array) -> Trend:
        bend = float((direction * self.product(direction)).sum())
        return Trend(
            n_rising=float(bend > _CURVATURE_NOISE * self._slopes.bend_terms(direction)),
            slope=float((self._slopes.linear * direction).sum()),
            slope_terms=float((self._slopes.linear_terms * np.abs(direction)).sum()),
        )

    def product(self, v: Array) -> Array:
        return self._slopes.product(v)


class _OfRows(Blocking):
    def __init__(self, slopes: RowSlopes, n_threads: int) -> None:
        self._slopes = slopes
        self._smooth = smooth = slopes.smooth
        self._computed = smooth.storage.computed
        self._passes = Passes(smooth.rows, smooth.n // smooth.n_classes, n_threads, smooth.storage)

    def _for_each_class(self, values: Array) -> ByColumn:
        return ByColumn(np.tile(values, self._smooth.n_classes))

    def normalise(self, typical: Array) -> list[ByColumn]:
        squares = self._passes.term_sizes(1 / typical[: self._passes.n], squares=True)
        self._scaling = self._computed(
            lambda own, weight: np.where(weight > 0, 1 / np.maximum(own, 1), 0.0),
            squares,
            self._slopes.weight,
        )
        """The square of each row's factor."""
        return list(map(self._for_each_class, self._passes.moments(self._scaling)))

    def _transposed(self, by_row: Array) -> Array:
        return self._passes.transposed_total(by_row)

    def _ways(self, target: Array, weight: Array) -> Array:
        """The way, +1 or −1, in which each row's loss falls for ever, or 0 if there is none."""
        escape = self._smooth.loss.escape
        assert escape is not None
        return escape(target) * (weight > 0)

    def _slack_ways(self, least_slope: float) -> Array:
        return self._computed(
            lambda target, weight, slope: self._ways(target, weight) * (abs(slope) <= least_slope),
            self._smooth.target,
            self._slopes.weight,
            self._slopes.passes.lines.slopes[0],
        )


class RowBlocking(_OfRows):
    """A row's gain is its margin, with the sign of the way in which its loss falls."""

    def count_slack(self, least_slope: float) -> float:
        return count(self._slack_ways(least_slope))

    def hold(self, least_slope: float) -> Array:
        ways = self._slack_ways(least_slope)
        self._held = self._computed(lambda way, own: own * (way == 0), ways, self._scaling)
        return self._transposed(
            self._computed(lambda way, own: way * own**0.5, ways, self._scaling)
        )

    def trend(self, direction: Array, reach: Array) -> Trend:
        def gains_of(z: Array, target: Array, weight: Array) -> Array:
            ways = self._ways(target, weight)
            return np.where(weight > 0, np.where(ways, ways * z, -np.abs(z)), 0.0)

        z = self._passes.margins(direction)
        gains = self._computed(gains_of, z, self._smooth.target, self._slopes.weight)
        rises = self._computed(_rises, gains, self._passes.term_sizes(direction), dtype=bool)
        falls = self._computed(_falls, gains, self._passes.term_sizes(reach), dtype=bool)
        n_held = count(self._held)
        np.copyto(self._held, self._scaling, where=rises)
        n_newly_held = count(self._held) - n_held
        return Trend(count(rises), n_newly_held, count(falls))

    def product(self, v: Array) -> Array:
        return self._passes.product(self._held, v)


class ClassBlocking(_OfRows):
    """A row has a gain for each other class, which is by how much its own class pulls ahead."""

    @property
    def _own(self) -> tuple[Array, Array]:
        """The index of each row's own class in an array over classes and rows."""
        return self._smooth.target.astype(np.intp), np.arange(self._passes.n_rows)

    def _by_class(self, x: Array) -> Array:
        return x.reshape(self._smooth.n_classes, -1)

    def _is_slack(self, least_slope: float) -> Array:
        is_slack = (self._slopes.passes.lines.slopes <= least_slope) & (self._slopes.weight > 0)
        is_slack[self._own] = False
        return is_slack

    def count_slack(self, least_slope: float) -> float:
        return count(self._is_slack(least_slope))

    def _gradient(self, factors: Array) -> Array:
        """Return the gradient of the sum of the gains times these factors."""
        factors[self._own] = 0
        factors[self._own] = -factors.sum(axis=0)
        return -np.concatenate(list(map(self._transposed, factors)))

    def hold(self, least_slope: float) -> Array:
        is_slack = self._is_slack(least_slope)
        self._is_held = ~is_slack
        return self._gradient(is_slack * np.sqrt(self._scaling))

    def _gains(self, direction: Array) -> Array:
        z = np.array(list(map(self._passes.margins, self._by_class(direction))))
        return np.where(self._slopes.weight > 0, z[self._own] - z, 0.0)

    def _terms(self, direction: Array) -> Array:
        terms = np.array(list(map(self._passes.term_sizes, self._by_class(direction))))
        return terms + terms[self._own]

    def trend(self, direction: Array, reach: Array) -> Trend:
        gains = self._gains(direction)
        rises = _rises(gains, self._terms(direction))
        n_newly_held = count(rises & ~self._is_held)
        self._is_held |= rises
        return Trend(count(rises), n_newly_held, count(_falls(gains, self._terms(reach))))

    def product(self, v: Array) -> Array:
        return self._gradient(self._gains(v) * self._is_held * self._scaling)


class StratumBlocking(_OfRows):
    """A gain is by how much a row that must lead pulls ahead of a rival at the same agent.

    Under Cox's loss those are the events and their risk sets. With an intercept, they are the rows
    whose loss would rise if they fell behind, and those whose loss would rise if they got ahead.
    """

    _smooth: StratumTerms

    def _leaders_and_rivals(self) -> tuple[Array, Array]:
        is_used = self._slopes.weight > 0
        if self._smooth.times is not None:
            return is_used & (self._smooth.target > 0), is_used
        ways = self._ways(self._smooth.target, self._slopes.weight)
        return is_used & (ways >= 0), is_used & (ways <= 0)

    def _first_by_agent(self, keys: Array) -> Array:
        """Give each row the row of its agent that has the least key."""
        smooth = self._smooth
        firsts = [
            own.start + keys[own].argmin() for own in map(smooth.own_rows, range(smooth.n_agents))
        ]
        return smooth.per_row(np.array(firsts)).astype(np.intp)

    def _beside_anchors(self, least_slope: float) -> tuple[Array, Array, Array]:
        """Return each row's anchor, whether it has a gain over that, and the way of a slack gain.

        For Cox the anchor is the agent's first event, which no row at risk may overtake. With an
        intercept it is a row that cannot move at all, or else the one with the largest slope.
        """
        smooth = self._smooth
        lines = self._slopes.passes.lines
        must_lead, is_rival = self._leaders_and_rivals()
        if smooth.times is None:
            keys = np.where(must_lead & is_rival, -np.inf, -np.abs(lines.slopes[0]))
            anchors = self._first_by_agent(np.where(must_lead | is_rival, keys, np.inf))
            return anchors, must_lead | is_rival, self._slack_ways(least_slope)
        anchors = self._first_by_agent(np.where(must_lead, smooth.times, np.inf))
        is_at_risk = is_rival & must_lead[anchors] & (smooth.times >= smooth.times[anchors])
        z = np.where(
            is_at_risk, lines.margins[0] + (0 if smooth.offset is None else smooth.offset), -np.inf
        )
        risks = np.where(is_at_risk, lines.weight * np.exp(z - z[self._first_by_agent(-z)]), 0.0)
        forces = lines.weight[anchors] * risks / smooth.per_row(smooth.per_agent(risks))
        return anchors, is_at_risk, -1.0 * (is_at_risk & (forces <= least_slope))

    def count_slack(self, least_slope: float) -> float:
        return count(self._beside_anchors(least_slope)[2])

    def _gradient(self, pairs: Array, factors: Array) -> Array:
        """Return the gradient of the sum of the pairs' differences times these factors."""
        n_rows = self._passes.n_rows
        by_row = np.bincount(pairs[0], factors, n_rows) - np.bincount(pairs[1], factors, n_rows)
        return self._transposed(by_row.astype(np.float64))

    def hold(self, least_slope: float) -> Array:
        anchors, has_gain, ways = self._beside_anchors(least_slope)
        pairs = np.array([np.arange(len(anchors)), anchors])
        self._held = pairs[:, has_gain & (ways == 0)]
        return self._gradient(pairs, ways * np.sqrt(self._scaling[pairs].min(axis=0)))

    def trend(self, direction: Array, reach: Array) -> Trend:
        must_lead, is_rival = self._leaders_and_rivals()
        z = self._passes.margins(direction)
        highest, lowest = np.tile(np.arange(len(z)), (2, 1))
        for margins, rivals in ((z, highest), (-z, lowest)):
            find_rivals(
                self._smooth.rows, *self._smooth.groups, margins, is_rival.view(np.uint8), rivals
            )
        terms = self._passes.term_sizes(direction)
        rising = np.flatnonzero(must_lead & _rises(z - z[highest], terms + terms[highest]))
        terms = self._passes.term_sizes(reach)
        falls = must_lead & _falls(z - z[lowest], terms + terms[lowest])
        n_held = self._held.shape[1]
        self._held = np.unique(np.hstack((self._held, [rising, highest[rising]])), axis=1)
        return Trend(len(rising), self._held.shape[1] - n_held, count(falls))

    def product(self, v: Array) -> Array:
        z = self._passes.margins(v)[self._held]
        return self._gradient(self._held, self._scaling[self._held].min(axis=0) * (z[0] - z[1]))


def count(marks: Array) -> float:
    return float(np.count_nonzero(marks))


def _rises(gains: Array, terms: Array) -> Array:
    return gains < -TIE * terms


def _falls(gains: Array, terms: Array) -> Array:
    return gains > CLEAR * terms


def blocking_for(slopes: Slopes, n_threads: int) -> Blocking:
    if isinstance(slopes, QuadraticSlopes):
        return QuadraticBlocking(slopes)
    assert isinstance(slopes, RowSlopes)
    if slopes.smooth.loss.has_classes:
        return ClassBlocking(slopes, n_threads)
    return (StratumBlocking if slopes.smooth.has_strata else RowBlocking)(slopes, n_threads)
