"""A search for steps that gives every method the same number of trial runs."""

import inspect
import itertools
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.warnings import warn
from .._engine.reporting import Progress


class Trial(NamedTuple):
    """All that the search needs of a run."""

    converged: bool
    errors: Array
    """The relative error after each round."""
    tau: Array | None
    beta: float | None


Point = tuple[float, float]
"""The logarithms of the factors on tau and beta, to the base `_FACTOR`."""

# Many proven ranges end at twice the default step, and this stays inside them.
_FACTOR = 1.9
# A trial is looked at so many times within the rounds of the best so far.
_N_LOOKS = 3
# A look takes as long as some dozens of small rounds, so there are none in shorter runs.
_LEAST_ROUNDS_PER_LOOK = 50
# A trial is given up if it has gained less than this share of the digits that the best had then.
_LEAST_SHARE_OF_DIGITS = 0.5


def _score(trial: Trial) -> tuple[int, float]:
    """Less is better: the rounds of a run that converged, and else its last error."""
    if trial.converged:
        return 0, len(trial.errors)
    return 1, float(np.nan_to_num(trial.errors[-1:], nan=np.inf).sum())


def _limits(best: Trial, max_iter: int) -> dict[str, Any]:
    """Return the arguments that end a trial once it cannot beat the best."""
    errors = best.errors
    n_rounds = len(errors) - 1 if best.converged else max_iter
    between_looks = n_rounds // _N_LOOKS + 1
    if between_looks < _LEAST_ROUNDS_PER_LOOK or len(errors) < n_rounds:
        return {"max_iter": n_rounds}

    def is_hopeless(progress: Progress) -> bool:
        allowed = errors[progress.n_iter - 1] ** _LEAST_SHARE_OF_DIGITS
        return bool(allowed < 1 and not progress.relative_error <= allowed)

    return {"max_iter": n_rounds, "callback": is_hopeless, "callback_every": between_looks}


def _default_steps(method: Any) -> dict[str, Any]:
    """Return the steps in a generator's signature."""
    parameters = inspect.signature(method).parameters.values() if callable(method) else ()
    return {
        one.name: one.default
        for one in parameters
        if one.name in ("tau", "beta") and isinstance(one.default, Real)
    }


def _neighbours(centre: Point, axes: list[int], stride: float) -> Iterator[Point]:
    for axis, move in itertools.product(axes, (stride, -stride)):
        yield centre[0] + move * (axis == 0), centre[1] + move * (axis == 1)


def search_steps(
    run: Callable[..., Trial],
    label: str,
    method: Any,
    options: dict[str, Any],
    budget: int,
    max_iter: int,
) -> dict[str, Any]:
    """Return the best steps of a pattern search, whose first trial is the method's own steps."""
    best = run(max_iter=max_iter)
    given = _default_steps(method) | options
    tau = given.get("tau", best.tau)
    has_beta = given.get("beta", best.beta) is not None
    axes = [axis for axis, is_free in enumerate((tau is not None, has_beta)) if is_free]
    if callable(method) and not axes:
        warn(
            f"{label} is not tuned, as it shows no steps: take them from ops.tau and ops.beta or,"
            " for a generator, give tau or beta among its options",
            UserWarning,
        )

    def steps_at(point: Point) -> dict[str, Any]:
        steps = {} if tau is None else {"tau": np.multiply(tau, _FACTOR ** point[0])}
        if given.get("beta"):
            steps["beta"] = given["beta"] * _FACTOR ** point[1]
        elif has_beta:
            # The default beta may depend on tau, so the method itself has to work it out.
            steps["beta_factor"] = _FACTOR ** point[1]
        return steps

    centre = (0.0, 0.0)
    chosen: dict[str, Any] = {}
    tried = {centre}
    stride = 1.0
    while axes and len(tried) < budget:
        point = next((one for one in _neighbours(centre, axes, stride) if one not in tried), None)
        if point is None:
            stride /= 2
            continue
        tried.add(point)
        trial = run(**steps_at(point), **_limits(best, max_iter))
        is_whole = trial.converged or len(trial.errors) >= len(best.errors)
        if is_whole and _score(trial) < _score(best):
            centre = point
            chosen = steps_at(point)
            best = trial
    return chosen
