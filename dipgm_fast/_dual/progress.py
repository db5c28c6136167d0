"""Estimates the error of the dual route, and says when it can do no better.

A ridge of at least λ bounds the coefficients' error by √(2·gap/λ). Nothing less is ever claimed, as
x can stand still for dozens of rounds short of the optimum. The intercept has no such bound, so the
error is also at least how far x has come since the last *milestone* but one.

The gap is of first order in the margins. Unless they all settle, their rounding keeps the bound
near 1e-8, and the run comes to rest there.
"""

import math

from dipgm_kernels.compiler.records import Record, Vector

from .._base.checks import Array
from .._scaling.vectors import length

# From one milestone to the next, the bound falls by this factor, and so the gap about tenfold.
_FALL = 3.0
# This is a little over the bound's rounding.
_LEAST_BOUND = 2e-7
# Below it, a milestone also comes after this share of the rounds so far, and at least so many.
_SHARE_OF_ROUNDS = 0.25
_LEAST_WAIT = 10
# After so many milestones of that kind in a row, what x still moves by is rounding.
_MOST_IDLE = 3
# The gap falls at least like 1/rounds. So a milestone is overdue after this many times the rounds
# that led to the last, and so many more.
_PATIENCE = 20
_LEAST_PATIENCE = 2000


class Progress(Record):
    latest: Vector
    earlier: Vector
    """The points of the last two milestones."""
    n_rounds: int = 0
    bound: float = math.inf
    round: int = 0
    """These two are those of the latest."""
    n_idle: int = 0
    error: float = math.inf


def _relative(part: float, whole: float) -> float:
    if not part:
        return 0.0
    return part / whole if whole and math.isfinite(part) else math.inf


def review(progress: Progress, x: Array, n_coefficients: int, distance: float) -> None:
    """Take in a round's point, whose coefficients are within `distance` of the optimum."""
    progress.n_rounds += 1
    size = length(x[:n_coefficients])
    bound = _relative(distance, size)
    is_near = bound <= _LEAST_BOUND
    has_fallen = bound < progress.bound / _FALL
    # A bound of 0 cannot fall, so then every round is a milestone.
    wait = max(_SHARE_OF_ROUNDS * progress.round, _LEAST_WAIT) if bound else 1
    if has_fallen or (is_near and progress.n_rounds >= progress.round + wait):
        progress.earlier[:] = progress.latest
        progress.latest[:] = x
        progress.bound = min(bound, progress.bound)
        progress.round = progress.n_rounds
        progress.n_idle = 0 if has_fallen else progress.n_idle + 1

    move = x - progress.earlier
    progress.error = max(bound, _relative(length(move), length(x)))


def is_at_rest(progress: Progress) -> bool:
    return progress.n_idle >= _MOST_IDLE


def has_stalled(progress: Progress) -> bool:
    return progress.n_rounds > _PATIENCE * progress.round + _LEAST_PATIENCE
