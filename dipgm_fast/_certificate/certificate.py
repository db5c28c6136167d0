"""Gathers the evidence on a run's answer. Every process makes each call, and all learn the same."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipgm_kernels.certificate import judging
from dipgm_kernels.scaling.columns import has_negligible_coefficients

from .._base.checks import Array
from .._communication.communicator import Communicator
from .._communication.supports import Supports
from .._forms.form import Separable
from .._model.problem import ProblemData
from .._scaling.coordinates import true_point, uncentred, working_point
from .._scaling.survey import Survey, has_unused_columns
from .._scaling.vectors import length
from .._smooth.convexity import has_convex_loss
from .._smooth.strata import StratumTerms
from .._smooth.terms import SmoothTerms
from . import infeasibility
from .endings import Existence, Optimality, allowance
from .existence.recession import Found, Recession, holds_coefficients, surely_has_optimum
from .infeasibility import Feasibility
from .multipliers import Multipliers
from .optimality.conditions import Measured, OptimalityConditions
from .optimality.error import Agreement, ErrorEstimate
from .optimality.penalties import Penalties
from .optimality.slopes import Slopes, slopes_for

# Zeroing the features of one missed constraint may make x miss the next, at most so many times.
_MOST_CLEANINGS = 8
# The places in `Optimality` of the figures that the kernels find.
_MEASURED = [
    Optimality._fields.index(name) for name in ("stationarity", "subgradient", "objective_excess")
]
_NO_POINT = np.zeros(0)


class Answer(NamedTuple):
    """All that a solver hands over."""

    x: Array
    multipliers: Multipliers
    error: float | Agreement
    """Its own estimate of the relative error, which is only passed on, or its agents' scatter."""
    step: Callable[[], Array] | None = None
    """Tells where x is heading. That is one of the directions that are tried for a proof."""


class Tested(NamedTuple):
    """What the root tells all agents. `x` is empty unless another point did better than theirs."""

    figures: Array
    objective: float
    has_optimum: bool
    is_feasible: bool
    """Whether these two are sure without a search."""
    x: Array


class Screening(NamedTuple):
    """The same with a row for each of several points, where there are no constraints."""

    figures: Array
    objectives: Array
    has_optimum: Array


class KnownRows:
    """What follows from a problem's rows alone. It is found once, and serves all its penalties."""

    _survey: Survey | None = None
    _supports: Supports | None = None
    _slopes: Slopes | None = None

    def survey_of(
        self,
        smooth: SmoothTerms,
        communicator: Communicator,
        n_threads: int,
        any_has_unused_columns: bool | None = None,
    ) -> Survey:
        if self._survey is not None:
            assert self._survey.given is smooth
            communicator.supports = self._supports
            return self._survey
        if any_has_unused_columns is None:
            any_has_unused_columns = bool(communicator.maximum(float(has_unused_columns(smooth))))
        if any_has_unused_columns:
            communicator.learn_supports(smooth.rows, smooth.n)
        self._supports = communicator.supports
        self._survey = Survey(smooth, communicator, n_threads)
        return self._survey

    def slopes_of(self, survey: Survey, n_agents: int, n_threads: int) -> Slopes:
        """Return the certificate's own passes."""
        self._slopes = self._slopes or slopes_for(survey.smooth, n_agents, n_threads)
        return self._slopes


def may_lack_optimum(smooth: SmoothTerms) -> bool:
    can_fall_for_ever = smooth.loss.escape is not None or not smooth.loss.has_rows
    return can_fall_for_ever and (not holds_coefficients(smooth) or smooth.has_intercept)


