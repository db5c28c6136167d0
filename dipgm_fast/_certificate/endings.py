"""The one function that decides how a run ends, and the tolerances by which it does."""

import enum
import math
from typing import NamedTuple, Protocol

from dipgm_kernels.certificate import scales

from .._base.checks import Array
from .._results.outcome import Outcome
from .infeasibility import Feasibility

# The error must be within the tolerance. The other figures are bounds rather than estimates, and
# are allowed so many times that. But none is allowed more than the second number, as a figure
# near 1 says nothing.
_MARGIN = 10
_LOOSEST = 0.1
SHARP = scales.SHARP
# A run that can do no better passes up to this.
_LAST_RESORT = 1e-5


class Optimality(NamedTuple):
    """What was measured at a point. Each figure is relative, and is 0 at an optimum."""

    stationarity: float
    subgradient: float
    infeasibility: float
    objective_excess: float
    error: float

    @property
    def worst(self) -> float:
        return max(self)

    def meets(self, tol: float) -> bool:
        return self.error <= tol and max(self) <= min(_MARGIN * tol, _LOOSEST)


class Existence(enum.IntEnum):
    UNKNOWN = 0
    OPTIMUM = 1
    NO_OPTIMUM = 2


class Evidence(Protocol):
    """What the certificate finds at a run's answer. Each part costs passes, so it is asked late."""

    def optimality(self) -> Optimality: ...

    def existence(self) -> Existence: ...

    def runaways(self) -> Array:
        """If there is no optimum, how far each variable runs off, as a share of the farthest."""

    def feasibility(self) -> Feasibility: ...

    def unbounded_agent(self) -> int | None:
        """An agent whose own intercept has no finite optimum, if there is one."""

    def is_convex(self) -> bool: ...


class Report(NamedTuple):
    """What a run says of itself. It only decides which evidence is worth its cost."""

    is_near_optimum: bool = False
    may_be_infeasible: bool = False
    may_be_unbounded: bool = False
    last_word: Outcome | None = None
    """How it ends if nothing is proven, or None if it can go on."""


class Ending(NamedTuple):
    outcome: Outcome
    reached: float = math.nan
    """The worst figure, if the run was accepted short of its tolerance."""
    runaways: Array | None = None
    unbounded_agent: int | None = None
    """One of these two says why there is no optimum."""


def allowance(tol: float) -> float:
    """Return the largest figure that passes while a run can still go on."""
    return max(min(_MARGIN * tol, _LOOSEST), SHARP)


def _reach(optimality: Optimality, tol: float, is_final: bool) -> float | None:
    """Return None if the figures fail, NaN if they meet the tolerance, and else the worst."""
    if optimality.meets(tol):
        return math.nan
    most = max(allowance(tol), _LAST_RESORT) if is_final else SHARP
    return optimality.worst if optimality.worst <= most else None


def decide(report: Report, evidence: Evidence, tol: float) -> Ending | None:
    """Return how the run ends, or None if it goes on.

    Small figures are not enough to converge. Constraints that contradict each other can be missed
    by little, and an objective that falls for ever is as flat as one likes far enough out.
    """
    if report.last_word is Outcome.CONVERGED:
        # The run is within the tolerance of an optimum that the caller has given.
        return _solved(evidence, math.nan)
    is_final = report.last_word is not None
    unproven = None if report.last_word is None else Ending(report.last_word)
    optimality = evidence.optimality() if report.is_near_optimum else None
    if optimality is None or (reached := _reach(optimality, tol, is_final)) is None:
        if report.may_be_infeasible and evidence.feasibility() is Feasibility.INFEASIBLE:
            return Ending(Outcome.INFEASIBLE)
        if report.may_be_unbounded and evidence.existence() is Existence.NO_OPTIMUM:
            return _without_optimum(evidence)
        return unproven

    sharp = _LAST_RESORT if is_final else SHARP
    feasibility = evidence.feasibility()
    if feasibility is Feasibility.INFEASIBLE:
        return Ending(Outcome.INFEASIBLE)
    if feasibility is Feasibility.UNKNOWN and optimality.infeasibility > sharp:
        return unproven
    existence = evidence.existence()
    if existence is Existence.NO_OPTIMUM:
        return _without_optimum(evidence)
    if existence is Existence.UNKNOWN and optimality.stationarity > sharp:
        return unproven
    return _solved(evidence, reached)


def _solved(evidence: Evidence, reached: float) -> Ending:
    if (agent := evidence.unbounded_agent()) is not None:
        return Ending(Outcome.NO_OPTIMUM, unbounded_agent=agent)
    return Ending(Outcome.CONVERGED if evidence.is_convex() else Outcome.STATIONARY, reached)


def _without_optimum(evidence: Evidence) -> Ending:
    """The objective can fall for ever only from a point that meets the constraints."""
    if evidence.feasibility() is Feasibility.INFEASIBLE:
        return Ending(Outcome.INFEASIBLE)
    return Ending(Outcome.NO_OPTIMUM, runaways=evidence.runaways())


def decide_screened(optimality: Optimality, tol: float) -> Ending | None:
    """Decide as `decide` does, for a convex problem that has an optimum and no constraints."""
    reached = _reach(optimality, tol, is_final=False)
    return None if reached is None else Ending(Outcome.CONVERGED, reached)


def count_passing(figures: Array, has_optimum: Array, tol: float) -> int:
    """Return how many points pass `decide_screened` in a row. Each has a row of figures."""
    # Smaller figures never fail, so all pass if the worst of each kind do.
    if has_optimum.all() and decide_screened(Optimality(*figures.max(axis=0).tolist()), tol):
        return len(figures)
    for count, own in enumerate(figures.tolist()):
        if not (has_optimum[count] and decide_screened(Optimality(*own), tol)):
            return count
    return len(figures)
