"""What a comparison measures along each run, outside its seconds and its traffic."""

import functools
import math
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.checks import Array
from .._engine.run import Run
from .._model.penalties.holdings import read_holdings
from .._model.problem import Problem, data_of
from .._results.formats import Latex
from .tables import COSTS, RESERVED

BUILT_IN = ("error", "gap", "objective", "gradient", "consensus")
WITH_REFERENCE = ("error", "gap")
TUNED_COSTS = ("rounds", "hops", "bits", "rows")
Measure = Callable[[Array], float]

# Every round is measured at first. Later the gaps are this share of the rounds so far.
_GAP_SHARE = 1 / 40
# The prox in the gradient mapping is taken to this share of its argument, in so many iterations.
_PROX_ACCURACY = 1e-12
_PROX_LIMIT = 20_000


class Aim(NamedTuple):
    """What the runs are to reach, and what they may spend on it."""

    metrics: dict[str, str | Measure]
    """By name. It is empty if the caller has asked for none."""
    goal: str
    tol: float
    cost: str | None
    budget: float

    @property
    def needs_reference(self) -> bool:
        return not self.metrics or any(one in WITH_REFERENCE for one in self.metrics.values())

    @property
    def is_error(self) -> bool:
        """Whether the goal is the relative error, which the compiled rounds test themselves."""
        return self.metrics.get(self.goal, "error") == "error"


