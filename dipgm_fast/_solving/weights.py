"""The weights of a path: factors on a penalty, from the strongest useful one down."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._base.warnings import diverted
from .._communication.processes import Processes
from .._model.network import Network
from .._model.problem import Problem, parts_of
from .call import Call
from .solve import solve_among

Family = Callable[[float], Any]
"""From a weight to anything that `Problem` takes as its penalty."""
_MOST_TRIALS, _STRIDE = 60, 4.0


def multiples(problem: Problem) -> Family:
    holdings = parts_of(problem).holdings
    if not holdings.has_any:
        raise ValueError(
            "a path without `penalties` scales the problem's own penalty, so give it one, such as"
            " L1(1)"
        )

    def family(weight: float) -> Any:
        scaled = [weight * penalty for penalty in holdings.distinct]
        return scaled[0] if len(scaled) == 1 else [scaled[k] for k in holdings.which]

    return family


def strongest_weight(problem: Problem, network: Network, family: Family) -> float:
    """The least at which the scaled penalty is 0 at the optimum, to about a thousandth. 1 if it is
    0 at any weight.

    It is found by solving, which serves any penalties and leaves them where they are. Most of these
    solves end at once.
    """
    call = Call(warm={}, max_iter=20_000)

    def fit(weight: float) -> tuple[float, float]:
        """The objective, and its part that grows with the weight."""
        nonlocal call
        parts, doubled = (
            parts_of(problem.with_penalty(family(one))) for one in (weight, 2 * weight)
        )
        with diverted():
            result = solve_among(Processes(), parts, network, call)
        if result.interrupted:
            raise KeyboardInterrupt
        call = (
            dataclasses.replace(call, x0=result)
            if result.converged
            else dataclasses.replace(call, warm={})
        )
        x = result.x[: parts.bound.smooth.n_features].copy()
        paid = doubled.bound.penalties.value(x, np.inf) - parts.bound.penalties.value(x, np.inf)
        return result.objective, paid * (paid > 1e-9 * abs(result.objective))

    # A start that is far too weak would make the first solve the hardest of all.
    high = 2.0**10
    while (null := fit(high))[1]:
        high *= 2.0**10
        if high > 1e40:
            raise ValueError(
                "no weight makes the penalty vanish at the optimum; give the path its `penalties`"
            )
    for _ in range(_MOST_TRIALS):
        objective, paid = fit(low := high / _STRIDE)
        if paid:
            break
        high = low
    else:
        return 1.0
    is_bisecting = False
    while high > 1.001 * low:
        # Near the strongest weight, the objective is a parabola in the weight with its top there.
        guess = low * (1 + 2 * (null[0] - objective) / paid)
        trial = (
            0.5 * (low + high)
            if is_bisecting
            else min(max(1.0004 * guess, 1.0009 * low), high / 1.0009)
        )
        found, width = fit(trial), high - low
        low, high, (objective, paid) = (
            (trial, high, found) if found[1] else (low, trial, (objective, paid))
        )
        is_bisecting = not is_bisecting and high - low > 0.9 * width
    return high


def falling_weights(problem: Problem, n_weights: int, least_share: float | None) -> Array:
    """As shares of the strongest."""
    n_rows = np.count_nonzero(parts_of(problem).bound.smooth.weight) or problem.n_features
    share = (0.01 if n_rows < problem.n_features else 0.001) if least_share is None else least_share
    if checks.real("least_share", share, positive=True) > 1:
        raise ValueError(f"least_share must be at most 1, not {share}")
    return np.geomspace(1, share, checks.integer("n_weights", n_weights, 1))
