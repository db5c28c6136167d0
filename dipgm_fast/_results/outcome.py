"""The ways in which a run ends."""

import enum


class Outcome(enum.Enum):
    """How a run ended. Each value is the start of the result's `status`.

    Examples:
        >>> dg.solve(problem, network).outcome is dg.Outcome.CONVERGED
    """

    CONVERGED = "converged"
    """The optimality conditions hold, or x is within `tol` of `x_ref`."""
    STATIONARY = "stationary"
    """The same, but the problem is not known to be convex, so x need not be its minimum."""
    SETTLED = "inexact: this method settles near the optimum, not at it"
    OUT_OF_ROUNDS = "stopped at max_iter"
    OUT_OF_BUDGET = "stopped at budget"
    """Only in a comparison."""
    DIVERGED = "diverged"
    INFEASIBLE = (
        "infeasible: the agents cannot agree, because their constraints have no common point"
    )
    NO_OPTIMUM = "no optimum"
    ROUNDING = (
        "stalled: rounding prevents an accurate answer; centre and rescale the columns, drop those"
        " that nearly repeat others, or add l2"
    )
    OFF_TARGET = "stalled: the method has come to rest at a point that is not the optimum"
    ELSEWHERE = "stalled: the run has reached an optimum, and that is further than tol from x_ref"
    STALLED = (
        "stalled: Newton's method makes no more progress; try auto, which then changes its route"
    )
    TOO_WIDE = (
        "stalled: too many features are non-zero for Newton's method to hold their Hessian; use"
        " accelerated"
    )
    INTERRUPTED = "interrupted"
    STOPPED = "stopped by the callback"


SOLVED = (Outcome.CONVERGED, Outcome.STATIONARY)
"""The outcomes of a result whose `converged` is true."""


def outcome_of(status: str) -> Outcome:
    """Read it from a status, which an earlier release may have worded a little differently."""
    for outcome in Outcome:
        if status.startswith(outcome.value):
            return outcome
    first_word = status.partition(":")[0]
    if first_word == "stalled":
        return Outcome.STALLED
    return next((one for one in Outcome if one.value.startswith(first_word)), Outcome.STALLED)
