"""The ways in which a run ends. Each value is the start of a result's status."""

import enum


class Ending(enum.Enum):
    CONVERGED = "converged"
    SETTLED = "inexact: this method settles near the optimum, not at it"
    OUT_OF_ROUNDS = "stopped at max_iter"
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


# What to tell the user, by loss, when the objective falls for ever.
WHY_NO_OPTIMUM = {
    "logistic": "the classes can be separated, at least on some rows",
    "multinomial": "some classes can be separated from others",
    "poisson": "some combination of columns, such as a level of a category, has only counts of 0",
    "negative-log": "some combination of columns has only targets of 0",
}
