"""Solves for further penalties with the run of the last one, and certifies them in batches.

A weight on a path takes a round or two, which is far less than it takes to set a run up or to
certify one point. So the run goes on from weight to weight in compiled code, and the certificate
measures all the points of a batch in the same passes over the rows. A point that does not pass at
once is no result: its penalty gets a solve of its own, which is charged with what was spent in
vain.
"""

import functools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.deferred import EqualRows
from .._certificate.certificate import Tested
from .._certificate.endings import Optimality, decide_screened
from .._communication.agreement import confirm_shared
from .._communication.ledger import Account, Ledger, Purpose
from .._engine.conclusion import counts_of, status_of
from .._engine.driver import Driver
from .._engine.history import columns_of_call
from .._engine.reporting import deferred_interrupt
from .._engine.run import RunCounts
from .._forms.form import Separable
from .._newton.run import NewtonRun, costs_of_rounds
from .._newton.series import MOST_AT_ONCE, Batch, NewtonSeries, Solved
from .._results.outcome import Outcome
from .._results.result import Result
from .._smooth.strata import StratumTerms

# Batches begin this small and double, so that no more work is ever lost than was of use.
_FIRST_BATCH = 4
# The certificate holds three numbers for each row and point. With so many they stay in the cache.
_MOST_ROWS_AT_ONCE = 2**18


def can_continue(driver: Driver, n_rounds: int) -> bool:
    """Whether nobody watches this run round by round, and each solve may take so many."""
    run = driver.run
    options = driver.options
    context = run.context
    is_watched = options.callback or options.history or options.progress
    is_free = context.x_ref is None and not context.disturbances and options.max_iter >= n_rounds
    return isinstance(run, NewtonRun) and is_free and not is_watched


class Continuation:
    """Goes on from a driver whose run has converged to `first` under a separable penalty."""

    def __init__(self, driver: Driver, first: Result) -> None:
        assert isinstance(driver.run, NewtonRun)
        self._driver = driver
        self._context = driver.run.context
        self._series = NewtonSeries(driver.run, driver.options.forced_threads)
        self._first = first
        self.results: list[Result] = []
        self.was_interrupted = False
        self.in_vain: dict[Purpose, Account] = {}
        """What was sent for the penalties after the last result."""

    def solve(self, penalties: Sequence[Separable]) -> None:
        """Add a result for each of these, up to the first that needs a solve of its own."""
        smooth = self._context.smooth
        most = min(MOST_AT_ONCE, _MOST_ROWS_AT_ONCE // (smooth.n_rows * smooth.n_classes + 1) or 1)
        size = min(_FIRST_BATCH, most)
        with deferred_interrupt(also_termination=False) as interrupts:
            while chosen := penalties[len(self.results) : len(self.results) + size]:
                results = self._solve_batch(_stacked(chosen, smooth.n_features), interrupts)
                self.results += results
                if interrupts or len(results) < len(chosen):
                    break
                size = min(2 * size, most)
        self.was_interrupted = bool(interrupts)

    def _solve_batch(self, penalties: Separable, interrupts: list[int]) -> list[Result]:
        began = time.perf_counter()
        communicator = self._context.communicator
        ledger = communicator.ledger
        ledger.clear()
        with communicator.purpose(Purpose.SET_UP):
            confirm_shared(communicator)
        with communicator.purpose(Purpose.METHOD):
            batch = self._series.solve(penalties, interrupts)
        if not (count := len(batch.solved)):
            return []
        with communicator.purpose(Purpose.STOPPING):
            solved_for = Separable(penalties.l1[:count], penalties.l2[:count])
            tests = self._driver.supervisor.certificate.screen(
                batch.points, batch.errors, solved_for
            )
        return self._results(batch, tests, ledger, time.perf_counter() - began)

    def _results(
        self, batch: Batch, tests: list[Tested], ledger: Ledger, seconds: float
    ) -> list[Result]:
        """The solves of a batch share its set-up, its certificate and its time evenly."""
        count = len(tests)
        accounts = ledger.accounts
        set_ups = accounts[Purpose.SET_UP].shares(count)
        stoppings = accounts[Purpose.STOPPING].shares(count)
        n_sums = ledger.n_global_sums
        results: list[Result] = []
        for solved, tested, set_up, stopping in zip(
            batch.solved, tests, set_ups, stoppings, strict=True
        ):
            sent = {Purpose.METHOD: solved.sent, Purpose.SET_UP: set_up, Purpose.STOPPING: stopping}
            result = (
                None
                if self.in_vain
                else self._result(solved, tested, sent, seconds / count, n_sums)
            )
            n_sums = 0
            if result is not None:
                results.append(result)
                continue
            for purpose, amount in sent.items():
                self.in_vain.setdefault(purpose, Account()).add(amount)
        return results

    def _result(
        self,
        solved: Solved,
        tested: Tested,
        sent: dict[Purpose, Account],
        seconds: float,
        n_sums: int,
    ) -> Result | None:
        context = self._context
        smooth = context.smooth
        tol = context.monitor.tol
        optimality = Optimality(*tested.figures.tolist())
        ending = decide_screened(optimality, tested.has_optimum, tol)
        if ending is None or ending.outcome is not Outcome.CONVERGED:
            return None

        of_iterates = Account(**vars(solved.sent))
        of_iterates.add(sent[Purpose.SET_UP])
        n_passes = int(solved.totals[-1, 2])
        totals = RunCounts.of(of_iterates, context.one_exchange, n_passes * context.n_rows)
        earlier = sent[Purpose.SET_UP].request_numbers
        costs = functools.partial(
            costs_of_rounds, solved.totals, earlier, context.one_exchange, context.n_rows
        )
        fields: dict[str, Any] = vars(self._first) | counts_of(totals, of_iterates, sent)
        fields.update(
            x=solved.x,
            x_agents=EqualRows(solved.x.copy(), smooth.n_agents),
            status=status_of(ending, tol),
            objective=tested.objective,
            optimality=optimality._asdict() | {"solver_error": optimality.error},
            history=functools.partial(columns_of_call, solved.log, costs, totals, seconds),
            seconds=seconds,
            dual=solved.dual,
            intercepts=smooth.intercepts(solved.x) if isinstance(smooth, StratumTerms) else None,
            n_iter=len(solved.log),
            n_inner=int(sum(solved.log[:, 2].tolist())),
            n_gradients=n_passes * smooth.n_agents,
            n_global_sums=n_sums,
            _source={},
        )
        return Result(**fields)


def _stacked(penalties: Sequence[Separable], n_features: int) -> Separable:
    l1, l2 = np.empty((2, len(penalties), n_features))
    for k, penalty in enumerate(penalties):
        l1[k] = penalty.l1
        l2[k] = penalty.l2
    return Separable(l1, l2)