class Certificate:
    """Is made from the problem alone."""

    def __init__(
        self,
        problem: ProblemData,
        communicator: Communicator,
        n_threads: int,
        known: KnownRows | None = None,
    ) -> None:
        self.problem = problem
        self.communicator = communicator
        self._n_threads = n_threads
        self._known = known or KnownRows()
        self._feasibility = Feasibility.UNKNOWN
        self._is_ready = False

    def _prepare(self) -> None:
        communicator = self.communicator
        n_threads = self._n_threads
        self._survey = self._known.survey_of(self.problem.bound.smooth, communicator, n_threads)
        self._slopes = self._known.slopes_of(self._survey, communicator.graph.n_agents, n_threads)
        self._penalties = Penalties(self.problem, self._survey.coordinates, self.communicator)
        self._conditions = OptimalityConditions(
            self._survey, self._slopes, self._penalties, self.communicator
        )
        self._is_ready = True

    @functools.cached_property
    def _recession(self) -> Recession:
        penalties = self.problem.bound.penalties
        return Recession(self._survey, self._slopes, penalties, self.communicator, self._n_threads)

    def test(self, answer: Answer, tol: float) -> Tested:
        """Measure the answer. Its error is not estimated if `tol` is infinite."""
        if not self._is_ready:
            self._prepare()
        if isinstance(answer.error, Agreement):
            self._estimate = ErrorEstimate(self._survey, self.communicator)
        self._penalties.hand_over(answer.multipliers)
        with np.errstate(all="ignore"):
            return self.communicator.lead(functools.partial(self._test, answer, tol), Tested)

    def screen(self, points: Array, errors: Array, penalties: Separable) -> tuple[Screening, Array]:
        """In one process, measure several points in the same passes.

        Each has its own row of the penalties' weights, which all agents hold in place of the
        problem's. No point is cleaned, and nothing is searched for. The root also gets the
        loss's gradients there.
        """
        if not self._is_ready:
            self._prepare()
        with np.errstate(all="ignore"):
            found, gradients = self._conditions.screen(points, penalties)
        figures = np.zeros((len(points), len(Optimality._fields)))
        figures[:, _MEASURED] = found[:, : len(_MEASURED)]
        figures[:, -1] = np.where(errors >= 0, errors, math.inf)
        is_confined = (penalties.l1 > 0) | (penalties.l2 > 0) | bool(self._survey.smooth.l2)
        is_confined[:, self._penalties.intercepts] = True
        has_optimum = is_confined.all(axis=1) & (found[:, judging.HAS_BOTH_SIGNS] > 0)
        has_optimum &= self._survey.smooth.loss.has_rows
        has_optimum |= not may_lack_optimum(self._survey.smooth)
        has_optimum &= self.is_convex
        screening = Screening(figures, found[:, judging.OBJECTIVE], has_optimum)
        self.communicator.broadcast(screening._replace(figures=figures.ravel()))
        return screening, gradients

    def _test(self, answer: Answer, tol: float) -> Tested:
        allowed = allowance(tol)
        x = answer.x
        measured = self._conditions.measure(x, allowed)
        if (
            max(measured.figures) > allowed
            and (cleaned := self._cleaned(x, measured, allowed)) is not None
        ):
            other = self._conditions.measure(cleaned, allowed)
            if max(other.figures) < max(measured.figures):
                x = cleaned
                measured = other
        self._measured = measured

        error = math.inf
        if not isinstance(answer.error, Agreement):
            error = answer.error
        elif tol < math.inf and max(measured.figures) < math.inf:
            error = self._estimate(x, measured, answer.error, min(tol, allowed))
        figures = np.array([*measured.figures, error if error >= 0 else math.inf])
        has_optimum = surely_has_optimum(measured, self._survey)
        is_feasible = measured.penalties.missed.is_surely_feasible
        other_x = _NO_POINT if x is answer.x else x
        return Tested(figures, measured.objective, has_optimum, is_feasible, other_x)

    def _cleaned(self, true_x: Array, measured: Measured, allowed: float) -> Array | None:
        """Return the point with exact zeros in place of entries that are only noise, if it has any.

        Beside their own terms, such entries fail a constraint or a kink at 0, however small. So
        does a member of a group whose rows all lie on a flat part of the loss.
        This only proposes a point, which must then pass like any other.
        """
        columns = self._survey.columns
        x = working_point(columns.coordinates, true_x)
        if not np.isfinite(x).all():
            return None
        cleaned = x.copy()
        sizes = columns.scale * np.abs(x)
        is_slight = sizes <= allowed * length(np.delete(sizes, columns.coordinates.intercepts))
        if self._survey.has_constant_target:
            cleaned[:] = 0
        elif has_negligible_coefficients(columns, x, measured.scales.totals):
            cleaned[:] = 0
            cleaned[columns.coordinates.intercepts] = x[columns.coordinates.intercepts]
        elif measured.figures.infeasibility > allowed:
            for _ in range(_MOST_CLEANINGS):
                missing = np.flatnonzero(
                    self._penalties.misses(cleaned, measured.penalties.missed) > allowed
                )
                if not cleaned[missing[is_slight[missing]]].any():
                    break
                cleaned[missing[is_slight[missing]]] = 0
        else:
            is_unbalanced = np.abs(measured.scales.residual) > allowed * measured.scales.forces
            if is_slight[is_unbalanced].all():
                cleaned[is_unbalanced] = 0
        return None if np.array_equal(cleaned, x) else true_point(columns.coordinates, cleaned)

    def recession(self, x: Array, step: Callable[[], Array] | None) -> Found:
        """Decide whether there is an optimum, from the point that was tested last."""
        recession = self._recession
        coordinates = self._survey.coordinates

        def job() -> Found:
            working_step = (
                None if step is None else uncentred(coordinates, step(), -coordinates.shift)
            )
            return recession.search(self._measured, working_point(coordinates, x), working_step)

        with np.errstate(all="ignore"):
            return self.communicator.lead(job, Found)

    @functools.cached_property
    def is_convex(self) -> bool:
        smooth = self.problem.bound.smooth
        if smooth.model.term is not None:
            return False
        if smooth.loss.is_known_convex:
            return True
        return not self.communicator.maximum(float(not has_convex_loss(smooth)))

    def feasibility(self, x: Array, n_steps: int) -> Feasibility:
        """Decide whether the constraints have a common point, with at most so many sums."""
        if self._feasibility is Feasibility.UNKNOWN:
            penalties = self.problem.bound.penalties
            self._feasibility = infeasibility.feasibility(penalties, self.communicator, x, n_steps)
        return self._feasibility


