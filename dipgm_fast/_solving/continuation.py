"""Solves for further penalties with the run of the last one, and certifies them in batches.

A weight on a path takes a round or two, which is far less than it takes to set a run up or to
certify one point. So the run goes on from weight to weight in compiled code, and the certificate
measures all the points of a batch in the same passes over the rows. A point that does not pass at
once is no result: its penalty gets a solve of its own, which is charged with what was spent in
vain.
"""

import functools
import signal
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.deferred import EqualRows
from .._certificate.certificate import Screening
from .._certificate.endings import Optimality, count_passing, decide_screened
from .._communication.agreement import confirm_shared
from .._communication.ledger import ROWS, Account, Purpose
from .._engine.conclusion import counts_of, status_of
from .._engine.driver import Driver
from .._engine.history import columns_of_call
from .._engine.reporting import deferred_interrupt
from .._engine.run import RunCounts
from .._forms.form import Separable
from .._machine import nanoseconds
from .._newton.run import NewtonRun, costs_of_rounds
from .._newton.series import MOST_AT_ONCE, Batch, NewtonSeries
from .._results.outcome import Outcome
from .._results.result import Result, new_result
from .._smooth.strata import StratumTerms

# Batches begin this small and grow by this factor, so that the work that a failure loses is never
# far more than that which was of use, with the solve that went before.
_FIRST_BATCH = 16
_GROWTH = 8
# A weight takes about so many passes over the rows, with those of the certificate.
_PASSES_PER_WEIGHT = 4
# The certificate holds three numbers for each row and point, and a dozen for each column and point.
# With so many rows or columns in all they stay in the last-level cache.
_MOST_ENTRIES_AT_ONCE = 2**18
_NEVER = 2**62
_METHOD = ROWS[Purpose.METHOD]
_SET_UP = ROWS[Purpose.SET_UP]


class Fit(NamedTuple):
    """What a fold needs of a solve. Making its whole result takes longer than a small solve."""

    x: Array
    converged: bool
    result: Callable[[], Result]

    @classmethod
    def of(cls, result: Result) -> "Fit":
        return cls(result.x, result.converged, lambda: result)

    @property
    def was_interrupted(self) -> bool:
        return not self.converged and self.result().interrupted


class _Certified(NamedTuple):
    batch: Batch
    screening: Screening
    accounts: Array
    """Each solve's, with a row for each purpose. They share the set-up and the certificate."""
    seconds: float
    """Each solve's share."""
    n_global_sums: int


def can_continue(driver: Driver, n_rounds: int) -> bool:
    """Whether this run keeps no costly history, and each solve may take so many rounds."""
    run = driver.run
    options = driver.options
    context = run.context
    is_free = context.x_ref is None and not context.disturbances and options.max_iter >= n_rounds
    return isinstance(run, NewtonRun) and is_free and not (options.history or options.progress)


