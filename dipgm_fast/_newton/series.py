"""Lets a run of Newton's method that has converged go on under other separable penalties."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipgm_kernels.newton import iteration, series
from dipgm_kernels.runtime.machine import Lead

from .._base.checks import Array
from .._forms.form import Separable
from .run import MOST_LOGGED_ROUNDS, NewtonRun, dual_of
from .subproblems.separable import SeparableSolver

MOST_AT_ONCE = MOST_LOGGED_ROUNDS // series.MOST_ROUNDS
"""The run's log has room for the rounds of so many penalties."""


class Batch(NamedTuple):
    """What the rounds have found, with a row for each penalty. The last one may have failed."""

    points: Array
    errors: Array
    accounts: Array
    """What each solve's rounds have sent."""
    pulls: Array
    gradients: Array
    dual_of: Callable[[Array, Array], Array]
    """Takes a solve's pulls and gradient."""
    edges: list[int]
    log: Array
    totals: Array
    """Solve k has rows edges[k]:edges[k + 1] of the monitor's log, and of the run's."""


class NewtonSeries:
    """Keeps the root's state, so the Hessian, its factor and the working set carry over.

    Args:
        watch: Called with a solve's rounds and inner iterations, after every `period` of its
            rounds. If it returns a true value, no more rounds are run.
    """

    def __init__(
        self, run: NewtonRun, forced_threads: bool, watch: Callable[[int, int], object], period: int
    ) -> None:
        solver = run.parts.solver
        assert isinstance(solver, SeparableSolver)
        solver.penalty.is_on_path = True
        self._run = run
        self._penalty = solver.penalty
        self._pacer = run.pace.pacer(forced_threads)
        self._running = Lead.bind(iteration.run, run.iteration)
        self._watch = watch
        self._period = period
        self.unfinished_rounds = 0
        """Those of a solve that was under way when the series was told to stop."""

    def solve(self, penalties: Separable, interrupts: list[int]) -> Batch:
        """Solve with each row of one agent's weights, until a solve fails or is interrupted."""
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
            if op.is_at_period and self._watch(counts.rounds, monitor.n_inner) and op.has_begun:
                self.unfinished_rounds = counts.rounds
                break
        return self._batch(op)

    def _series(self, penalties: Separable) -> series.Series:
        run = self._run
        smooth = run.context.smooth
        count = len(penalties.l1)
        l1, l2, points, gradients = np.zeros((4, count, smooth.n))
        l1[:, : smooth.n_features] = smooth.n_agents * penalties.l1
        l2[:, : smooth.n_features] = smooth.n_agents * penalties.l2
        return series.Series(
            root=run.parts.root,
            running=self._running,
            log=run.log,
            coordinates=run.survey.coordinates,
            first_damping=run.parts.first_damping,
            penalty=self._penalty,
            ridge_of_losses=smooth.n_agents * smooth.ridge[: smooth.n],
            l1=l1,
            l2=l2,
            points=points,
            pulls=smooth.storage.zeros(count, len(run.log.own.pulls)),
            gradients=gradients,
            accounts=np.zeros((count, len(run.log.account))),
            notes=np.zeros((count, series.N_NOTES)),
            period=self._period,
        )

    def _batch(self, op: series.Series) -> Batch:
        run = self._run
        monitor = run.context.monitor
        done = slice(op.n_done)
        return Batch(
            points=op.points[done].copy(),
            errors=op.notes[done, series.ERROR],
            accounts=op.accounts[done],
            pulls=op.pulls,
            gradients=op.gradients[done].copy(),
            dual_of=functools.partial(
                dual_of,
                run.survey.sums.gradients_by_agent(),
                coordinates=run.survey.coordinates,
                n_agents=run.context.smooth.n_agents,
            ),
            edges=[0, *op.notes[done, series.LAST_ROW].astype(int).tolist()],
            log=monitor.log[: monitor.logged].copy(),
            totals=run.log.totals[: monitor.logged].copy(),
        )