class Inquiry:
    """The evidence on a run as it stands. Each part is gathered when it is first asked for.

    Args:
        n_search_steps: The most sums to spend on the constraints, or 0 if no agent has any.
    """

    def __init__(
        self,
        certificate: Certificate,
        answer: Callable[[], Answer],
        tol: float,
        n_search_steps: int,
    ) -> None:
        self._certificate = certificate
        self._ask_run = answer
        self._tol = tol
        self._n_search_steps = n_search_steps
        self._feasibility: Feasibility | None = None
        self._found: Found | None = None
        self.tested: Tested | None = None
        """What `optimality` has found, if it has been asked."""

    @functools.cached_property
    def _answer(self) -> Answer:
        return self._ask_run()

    @property
    def x(self) -> Array:
        """The point that was tested."""
        return self.tested.x if self.tested and len(self.tested.x) else self._answer.x

    @property
    def figures(self) -> dict[str, float]:
        """Those of a result. An error that is only passed on is there under a second name."""
        figures = self.optimality()._asdict()
        if not isinstance(self._answer.error, Agreement):
            figures["solver_error"] = figures["error"]
        return figures

    def optimality(self) -> Optimality:
        if self.tested is None:
            self.tested = self._certificate.test(self._answer, self._tol)
        return Optimality(*self.tested.figures.tolist())

    def existence(self) -> Existence:
        if not may_lack_optimum(self._certificate.problem.bound.smooth):
            return Existence.OPTIMUM
        if self._found is None:
            tested = self.tested or self._certificate.test(self._answer, math.inf)
            self._found = Found(Existence.OPTIMUM)
            if not tested.has_optimum:
                self._found = self._certificate.recession(self.x, self._answer.step)
        return Existence(self._found.existence)

    def runaways(self) -> Array:
        assert self._found is not None
        return self._found.reach

    def feasibility(self) -> Feasibility:
        if not self._n_search_steps or (self.tested and self.tested.is_feasible):
            return Feasibility.FEASIBLE
        if self._feasibility is None:
            self._feasibility = self._certificate.feasibility(self.x, self._n_search_steps)
        return self._feasibility

    def is_convex(self) -> bool:
        return self._certificate.is_convex

    def unbounded_agent(self) -> int | None:
        smooth = self._certificate.problem.bound.smooth
        communicator = self._certificate.communicator
        if not isinstance(smooth, StratumTerms) or smooth.model.intercept != "agent":
            return None
        numbers = communicator.processes.agents[: smooth.n_agents]
        last = communicator.maximum(float(np.where(np.isinf(smooth.limits), numbers, -1).max()))
        return None if last < 0 else int(last)
