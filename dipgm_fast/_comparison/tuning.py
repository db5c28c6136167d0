"""A search for steps, with the same trial runs for every method, and then for its other options."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.warnings import warn
from .._engine.reporting import Progress
from .metrics import Aim


class Trial(NamedTuple):
    """All that the search needs of a run."""

    converged: bool
    is_whole: bool
    """False if it has diverged, or was given up."""
    value: float
    """The goal's last."""
    spent: dict[str, float]
    errors: Array
    """The relative error after each round, if that is the goal."""
    tau: Array | None
    beta: float | None

    @property
    def n_rounds(self) -> int:
        return int(self.spent["rounds"])

    def score(self, cost: str = "rounds") -> tuple[int, float]:
        """Less is better: the cost of a run that converged, and else the goal's last value."""
        if self.converged:
            return 0, self.spent[cost]
        return 1, self.value if self.is_whole and not math.isnan(self.value) else math.inf


Point = tuple[float, float]
"""The logarithms of the factors on tau and beta, to the base `_FACTOR`."""


class Found(NamedTuple):
    trial: Trial
    arguments: dict[str, Any]
    """The steps and options that were chosen."""
    point: Point


# Many proven ranges end at twice the default step, and this stays inside them.
_FACTOR = 1.9
# A trial is looked at so many times within the rounds of the best so far.
_N_LOOKS = 3
# A look takes as long as some dozens of small rounds, so there are none in shorter runs.
_LEAST_ROUNDS_PER_LOOK = 50
# A trial is given up if it has gained less than this share of the digits that the best had then.
_LEAST_SHARE_OF_DIGITS = 0.5
# Each value of an option gets this share of the trials for its own steps.
_SHARE_FOR_A_VALUE = 1 / 3
# Its first trial may cost so many times the best so far, as its steps are yet to be tuned.
_LENIENCE = 2
# The cost of its rounds is taken from so many.
_PRICED_ROUNDS = 32
# A cost that is within this factor of another counts as no higher, as coins make costs vary.
_SAME_COST = 1.05


def _limits(best: Trial, max_iter: int) -> dict[str, Any]:
    """Return the arguments that end a trial once it cannot beat the best."""
    errors = best.errors
    n_rounds = best.n_rounds - 1 if best.converged else max_iter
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


def _scaled(tau: Any, factor: float) -> Any:
    return (lambda k: factor * tau(k)) if callable(tau) else np.multiply(tau, factor)


class Search:
    """The search for one method, to which the caller has given these options."""

    def __init__(
        self,
        run: Callable[..., Trial],
        method: Any,
        options: dict[str, Any],
        aim: Aim,
        max_iter: int,
    ) -> None:
        self._run = run
        self._given = _default_steps(method) | options
        self._aim = aim
        self._max_iter = max_iter

    def _axes(self, plain: Trial) -> list[int]:
        steps = (self._given.get("tau", plain.tau), self._given.get("beta", plain.beta))
        return [axis for axis, step in enumerate(steps) if step is not None]

    def _steps_at(self, point: Point, plain: Trial) -> dict[str, Any]:
        """`plain` is a trial with the method's own steps."""
        tau = self._given.get("tau", plain.tau)
        steps = {} if tau is None else {"tau": _scaled(tau, _FACTOR ** point[0])}
        if self._given.get("beta"):
            steps["beta"] = self._given["beta"] * _FACTOR ** point[1]
        elif plain.beta is not None:
            # The default beta may depend on tau, so the method itself has to work it out.
            steps["beta_factor"] = _FACTOR ** point[1]
        return steps

    def _search_steps(self, best: Found, plain: Trial, n_trials: int, max_iter: int) -> Found:
        """Make a pattern search, of whose trials the best so far is the first."""
        axes = self._axes(plain)
        tried = {best.point}
        stride = 1.0
        while axes and len(tried) < n_trials:
            untried = (one for one in _neighbours(best.point, axes, stride) if one not in tried)
            if (point := next(untried, None)) is None:
                stride /= 2
                continue
            tried.add(point)
            arguments = best.arguments | self._steps_at(point, plain)
            trial = self._run(**arguments, **_limits(best.trial, max_iter))
            if trial.score() < best.trial.score():
                best = Found(trial, arguments, point)
        return best

    def _is_better(self, trial: Trial, best: Trial) -> bool:
        """An option changes what a round costs, so rounds alone could be bought at any price.

        So unless the caller has named the one cost that counts, none may rise.
        """
        aim = self._aim
        costs = ("rounds", "hops", "rows") if aim.cost is None else (aim.cost,)
        is_affordable = all(trial.spent[cost] <= _SAME_COST * best.spent[cost] for cost in costs)
        if trial.converged and best.converged and aim.cost is None:
            is_cheaper = any(_SAME_COST * trial.spent[cost] < best.spent[cost] for cost in costs)
            return is_affordable and is_cheaper and trial.n_rounds <= best.n_rounds
        is_lower = trial.score(aim.cost or "rounds") < best.score(aim.cost or "rounds")
        is_free = trial.converged or aim.budget < math.inf or best.score()[1] == math.inf
        return is_lower and (is_free or is_affordable)

    def _try_value(self, best: Found, choice: dict[str, Any], n_trials: int) -> tuple[Found, Trial]:
        """Tune the steps for another value of an option, from the best factors on them so far."""
        options = {
            name: value
            for name, value in (best.arguments | choice).items()
            if name not in ("tau", "beta", "beta_factor")
        }
        plain = self._run(**options, max_iter=min(_PRICED_ROUNDS, self._max_iter))
        max_iter = self._max_iter
        cost = self._aim.cost or "rounds"
        if best.trial.converged and plain.spent[cost]:
            affordable = best.trial.spent[cost] * plain.n_rounds / plain.spent[cost]
            max_iter = min(max_iter, math.ceil(_LENIENCE * affordable))
        arguments = options | self._steps_at(best.point, plain)
        first = Found(self._run(**arguments, max_iter=max_iter), arguments, best.point)
        return self._search_steps(first, plain, n_trials, max_iter), plain

    def tune(self, label: str, ranges: Mapping[str, Any], n_trials: int, is_own: bool) -> Found:
        plain = self._run(max_iter=self._max_iter)
        free = {name: values for name, values in ranges.items() if name not in self._given}
        if is_own and not (self._axes(plain) or free):
            warn(
                f"{label} is not tuned, as it shows no steps: take them from ops.tau and ops.beta"
                " or, for a generator, give tau or beta among its options",
                UserWarning,
            )
        best = self._search_steps(Found(plain, {}, (0.0, 0.0)), plain, n_trials, self._max_iter)
        for name, values in free.items():
            before = best
            for value in values:
                n_own = math.ceil(_SHARE_FOR_A_VALUE * n_trials)
                found, its_plain = self._try_value(best, {name: value}, n_own)
                if self._is_better(found.trial, best.trial):
                    best = found
                    plain = its_plain
            if best is not before:
                best = self._search_steps(best, plain, n_trials, self._max_iter)
        return best
