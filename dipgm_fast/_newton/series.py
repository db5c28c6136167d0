"""Lets a run of Newton's method that has converged go on under other separable penalties."""

import functools
import time
from typing import NamedTuple

import numpy as np
from dipgm_kernels.newton import iteration, series
from dipgm_kernels.runtime.machine import Lead

from .._base.checks import Array
from .._base.deferred import Deferred
from .._communication.ledger import Account
from .._forms.form import Separable
from .run import NewtonRun, dual_of
from .subproblems.separable import SeparableSolver

MOST_AT_ONCE = 32
"""The run's log has room for the rounds of so many penalties."""


class Solved(NamedTuple):
    """What the rounds for one penalty have found, and what they have cost."""

    x: Array
    dual: Deferred
    sent: Account
    log: Array
    totals: Array
    """The rows of the monitor's log and of the run's."""


class Batch(NamedTuple):
    """Row k of each array belongs to `solved[k]`. The last one may have failed."""

    solved: list[Solved]
    points: Array
    errors: Array
    seconds: float


class NewtonSeries:
    """Keeps the root's state, so the Hessian, its factor and the working set carry over."""

    def __init__(self, run: NewtonRun, forced_threads: bool) -> None:
        solver = run.parts.solver
        assert isinstance(solver, SeparableSolver)
        solver.penalty.is_on_path = True
        self._run = run
        self._penalty = solver.penalty
        self._pacer = run.pace.pacer(forced_threads)
        self._running = Lead.bind(iteration.run, run.iteration)

    def solve(self, penalties: Separable, interrupts: list[int]) -> Batch:
        """Solve with each row of one agent's weights, until a solve fails or is interrupted."""
        monitor = self._run.context.monitor
        op = self._series(penalties)
        monitor.logged = 0
        seconds = 0.0
        while not (op.has_ended or interrupts):
            n_logged = monitor.logged
            began = time.perf_counter()
            self._pacer.begin()
            with np.errstate(all="ignore"):
                self._run.survey.host.call(series.advance, op, self._pacer.count)
            took = time.perf_counter() - began
            self._pacer.record(monitor.logged - n_logged, took)
            seconds += took
        done = slice(op.n_done)
        return Batch(self._solved(op), op.points[done], op.notes[done, series.ERROR], seconds)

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
        )

    def _solved(self, op: series.Series) -> list[Solved]:
        run = self._run
        monitor = run.context.monitor
        log = monitor.log[: monitor.logged].copy()
        totals = run.log.totals[: monitor.logged].copy()
        by_agent = run.survey.sums.gradients_by_agent()
        rest = run.survey.coordinates, run.context.smooth.n_agents
        ends = op.notes[: op.n_done, series.LAST_ROW].astype(int).tolist()
        solved = []
        for k, rounds in enumerate(map(slice, [0, *ends], ends)):
            dual = functools.partial(dual_of, by_agent, op.pulls[k], op.gradients[k], *rest)
            sent = Account.from_row(op.accounts[k].tolist())
            solved.append(Solved(op.points[k], dual, sent, log[rounds], totals[rounds]))
        return solved
