"""Finds the columns' means and spreads over all agents, and shifts those far off centre."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.compiler.simd import LANES

from .._base.checks import Array
from .._binding.merged import passes_over
from .._binding.multinomial import MultinomialTerms
from .._binding.passes import Passes
from .._binding.smooth import SmoothTerms
from .._binding.strata import StratumTerms
from .._binding.sums.base import LossSums, Workload
from .._binding.sums.classes import ClassSums
from .._binding.sums.quadratics import QuadraticSums
from .._binding.sums.rows import RowSums
from .._binding.sums.strata import StratumSums
from .._communication.communicator import Communicator
from .._communication.messages import ByColumn
from .columns import Columns
from .coordinates import Coordinates
from .vectors import inner, weighted_squares

# Past this ratio of squared mean to variance, centring after the sums would cost too many digits.
_OFF_CENTRE = 1e3
# Each shift leaves only the rounding of the mean, so that a constant is exactly 0 after three.
_MOST_SHIFTS = 3
# Targets that differ by less than this share of their level differ by rounding.
_TARGET_NOISE = 2 * EPSILON


class Shift(NamedTuple):
    """Take these amounts off the original columns and targets, and sum their moments."""

    columns: Array
    target: float


class Moments(NamedTuple):
    """Weighted sums and sums of squares. With classes, the columns are those of one."""

    firsts: ByColumn
    seconds: ByColumn
    target_first: float
    target_second: float
    linear_terms: Array | None
    workload: Workload


class Surveyed(NamedTuple):
    is_finite: bool


def has_unused_columns(smooth: SmoothTerms) -> bool:
    """Whether some agent here has a column of zeros, which its replies can leave out."""
    if not (smooth.loss.has_rows and smooth.has_own_columns):
        return False
    return bool(smooth.rows.plans["n_columns"].min() < smooth.n)


class Survey:
    """Gives every process the working `coordinates` and the terms in them, and the root `columns`.

    A solver and the certificate each make their own. The pass over the rows is made once for both.
    """

    columns: Columns

    def __init__(self, smooth: SmoothTerms, communicator: Communicator, n_threads: int) -> None:
        self.given = self.smooth = smooth
        self._communicator = communicator
        self._n_threads = n_threads
        self.coordinates = Coordinates.unshifted(smooth)
        communicator.serve(Shift, self._shift)
        moments = communicator.sum_at_root(self._moments())
        if not communicator.lead(lambda: self._find_columns(moments), Surveyed).is_finite:
            raise ValueError("the data are too large to square; rescale them")

    @functools.cached_property
    def _passes(self) -> Passes:
        smooth = self.smooth
        kind = Passes if smooth.has_strata else passes_over
        return kind(smooth.rows, smooth.n // smooth.n_classes, self._n_threads, smooth.storage)

    @functools.cached_property
    def sums(self) -> LossSums:
        """The loss in the working coordinates."""
        smooth = self.smooth
        if not smooth.loss.has_rows:
            return QuadraticSums(smooth)
        if isinstance(smooth, StratumTerms):
            return StratumSums(smooth, self._passes)
        if isinstance(smooth, MultinomialTerms):
            return ClassSums(smooth, self._passes)
        return RowSums(smooth, self._passes)

    def _moments(self) -> Moments:
        return self.smooth.derived("moments", self._sum_moments)

    def _sum_moments(self) -> Moments:
        smooth = self.smooth
        linear_terms = None
        if smooth.given_quadratics is None:
            firsts, seconds = self._passes.moments(smooth.weight)
        else:
            firsts, seconds = self.sums.moments()
            linear_terms = np.abs(smooth.given_quadratics.linear[:, : smooth.n]).sum(axis=0)
        return Moments(
            ByColumn(firsts),
            ByColumn(seconds),
            inner(smooth.weight, smooth.target),
            weighted_squares(smooth.weight, smooth.target),
            linear_terms,
            _workload(smooth),
        )

    def _shift(self, request: Shift) -> Moments:
        self.smooth = self.given.shifted(request.columns, request.target)
        vars(self).pop("_passes", None)
        if self._communicator.supports is not None:
            self._communicator.supports.add_everywhere(np.flatnonzero(request.columns))
        shift = np.tile(request.columns, self.given.n_classes)
        self.coordinates = dataclasses.replace(
            self.coordinates, shift=shift, target_shift=request.target
        )
        return self._moments()

    def _find_columns(self, moments: Moments) -> Surveyed:
        smooth = self.given
        n_agents = self._communicator.graph.n_agents
        shift = Shift(np.zeros(smooth.n // smooth.n_classes), 0.0)
        for attempt in range(_MOST_SHIFTS + 1):
            mean = moments.firsts.values / n_agents
            square = moments.seconds.values / n_agents
            target_mean = moments.target_first / n_agents
            target_square = moments.target_second / n_agents
            if not np.isfinite(square.sum() + target_square):
                return Surveyed(False)
            # Only an intercept can make up for a shift.
            mean[smooth.n_inputs * smooth.has_intercept :] = 0
            is_off = _is_off_centre(mean, square)
            moves_target = smooth.has_intercept and smooth.loss.of_residual
            moves_target &= bool(_is_off_centre(target_mean, target_square))
            if attempt == _MOST_SHIFTS or not (is_off.any() or moves_target):
                break
            shift = Shift(shift.columns + is_off * mean, shift.target + moves_target * target_mean)
            moments = self._communicator.ask(shift)
        self.columns = self._columns(mean, square, moments)
        return Surveyed(True)

    def _columns(self, mean: Array, square: Array, moments: Moments) -> Columns:
        smooth = self.given
        n_agents = self._communicator.graph.n_agents
        scale = np.sqrt(np.maximum(square - mean * mean, 0))
        features = scale[: smooth.n_inputs]
        if not features.all():
            used = features[features > 0]
            features[features == 0] = np.exp(np.log(used).mean()) if len(used) else 1.0
        target_size = math.sqrt(moments.target_second / n_agents)
        level = abs(self.coordinates.target_shift)
        return Columns(
            self.coordinates,
            np.tile(mean, smooth.n_classes),
            np.tile(scale, smooth.n_classes),
            np.broadcast_to(0.0, smooth.n)
            if moments.linear_terms is None
            else moments.linear_terms,
            n_agents,
            n_agents * smooth.loss.curvature if smooth.loss.caps is None else 0.0,
            moments.workload,
            margin_unit=1.0 if smooth.loss.has_unit_scale else 0.0,
            has_constant_target=smooth.loss.of_residual and target_size <= _TARGET_NOISE * level,
        )


def _workload(smooth: SmoothTerms) -> Workload:
    if not smooth.loss.has_rows:
        return Workload()
    plans = smooth.rows.plans
    heights = LANES * plans["n_panels"]
    counts = heights, heights * plans["n_dense"], LANES * plans["n_slots"], plans["n_columns"]
    n_groups = float(smooth.n_groups) if isinstance(smooth, StratumTerms) else None
    return Workload._make([*(float(count.sum()) for count in counts), n_groups])


def _is_off_centre(mean: Array | float, square: Array | float) -> Array:
    return np.asarray(mean * mean > _OFF_CENTRE * (square - mean * mean))