class Continuation:
    """Goes on from a driver whose run has converged to `first` under a separable penalty."""

    def __init__(self, driver: Driver, first: Result) -> None:
        assert isinstance(driver.run, NewtonRun)
        options = driver.options
        period = options.callback_every if options.callback else _NEVER
        self._driver = driver
        self._context = driver.run.context
        self._series = NewtonSeries(driver.run, options.forced_threads, period)
        self._first = first
        self._interrupts: list[int] = []
        self.in_vain = np.zeros_like(self._context.communicator.ledger.books.accounts)
        """What was sent for the penalties after the last fit."""

    @property
    def was_interrupted(self) -> bool:
        return bool(self._interrupts)

    @property
    def stopped_after(self) -> int:
        """The round after which the callback has stopped the next penalty's solve, or 0."""
        return self._series.unfinished_rounds

    def _call_back(self, n_iter: int, n_inner: int) -> bool:
        asked = self._driver.call_back(n_iter, n_inner)
        if asked is Outcome.INTERRUPTED:
            self._interrupts.append(signal.SIGINT)
        return asked is Outcome.STOPPED

    def _first_size(self) -> int:
        """Tiny problems can afford more, if all of them take no longer than a solve's set-up."""
        context = self._context
        if context.latency or not context.smooth.loss.has_rows:
            return _FIRST_BATCH
        cost = _PASSES_PER_WEIGHT * context.smooth.n_classes * context.smooth.parts.cost
        return max(_FIRST_BATCH, int(nanoseconds.SOLVE_SET_UP / cost))

    def solve(self, penalties: Sequence[Separable]) -> list[Fit]:
        """Return a fit for each of these, up to the first that needs a solve of its own."""
        smooth = self._context.smooth
        n_entries = max(smooth.n_rows * smooth.n_classes, smooth.n)
        most = min(MOST_AT_ONCE, _MOST_ENTRIES_AT_ONCE // n_entries or 1)
        size = min(self._first_size(), most)
        fits: list[Fit] = []
        with deferred_interrupt(also_termination=False) as self._interrupts:
            while chosen := penalties[len(fits) : len(fits) + size]:
                passed, is_whole = self._solve_batch(_stacked(chosen, smooth.n_features))
                fits += passed
                if self._interrupts or not is_whole:
                    break
                size = min(_GROWTH * size, most)
        return fits

    def _solve_batch(self, penalties: Separable) -> tuple[list[Fit], bool]:
        """Return the fits for some first penalties, and whether all those have passed."""
        began = time.perf_counter()
        communicator = self._context.communicator
        ledger = communicator.ledger
        ledger.clear()
        communicator.turn_to(Purpose.SET_UP)
        confirm_shared(communicator)
        communicator.turn_to(Purpose.METHOD)
        batch = self._series.solve(penalties, self._call_back, self._interrupts)
        communicator.turn_to(Purpose.STOPPING)
        common = ledger.books.accounts
        if self.stopped_after:
            self.in_vain[_METHOD] = common[_METHOD]
        if not (count := len(batch.points)):
            return [], False
        solved_for = Separable(penalties.l1[:count], penalties.l2[:count])
        certificate = self._driver.supervisor.certificate
        screening, gradients = certificate.screen(batch.points, batch.errors, solved_for)
        screening.figures[self._series.lacking(gradients), -1] = np.inf

        accounts = np.tile(common // count, (count, 1, 1))
        accounts[0] += common % count
        accounts[:, _METHOD] = batch.accounts
        seconds = (time.perf_counter() - began) / count
        fits = self._passing(_Certified(batch, screening, accounts, seconds, ledger.n_global_sums))
        self.in_vain += accounts[len(fits) :].sum(axis=0)
        if len(fits) < count:
            self._series.unfinished_rounds = 0
        return fits, len(fits) == batch.n_planned

    def _passing(self, certified: _Certified) -> list[Fit]:
        """Return the fits up to the first that the certificate does not pass."""
        screening = certified.screening
        count = count_passing(screening.figures, screening.has_optimum, self._context.monitor.tol)
        return [
            Fit(x, True, functools.partial(self._result, certified, k))
            for k, x in enumerate(certified.batch.points[:count])
        ]

    def _result(self, certified: _Certified, k: int) -> Result:
        context = self._context
        smooth = context.smooth
        batch = certified.batch
        x = batch.points[k]
        accounts = certified.accounts[k]
        optimality = Optimality._make(certified.screening.figures[k].tolist())
        ending = decide_screened(optimality, context.monitor.tol)
        assert ending is not None
        log = batch.log[batch.edges[k] : batch.edges[k + 1]]
        totals = batch.totals[batch.edges[k] : batch.edges[k + 1]]
        n_passes = int(totals[-1, 2])

        of_iterates = Account.from_row((accounts[_METHOD] + accounts[_SET_UP]).tolist())
        counts = counts_of(context, of_iterates, accounts, n_passes * context.n_rows)
        earlier = Account.from_row(accounts[_SET_UP].tolist()).request_numbers
        costs = functools.partial(
            costs_of_rounds, totals, earlier, context.one_exchange, context.n_rows
        )
        run_counts = RunCounts._make(map(counts.get, RunCounts._fields))
        fields: dict[str, Any] = vars(self._first) | counts
        fields.update(
            x=x,
            x_agents=EqualRows(x.copy(), smooth.n_agents),
            status=status_of(ending, context.monitor.tol),
            objective=certified.screening.objectives.item(k),
            optimality=optimality._asdict() | {"solver_error": optimality.error},
            history=functools.partial(columns_of_call, log, costs, run_counts, certified.seconds),
            seconds=certified.seconds,
            dual=functools.partial(batch.dual_of, batch.pulls[k]),
            intercepts=smooth.intercepts(x) if isinstance(smooth, StratumTerms) else None,
            n_iter=len(log),
            n_inner=int(sum(log[:, 2].tolist())),
            n_gradients=n_passes * smooth.n_agents,
            n_global_sums=0 if k else certified.n_global_sums,
            _source={},
        )
        return new_result(**fields)


def _stacked(penalties: Sequence[Separable], n_features: int) -> Separable:
    l1, l2 = np.empty((2, len(penalties), n_features))
    for k, penalty in enumerate(penalties):
        l1[k] = penalty.l1
        l2[k] = penalty.l2
    return Separable(l1, l2)
