"""Finds the columns' means and spreads over all agents, and shifts those far off centre."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.scaling import survey as kernels
from dipgm_kernels.scaling.columns import Columns
from dipgm_kernels.scaling.coordinates import Coordinates

from .._base.checks import Array
from .._communication.communicator import Communicator
from .._communication.messages import ByColumn
from .._machine.host import Host
from .._rows.merged import passes_over
from .._rows.parts import Workload
from .._rows.passes import Passes
from .._smooth.multinomial import MultinomialTerms
from .._smooth.shifting import shifted
from .._smooth.strata import StratumTerms
from .._smooth.terms import SmoothTerms
from .._sums.base import LossSums
from .._sums.base import Moments as ColumnMoments
from .._sums.classes import ClassSums
from .._sums.quadratics import QuadraticSums
from .._sums.rows import RowSums
from .._sums.strata import StratumSums
from .centring import Centring, centring_of
from .vectors import inner, length, weighted_squares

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
    return len(smooth.rows.columns) < smooth.n_agents * smooth.n


class Survey:
    """Gives every process the working `coordinates` and the terms in them, and the root `columns`.

    It is made from the problem alone and never changed, so a solver and the certificate share it.
    """

    columns: Columns
    has_constant_target: bool
    """Whether the working targets are all 0, so that the working point 0 fits them exactly."""
    centring: Centring | None = None
    """At the root, if the loss has a kink and an intercept."""

    def __init__(self, smooth: SmoothTerms, communicator: Communicator, n_threads: int) -> None:
        self.given = self.smooth = smooth
        self.host = Host()
        self._n_threads = n_threads
        block = smooth.n // smooth.n_classes
        intercepts = np.arange(block - 1, smooth.n * smooth.has_intercept, block)
        self.coordinates = Coordinates(shift=np.zeros(smooth.n), intercepts=intercepts)
        communicator.serve({Shift: functools.partial(self._shift, communicator)})
        self._own_moments = smooth.derived("moments", self._sum_moments)
        moments = communicator.sum_at_root(self._own_moments)
        self.workload: Workload = moments.workload
        """That of all agents at the root, and elsewhere that of some."""
        job = functools.partial(self._find_columns, moments, communicator)
        if not communicator.lead(job, Surveyed).is_finite:
            raise ValueError("the data are too large to square; rescale them")

    @functools.cached_property
    def _passes(self) -> Passes:
        smooth = self.smooth
        kind = Passes if smooth.has_strata else passes_over
        return kind(
            smooth.rows, smooth.n // smooth.n_classes, self._n_threads, smooth.storage, smooth.parts
        )

    @functools.cached_property
    def sums(self) -> LossSums:
        """The loss in the working coordinates."""
        smooth = self.smooth
        if not smooth.loss.has_rows:
            return QuadraticSums(smooth, self.host)
        if isinstance(smooth, StratumTerms):
            return StratumSums(smooth, self._passes, self.host)
        if isinstance(smooth, MultinomialTerms):
            return ClassSums(smooth, self._passes, self.host)
        moments = self._own_moments
        plain = ColumnMoments(moments.firsts.values, moments.seconds.values)
        return RowSums(smooth, self._passes, plain, self.host)

    def _sum_moments(self) -> Moments:
        smooth = self.smooth
        linear_terms = None
        workload = Workload()
        if smooth.given_quadratics is None:
            firsts, seconds = self._passes.moments(smooth.weight)
            workload = self._passes.workload
        else:
            firsts, seconds = self.sums.moments()
            linear_terms = np.abs(smooth.given_quadratics.linear[:, : smooth.n]).sum(axis=0)
        if isinstance(smooth, StratumTerms):
            workload = workload._replace(n_groups=smooth.n_groups)
        target_first = target_second = 0.0
        # Labels are never moved, and cannot overflow.
        if not smooth.loss.classifies:
            target_first = inner(smooth.weight, smooth.target)
            target_second = weighted_squares(smooth.weight, smooth.target)
        return Moments(
            ByColumn(firsts), ByColumn(seconds), target_first, target_second, linear_terms, workload
        )

    def _shift(self, communicator: Communicator, request: Shift) -> Moments:
        self.smooth = shifted(self.given, request.columns, request.target)
        vars(self).pop("_passes", None)
        if communicator.supports is not None:
            communicator.supports.add_everywhere(np.flatnonzero(request.columns))
        self.coordinates.shift[:] = np.tile(request.columns, self.given.n_classes)
        self.coordinates.target_shift = request.target
        self._own_moments = self.smooth.derived("moments", self._sum_moments)
        return self._own_moments

    def _find_columns(self, moments: Moments, communicator: Communicator) -> Surveyed:
        smooth = self.given
        n_agents = communicator.graph.n_agents
        self.columns = columns = Columns(
            coordinates=self.coordinates,
            n_entries=smooth.n,
            n_agents=n_agents,
            usual_curvature=n_agents * smooth.loss.curvature if smooth.loss.caps is None else 0.0,
            margin_unit=float(smooth.loss.has_unit_scale and smooth.loss.kink is None),
        )
        for attempt in range(_MOST_SHIFTS + 1):
            firsts = moments.firsts.values
            finding = kernels.describe(firsts, moments.seconds.values, smooth.n_inputs, columns)
            if finding == kernels.OVERFLOWED or not math.isfinite(moments.target_second):
                return Surveyed(False)
            target_mean = moments.target_first / n_agents
            moves_target = smooth.has_intercept and smooth.loss.of_residual
            if moves_target:
                moves_target = _is_off_centre(target_mean, moments.target_second / n_agents)
            if attempt == _MOST_SHIFTS or not (finding == kernels.NOT_CENTRED or moves_target):
                break
            block = slice(len(firsts))
            mean = columns.mean[block]
            is_off = _is_off_centre(mean, moments.seconds.values / n_agents)
            shift = self.coordinates.shift[block] + is_off * mean
            target_shift = self.coordinates.target_shift + moves_target * target_mean
            moments = communicator.ask(Shift(shift, target_shift))
        self.workload = moments.workload
        if smooth.loss.kink is not None and smooth.model.intercept:
            self.centring = centring_of(moments.firsts.values, moments.seconds.values)
        if moments.linear_terms is not None:
            columns.linear_terms[:] = moments.linear_terms
            columns.linear_size = length(moments.linear_terms / columns.scale)
        target_size = math.sqrt(moments.target_second / n_agents)
        level = abs(self.coordinates.target_shift)
        self.has_constant_target = smooth.loss.of_residual and target_size <= _TARGET_NOISE * level
        return Surveyed(True)


def _is_off_centre(mean: Any, square: Any) -> Any:
    return mean * mean > kernels.OFF_CENTRE * (square - mean * mean)
