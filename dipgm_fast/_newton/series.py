"""Lets a run of Newton's method that has converged go on under other separable penalties."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipgm_kernels.newton import iteration, series
from dipgm_kernels.runtime.machine import Lead

from .._base.checks import Array
from .._engine.context import LOG_ROUNDS
from .._forms.form import Separable
from .look_ahead import LookAhead
from .run import NewtonRun, dual_of
from .subproblems.separable import SeparableSolver

MOST_AT_ONCE = LOG_ROUNDS // series.MOST_ROUNDS
"""The run's log has room for the rounds of so many penalties."""


class Batch(NamedTuple):
    """What the rounds have found, with a row for each penalty. The last one may have failed."""

    n_planned: int
    points: Array
    errors: Array
    accounts: Array
    """What each solve's rounds have sent."""
    pulls: Array
    dual_of: Callable[[Array], Array]
    """Takes a solve's pulls."""
    edges: list[int]
    log: Array
    totals: Array
    """Solve k has rows edges[k]:edges[k + 1] of the monitor's log, and of the run's."""


class NewtonSeries:
    """Keeps the root's state, so the Hessian, its factor and the working set carry over."""

    def __init__(self, run: NewtonRun, forced_threads: bool, period: int) -> None:
        solver = run.parts.solver
        assert isinstance(solver, SeparableSolver)
        solver.penalty.is_on_path = True
        self._run = run
        self._penalty = solver.penalty
        self._pacer = run.pace.pacer(forced_threads)
        self._running = Lead.bind(iteration.run, run.iteration)
        self._look_ahead = LookAhead(run.parts)
        self._period = period
        self.unfinished_rounds = 0
        """Those of a solve that was under way when the series was told to stop."""

    def solve(
        self, penalties: Separable, watch: Callable[[int, int], object], interrupts: list[int]
    ) -> Batch:
        """Solve with the first rows of one agent's weights, until one fails or is interrupted.

        `watch` is called with a solve's rounds and inner iterations, after every `period` of its
        rounds. If it returns a true value, no more rounds are run.
        """
        monitor = self._run.context.monitor
        counts = self._run.parts.root.counts
        op = self._series(penalties)
        monitor.logged = 0
        while not (op.has_ended or interrupts):
            n_logged = monitor.logged
            began = time.perf_counter()
            self._pacer.begin()
            with np.errstate(all="ignore"):
                self._run.survey.host.call(series.advance, op, self._pacer.count)
            self._pacer.record(monitor.logged - n_logged, time.perf_counter() - began)
            if op.is_at_period and watch(counts.rounds, monitor.n_inner) and op.has_begun:
                self.unfinished_rounds = counts.rounds
                break
        return self._batch(op)

    def lacking(self, gradients: Array) -> Array:
        """Given the whole gradients at the last batch's points, mark those that lack a feature."""
        return self._look_ahead.review(self._l1[: len(gradients)], gradients)

    def _series(self, penalties: Separable) -> series.Series:
        run = self._run
        smooth = run.context.smooth
        l1, l2 = np.zeros((2, len(penalties.l1), smooth.n))
        l1[:, : smooth.n_features] = smooth.n_agents * penalties.l1
        l2[:, : smooth.n_features] = smooth.n_agents * penalties.l2
        count, has_sums = self._look_ahead.begin(l1)
        self._l1 = l1[:count]
        return series.Series(
            root=run.parts.root,
            running=self._running,
            log=run.log,
            coordinates=run.survey.coordinates,
            first_damping=run.parts.first_damping,
            penalty=self._penalty,
            ridge_of_losses=smooth.n_agents * smooth.ridge[: smooth.n],
            l1=l1[:count],
            l2=l2[:count],
            points=np.zeros((count, smooth.n)),
            pulls=smooth.storage.zeros(count, len(run.log.own.pulls)),
            accounts=np.zeros((count, len(run.log.account))),
            notes=np.zeros((count, series.N_NOTES)),
            has_sums=has_sums,
            period=self._period,
        )

    def _batch(self, op: series.Series) -> Batch:
        run = self._run
        monitor = run.context.monitor
        done = slice(op.n_done)
        by_agent = run.survey.sums.gradients_by_agent()
        return Batch(
            n_planned=len(op.points),
            points=op.points[done],
            errors=op.notes[done, series.ERROR],
            accounts=op.accounts[done],
            pulls=op.pulls,
            dual_of=functools.partial(dual_of, by_agent, run.survey.coordinates),
            edges=[0, *op.notes[done, series.LAST_ROW].astype(int).tolist()],
            log=monitor.log[: monitor.logged].copy(),
            totals=run.log.totals[: monitor.logged].copy(),
        )
