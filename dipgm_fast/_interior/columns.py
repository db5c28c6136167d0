"""Column generation: the interior route on a working set of the features.

`pricing.py` tells which features outside the set want to move.

    repeat
        solve on the set, with the other features at 0
        sum the force of the losses and the rows' multipliers on all features
        choose those in use, and those that it pulls hardest
    until it would move no feature outside the set
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
from dipgm_kernels.newton.subproblems.pricing import FIRST_SIZE

from .._base.checks import Array
from .._base.deferred import Deferred, EqualRows
from .._certificate.certificate import Answer
from .._certificate.multipliers import Multipliers
from .._communication.supports import Supports
from .._engine.context import AT_ZERO, SolveContext, new_monitor
from .._engine.groundwork import Groundwork
from .._engine.pacing import Pace
from .._engine.run import AgreedRun, Saved
from .._machine import nanoseconds
from .._model.bound import BoundProblem
from .._newton.costs import MOST_VARIABLES, factorised_step_cost
from .._results.outcome import Outcome
from .._rows.compacting import compacted
from .._rows.passes import Passes
from .._scaling.coordinates import working_point
from .._smooth.caps import NO_CAP
from .plan import plan_for
from .pricing import (
    Balance,
    Pricing,
    agent_subgradients,
    extended,
    own_capacity,
    restricted,
    scores_of,
    summed_subgradients,
)
from .run import InteriorRun, deferred_dual

# A score that exceeds 1 by less than this is rounding.
_SLACK = 1e-9
# A set is first priced at this relative gap, which saves half of its rounds. Only a score that
# exceeds 1 by the second number then ends it.
_ROUGH_GAP = 1e-2
_ROUGH_SLACK = 1e-2
# A feature of the set counts as in use from this score on.
_IN_USE = 0.9
# So many first sets may drop features. Later ones only grow, so that the method ends.
_N_FREE_SETS = 10
# From a good start, it takes about so many rounds in all.
_USUAL_ROUNDS = 30
_ENDINGS = (None, Outcome.ROUNDING, Outcome.STALLED, Outcome.TOO_WIDE)


def _set_size(n_in_use: int) -> int:
    return n_in_use + max(n_in_use, FIRST_SIZE)


def expected_cost(n_in_use: int, n_rows: float) -> float:
    """Return the nanoseconds of a run from a start that has about the right features."""
    order = _set_size(n_in_use)
    if order > MOST_VARIABLES:
        return math.inf
    of_step = factorised_step_cost(order) + nanoseconds.DENSE_PAIR * n_rows * order**2
    return _USUAL_ROUNDS * (of_step + nanoseconds.SOLVE_SET_UP)


class ColumnRun(AgreedRun):
    """A round is one of the interior route. The first set has the features that the start uses."""

    route = "columns"
    gives_way_at = (Outcome.STALLED, Outcome.ROUNDING, Outcome.TOO_WIDE)

    def __init__(self, context: SolveContext, pricing: Pricing) -> None:
        super().__init__(context, Pace(nanoseconds.LONGEST_ROUND, 1, 1, True))
        smooth = context.smooth
        n_threads = context.n_threads
        self._pricing = pricing
        self._survey = context.groundwork.survey_of(smooth, context.communicator, n_threads)
        self._passes = Passes(smooth.rows, smooth.n, n_threads, smooth.storage, smooth.parts)
        start = context.common_start()
        self._point = np.zeros(smooth.n) if start is None else start.copy()
        self._balance = Balance(*np.zeros((2, smooth.n_features)))
        """These two are those of the last pricing."""
        self._ending: Outcome | None = None
        self._n_sets = 0
        self._supports: Supports | None = None

        is_chosen = (self._point[: smooth.n_features] != 0) | pricing.is_required
        if 2 * np.count_nonzero(is_chosen) > MOST_VARIABLES:
            is_chosen = pricing.is_required.copy()
        # A set must have a coefficient.
        is_chosen[0] |= not is_chosen[: smooth.n_inputs].any()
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
        self._entries = np.append(features, np.arange(smooth.n_features, smooth.n))
        on_set = smooth.on_rows(self._entries, compacted(self._passes, self._entries), {})
        bound = BoundProblem(on_set, restricted(context.penalties, features), {})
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

    def _own_gradient(self) -> Array:
        x = working_point(self._survey.coordinates, self._point)
        with np.errstate(all="ignore"):
            return self._survey.sums.expand(x, 0.0, NO_CAP).gradient

    def _price(self) -> Array:
        """Show the set's point, and return the features' scores there."""
        context = self.context
        self._point = np.zeros(context.smooth.n)
        self._point[self._entries] = self._inner.x[0]
        pulls = self._own_gradient()[: context.smooth.n_features].copy()
        if (rows := self._pricing.pieces.rows) is not None:
            pulls += self._inner.multipliers().of_rows @ rows.matrix
        context.add_gradients(1)
        force = -context.communicator.sum(pulls)
        capacity = context.communicator.sum(own_capacity(self._pricing.pieces, force))
        self._balance = Balance(force, capacity)
        self._is_priced = True
        return scores_of(self._pricing.holds, self._balance)

    def _choose(self, scores: Array) -> None:
        is_kept = self._pricing.is_required.copy()
        if self._n_sets < _N_FREE_SETS:
            is_kept[self._features] |= scores[self._features] >= _IN_USE
            size = _set_size(int(np.count_nonzero(is_kept)))
        else:
            is_kept[self._features] = True
            size = len(self._features) + FIRST_SIZE
        if np.count_nonzero(is_kept) + FIRST_SIZE >= MOST_VARIABLES:
            self._ending = Outcome.TOO_WIDE
            return
        # A feature that no force reaches comes last, as nothing can move it.
        ranks = np.select([is_kept, self._balance.force == 0], [np.inf, -np.inf], scores)
        order = np.argsort(-ranks, kind="stable")
        # An intercept may be one more variable.
        self._adopt(np.sort(order[: min(size, MOST_VARIABLES - 1)]))

    def _take_round(self) -> None:
        with self._on_the_set():
            claim = self._inner.advance(1, True)
        is_rough = not self._inner.has_ended
        if is_rough and (self._is_priced or self._inner.told.gap > _ROUGH_GAP):
            return
        with np.errstate(all="ignore"):
            scores = self._price()
        slack = _ROUGH_SLACK if is_rough else _SLACK
        if (np.delete(scores, self._features) > 1 + slack).any():
            self._choose(scores)
        elif not is_rough:
            self._ending = Outcome.STALLED if claim is Outcome.STALLED else Outcome.ROUNDING

    @property
    def _error(self) -> float:
        return self._inner.told.error if self._ending is Outcome.ROUNDING else math.inf

    def advance(self, count: int, parallel: bool) -> Outcome | None:
        if not self.has_ended:
            self._take_round()
        if self.log_round(self._error):
            return Outcome.CONVERGED
        is_elsewhere = self._ending is Outcome.ROUNDING and self.context.x_ref is not None
        return Outcome.ELSEWHERE if is_elsewhere else self._ending

    # What it has found

    @property
    def has_ended(self) -> bool:
        return self._ending is not None

    def _shown(self) -> Array:
        return self._point.copy()

    def best_point(self, is_close: bool) -> Array:
        return self.within_bounds(self._shown())

    def _multipliers(self) -> Multipliers:
        return extended(self._pricing, self._inner.multipliers(), self._features, self._balance)

    def answer(self) -> Answer:
        return Answer(self.best_point(True), self._multipliers(), self._error)

    def snapshot(self) -> tuple[Deferred, Deferred]:
        context = self.context
        pieces = self._pricing.pieces
        multipliers = self._multipliers()
        # The dual is read from the survey's sums, so they must be those of the point shown.
        self._own_gradient()
        total = summed_subgradients(context.penalties, pieces, multipliers)
        by_agent = functools.partial(agent_subgradients, context.penalties, pieces, multipliers)
        dual = deferred_dual(context, self._survey, total, by_agent)
        return EqualRows(self._shown(), context.smooth.n_agents), dual

    # Checkpoints

    def save(self) -> Saved:
        inner = self._inner.save()
        arrays = {"features": self._features, "shown": self._point} | self._balance._asdict()
        numbers = {
            "n_sets": self._n_sets,
            "is_priced": self._is_priced,
            "ending": _ENDINGS.index(self._ending),
        }
        return Saved(inner.arrays | arrays, inner.records | {"columns": numbers})

    def restore(self, saved: Saved) -> None:
        self._adopt(saved.arrays["features"])
        self._inner.restore(saved)
        self._point = saved.arrays["shown"].copy()
        self._balance = Balance(saved.arrays["force"], saved.arrays["capacity"])
        numbers = saved.records["columns"]
        self._n_sets = numbers["n_sets"]
        self._is_priced = numbers["is_priced"]
        self._ending = _ENDINGS[numbers["ending"]]