def _named(metrics: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(metrics, Mapping):
        return (
            (name if isinstance(name, Latex) else str(name), one) for name, one in metrics.items()
        )
    given = [metrics] if isinstance(metrics, str) or callable(metrics) else metrics
    return ((one if isinstance(one, str) else _name_of(one), one) for one in given)


def _name_of(function: Any) -> str:
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def read_aim(metrics: Any, goal: Any, tol: Any, cost: Any, budget: Any) -> Aim:
    found: dict[str, Any] = {}
    for name, metric in _named(() if metrics is None else metrics):
        if name in found or name in RESERVED:
            raise ValueError(f"the name {name!r} is taken; give the metrics as a dict by name")
        found[name] = metric if callable(metric) else checks.choice("metric", metric, BUILT_IN)
    if goal is None:
        goal = "error" if "error" in found else next(iter(found), "error")
    elif callable(goal):
        goal, function = next((name for name in found if found[name] is goal), _name_of(goal)), goal
        found.setdefault(goal, function)
    elif goal not in found and (found or goal != "error"):
        found[goal] = checks.choice("goal", goal, (*BUILT_IN, *found))
    if cost is not None:
        checks.choice("cost", cost, TUNED_COSTS)
    if budget is not None and cost is None:
        raise ValueError(f"a budget needs its unit: give cost as one of {', '.join(TUNED_COSTS)}")
    limit = math.inf if budget is None else checks.real("budget", budget, positive=True)
    return Aim(found, goal, checks.real("tol", tol), cost, limit)


class _BuiltIn:
    """All but the error and the consensus are taken at the agents' mean."""

    def __init__(self, problem: Problem, x_ref: Array | None) -> None:
        self._problem = problem
        self._bound = data_of(problem).bound
        self._x_ref = x_ref

    def error(self, x: Array) -> float:
        assert self._x_ref is not None
        size = math.sqrt(len(x)) * (np.linalg.norm(self._x_ref) or 1.0)
        return float(np.linalg.norm(x - self._x_ref) / size)

    def objective(self, x: Array) -> float:
        """Constraints are left out, as the iterates meet them only in the limit."""
        return self._bound.objective(x.mean(axis=0), np.inf)

    @functools.cached_property
    def _least(self) -> float:
        assert self._x_ref is not None
        return self._bound.objective(self._x_ref, np.inf)

    def gap(self, x: Array) -> float:
        return self.objective(x) - self._least

    def consensus(self, x: Array) -> float:
        size = np.linalg.norm(x)
        return float(np.linalg.norm(x - x.mean(axis=0)) / size) if size else 0.0

    @functools.cached_property
    def _mean_penalty(self) -> Any:
        smooth = self._bound.smooth
        pooled = read_holdings(data_of(self._problem).holdings.mean(), 1, smooth.n_inputs)
        return smooth.with_penalties(pooled.bind(smooth.n_inputs)).forms[0]

    @functools.cached_property
    def _step(self) -> float:
        mean = float(self._problem.lipschitz.mean())
        return 1 / mean if 0 < mean < math.inf else 1.0

    def gradient(self, x: Array) -> float:
        """With a penalty it is the gradient mapping, which unlike the gradient tends to 0."""
        mean = x.mean(axis=0)
        gradient = self._problem.gradient(mean)
        if data_of(self._problem).holdings.has_any:
            features = slice(self._bound.smooth.n_features)
            point = (mean - self._step / len(x) * gradient)[features]
            accuracy = _PROX_ACCURACY * np.linalg.norm(point)
            landed = self._mean_penalty.prox(point, self._step, accuracy, _PROX_LIMIT).x
            gradient[features] = len(x) / self._step * (mean[features] - landed)
        return float(np.linalg.norm(gradient))


def measures_for(aim: Aim, problem: Problem, x_ref: Array | None) -> dict[str, Measure]:
    built_in = _BuiltIn(problem, x_ref)
    return {
        name: getattr(built_in, metric) if isinstance(metric, str) else metric
        for name, metric in aim.metrics.items()
    }


def measured(name: str, measure: Measure, x: Array) -> float:
    """Return one metric, which is NaN at a point that has diverged."""
    if not np.isfinite(x).all():
        return math.nan
    with np.errstate(all="ignore"):
        value = measure(np.array(x))
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(f"the metric {name!r} must return one number, not {type(value).__name__}")
    return float(value)


def spent_by(run: Run) -> dict[str, float]:
    """Return each of the costs that can be tuned for, so far."""
    totals = run.totals()._asdict() | {"n_rounds": run.context.monitor.round}
    return {cost: totals[COSTS[cost]] for cost in TUNED_COSTS}


class Gauge:
    """Watches one run. It ends it at its goal, or once the budget is spent."""

    def __init__(self, aim: Aim, measures: dict[str, Measure]) -> None:
        self._aim = aim
        self._measures = measures
        self._next_round = 1
        self.rounds: list[int] = []
        self.values: dict[str, list[float]] = {name: [] for name in measures}
        self.seconds = 0.0
        self.is_at_goal = False
        self.is_spent = False

    def rounds_to_next(self, run: Run) -> int:
        done = run.context.monitor.round
        count = self._next_round - done if self._measures else math.inf
        if self._aim.budget < math.inf:
            spent = spent_by(run)[self._aim.cost or "rounds"]
            # The cost of a round may vary, so the budget is approached by halves.
            count = min(count, (self._aim.budget - spent) / 2 * done / spent if spent else 1)
        return max(int(min(count, 2**62)), 1)

    def record(self, n_rounds: int, x: Array) -> None:
        if self.rounds[-1:] != [n_rounds]:
            self.rounds.append(n_rounds)
            for name, measure in self._measures.items():
                self.values[name].append(measured(name, measure, x))
            aim = self._aim
            self.is_at_goal = not aim.is_error and 0 < aim.tol >= self.values[aim.goal][-1]

    def observe(self, run: Run) -> bool:
        began = time.perf_counter()
        aim = self._aim
        done = run.context.monitor.round
        if self._measures and done >= self._next_round:
            self._next_round = done + max(int(_GAP_SHARE * done), 1)
            self.record(done, run.x)
        self.is_spent = aim.cost is not None and spent_by(run)[aim.cost] >= aim.budget
        self.seconds += time.perf_counter() - began
        return self.is_at_goal or self.is_spent
