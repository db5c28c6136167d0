"""Column generation around the interior route, for a loss with a kink under l1 weights.

    repeat
        solve on a working set of the features, with the others at 0
        sum the force of the rows' multipliers on all features
        choose those in use, and those whose force is largest beside their weight
    until no feature outside the set has a force above its weight

Without a ridge, some optimum uses no more features than there are rows.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from dipgm_kernels.newton.subproblems.pricing import FIRST_SIZE

from .._base.checks import Array
from .._base.deferred import Deferred, EqualRows
from .._certificate.certificate import Answer
from .._communication.supports import Supports
from .._engine.context import AT_ZERO, SolveContext, new_monitor
from .._engine.groundwork import Groundwork
from .._engine.pacing import Pace
from .._engine.run import Run, Saved
from .._interior.plan import plan_for
from .._interior.run import InteriorRun
from .._machine import nanoseconds
from .._model.bound import BoundProblem
from .._newton.costs import MOST_VARIABLES, factorised_step_cost
from .._results.outcome import Outcome
from .._rows.compacting import compacted
from .._rows.merged import passes_over
from .._smooth.kinks import on_entries
from .terms import ElasticNet, agents_duals, multipliers_of

# A force that exceeds its weight by less than this share is rounding.
_SLACK = 1e-9
# A set is first priced at this relative gap, which saves half of its rounds. Only a force that
# exceeds its weight by the second share then ends it.
_ROUGH_GAP = 1e-2
_ROUGH_SLACK = 1e-2
# A feature counts as in use if its force is at least this share of its weight.
_IN_USE = 0.9
# So many first sets may drop features. Later ones only grow, so that the method ends.
_N_FREE_SETS = 10
# From a good start, it takes about so many rounds in all.
_USUAL_ROUNDS = 30
_ENDINGS = (None, Outcome.ROUNDING, Outcome.STALLED, Outcome.TOO_WIDE)


def suits(net: ElasticNet) -> bool:
    """Whether so few features lack an l1 weight that every set can hold them."""
    n_free = int(np.count_nonzero(net.l1 == 0))
    return 2 * n_free <= min(len(net.l1), MOST_VARIABLES)


def _set_size(n_in_use: int) -> int:
    return n_in_use + max(n_in_use, FIRST_SIZE)


def expected_cost(n_in_use: int, n_rows: float) -> float:
    """Return the nanoseconds of a run from a start that has about the right features."""
    order = _set_size(n_in_use)
    if order > MOST_VARIABLES:
        return math.inf
    of_step = factorised_step_cost(order) + nanoseconds.DENSE_PAIR * n_rows * order**2
    return _USUAL_ROUNDS * (of_step + nanoseconds.SOLVE_SET_UP)


class ColumnRun(Run):
    """A round is one of the interior route. The first set has the features that the start uses."""

    route = "columns"
    gives_way_at = (Outcome.STALLED, Outcome.ROUNDING, Outcome.TOO_WIDE)

    def __init__(self, context: SolveContext, net: ElasticNet) -> None:
        super().__init__(context, Pace(nanoseconds.LONGEST_ROUND, 1, 1, True))
        smooth = context.smooth
        self._net = net
        self._passes = passes_over(
            smooth.rows, smooth.n, context.n_threads, smooth.storage, smooth.parts
        )
        self._supports: Supports | None = None
        start = context.common_start()
        self._shown = np.zeros(smooth.n) if start is None else start.copy()
        self._u = np.zeros(self._passes.n_rows)
        self._force = np.zeros(smooth.n_inputs)
        """These three are those of the last pricing."""
        self._error = math.inf
        self._ending: Outcome | None = None
        self._n_sets = 0

        is_chosen = self._shown[: smooth.n_inputs] != 0
        if np.count_nonzero(is_chosen) > MOST_VARIABLES // 2:
            is_chosen[:] = False
        is_chosen |= net.l1 == 0
        # A set must not be empty.
        is_chosen[0] |= not is_chosen.any()
        self._adopt(np.flatnonzero(is_chosen))

    @contextlib.contextmanager
    def _on_the_set(self) -> Iterator[None]:
        """Within this, replies leave out the columns of the set that no agent below uses."""
        communicator = self.context.communicator
        whole = communicator.supports
        communicator.supports = self._supports
        try:
            yield
        finally:
            self._supports = communicator.supports
            communicator.supports = whole

    def _adopt(self, features: Array) -> None:
        context = self.context
        smooth = context.smooth
        self._features = features
        self._entries = np.append(features, np.arange(smooth.n_inputs, smooth.n))
        rows = compacted(self._passes, self._entries)
        bound = BoundProblem(*on_entries(smooth, context.penalties, self._entries, rows), {})
        narrow = dataclasses.replace(
            context,
            problem=context.problem._replace(bound=bound),
            monitor=new_monitor(0.0),
            start=AT_ZERO,
            x_ref=None,
            groundwork=Groundwork(),
        )
        self._supports = None
        with self._on_the_set():
            plan = plan_for(narrow)
            assert plan is not None
            self._inner = InteriorRun(narrow, plan)
        self._n_sets += 1
        self._is_priced = False

    def _take_solution(self) -> None:
        context = self.context
        self._shown = np.zeros(context.smooth.n)
        self._shown[self._entries], of_rows, self._error = self._inner.solution()
        self._u[context.smooth.source >= 0] = of_rows
        pulls = context.communicator.sum(self._passes.transposed_total(self._u))
        context.add_gradients(1)
        self._force = -pulls[: len(self._force)]

    def _next_features(self, slack: float) -> Array | None:
        """Return the next set, or None if no feature outside this one wants to move."""
        l1 = self._net.l1
        scores = np.full(len(l1), math.inf)
        np.divide(np.abs(self._force), l1, out=scores, where=l1 > 0)
        if not (np.delete(scores, self._features) > 1 + slack).any():
            return None
        in_use = self._features[scores[self._features] >= _IN_USE]
        scores[in_use] = math.inf
        size = _set_size(len(in_use))
        if self._n_sets >= _N_FREE_SETS:
            scores[self._features] = math.inf
            size = len(self._features) + FIRST_SIZE
        if np.count_nonzero(scores == math.inf) + FIRST_SIZE > MOST_VARIABLES:
            self._ending = Outcome.TOO_WIDE
        return np.sort(np.argsort(-scores, kind="stable")[: min(size, MOST_VARIABLES - 1)])

    def _take_round(self) -> None:
        with self._on_the_set():
            claim = self._inner.advance(1, True)
        is_rough = not self._inner.has_ended
        if is_rough and (self._is_priced or self._inner.gap > _ROUGH_GAP):
            return
        self._is_priced = True
        with np.errstate(all="ignore"):
            self._take_solution()
            features = self._next_features(_ROUGH_SLACK if is_rough else _SLACK)
        if features is None and is_rough:
            return
        if features is None:
            self._ending = Outcome.STALLED if claim is Outcome.STALLED else Outcome.ROUNDING
            return
        self._error = math.inf
        if not self.has_ended:
            self._adopt(features)

    def advance(self, count: int, parallel: bool) -> Outcome | None:
        if not self.has_ended:
            self._take_round()
        if self.log_round(self._shown, self._error):
            return Outcome.CONVERGED
        is_elsewhere = self._ending is Outcome.ROUNDING and self.context.x_ref is not None
        return Outcome.ELSEWHERE if is_elsewhere else self._ending

    # What it has found

    @property
    def has_ended(self) -> bool:
        return self._ending is not None

    @property
    def x(self) -> Array:
        smooth = self.context.smooth
        return np.broadcast_to(self._shown, (smooth.n_agents, smooth.n))

    def best_point(self, is_close: bool) -> Array:
        return self._shown.copy()

    def answer(self) -> Answer:
        multipliers = multipliers_of(self.context, self._net, self._u, self._force, self._shown)
        return Answer(self.best_point(True), multipliers, self._error)

    def snapshot(self) -> tuple[Deferred, Deferred]:
        x_agents = EqualRows(self._shown.copy(), self.context.smooth.n_agents)
        return x_agents, agents_duals(self.context, self._u, self._force)

    def inner_state(self) -> tuple[Array, float]:
        return np.zeros(0), 0.0

    # Checkpoints

    def save(self) -> Saved:
        inner = self._inner.save()
        arrays = {
            "features": self._features,
            "shown": self._shown,
            "u": self._u.copy(),
            "force": self._force,
        }
        numbers = {
            "n_sets": self._n_sets,
            "is_priced": self._is_priced,
            "error": self._error,
            "ending": _ENDINGS.index(self._ending),
        }
        return Saved(inner.arrays | arrays, inner.records | {"columns": numbers})

    def restore(self, saved: Saved) -> None:
        self._adopt(saved.arrays["features"])
        self._inner.restore(saved)
        self._shown = saved.arrays["shown"].copy()
        self._u = saved.arrays["u"].copy()
        self._force = saved.arrays["force"].copy()
        numbers = saved.records["columns"]
        self._n_sets = numbers["n_sets"]
        self._is_priced = numbers["is_priced"]
        self._error = numbers["error"]
        self._ending = _ENDINGS[numbers["ending"]]
