"""A search for steps that gives every method the same number of trial runs."""

import inspect
import itertools
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from .._base.warnings import warn
from .._results.result import Result

Trial = Callable[..., Result]


def _score(result: Result) -> tuple[int, float]:
    errors = result.history["relative_error"]
    return (
        (0, result.n_iter)
        if result.converged
        else (1, float(np.nan_to_num(errors[-1:], nan=np.inf).sum()))
    )


def _default_steps(method: Any) -> dict[str, Any]:
    """Those in a generator's signature."""
    parameters = inspect.signature(method).parameters.values() if callable(method) else ()
    return {
        one.name: one.default
        for one in parameters
        if one.name in ("tau", "beta") and isinstance(one.default, Real)
    }


def search_steps(
    trial: Trial, label: str, method: Any, given: dict[str, Any], budget: int, max_iter: int
) -> dict[str, Any]:
    """A pattern search over factors on the method's own steps, which are the first trial."""
    best, given = trial(max_iter=max_iter), _default_steps(method) | given
    tau, has_beta = given.get("tau", best.tau), given.get("beta", best.beta) is not None
    axes = [axis for axis, is_free in enumerate((tau is not None, has_beta)) if is_free]
    if callable(method) and not axes:
        advice = (
            "take them from ops.tau and ops.beta or, for a generator, give tau or beta among its"
            " options"
        )
        warn(f"{label} is not tuned, as it shows no steps: {advice}", UserWarning)

    def steps_at(point: tuple[float, ...]) -> dict[str, Any]:
        steps = {} if tau is None else {"tau": np.multiply(tau, 1.9 ** point[0])}
        if has_beta:
            # The default beta may depend on tau.
            steps["beta"] = (
                given.get("beta") or trial(**steps, max_iter=0).beta or math.nan
            ) * 1.9 ** point[1]
        return steps

    centre: tuple[float, ...] = (0.0, 0.0)
    chosen: dict[str, Any] = {}
    tried, stride = {centre}, 1.0
    while axes and len(tried) < budget:
        moves = itertools.product(axes, (stride, -stride))
        around = (
            tuple(value + move * (k == axis) for k, value in enumerate(centre))
            for axis, move in moves
        )
        point = next((point for point in around if point not in tried), None)
        if point is None:
            stride /= 2
            continue
        tried.add(point)
        steps = steps_at(point)
        result = trial(**steps, max_iter=best.n_iter if best.converged else max_iter)
        if _score(result) < _score(best):
            centre, chosen, best = point, steps, result
    return chosen
